//! The TOML text with its overrides from the environment, and the place that each key came from.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};
use toml::{Table, Value};

use super::schema::PLAIN_KEYS;
use super::{ConfigError, wording};

const PREFIX: &str = "CSCFD_";

pub(super) struct Document {
    path: PathBuf,
    text: String,
    table: Table,
    overrides: Vec<Override>,
}

struct Override {
    variable: String,
    key: String,
    /// What its text can mean, the likeliest last. The key's type decides.
    readings: Vec<Value>,
}

impl Document {
    pub(super) fn parse(path: &Path, bytes: &[u8]) -> Result<Self, ConfigError> {
        let encoding = match bytes {
            [_, 0, ..] => encoding_rs::UTF_16LE,
            [0, _, ..] => encoding_rs::UTF_16BE,
            _ if encoding_rs::Encoding::for_bom(bytes).is_none()
                && str::from_utf8(bytes).is_err() =>
            {
                encoding_rs::WINDOWS_1252
            }
            _ => encoding_rs::UTF_8,
        };
        let text = encoding.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n");
        let table = text.parse().map_err(|error: toml::de::Error| {
            let line = line_at(&text, error.span().map_or(0, |span| span.start));
            let written = text.lines().nth(line - 1).unwrap_or_default();
            ConfigError(format!(
                "{}:{line}: {}",
                path.display(),
                wording::syntax(error.message(), written)
            ))
        })?;
        Ok(Self { path: path.to_owned(), text, table, overrides: Vec::new() })
    }

    pub(super) fn deserialize<T: DeserializeOwned>(
        &mut self,
        environment: &[(String, String)],
    ) -> Result<T, ConfigError> {
        self.overrides =
            environment.iter().filter_map(|(name, value)| Override::read(name, value)).collect();
        loop {
            let mut table = self.table.clone();
            for Override { key, readings, .. } in &self.overrides {
                readings
                    .last()
                    .into_iter()
                    .for_each(|value| insert(&mut table, key, value.clone()));
            }
            let error = match serde_path_to_error::deserialize(Value::Table(table)) {
                Ok(value) => return Ok(value),
                Err(error) => error,
            };
            let (key, message) = (error.path().to_string(), error.inner().message());
            let is_mistyped = |o: &&mut Override| {
                o.key == key && o.readings.len() > 1 && message.starts_with("invalid type")
            };
            match self.overrides.iter_mut().find(is_mistyped) {
                Some(mistyped) => drop(mistyped.readings.pop()),
                None => {
                    return Err(
                        self.error(key.trim_start_matches('.'), &wording::mismatch(&key, message))
                    );
                }
            }
        }
    }

    /// A keyed hash of the value of each key of the file, and of each key of its tables.
    pub(super) fn hashes(&self) -> BTreeMap<String, u64> {
        static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        let hash = |value: &Value| HASHER.hash_one(value.to_string());
        let keys = self.table.iter().flat_map(|(name, value)| match value.as_table() {
            Some(table) => {
                table.iter().map(|(key, own)| (format!("{name}.{key}"), hash(own))).collect()
            }
            None => vec![(name.clone(), hash(value))],
        });
        keys.collect()
    }

    pub(super) fn error(&self, key: &str, text: &str) -> ConfigError {
        ConfigError(self.remark(key, text))
    }

    /// `text`, after the place that set `key`. That is written like `i-cscf.s_cscfs[1].uri`.
    pub(super) fn remark(&self, key: &str, text: &str) -> String {
        let line = self.line_of(key);
        let sets_key =
            |o: &&Override| is_within(key, &o.key) || line.is_err() && is_within(&o.key, key);
        let place = match self.overrides.iter().find(sets_key) {
            Some(set) => set.variable.clone(),
            None => format!("{}:{}", self.path.display(), line.unwrap_or_else(|nearest| nearest)),
        };
        if key.is_empty() { format!("{place}: {text}") } else { format!("{place}: {key}: {text}") }
    }

    /// The line of `key`, or as an error that of the nearest thing around it.
    fn line_of(&self, key: &str) -> Result<usize, usize> {
        let root = DeValue::Table(DeTable::parse(&self.text).map_err(|_| 1_usize)?.into_inner());
        let (mut value, mut line) = (&root, 1);
        for step in key.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let (span, next) = match value {
                DeValue::Table(table) => {
                    table.get_key_value(step).map(|(key, value)| (key.span(), value))
                }
                DeValue::Array(array) => step
                    .parse::<usize>()
                    .ok()
                    .and_then(|i| array.get(i))
                    .map(|item| (item.span(), item)),
                _ => None,
            }
            .ok_or(line)?;
            (value, line) = (next.get_ref(), line_at(&self.text, span.start));
        }
        Ok(line)
    }
}

impl Override {
    /// `CSCFD_P_CSCF__LISTEN` sets `p-cscf.listen`. Variables that only share the prefix, such as
    /// those that Kubernetes makes for a service called cscfd, are left alone.
    fn read(variable: &str, text: &str) -> Option<Self> {
        let name = variable.strip_prefix(PREFIX)?.to_ascii_lowercase();
        let key = match name.split_once("__") {
            Some((table, rest)) => {
                format!("{}.{}", table.replace('_', "-"), rest.replace("__", "."))
            }
            None => PLAIN_KEYS.contains(&name.as_str()).then_some(name)?,
        };
        let list = text
            .split(',')
            .map(str::trim)
            .filter(|item| !item.is_empty())
            .map(Value::from)
            .collect();
        let as_toml = text.parse().ok().filter(|_| !key.ends_with(".token"));
        let readings = [Value::Array(list), text.into()].into_iter().chain(as_toml).collect();
        Some(Self { variable: variable.to_owned(), key, readings })
    }
}

fn insert(table: &mut Table, key: &str, value: Value) {
    let Some((outer, inner)) = key.split_once('.') else {
        return drop(table.insert(key.to_owned(), value));
    };
    if let Value::Table(table) = table.entry(outer).or_insert_with(|| Table::new().into()) {
        insert(table, inner, value);
    }
}

fn is_within(key: &str, outer: &str) -> bool {
    key.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}
