//! The keys that name an HSS, a PCRF or PCF, and a CDF.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use cscf_proxy::settings::{Networks, Settings};
use diameter::{Application, Endpoint, Options};
use ims_types::Domain;
use serde::Deserialize;
use sip_net::{Tls, TlsFiles};

use super::schema::{Fault, File};

#[derive(Debug)]
pub(crate) struct Peers {
    pub(crate) node: Options,
    pub(crate) cx: Group,
    pub(crate) asks_by_imsi: bool,
    pub(crate) cx_listener: Option<Endpoint>,
    pub(crate) cx_clients: Networks,
    pub(crate) rx: Group,
    /// The PCF's host and port, and where we take its notifications.
    pub(crate) n5: Option<(String, SocketAddr)>,
    pub(crate) rf: Group,
}

/// The peers of one application.
#[derive(Debug)]
pub(crate) struct Group {
    pub(crate) peers: Vec<Endpoint>,
    pub(crate) realm: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DiameterTable {
    host: Option<Domain>,
    realm: Option<Domain>,
    timeout: Option<u32>,
    watchdog: Option<u32>,
    tls: Option<TlsTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TlsTable {
    certificate: PathBuf,
    key: PathBuf,
    ca: PathBuf,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PolicyTable {
    rx: Vec<Endpoint>,
    realm: Option<Domain>,
    n5: Option<String>,
    listen: Option<SocketAddr>,
}

fn fault<T>(key: &str, text: &str) -> Result<T, Fault> {
    Err((key.into(), text.into()))
}

impl Peers {
    pub(super) fn of(
        file: &File,
        settings: &Settings,
        folder: &Path,
        warn: &mut dyn FnMut(&str, &str),
    ) -> Result<Self, Fault> {
        let (hss, policy, charging) = (&file.hss, &file.policy, &file.charging);
        let mut group = |key: &str, peers: &[Endpoint], realm: &Option<Domain>, is_used: bool| {
            if !is_used && !peers.is_empty() {
                warn(key, "it is not used, because no role of this node needs it");
            }
            Group {
                peers: if is_used { peers.to_vec() } else { Vec::new() },
                realm: realm.as_ref().map(ToString::to_string),
            }
        };
        let cx = group(
            "hss.peers",
            &hss.peers,
            &hss.realm,
            settings.i_cscf.is_some() || settings.s_cscf.is_some() || settings.ibcf.is_some(),
        );
        let rx = group("policy.rx", &policy.rx, &policy.realm, settings.p_cscf.is_some());
        let rf = group("charging.rf", &charging.rf, &charging.realm, true);
        let cx_clients = hss.clients.as_ref().unwrap_or(&settings.trusted).clone();
        match &hss.listen {
            Some(_) if !hss.peers.is_empty() => {
                return fault(
                    "hss.listen",
                    "only the embedded HSS can be served; remove this key, or `peers`",
                );
            }
            Some(own) if own.address().is_none() => {
                return fault(
                    "hss.listen",
                    r#"expected an address of this host, such as "192.0.2.5:3868""#,
                );
            }
            Some(_) if cx_clients.is_empty() => warn(
                "hss.listen",
                "every Diameter peer will be refused; list their addresses in `clients`",
            ),
            _ => {}
        }
        if !cx.peers.is_empty() && (hss.subscribers.is_some() || hss.profile.is_some()) {
            warn(
                "hss.peers",
                "subscribers and profiles come from these peers, and not from this table's files",
            );
        }
        if !rf.peers.is_empty() && file.data_dir.is_none() && file.store.url.is_none() {
            warn(
                "charging.rf",
                "without data_dir, records that wait for the CDF are lost at a restart",
            );
        }

        let used = [
            (Application::CX, !cx.peers.is_empty() || hss.listen.is_some()),
            (Application::RX, !rx.peers.is_empty()),
            (Application::ACCOUNTING, !rf.peers.is_empty()),
        ];
        let node = file.diameter.options(
            file,
            used.iter().filter(|own| own.1).map(|own| own.0).collect(),
            folder,
        )?;
        if node.tls.is_none()
            && [&cx, &rx, &rf]
                .iter()
                .flat_map(|own| &own.peers)
                .chain(&hss.listen)
                .any(Endpoint::is_secure)
        {
            return fault(
                "diameter.tls",
                "aaas:// needs this table, with `certificate`, `key` and `ca`",
            );
        }
        let n5 = policy.n5()?.filter(|_| settings.p_cscf.is_some());
        Ok(Self {
            node,
            cx,
            asks_by_imsi: hss.ask_by_imsi,
            cx_listener: hss.listen.clone(),
            cx_clients,
            rx,
            n5,
            rf,
        })
    }
}

impl DiameterTable {
    fn options(
        &self,
        file: &File,
        applications: Vec<Application>,
        folder: &Path,
    ) -> Result<Options, Fault> {
        let role = file.roles.first().map_or("hss".into(), |role| role.as_str().replace('-', ""));
        let host = self
            .host
            .as_ref()
            .map_or_else(|| format!("{role}.{}", file.domain), ToString::to_string);
        let mut options = Options::new(
            host,
            self.realm.as_ref().unwrap_or(&file.domain).to_string(),
            applications,
        );
        let seconds = |given: Option<u32>, usual| {
            given.map_or(usual, |seconds| Duration::from_secs(seconds.into()))
        };
        (options.timeout, options.watchdog) =
            (seconds(self.timeout, options.timeout), seconds(self.watchdog, options.watchdog));
        if !(1..=10).contains(&options.timeout.as_secs()) {
            return fault(
                "diameter.timeout",
                "expected from 1 to 10 seconds, as a SIP request is waiting",
            );
        }
        if options.watchdog.as_secs() < 6 {
            return fault("diameter.watchdog", "RFC 3539 allows no fewer than 6 seconds");
        }
        if let Some(own) = &self.tls {
            let mut files = TlsFiles::new(folder.join(&own.certificate), folder.join(&own.key));
            files.ca = Some(folder.join(&own.ca));
            options.tls = Some(Arc::new(
                Tls::load(files, |_| true)
                    .or_else(|error| fault("diameter.tls", &error.to_string()))?,
            ));
        }
        Ok(options)
    }
}

impl PolicyTable {
    fn n5(&self) -> Result<Option<(String, SocketAddr)>, Fault> {
        let Some(uri) = &self.n5 else {
            return self.listen.map_or(Ok(None), |_| {
                fault(
                    "policy.listen",
                    "it is for the notifications of a PCF; add `n5`, or remove it",
                )
            });
        };
        let has_port = |own: &&str| {
            own.rsplit_once(':').is_some_and(|(host, port)| {
                !host.is_empty() && !host.contains(['/', ' ', '@']) && port.parse::<u16>().is_ok()
            })
        };
        match (
            uri.strip_prefix("http://").map(|own| own.trim_end_matches('/')).filter(has_port),
            self.listen,
        ) {
            _ if !self.rx.is_empty() => {
                fault("policy.n5", "a P-CSCF asks either a PCRF or a PCF; remove this key, or `rx`")
            }
            (None, _) => fault(
                "policy.n5",
                r#"expected the PCF's host and port, such as "http://192.0.2.13:7777"; there is no https"#,
            ),
            (Some(authority), Some(listen)) if !listen.ip().is_unspecified() => {
                Ok(Some((authority.into(), listen)))
            }
            _ => fault(
                "policy.listen",
                r#"the PCF is told this address for its notifications; write one of this host's, such as "192.0.2.1:7777""#,
            ),
        }
    }
}
