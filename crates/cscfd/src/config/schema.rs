//! The keys of the file, and the rules that span several of them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::{NonZeroU8, NonZeroU16};
use std::path::PathBuf;
use std::sync::Arc;

use app_server::{EchoSettings, SmsSettings};
use cscf_proxy::settings::{
    ECscf, ICscf, Ibcf, Networks, PCscf, RoleKind, SCscf, SHORTEST_SESSION, Settings,
};
use diameter::Endpoint;
use ims_types::{Domain, Secret};
use serde::Deserialize;
use sip_core::Quoted;

use super::Admin;
use super::peers::{DiameterTable, PolicyTable};
use super::sharing::StoreTable;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) domain: Domain,
    pub(super) roles: Vec<RoleKind>,
    pub(super) data_dir: Option<PathBuf>,
    pub(super) drain_seconds: Option<u32>,
    pub(super) workers: Option<NonZeroU8>,
    pub(super) batch_milliseconds: Option<u8>,
    transaction_mebibytes: Option<NonZeroU16>,
    #[serde(default)]
    pub(super) store: StoreTable,
    #[serde(default)]
    trusted: Networks,
    #[serde(default)]
    pub(super) dns: Vec<DnsServer>,
    #[serde(default)]
    admin: AdminTable,
    #[serde(default)]
    pub(super) hss: Hss,
    #[serde(rename = "p-cscf")]
    p_cscf: Option<PCscf>,
    #[serde(rename = "i-cscf")]
    i_cscf: Option<ICscf>,
    #[serde(rename = "s-cscf")]
    s_cscf: Option<SCscf>,
    #[serde(rename = "e-cscf")]
    e_cscf: Option<ECscf>,
    ibcf: Option<Ibcf>,
    #[serde(default)]
    pub(super) sms: SmsSettings,
    #[serde(default)]
    pub(super) echo: EchoSettings,
    #[serde(default)]
    pub(super) charging: ChargingTable,
    #[serde(default)]
    pub(super) diameter: DiameterTable,
    #[serde(default)]
    pub(super) policy: PolicyTable,
}

/// The keys of [`File`] that are not tables.
pub(super) const PLAIN_KEYS: [&str; 9] = [
    "domain",
    "roles",
    "data_dir",
    "drain_seconds",
    "workers",
    "batch_milliseconds",
    "transaction_mebibytes",
    "trusted",
    "dns",
];

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Hss {
    pub(super) subscribers: Option<PathBuf>,
    pub(super) profile: Option<PathBuf>,
    pub(super) profiles: BTreeMap<String, PathBuf>,
    pub(super) avoid_zero_byte_res: bool,
    pub(super) peers: Vec<Endpoint>,
    pub(super) realm: Option<Domain>,
    pub(super) ask_by_imsi: bool,
    pub(super) listen: Option<Endpoint>,
    pub(super) clients: Option<Networks>,
    ccf: Vec<String>,
    ecf: Vec<String>,
}

impl Hss {
    /// The value of P-Charging-Function-Addresses (RFC 7315 §4.5), if there is any address.
    pub(super) fn charging_functions(&self) -> Option<Arc<str>> {
        let kinds = [("ccf", &self.ccf), ("ecf", &self.ecf)];
        let params: Vec<_> = kinds
            .iter()
            .flat_map(|(kind, addresses)| {
                addresses.iter().map(move |address| format!("{kind}={}", Quoted(address)))
            })
            .collect();
        (!params.is_empty()).then(|| params.join(";").into())
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ChargingTable {
    pub(super) records: Option<PathBuf>,
    pub(super) rf: Vec<Endpoint>,
    pub(super) realm: Option<Domain>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct AdminTable {
    listen: Option<SocketAddr>,
    /// Any type, so that no complaint about its type can quote it.
    token: Option<toml::Value>,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct DnsServer(pub(super) SocketAddr);

impl TryFrom<String> for DnsServer {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        let address = text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| (ip, 53).into()));
        address
            .map(Self)
            .map_err(|_| r#"expected an address, such as "192.0.2.53" or "192.0.2.53:5353""#)
    }
}

/// A key, and what is wrong with it.
pub(super) type Fault = (String, String);

impl File {
    pub(super) fn settings(&self, warn: &mut dyn FnMut(&str, &str)) -> Result<Settings, Fault> {
        let mut settings = Settings::new(self.domain.clone());
        settings.trusted = self.trusted.clone();
        if let Some(mebibytes) = self.transaction_mebibytes {
            settings.transaction_memory = usize::from(mebibytes.get()) << 20;
        }
        settings.p_cscf = self.role(RoleKind::PCscf, &self.p_cscf, warn);
        settings.i_cscf = self.role(RoleKind::ICscf, &self.i_cscf, warn);
        settings.s_cscf = self.role(RoleKind::SCscf, &self.s_cscf, warn);
        settings.ibcf = self.role(RoleKind::Ibcf, &self.ibcf, warn);
        if settings.p_cscf.is_some() && !self.roles.contains(&RoleKind::ECscf) {
            settings.emergency = self.e_cscf.clone().unwrap_or_default();
            if self.e_cscf.is_some() && settings.p_cscf.iter().all(|own| own.e_cscfs.is_empty()) {
                warn(
                    "e-cscf",
                    r#"emergency calls will get 380; add the role "e-cscf", or `e_cscfs` under [p-cscf]"#,
                );
            }
        } else {
            settings.e_cscf = self.role(RoleKind::ECscf, &self.e_cscf, warn);
        }
        if !self.roles.is_empty() || self.hss.listen.is_none() {
            check(&settings, &self.roles)?;
        }
        super::edge::check(&settings, warn)?;
        super::security::check(&settings, warn)?;
        self.check_services()?;
        if self.charging.records.is_some()
            && self.roles.iter().all(|role| matches!(role, RoleKind::PCscf | RoleKind::ICscf))
        {
            warn(
                "charging.records",
                "without an S-CSCF, E-CSCF or IBCF, only emergency calls that fail here are recorded",
            );
        }

        let has_peers = listeners(&settings)
            .any(|(role, ..)| !matches!(role, RoleKind::PCscf | RoleKind::Ibcf))
            || settings.i_cscf.is_none();
        if has_peers && settings.trusted.is_empty() && !self.roles.is_empty() {
            warn(
                "trusted",
                "it is empty, so requests from other nodes will be refused; list their addresses",
            );
        }
        if (settings.i_cscf.is_some() || settings.s_cscf.is_some())
            && self.hss.subscribers.is_none()
            && self.hss.peers.is_empty()
            && self.admin.listen.is_none()
            && self.data_dir.is_none()
            && self.store.url.is_none()
        {
            warn("hss.subscribers", "no subscriber file is named");
        }
        Ok(settings)
    }

    fn check_services(&self) -> Result<(), Fault> {
        let ([first, last], own) = (self.echo.ports, self.s_cscf.clone().unwrap_or_default());
        let is_country = |code: &str| (1..=3).contains(&code.len()) && !code.starts_with('0');
        let (key, text) = if first == 0 || first >= last {
            ("echo.ports", "expected the first and the last port, such as [40000, 40199]")
        } else if self.echo.address.is_some_and(|ip| ip.is_unspecified() || ip.is_multicast()) {
            ("echo.address", "phones send their RTP there, so it must be an address of one host")
        } else if self.sms.keep_days == 0 {
            ("sms.keep_days", "no message could be delivered; set it above 0")
        } else if self.sms.number.as_str().is_empty() {
            (
                "sms.number",
                "phones need a number for the service centre; give one, or leave the key out",
            )
        } else if own.country_code.as_ref().is_some_and(|code| !is_country(code.as_str())) {
            ("s-cscf.country_code", r#"expected one to three digits with no prefix, such as "44""#)
        } else if own.area_code.is_some() && own.country_code.is_none() {
            ("s-cscf.area_code", "it needs country_code too")
        } else if (1..SHORTEST_SESSION).contains(&own.session_expires) {
            (
                "s-cscf.session_expires",
                "RFC 4028 allows no fewer than 90 seconds; raise it, or write 0 for no timer",
            )
        } else if !(1..=30).contains(&own.server_timeout) {
            ("s-cscf.server_timeout", "expected from 1 to 30 seconds, as a request itself lasts 32")
        } else {
            return Ok(());
        };
        Err((key.into(), text.into()))
    }

    pub(super) fn admin(&self) -> Result<Option<Admin>, Fault> {
        let fault = |text: &str| Err(("admin.token".to_owned(), text.to_owned()));
        let token = match &self.admin.token {
            None => None,
            Some(toml::Value::String(token))
                if !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic()) =>
            {
                Some(Secret::new(token.clone()))
            }
            Some(_) => {
                return fault("the token must be text in quotes, of visible ASCII characters");
            }
        };
        if self.admin.listen.is_some() && token.is_none() && self.data_dir.is_none() {
            return fault(
                "the API needs a token; set one here, or set data_dir, where one is then kept",
            );
        }
        Ok(self.admin.listen.map(|listen| Admin { listen, token }))
    }

    fn role<T: Clone + Default>(
        &self,
        role: RoleKind,
        table: &Option<T>,
        warn: &mut dyn FnMut(&str, &str),
    ) -> Option<T> {
        let is_run = self.roles.contains(&role);
        if table.is_some() && !is_run {
            warn(role.as_str(), "the table is not used, because the role is not in `roles`");
        }
        is_run.then(|| table.clone().unwrap_or_default())
    }
}

/// Each listener with its role and its key.
pub(super) fn listeners(
    settings: &Settings,
) -> impl Iterator<Item = (RoleKind, SocketAddr, &'static str)> {
    let tls = settings
        .tls()
        .flat_map(|(role, tls)| tls.addresses().map(move |address| (role, address, "tls.listen")));
    settings.listeners().map(|(role, address)| (role, address, "listen")).chain(tls)
}

fn check(settings: &Settings, roles: &[RoleKind]) -> Result<(), Fault> {
    let fault = |key: &str, text: &str| Err((key.to_owned(), text.to_owned()));
    if roles.is_empty() {
        return fault(
            "roles",
            r#"the node has no role; write roles = ["p-cscf", "i-cscf", "s-cscf"]"#,
        );
    }
    let listeners: Vec<_> = listeners(settings).collect();
    for (i, (role, address, key)) in listeners.iter().enumerate() {
        if let Some((first, ..)) = listeners[..i].iter().find(|(_, taken, _)| taken == address) {
            return fault(
                &format!("{role}.{key}"),
                &format!("the {first} listens on {address} already; choose another port"),
            );
        }
    }
    for &role in roles {
        if let Some(own) = settings.advertised(role) {
            let alike = settings
                .listeners()
                .filter(|other| other.0 == role && other.1.is_ipv4() == own.ip.is_ipv4())
                .count();
            if alike == 0 || alike > 1 && own.port.is_some() {
                let text = "it needs a listener of its family under the same table, and with a port exactly one";
                return fault(&format!("{role}.advertise"), text);
            }
        }
        let is_reached_inside = match role {
            RoleKind::ICscf | RoleKind::ECscf | RoleKind::Ibcf => !listeners.is_empty(),
            RoleKind::SCscf => settings.i_cscf.is_some(),
            _ => false,
        };
        if !is_reached_inside && listeners.iter().all(|(owner, ..)| *owner != role) {
            let text = format!(
                r#"nothing can reach the {role}; add listen = ["ADDRESS:5060"] under [{role}]"#
            );
            return fault(&format!("{role}.listen"), &text);
        }
    }
    if settings.i_cscf.as_ref().is_some_and(|own| own.s_cscfs.is_empty())
        && settings.s_cscf.is_none()
    {
        let text = r#"the i-cscf knows no S-CSCF; add s_cscfs = [{ uri = "sip:ADDRESS:5060" }], or the role "s-cscf""#;
        return fault("i-cscf.s_cscfs", text);
    }
    match &settings.s_cscf {
        Some(own) if own.max_expires == 0 => {
            fault("s-cscf.max_expires", "no registration could last; set it above 0")
        }
        Some(own) if own.min_expires > own.max_expires => {
            let text = format!(
                "min_expires ({}) is above max_expires ({}); lower it",
                own.min_expires, own.max_expires
            );
            fault("s-cscf.min_expires", &text)
        }
        _ => Ok(()),
    }
}
