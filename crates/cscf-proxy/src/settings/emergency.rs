//! The settings of emergency calls.

use std::collections::BTreeMap;
use std::fmt;

use ims_types::{Digits, Domain};
use serde::Deserialize;
use sip_core::{Scheme, Uri, UriBuf};

use super::{Listener, NodeUri, Tls};

const SOS: &str = "urn:service:sos";

/// The settings of an E-CSCF. A P-CSCF reads the first three too, also on a node of its own.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ECscf {
    /// The numbers of the general emergency service.
    pub numbers: Vec<Digits>,
    /// Further numbers, each with its service.
    pub services: BTreeMap<Digits, EmergencyService>,
    /// Whether a UE that is not registered may call.
    pub unauthenticated: bool,
    /// Where it takes UDP and TCP.
    pub listen: Vec<Listener>,
    /// The host name by which other nodes reach it, in place of its address.
    pub name: Option<Domain>,
    /// The PSAPs to choose from.
    pub psap: Vec<Psap>,
    /// The LRF, which is asked first.
    pub lrf: Option<NodeUri>,
    /// The seconds for which the LRF, or a PSAP that is not the last, may stay silent.
    pub timeout: u32,
    /// The IBCFs that lead to PSAPs in other networks, in the order in which to try them.
    pub exit: Vec<NodeUri>,
    /// Whether a caller may withhold their identity and location.
    pub allow_privacy: bool,
    /// What is asserted of a caller who has no identity.
    pub anonymous_identity: Option<Party>,
    /// TLS, if it is on.
    pub tls: Option<Tls>,
}

/// A place that answers emergency calls, and which ones.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Psap {
    /// Where it is. A number is reached through an IBCF.
    pub uri: Party,
    /// Its service, with the sub-services of that.
    #[serde(default)]
    pub service: EmergencyService,
    /// Prefixes of the ids of its cells.
    #[serde(default)]
    pub cells: Vec<String>,
    /// The corners of its area.
    pub area: Option<Area>,
    /// Whether it is reached through an IBCF.
    #[serde(default)]
    pub interconnect: bool,
}

/// `urn:service:sos` or one of its sub-services (RFC 5031), in lower case.
#[derive(Clone, Debug, Deserialize, Eq, PartialEq)]
#[serde(try_from = "String")]
pub struct EmergencyService(String);

/// A SIP URI or a tel URI.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Party(pub(crate) UriBuf);

/// A polygon, each of whose corners is a latitude and a longitude in degrees.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Vec<[f64; 2]>")]
pub struct Area(pub(crate) Vec<[f64; 2]>);

impl Default for ECscf {
    fn default() -> Self {
        Self {
            // TS 22.101 §10.1.1: every phone knows these.
            numbers: ["112", "911"].iter().flat_map(|number| number.parse()).collect(),
            services: BTreeMap::new(),
            unauthenticated: false,
            listen: Vec::new(),
            name: None,
            psap: Vec::new(),
            lrf: None,
            timeout: 4,
            exit: Vec::new(),
            allow_privacy: false,
            anonymous_identity: None,
            tls: None,
        }
    }
}

impl Psap {
    /// Whether it takes every call.
    pub fn is_default(&self) -> bool {
        self.service.depth() == 0 && !self.is_local()
    }

    /// Whether the way to it leads through an IBCF.
    pub fn is_beyond_border(&self) -> bool {
        self.interconnect || self.uri.0.as_uri().scheme() == Scheme::Tel
    }

    pub(crate) fn is_local(&self) -> bool {
        !self.cells.is_empty() || self.area.is_some()
    }
}

impl EmergencyService {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (top, rest) = text.split_at_checked(SOS.len())?;
        let is_sub_service = || rest.starts_with('.') && Uri::parse(text).is_ok();
        (top.eq_ignore_ascii_case(SOS) && (rest.is_empty() || is_sub_service()))
            .then(|| Self(text.to_ascii_lowercase()))
    }

    /// Whether `other` is this service, or one of its sub-services.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        other.0.strip_prefix(&self.0).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    pub(crate) fn depth(&self) -> usize {
        self.0.matches('.').count()
    }

    pub(crate) fn to_uri(&self) -> UriBuf {
        self.0.parse().expect("it was read as a URI")
    }
}

impl Default for EmergencyService {
    fn default() -> Self {
        Self(SOS.into())
    }
}

impl fmt::Display for EmergencyService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl TryFrom<String> for EmergencyService {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        Self::parse(&text)
            .ok_or(r#"expected "urn:service:sos" or a sub-service, such as "urn:service:sos.fire""#)
    }
}

impl TryFrom<String> for Party {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        match Uri::parse(&text).ok().filter(|uri| uri.scheme() == Scheme::Tel) {
            Some(number) => Ok(Self(number.into())),
            None => NodeUri::try_from(text).map(|node| Self(node.0)),
        }
    }
}

impl TryFrom<Vec<[f64; 2]>> for Area {
    type Error = &'static str;

    fn try_from(corners: Vec<[f64; 2]>) -> Result<Self, &'static str> {
        let is_on_earth =
            |[latitude, longitude]: &[f64; 2]| latitude.abs() <= 90.0 && longitude.abs() <= 180.0;
        (corners.len() >= 3 && corners.iter().all(is_on_earth))
            .then_some(Self(corners))
            .ok_or("expected three or more corners, each as [latitude, longitude] in degrees")
    }
}
