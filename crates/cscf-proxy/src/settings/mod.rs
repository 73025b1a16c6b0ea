//! What a node is told about itself. The field names are the keys of the configuration file.

mod address;
mod border;
mod emergency;
mod security;
mod sessions;

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;

use ims_types::{DialPlan, Digits, Domain};
use security_assoc::BackendOptions;
use serde::Deserialize;
use sip_core::DEFAULT_PORT;
use sip_core::digest::HashFunction;

pub use self::address::{Advertised, Listener, Network, Networks, NodeUri, TlsListener};
pub use self::border::{Ibcf, Partner, Relay, ScreenedHeader, WhenDown};
pub use self::emergency::{Area, ECscf, EmergencyService, Party, Psap};
pub use self::security::{Access, AccessKind, Ipsec, Tls};

pub use self::sessions::{MediaPolicy, SHORTEST_SESSION};

/// The roles of a node, and what they share.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// The home domain.
    pub domain: Domain,
    /// The trust domain: other nodes and application servers.
    pub trusted: Networks,
    /// The P-CSCF, if the node is one.
    pub p_cscf: Option<PCscf>,
    /// The I-CSCF, if the node is one.
    pub i_cscf: Option<ICscf>,
    /// The S-CSCF, if the node is one.
    pub s_cscf: Option<SCscf>,
    /// The E-CSCF, if the node is one.
    pub e_cscf: Option<ECscf>,
    /// The IBCF, if the node is one.
    pub ibcf: Option<Ibcf>,
    /// What a node that is no E-CSCF knows of emergency calls.
    pub emergency: ECscf,
    /// The bytes that open transactions may take. Past it, new requests get 503.
    pub transaction_memory: usize,
}

/// A role.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq)]
#[non_exhaustive]
pub enum RoleKind {
    /// The UE's first hop.
    #[serde(rename = "p-cscf")]
    PCscf,
    /// The home network's entry point.
    #[serde(rename = "i-cscf")]
    ICscf,
    /// The registrar and the user's home proxy.
    #[serde(rename = "s-cscf")]
    SCscf,
    /// The way to the emergency services.
    #[serde(rename = "e-cscf")]
    ECscf,
    /// The border to other networks.
    #[serde(rename = "ibcf")]
    Ibcf,
}

/// The settings of a P-CSCF.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PCscf {
    /// Where it takes UDP and TCP.
    pub listen: Vec<Listener>,
    /// The host name by which other nodes reach it, in place of its address.
    pub name: Option<Domain>,
    /// Where UEs reach it, if a NAT or a port mapping is in front of it.
    pub advertise: Option<Advertised>,
    /// The home network's entry points, in the order in which to try them.
    pub home: Vec<NodeUri>,
    /// The IBCFs by which a REGISTER leaves a visited network, in the order in which to try them.
    pub exit: Vec<NodeUri>,
    /// Whether a REGISTER goes straight home when no exit takes it.
    pub exit_is_optional: bool,
    /// The name of this P-CSCF's network, if that is not the home domain.
    pub network: Option<Domain>,
    /// Whether it sends UEs that register to another P-CSCF, as before a shutdown.
    pub shed_registrations: bool,
    /// Whether IMS AKA is accepted from a UE that sets up no security association.
    pub aka_without_ipsec: bool,
    /// How many REGISTERs one address may send in a second, and how many other requests one user.
    pub rate_limit: NonZeroU32,
    /// Sources that may send them at any rate.
    pub rate_limit_exempt: Networks,
    /// IMS AKA with IPsec, if it is on.
    pub ipsec: Option<Ipsec>,
    /// TLS, if it is on.
    pub tls: Option<Tls>,
    /// The access networks that authenticate users by themselves.
    pub access: Vec<Access>,
    /// The E-CSCFs, in the order in which to try them.
    pub e_cscfs: Vec<NodeUri>,
    /// What anchors the media of UEs behind a NAT.
    pub rtpengine: Option<Relay>,
    /// What becomes of a call that the PCRF or PCF gives no bearer.
    pub without_bearer: WhenDown,
    /// What its UEs may offer and be offered, if not anything.
    pub media: Option<MediaPolicy>,
}

/// The settings of an I-CSCF.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ICscf {
    /// Where it takes UDP and TCP.
    pub listen: Vec<Listener>,
    /// The host name by which other nodes reach it, in place of its address.
    pub name: Option<Domain>,
    /// The S-CSCFs to choose from.
    pub s_cscfs: Vec<Candidate>,
    /// TLS, if it is on.
    pub tls: Option<Tls>,
}

/// An S-CSCF that an I-CSCF may choose.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Candidate {
    /// Where it is.
    pub uri: NodeUri,
    /// What it can do, in numbers that the operator chooses (TS 29.228 §6.7).
    #[serde(default)]
    pub capabilities: Vec<u32>,
}

/// The settings of an S-CSCF.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SCscf {
    /// Where it takes UDP and TCP.
    pub listen: Vec<Listener>,
    /// The host name by which other nodes reach it, in place of its address.
    pub name: Option<Domain>,
    /// The I-CSCFs that find the callee's S-CSCF, in the order in which to try them.
    pub home: Vec<NodeUri>,
    /// The IBCFs by which requests leave for other networks, likewise.
    pub exit: Vec<NodeUri>,
    /// The servers that may subscribe to any user's reg event, by the URI that they assert.
    pub application_servers: Vec<NodeUri>,
    /// Hides IMEIs in public GRUUs. All S-CSCFs of a domain need the same.
    pub gruu_namespace: Option<uuid::Uuid>,
    /// The shortest registration, in seconds.
    pub min_expires: u32,
    /// The longest registration, in seconds.
    pub max_expires: u32,
    /// What a digest challenge offers, the best first. With none, MD5 or what the REGISTER names.
    pub digest_algorithms: Vec<HashFunction>,
    /// Whether an AKA response counts though its P-CSCF has not said how it came.
    pub accept_unmarked_aka: bool,
    /// Whether a user with a password and no TLS must prove it for each new call and message too.
    pub challenge_requests: bool,
    /// What a local number gets in front of it.
    pub country_code: Option<Digits>,
    /// What a number that is dialled with no prefix gets after that.
    pub area_code: Option<Digits>,
    /// What users dial before a national number, if not 0.
    pub national_prefix: Option<Digits>,
    /// What they dial before a country code, if not 00.
    pub international_prefix: Option<Digits>,
    /// The seconds within which a call must show life. With 0, none need.
    pub session_expires: u32,
    /// The seconds for which an application server may stay silent.
    pub server_timeout: u32,
    /// What its users may offer and be offered, if not anything.
    pub media: Option<MediaPolicy>,
    /// The file of each set of filter criteria that profiles name by its number.
    pub shared_criteria: BTreeMap<String, PathBuf>,
    /// TLS, if it is on.
    pub tls: Option<Tls>,
}

impl Settings {
    /// A node with no role.
    pub fn new(domain: Domain) -> Self {
        Self {
            domain,
            trusted: Networks::default(),
            p_cscf: None,
            i_cscf: None,
            s_cscf: None,
            e_cscf: None,
            ibcf: None,
            emergency: ECscf::default(),
            transaction_memory: 1 << 30,
        }
    }

    /// Its roles.
    pub fn kinds(&self) -> impl Iterator<Item = RoleKind> {
        self.roles().map(|(role, ..)| role)
    }

    /// What `role` tells those outside the trust domain in the place of its own address.
    pub fn advertised(&self, role: RoleKind) -> Option<Advertised> {
        match role {
            RoleKind::PCscf => self.p_cscf.as_ref()?.advertise,
            RoleKind::Ibcf => self.ibcf.as_ref()?.advertise,
            _ => None,
        }
    }

    /// The TLS of each role that has it.
    pub fn tls(&self) -> impl Iterator<Item = (RoleKind, &Tls)> {
        let all = [
            (RoleKind::PCscf, self.p_cscf.as_ref().map(|role| &role.tls)),
            (RoleKind::ICscf, self.i_cscf.as_ref().map(|role| &role.tls)),
            (RoleKind::SCscf, self.s_cscf.as_ref().map(|role| &role.tls)),
            (RoleKind::ECscf, self.e_cscf.as_ref().map(|role| &role.tls)),
            (RoleKind::Ibcf, self.ibcf.as_ref().map(|role| &role.tls)),
        ];
        all.into_iter().filter_map(|(role, tls)| Some((role, tls?.as_ref()?)))
    }

    /// What the back end for IPsec is to do, if that is on: serve each of the P-CSCF's addresses.
    pub fn ipsec(&self) -> Option<BackendOptions> {
        let own = self.p_cscf.as_ref()?;
        let (ipsec, mut addresses) = (
            own.ipsec.as_ref()?,
            own.listen.iter().map(|listener| listener.0.ip()).collect::<Vec<IpAddr>>(),
        );
        addresses.sort();
        addresses.dedup();
        let mut options = BackendOptions::new(addresses, ipsec.ports());
        (options.kind, options.nat_traversal) = (ipsec.backend, ipsec.nat_traversal);
        options.algorithms.clone_from(&ipsec.algorithms);
        Some(options)
    }

    /// Each address to listen on for UDP and TCP, with its role.
    pub fn listeners(&self) -> impl Iterator<Item = (RoleKind, SocketAddr)> {
        self.roles()
            .flat_map(|(role, listen, _)| listen.iter().map(move |listener| (role, listener.0)))
    }

    pub(crate) fn emergency(&self) -> &ECscf {
        self.e_cscf.as_ref().unwrap_or(&self.emergency)
    }

    pub(crate) fn dial_plan(&self) -> DialPlan {
        let mut plan = DialPlan::default();
        if let Some(own) = self.s_cscf.clone() {
            (plan.country_code, plan.area_code) = (own.country_code, own.area_code);
            (plan.national_prefix, plan.international_prefix) =
                (own.national_prefix, own.international_prefix);
        }
        plan
    }

    pub(crate) fn roles(&self) -> impl Iterator<Item = (RoleKind, &[Listener], Option<&Domain>)> {
        let roles = [
            self.p_cscf
                .as_ref()
                .map(|role| (RoleKind::PCscf, &role.listen[..], role.name.as_ref())),
            self.i_cscf
                .as_ref()
                .map(|role| (RoleKind::ICscf, &role.listen[..], role.name.as_ref())),
            self.s_cscf
                .as_ref()
                .map(|role| (RoleKind::SCscf, &role.listen[..], role.name.as_ref())),
            self.e_cscf
                .as_ref()
                .map(|role| (RoleKind::ECscf, &role.listen[..], role.name.as_ref())),
            self.ibcf.as_ref().map(|role| (RoleKind::Ibcf, &role.listen[..], role.name.as_ref())),
        ];
        roles.into_iter().flatten()
    }
}

impl RoleKind {
    /// Its name in `roles`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::PCscf => "p-cscf",
            Self::ICscf => "i-cscf",
            Self::SCscf => "s-cscf",
            Self::ECscf => "e-cscf",
            Self::Ibcf => "ibcf",
        }
    }
}

impl fmt::Display for RoleKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Default for PCscf {
    fn default() -> Self {
        Self {
            without_bearer: WhenDown::default(),
            advertise: None,
            listen: vec![Listener(([127, 0, 0, 1], DEFAULT_PORT).into())],
            name: None,
            home: Vec::new(),
            exit: Vec::new(),
            exit_is_optional: false,
            network: None,
            shed_registrations: false,
            aka_without_ipsec: false,
            // Room for all the phones behind one large NAT.
            rate_limit: const { NonZeroU32::new(1000).unwrap() },
            rate_limit_exempt: Networks::default(),
            ipsec: None,
            tls: None,
            access: Vec::new(),
            e_cscfs: Vec::new(),
            rtpengine: None,
            media: None,
        }
    }
}

impl Default for SCscf {
    fn default() -> Self {
        let (min_expires, max_expires) =
            (registrar::Options::MIN_EXPIRES, registrar::Options::MAX_EXPIRES);
        Self {
            listen: Vec::new(),
            name: None,
            home: Vec::new(),
            exit: Vec::new(),
            application_servers: Vec::new(),
            gruu_namespace: None,
            min_expires,
            max_expires,
            digest_algorithms: Vec::new(),
            accept_unmarked_aka: false,
            challenge_requests: false,
            country_code: None,
            area_code: None,
            national_prefix: None,
            international_prefix: None,
            session_expires: 1800,
            // RFC 4320 §4.1 lets a server that is at work be silent for 3.5 seconds.
            server_timeout: 4,
            media: None,
            shared_criteria: BTreeMap::new(),
            tls: None,
        }
    }
}
