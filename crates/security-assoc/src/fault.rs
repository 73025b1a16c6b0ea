use std::fmt;

use sip_core::{Discard, DiscardKind};

/// Why a packet is dropped.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Fault {
    Truncated,
    UnknownSpi,
    Replayed,
    Forged,
    Malformed,
    WrongWay,
    WrongPorts,
    Unprotected,
}

impl Fault {
    pub(crate) fn discard(self, detail: impl fmt::Display) -> Discard {
        let (clause, cause) = match self {
            Self::Truncated => ("RFC 4303 §3.4", "the ESP packet is truncated"),
            Self::UnknownSpi => ("RFC 4303 §3.4.2", "the ESP packet has an unknown SPI"),
            Self::Replayed => ("RFC 4303 §3.4.3", "the ESP packet is replayed or too old"),
            Self::Forged => (
                "RFC 4303 §3.4.4",
                "the ESP packet fails its integrity check; it is forged, or the UE has other keys or algorithms",
            ),
            Self::Malformed => (
                "RFC 4303 §3.4.4",
                "the ESP packet is authentic, but what it holds is malformed; the UE may use another cipher",
            ),
            Self::WrongWay => (
                "TS 33.203 §7.1",
                "the ESP packet has not the addresses or the mode of its security association",
            ),
            Self::WrongPorts => (
                "TS 33.203 §7.1",
                "the ESP packet is not for the ports of its security association",
            ),
            Self::Unprotected => {
                ("TS 33.203 §7.1", "a packet without ESP came to a protected port")
            }
        };
        Discard::new(clause, cause, detail).of_kind(match self {
            Self::Replayed => DiscardKind::Other,
            Self::Unprotected => DiscardKind::Unprotected,
            _ => DiscardKind::Esp,
        })
    }
}
