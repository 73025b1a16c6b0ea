//! Turns what the TOML parser and serde say into what a person should do.

use std::io::{self, ErrorKind};

use super::schema::PLAIN_KEYS;

pub(super) fn unreadable(cause: &io::Error) -> String {
    match cause.kind() {
        ErrorKind::NotFound => "there is no such file".into(),
        ErrorKind::IsADirectory => "this is a folder".into(),
        ErrorKind::PermissionDenied => "this user may not read it".into(),
        _ => cause.to_string(),
    }
}

/// `line` is read for the usual causes, and never shown, because it might hold a secret.
pub(super) fn syntax(message: &str, line: &str) -> String {
    let remedy = if line.contains(['“', '”', '‘', '’']) {
        "the line has typographic quotes, so replace them with plain ones"
    } else if line.contains('\u{a0}') {
        "the line has a no-break space, so replace it with a plain one"
    } else if message.contains("duplicate") {
        "remove one of the two"
    } else {
        r#"write key = "text", key = ["a", "b"] or [table]"#
    };
    format!("not valid TOML: {}; {remedy}", message.trim_end())
}

/// `message` is serde's, about the value at `key`.
pub(super) fn mismatch(key: &str, message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let (name, known): (_, Vec<_>) = (quoted.next().unwrap_or_default(), quoted.collect());
    let nearest = known.iter().max_by(|a, b| likeness(name, a).total_cmp(&likeness(name, b)));
    let choice = nearest.map_or_else(String::new, |nearest| {
        format!("did you mean `{nearest}`? This release knows {}", known.join(", "))
    });

    if message.starts_with("unknown field") && key.contains('.') && PLAIN_KEYS.contains(&name) {
        format!("unknown key in this table; move `{name}` above the first [table]")
    } else if message.starts_with("unknown field") {
        format!("unknown key; {choice}")
    } else if message.starts_with("unknown variant") {
        format!("unknown value `{name}`; {choice}")
    } else if message.starts_with("missing field") {
        let example = match name {
            "domain" => r#""ims.mnc001.mcc001.3gppnetwork.org""#,
            "roles" => r#"["p-cscf", "i-cscf", "s-cscf"]"#,
            _ => "…",
        };
        format!("`{name}` is missing; add {name} = {example}")
    } else {
        let expectations = [
            ("a sequence", "a list, so put it in [brackets]"),
            ("a boolean", "true or false, without quotes"),
            ("a string", "text in quotes"),
            ("a nonzero u32", "a whole number above 0, without quotes"),
            ("u32", "a whole number from 0 to 4294967295, without quotes"),
        ];
        match message.rsplit_once(", expected ") {
            // What stands in the place of `store` or `admin` may be their secret.
            Some((_, expected)) if expected.starts_with("struct") => "expected a table".into(),
            Some((found, expected)) => {
                let plain = expectations
                    .iter()
                    .find(|(theirs, _)| *theirs == expected)
                    .map(|(_, ours)| *ours);
                format!("{found}; expected {}", plain.unwrap_or(expected))
            }
            None => message.to_owned(),
        }
    }
}

fn likeness(written: &str, known: &str) -> f64 {
    strsim::jaro_winkler(&written.to_ascii_lowercase(), known)
}
