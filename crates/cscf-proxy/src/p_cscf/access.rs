//! What the access network behind a source address knows of a UE (TS 24.229 §5.2.2.1, note 2).

use sip_core::Quoted;
use sip_core::header::VIA;

use super::PCscf;
use super::mechanism::Claim;
use crate::settings::AccessKind;

/// The P-Access-Network-Info for a network that vouches for nobody.
pub(super) const OTHER: &str = "other;network-provided";

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Attachment<'a> {
    Cellular,
    Line(&'a str),
    Unknown,
}

impl PCscf {
    /// The narrowest network that holds the source decides.
    pub(super) fn attachment(&self, claim: &Claim<'_>) -> Attachment<'_> {
        let ip = claim.arrival.flow.remote.ip();
        let holding = self.accesses.iter().filter(|access| access.network.contains(ip));
        match holding.max_by_key(|access| access.network.0.prefix_len()) {
            // The S-CSCF believes the last Via, so that must be the one that we have stamped.
            Some(access)
                if access.kind == AccessKind::Cellular
                    && claim.headers.values(VIA).count() == 1 =>
            {
                Attachment::Cellular
            }
            Some(access) if access.kind == AccessKind::Nass => {
                access.lines.get(&ip).map_or(Attachment::Unknown, |line| Attachment::Line(line))
            }
            _ => Attachment::Unknown,
        }
    }
}

impl Attachment<'_> {
    /// The P-Access-Network-Info that names its line (§5.2.2.5).
    pub(super) fn line(self) -> Option<String> {
        let Self::Line(line) = self else { return None };
        Some(format!("ADSL;dsl-location={};network-provided", Quoted(line)))
    }
}
