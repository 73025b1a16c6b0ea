//! One line of a trace. No secret gets into it.

use std::net::SocketAddr;
use std::time::SystemTime;

use axum::body::Bytes;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use cscf_proxy::settings::RoleKind;
use cscf_proxy::{Edge, Passage};
use diameter::{Application, Sighting};
use serde::{Deserialize, Serialize};
use sip_core::{Message, Protocol};

use crate::ladder;
use crate::mask::masked;

#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Event {
    /// In seconds since 1970.
    pub(crate) at: f64,
    pub(crate) kind: Kind,
    pub(crate) label: String,
    pub(crate) details: Vec<String>,
    pub(crate) from: Option<End>,
    pub(crate) to: Option<End>,
    /// It has none inside the process.
    pub(crate) transport: Option<String>,
    pub(crate) security: Option<String>,
    call_id: Option<String>,
    pub(crate) text: Option<String>,
    /// The message in base64, if it has been on the network.
    pub(crate) wire: Option<String>,
}

#[derive(Clone, Copy, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Sip,
    Diameter,
    #[default]
    Note,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) struct End {
    pub(crate) rail: Rail,
    pub(crate) address: Option<SocketAddr>,
}

/// Who sends or receives, in the order of a ladder's rails.
#[derive(Clone, Copy, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Rail {
    Ue,
    PCscf,
    ICscf,
    SCscf,
    ECscf,
    Ibcf,
    /// Any other node that speaks SIP, or that asks our HSS.
    Network,
    Hss,
    Pcrf,
    Cdf,
}

impl Event {
    pub(super) fn note(label: String) -> Self {
        Self {
            at: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64(),
            label,
            ..Self::default()
        }
    }

    pub(super) fn of_sip(passage: Passage, message: &Message) -> Option<Self> {
        let ends = |Edge { role, flow, is_ue, .. }| {
            [
                End::at(role.into(), flow.local),
                End::at(if is_ue { Rail::Ue } else { Rail::Network }, flow.remote),
            ]
        };
        let ([from, to], edge) = match passage {
            Passage::Outgoing(edge) => (ends(edge), Some(edge)),
            Passage::Incoming(edge) => ([ends(edge)[1], ends(edge)[0]], Some(edge)),
            Passage::Inside(from, to) => {
                ([from, to].map(|role| End { rail: role.into(), address: None }), None)
            }
            _ => return None,
        };
        let security = |edge: Edge| match edge.flow.protocol {
            _ if edge.has_ipsec => Some("ipsec".into()),
            Protocol::Tls => Some("tls".into()),
            _ => None,
        };
        let bytes = masked(&message.to_bytes());
        Some(Self {
            kind: Kind::Sip,
            details: ladder::details(message),
            from: Some(from),
            to: Some(to),
            transport: edge.map(|edge| edge.flow.protocol.to_string()),
            security: edge.and_then(security),
            call_id: Some(message.headers().call_id().into()),
            text: Some(String::from_utf8_lossy(&bytes).into()),
            wire: edge.map(|_| BASE64_STANDARD.encode(&bytes)),
            ..Self::note(ladder::label(message))
        })
    }

    /// The base protocol's own messages are left out.
    pub(super) fn of_diameter(sighting: &Sighting<'_>) -> Option<Self> {
        let message = &sighting.message;
        // The command, who asks it, and who answers.
        let (name, asking, answering) = match (message.application, message.command) {
            (Application::CX, 300) => ("UA", Rail::ICscf, Rail::Hss),
            (Application::CX, 301) => ("SA", Rail::SCscf, Rail::Hss),
            (Application::CX, 302) => ("LI", Rail::ICscf, Rail::Hss),
            (Application::CX, 303) => ("MA", Rail::SCscf, Rail::Hss),
            (Application::CX, 304) => ("RT", Rail::Hss, Rail::SCscf),
            (Application::CX, 305) => ("PP", Rail::Hss, Rail::SCscf),
            (Application::RX, 265) => ("AA", Rail::PCscf, Rail::Pcrf),
            (Application::RX, 275) => ("ST", Rail::PCscf, Rail::Pcrf),
            (Application::RX, 258) => ("RA", Rail::Pcrf, Rail::PCscf),
            (Application::RX, 274) => ("AS", Rail::Pcrf, Rail::PCscf),
            (Application::ACCOUNTING, 271) => ("AC", Rail::SCscf, Rail::Cdf),
            _ => return None,
        };
        let (letter, from, to) =
            if sighting.is_request { ('R', asking, answering) } else { ('A', answering, asking) };
        let (local, remote) = (sighting.local, sighting.remote);
        let (source, destination) =
            if sighting.is_outgoing { (local, remote) } else { (remote, local) };
        let status =
            message.status().filter(|_| !sighting.is_request).map(|status| status.to_string());
        Some(Self {
            kind: Kind::Diameter,
            details: status.into_iter().chain([sighting.host.into()]).collect(),
            from: Some(End::at(from, source)),
            to: Some(End::at(to, destination)),
            transport: Some("Diameter".into()),
            wire: Some(BASE64_STANDARD.encode(crate::mask::without_media_keys(message.to_bytes()))),
            ..Self::note(format!("{name}{letter}"))
        })
    }

    pub(super) fn to_line(&self) -> Bytes {
        (serde_json::to_string(self).unwrap_or_default() + "\n").into()
    }
}

impl End {
    fn at(rail: Rail, address: SocketAddr) -> Self {
        Self { rail, address: Some(address) }
    }
}

impl Rail {
    pub(crate) fn name(self) -> &'static str {
        ["UE", "P-CSCF", "I-CSCF", "S-CSCF", "E-CSCF", "IBCF", "network", "HSS", "PCRF", "CDF"]
            [self as usize]
    }
}

impl From<RoleKind> for Rail {
    fn from(role: RoleKind) -> Self {
        match role {
            RoleKind::PCscf => Self::PCscf,
            RoleKind::ICscf => Self::ICscf,
            RoleKind::SCscf => Self::SCscf,
            RoleKind::ECscf => Self::ECscf,
            _ => Self::Ibcf,
        }
    }
}
