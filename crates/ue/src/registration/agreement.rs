//! The UE's side of the security agreement (RFC 3329, TS 33.203 §7.2).

use ims_types::header::{SECURITY_CLIENT, SECURITY_SERVER, SECURITY_VERIFY};
use security_assoc::{Mechanisms, Mode, Offer};
use sip_core::Flow;
use sip_core::header::Headers;

use crate::Security;
use crate::agent::{Agent, require_agreement};
use crate::failure::excerpt;
use crate::way::Proposal;

/// Adds the headers of the agreement to a REGISTER that goes over `flow`.
pub(super) fn offer(
    proposal: Option<&Proposal>,
    headers: &mut Headers,
    flow: Flow,
    Agent { way, settings, .. }: &Agent,
) {
    let offers = match (proposal, way.security) {
        (Some(proposal), _) => {
            let end = proposal.end(way.local.ip());
            let in_mode = |&mode| {
                let offer =
                    move |&algorithms| Offer { algorithms, mode, end }.as_client().to_string();
                settings.algorithms.iter().map(offer)
            };
            modes(settings.nat_traversal).iter().flat_map(in_mode).collect::<Vec<_>>().join(", ")
        }
        (None, Security::AgreedTls(_)) => "tls".into(),
        _ => return,
    };
    headers.append(SECURITY_CLIENT, offers);
    headers.set_lines(SECURITY_VERIFY, way.verify(flow));
    require_agreement(headers);
}

/// The P-CSCF's side of the set that a 401 announces, or what its Security-Server lacks.
pub(super) fn choice_in(
    headers: &Headers,
    Agent { way, settings, .. }: &Agent,
) -> Result<Option<Offer>, String> {
    let (listed, ip) = (Mechanisms::read(headers.values(SECURITY_SERVER)), way.p_cscf.ip());
    match way.security {
            Security::None | Security::Tls => Ok(None),
            Security::AgreedTls(_) if listed.has_tls() || !way.agreed_tls.is_empty() => Ok(None),
            Security::AgreedTls(_) => Err("the 401 has no Security-Server with tls, so the P-CSCF has not agreed on it".into()),
            Security::Ipsec if !listed.has_ipsec() => Err(
                "the 401 has no Security-Server with ipsec-3gpp, so the P-CSCF does no IPsec; switch it on there, or register without security".into(),
            ),
            // Annex K: behind a NAT, only a tunnel gets through.
            Security::Ipsec if way.public.is_some() => {
                let offer = listed.most_preferred(&settings.algorithms, &[Mode::UdpTunnel], ip);
                offer.filter(|_| settings.nat_traversal).map(Some).ok_or_else(|| {
                    "a NAT lies between the UE and the P-CSCF, and the two have no UDP-enc-tun in common to take ESP through it".into()
                })
            }
            Security::Ipsec => {
                let offer = listed.most_preferred(&settings.algorithms, modes(settings.nat_traversal), ip);
                offer.map(Some).ok_or_else(|| {
                    let listed = excerpt(&listed.describe(Mode::Transport, ip));
                    format!("Security-Server lists nothing that was offered and is complete: {listed}")
                })
            }
        }
}

fn modes(nat_traversal: bool) -> &'static [Mode] {
    if nat_traversal { &[Mode::Transport, Mode::UdpTunnel] } else { &[Mode::Transport] }
}
