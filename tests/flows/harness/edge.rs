//! Networks with all five roles, and a scripted media relay.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use policy::{Description, MediaRelay, RelayError};

use super::{DOMAIN, I_CSCF, Network, Overrides, P_CSCF, P_CSCF_V6, Peer, S_CSCF, Topology};

pub(crate) const E_CSCF: &str = "10.0.0.4:5060";
/// The IBCF's inner and outer address.
pub(crate) const IBCF: &str = "10.0.0.5:5060";
pub(crate) const BORDER: &str = "203.0.113.1:5060";

/// The keys of each table beyond those that wire the roles together.
#[derive(Clone, Copy, Default)]
pub(crate) struct Edge<'a> {
    pub(crate) p_cscf: &'a str,
    pub(crate) e_cscf: &'a str,
    pub(crate) ibcf: &'a str,
    pub(crate) overrides: Overrides<'a>,
    /// The configuration of a further node.
    pub(crate) other: Option<&'a str>,
    /// Whether the flow runs with faults too.
    pub(crate) is_lossy: bool,
}

impl Edge<'_> {
    /// Runs `flow` on both topologies.
    pub(crate) fn run(self, flow: impl Fn(&Network)) {
        for topology in [Topology::OneNode, Topology::Split] {
            for seed in [None, Some(1), Some(2)].into_iter().take(if self.is_lossy { 3 } else { 1 })
            {
                Network::of(topology, self.configurations(topology), seed, self.overrides)
                    .run(&flow);
            }
        }
    }

    fn configurations(self, topology: Topology) -> Vec<String> {
        let Self { p_cscf, e_cscf, ibcf, .. } = self;
        let node = |roles: &str, tables: &str| {
            format!(
                "domain = '{DOMAIN}'\nroles = [{roles}]\ntrusted = ['10.0.0.0/24']\nhss.subscribers = 'subscribers.csv'\n{tables}"
            )
        };
        let p_table = |more: &str| {
            format!(
                "[p-cscf]\nlisten = ['{P_CSCF}', '{P_CSCF_V6}']\naka_without_ipsec = true\n{more}\n{p_cscf}\n"
            )
        };
        let border =
            |more: &str| format!("[ibcf]\nlisten = ['{IBCF}', '{BORDER}']\n{more}\n{ibcf}\n");
        let i_table = format!("[i-cscf]\nlisten = ['{I_CSCF}']\n");
        let ours = if topology == Topology::OneNode {
            vec![node(
                "'p-cscf', 'i-cscf', 's-cscf', 'e-cscf', 'ibcf'",
                &format!("{}{i_table}[e-cscf]\n{e_cscf}\n{}", p_table(""), border("")),
            )]
        } else {
            let (home, e_cscfs, exit) = (
                format!("home = ['sip:{I_CSCF}']"),
                format!("e_cscfs = ['sip:{E_CSCF}']"),
                format!("exit = ['sip:{IBCF}']"),
            );
            vec![
                node(
                    "'p-cscf'",
                    &format!("{}[e-cscf]\n{e_cscf}", p_table(&format!("{home}\n{e_cscfs}"))),
                ),
                node("'i-cscf'", &format!("{i_table}s_cscfs = [{{ uri = 'sip:{S_CSCF}' }}]")),
                node("'e-cscf'", &format!("[e-cscf]\nlisten = ['{E_CSCF}']\n{exit}\n{e_cscf}")),
                node("'ibcf'", &border(&format!("{home}\n{e_cscfs}"))),
                node("'s-cscf'", &format!("[s-cscf]\nlisten = ['{S_CSCF}']\n{home}\n{exit}")),
            ]
        };
        self.other.map(Into::into).into_iter().chain(ours).collect()
    }
}

/// A session description with `address`.
pub(crate) fn sdp(address: &str) -> String {
    format!("v=0\r\nc=IN IP4 {address}\r\nm=audio 4000 RTP/AVP 0\r\n")
}

/// It answers with the address `relay`.
#[derive(Default)]
pub(super) struct Relay {
    commands: Mutex<Vec<String>>,
    is_down: AtomicBool,
}

#[async_trait]
impl MediaRelay for Relay {
    async fn describe(&self, _: SocketAddr, own: &Description<'_>) -> Result<Bytes, RelayError> {
        tokio::time::sleep(Duration::from_millis(20)).await;
        if self.is_down.load(Ordering::Relaxed) {
            return Err(RelayError::Unreachable(ErrorKind::TimedOut.into()));
        }
        let offerer = if own.offerer.starts_with("from") { "caller" } else { "callee" };
        let family = own.family.map(|ip| if ip.is_ipv4() { "IP4" } else { "IP6" });
        let words = [if own.is_answer { "answer to" } else { "offer of" }, offerer];
        let words: Vec<_> =
            words.into_iter().chain(own.interfaces.into_iter().flatten()).chain(family).collect();
        self.commands.lock().push(words.join(" "));
        Ok(sdp("relay").into())
    }

    async fn release(&self, _: SocketAddr, _: &str, _: Option<&str>) -> Result<(), RelayError> {
        self.commands.lock().push("release".into());
        Ok(())
    }
}

impl Network {
    /// A peer whose requests go to the IBCF's outer address.
    pub(crate) fn partner(&self, address: &str) -> Peer<'_> {
        self.peer(address).towards(BORDER)
    }

    /// A PSAP, whose requests go to where the E-CSCF is reached.
    pub(crate) fn psap(&self, address: &str) -> Peer<'_> {
        self.peer(address).towards(if self.topology == Topology::OneNode { P_CSCF } else { E_CSCF })
    }

    /// What the media relay has been asked since the last look.
    pub(crate) fn relayed(&self) -> Vec<String> {
        self.advance(1);
        std::mem::take(&mut self.relay.commands.lock())
    }

    pub(crate) fn set_relay_down(&self, is_down: bool) {
        self.relay.is_down.store(is_down, Ordering::Relaxed);
    }
}
