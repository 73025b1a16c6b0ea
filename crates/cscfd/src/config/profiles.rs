//! The files that hold service profiles and shared sets of filter criteria.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ims_types::service::{ProfileError, SharedSubscription, Subscription};

use super::schema::{Fault, File};
use super::{ConfigError, wording};

/// The profiles of a configuration. They can be read again while the node runs.
#[derive(Clone, Debug, Default)]
pub struct Profiles {
    pub(crate) common: Option<Source>,
    pub(crate) named: BTreeMap<String, Source>,
    pub(crate) shared_sets: BTreeMap<u32, Source>,
    /// Whether the node has an S-CSCF, which must then know each set that a profile names.
    resolves_sets: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Source {
    path: PathBuf,
    pub(crate) current: SharedSubscription,
}

impl Profiles {
    /// Finds the files. [`Self::reload`] reads them.
    pub(super) fn named_in(
        file: &File,
        sets: Option<&BTreeMap<String, PathBuf>>,
        folder: &Path,
    ) -> Result<Self, Fault> {
        let source = |key: String, named: &PathBuf| {
            let path = folder.join(named);
            match head_of(&path) {
                Ok(_) => Ok(Source { path, current: SharedSubscription::default() }),
                Err(cause) => Err((
                    key,
                    format!(
                        "{}: {}; a relative path starts at this file's folder",
                        path.display(),
                        wording::unreadable(&cause)
                    ),
                )),
            }
        };
        let mut profiles = Self { resolves_sets: sets.is_some(), ..Self::default() };
        profiles.common = file
            .hss
            .profile
            .as_ref()
            .map(|named| source("hss.profile".into(), named))
            .transpose()?;
        for (name, named) in &file.hss.profiles {
            profiles.named.insert(name.clone(), source(format!("hss.profiles.{name}"), named)?);
        }
        for (id, named) in sets.into_iter().flatten() {
            let key = format!("s-cscf.shared_criteria.{id}");
            let id = id.parse().map_err(|_| {
                (key.clone(), "the key must be the set's number, as in SharedIFCSetID".into())
            })?;
            profiles.shared_sets.insert(id, source(key, named)?);
        }
        Ok(profiles)
    }

    /// Gives the HSS the profiles that subscribers can have.
    pub(crate) fn provide(&self, hss: &mut hss::EmbeddedOptions) {
        hss.profile = self.common.as_ref().map(|source| source.current.clone());
        hss.profiles = self
            .named
            .iter()
            .map(|(name, source)| (name.clone(), source.current.clone()))
            .collect();
    }

    pub(crate) fn sets(&self) -> BTreeMap<u32, SharedSubscription> {
        self.shared_sets.iter().map(|(id, source)| (*id, source.current.clone())).collect()
    }

    /// Takes the places in which `former` keeps the profiles of the same names, since registrations
    /// point to those. Returns each with what it is to hold.
    pub(crate) fn succeed(
        &mut self,
        former: &Self,
    ) -> Vec<(SharedSubscription, SharedSubscription)> {
        let named =
            self.named.iter_mut().filter_map(|(name, new)| Some((new, former.named.get(name)?)));
        let both = self.common.as_mut().zip(former.common.as_ref()).into_iter().chain(named);
        both.map(|(new, old)| {
            (old.current.clone(), std::mem::replace(&mut new.current, old.current.clone()))
        })
        .collect()
    }

    /// Whether there is no file to read.
    pub fn is_empty(&self) -> bool {
        self.common.is_none() && self.named.is_empty() && self.shared_sets.is_empty()
    }

    /// Reads every file, and puts all of them into force, or none. Requests that are under way keep
    /// their criteria.
    pub fn reload(&self) -> Result<(), ConfigError> {
        let common =
            self.common.as_ref().map(|source| self.read(source)).transpose()?.unwrap_or_default();
        let mut read = Vec::new();
        for source in self.named.values() {
            read.push((source, self.read(source)?.joined_with(&common)));
        }
        for source in self.shared_sets.values() {
            read.push((source, self.read(source)?));
        }
        read.extend(self.common.as_ref().map(|source| (source, common)));
        read.into_iter().for_each(|(source, subscription)| source.current.replace(subscription));
        Ok(())
    }

    fn read(&self, Source { path, .. }: &Source) -> Result<Subscription, ConfigError> {
        let located = |line, text: &str| ConfigError(format!("{}:{line}: {text}", path.display()));
        let bytes = head_of(path).map_err(|cause| {
            ConfigError(format!("{}: {}", path.display(), wording::unreadable(&cause)))
        })?;
        let subscription = Subscription::parse(&bytes)
            .map_err(|ProfileError { line, text, .. }| located(line, &text))?;
        let unknown = subscription
            .profiles()
            .flat_map(|profile| &profile.shared_sets)
            .find(|(id, _)| !self.shared_sets.contains_key(id));
        match unknown.copied().filter(|_| self.resolves_sets) {
            Some((id, line)) => Err(located(
                line,
                &format!(
                    "<SharedIFCSetID>: there is no set {id}; add it to [s-cscf.shared_criteria]"
                ),
            )),
            None => Ok(subscription),
        }
    }
}

/// Enough of a file to show that it is too large for a profile.
fn head_of(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(2 << 20).read_to_end(&mut bytes)?;
    Ok(bytes)
}
