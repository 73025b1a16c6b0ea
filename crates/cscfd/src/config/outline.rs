//! What it takes to find a running node. No file that the configuration names is read for it.

use std::path::{Path, PathBuf};

use ims_types::Domain;

use super::document::Document;
use super::schema::{File, listeners};
use super::{Admin, ConfigError, LAB, bytes_of};

/// Where the node of a configuration is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Outline {
    /// The home domain.
    pub domain: Domain,
    /// The folder of the embedded store.
    pub data_dir: Option<PathBuf>,
    /// Whether its state outlasts a run.
    pub is_durable: bool,
    /// The HTTP interface, if it is on.
    pub admin: Option<Admin>,
    /// Its first listener, which no other node on its host can have.
    pub listener: String,
}

impl Outline {
    /// That of the file at `path`, or without one that of the lab core.
    pub fn load(
        path: Option<&Path>,
        environment: &[(String, String)],
    ) -> Result<Self, ConfigError> {
        let bytes = path.map_or(Ok(LAB.into()), bytes_of)?;
        let path = path.unwrap_or(Path::new("lab.toml"));
        let mut document = Document::parse(path, &bytes)?;
        let file: File = document.deserialize(environment)?;
        let located = |(key, text): (String, String)| document.error(&key, &text);
        let settings = file.settings(&mut |_, _| {}).map_err(located)?;
        let sip = listeners(&settings).next().map(|(_, address, _)| address.to_string());
        Ok(Self {
            is_durable: file.data_dir.is_some() || file.store.url.is_some(),
            admin: file.admin().map_err(located)?,
            listener: sip.or(file.hss.listen.map(|cx| cx.to_string())).unwrap_or_default(),
            data_dir: file.data_dir.map(|dir| path.parent().unwrap_or(Path::new("")).join(dir)),
            domain: settings.domain,
        })
    }
}
