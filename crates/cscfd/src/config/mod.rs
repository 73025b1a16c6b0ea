//! The configuration file, and the files that it names.

mod document;
mod edge;
mod outline;
mod peers;
mod profiles;
mod schema;
mod security;
mod sharing;
mod wording;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use app_server::{EchoSettings, SmsSettings};
use cscf_proxy::settings::Settings;
use hss::{EmbeddedOptions, Ledger, Remark, Subscriber, SubscriberFile};

use ims_types::Secret;
use sip_net::Tls;
use store::{RedisOptions, Store};

use self::document::Document;
pub use self::outline::Outline;
pub(crate) use self::peers::{Group, Peers};
pub use self::profiles::Profiles;
use self::schema::File;

const LAB: &str = include_str!("../../../../config/lab.toml");
const LAB_SUBSCRIBERS: &str = include_str!("../../../../config/lab-subscribers.csv");

/// Well within the ten seconds that Docker allows between SIGTERM and SIGKILL.
const DRAIN_SECONDS: u32 = 4;
/// A twenty-fifth of T1, and about what a phone waits for its turn on the radio.
const BATCH_MILLISECONDS: u8 = 20;
/// Input that has waited much longer passes for a backlog.
const MOST_BATCH_MILLISECONDS: u8 = 20;

/// A configuration that has been checked, with the subscribers that it names.
#[derive(Debug)]
#[non_exhaustive]
pub struct Config {
    /// The roles.
    pub settings: Settings,
    /// The folder of the embedded store. Without one, state lives in memory.
    pub data_dir: Option<PathBuf>,
    /// Where the state is that it shares with other nodes, if it does.
    pub redis: Option<RedisOptions>,
    /// How long a node that stops waits for what is under way.
    pub drain: Duration,
    /// How many threads take SIP over UDP.
    pub workers: usize,
    /// How long a busy thread may let its input gather.
    pub batch: Duration,
    /// The HTTP interface, if it is on.
    pub admin: Option<Admin>,
    /// Each TLS listener, with its certificate.
    pub tls: Vec<(SocketAddr, Arc<Tls>)>,
    /// The DNS servers. Without any, those of the system.
    pub dns: Vec<SocketAddr>,
    /// The subscribers of the embedded HSS.
    pub subscribers: Vec<Subscriber>,
    /// What works but looks unintended, each with its file and line.
    pub warnings: Vec<String>,
    /// The service profiles.
    pub profiles: Profiles,
    /// The file for call records.
    pub records: Option<PathBuf>,
    pub(crate) hiding_keys: Vec<Secret<[u8; 16]>>,
    pub(crate) keys: BTreeMap<String, u64>,
    pub(crate) peers: Peers,
    pub(crate) hss: EmbeddedOptions,
    pub(crate) sms: SmsSettings,
    pub(crate) echo: EchoSettings,
}

/// The settings of the HTTP interface.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Admin {
    /// Where it listens.
    pub listen: SocketAddr,
    /// What API requests must bear. Without it, one is kept in `data_dir`.
    pub token: Option<Secret<String>>,
}

/// Faults in the configuration, one a line, each with its place and its remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

/// Reads a file that the configuration names.
type Reader<'a> = &'a dyn Fn(&Path) -> io::Result<Cow<'static, [u8]>>;

fn bytes_of(path: &Path) -> Result<Vec<u8>, ConfigError> {
    fs::read(path).map_err(|cause| {
        let (path, cause) = (path.display(), wording::unreadable(&cause));
        ConfigError(format!("{path}: {cause}; give --config the path of a TOML file"))
    })
}

impl Config {
    /// Reads the file at `path`, and lets `CSCFD_*` variables in `environment` override its keys.
    pub fn load(path: &Path, environment: &[(String, String)]) -> Result<Self, ConfigError> {
        Self::read(path, &bytes_of(path)?, environment, &|named| fs::read(named).map(Cow::Owned))
    }

    /// The lab core, whose files are built in.
    pub fn lab(environment: &[(String, String)]) -> Result<Self, ConfigError> {
        let read = |named: &Path| match named.to_str() {
            Some("lab-subscribers.csv") => Ok(LAB_SUBSCRIBERS.as_bytes().into()),
            _ => fs::read(named).map(Cow::Owned),
        };
        Self::read(Path::new("lab.toml"), LAB.as_bytes(), environment, &read)
    }

    /// Whether its subscribers are in the embedded HSS, and not at another.
    pub fn has_own_hss(&self) -> bool {
        self.peers.cx.peers.is_empty()
    }

    /// Its subscribers in `store`, for as long as its node does not run.
    pub fn into_ledger(self, store: &Arc<dyn Store>) -> Ledger {
        Ledger::new(store, self.subscribers, self.hss)
    }

    fn read(
        path: &Path,
        bytes: &[u8],
        environment: &[(String, String)],
        read: Reader<'_>,
    ) -> Result<Self, ConfigError> {
        let mut document = Document::parse(path, bytes)?;
        let file: File = document.deserialize(environment)?;
        let mut warnings = Vec::new();
        let settings = file.settings(&mut |key, text| warnings.push(document.remark(key, text)));
        let settings = settings.map_err(|(key, text)| document.error(&key, &text))?;

        let admin = file.admin().map_err(|(key, text)| document.error(&key, &text))?;
        let mut hss = EmbeddedOptions::new(settings.domain.clone());
        (hss.avoid_zero_byte_res, hss.charging_functions) =
            (file.hss.avoid_zero_byte_res, file.hss.charging_functions());

        let folder = path.parent().unwrap_or(Path::new(""));
        let tls = security::load_tls(&settings, folder)
            .map_err(|(key, text)| document.error(&key, &text))?;
        let peers = Peers::of(&file, &settings, folder, &mut |key, text| {
            warnings.push(document.remark(key, text))
        });
        let peers = peers.map_err(|(key, text)| document.error(&key, &text))?;
        let hiding_keys = edge::hiding_keys(&settings, folder)
            .map_err(|(key, text)| document.error(&key, &text))?;
        let sets = settings.s_cscf.as_ref().map(|own| &own.shared_criteria);
        let profiles = Profiles::named_in(&file, sets, folder)
            .map_err(|(key, text)| document.error(&key, &text))?;
        profiles.reload()?;
        profiles.provide(&mut hss);
        let redis = sharing::redis(&file, &settings, folder)
            .map_err(|(key, text)| document.error(&key, &text))?;

        // A request waits for Redis several times, and others for that request.
        let usual = if redis.is_some() { 0 } else { BATCH_MILLISECONDS };
        let batch = file.batch_milliseconds.unwrap_or(usual);
        if batch > MOST_BATCH_MILLISECONDS {
            let text = format!("that would slow calls down; use {MOST_BATCH_MILLISECONDS} or less");
            return Err(document.error("batch_milliseconds", &text));
        }

        let data_dir = file.data_dir.map(|dir| folder.join(dir));
        let records = file.charging.records.map(|named| folder.join(named));
        if let Some(records) = &records {
            // The node makes its data_dir before it opens the file.
            let has_folder = records.parent().is_none_or(|own| {
                own == Path::new("") || own.is_dir() || Some(own) == data_dir.as_deref()
            });
            if records.is_dir() || !has_folder {
                return Err(document.error(
                    "charging.records",
                    &format!("{} is not a file in a folder that exists", records.display()),
                ));
            }
        }
        if let Some(blocked) =
            data_dir.iter().flat_map(|dir| dir.ancestors()).find(|part| part.is_file())
        {
            return Err(document
                .error("data_dir", &format!("{} is a file; name a folder", blocked.display())));
        }

        let mut subscribers = Vec::new();
        if let Some(path) = file.hss.subscribers.map(|named| folder.join(named)) {
            let bytes = read(&path).map_err(|cause| {
                let text = format!(
                    "{}: {}; a relative path starts at this file's folder",
                    path.display(),
                    wording::unreadable(&cause)
                );
                document.error("hss.subscribers", &text)
            })?;
            let located = |Remark { line, text, .. }| format!("{}:{line}: {text}", path.display());
            let reading =
                if redis.is_some() { SubscriberFile::read_to_share } else { SubscriberFile::read };
            let read = reading(&bytes, &settings.domain).map_err(|errors| {
                ConfigError(errors.into_iter().map(located).collect::<Vec<_>>().join("\n"))
            })?;
            warnings.extend(read.warnings.into_iter().map(located));
            subscribers = read.subscribers;
            let unprovided = subscribers.iter().find_map(|subscriber| hss.check(subscriber).err());
            unprovided
                .map_or(Ok(()), |text| Err(ConfigError(format!("{}: {text}", path.display()))))?;
        }

        let dns = file.dns.iter().map(|server| server.0).collect();
        Ok(Self {
            settings,
            data_dir,
            redis,
            drain: Duration::from_secs(file.drain_seconds.unwrap_or(DRAIN_SECONDS).into()),
            keys: document.hashes(),
            admin,
            tls,
            dns,
            subscribers,
            warnings,
            profiles,
            records,
            workers: file.workers.map_or(1, |count| count.get().into()),
            batch: Duration::from_millis(batch.into()),
            hiding_keys,
            peers,
            hss,
            sms: file.sms,
            echo: file.echo,
        })
    }
}
