use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use ipnet::Ipv4Net;
use sip_core::{Flow, Protocol};
use store::Index;

use super::channel::Channel;
use crate::{Progress, SaSet, Spi};

/// The installed sets, by all that a packet can name one by.
pub(super) struct Channels {
    /// By the SPI that names the set.
    all: HashMap<Spi, Box<Channel>>,
    /// That SPI, by the set's other one.
    names: HashMap<Spi, Spi>,
    by_ports: Index<Spi>,
    by_alias: HashMap<Ipv4Addr, Spi>,
    /// The SPIs of what we send to a peer at our own address. The raw socket hears that too.
    echoes: HashSet<Spi>,
    /// The TUN device's address, in the network that aliases are from.
    link: Ipv4Net,
    /// The ports on that device that stand for ours in each of a set's pairs.
    ports: [u16; 2],
    /// Aliases are taken in turn, so that the kernel has forgotten one before it returns.
    last_alias: Ipv4Addr,
}

impl Channels {
    pub(super) fn new(link: Ipv4Net, ports: [u16; 2]) -> Self {
        let (all, names, by_ports, by_alias, echoes) = Default::default();
        Self { all, names, by_ports, by_alias, echoes, link, ports, last_alias: link.addr() }
    }

    pub(super) fn insert(&mut self, set: &Arc<SaSet>, progress: Option<Progress>) {
        self.remove(set);
        for pair in set.pairs() {
            self.by_ports.insert((pair.local, pair.remote), set.spi());
            self.echoes.extend((set.local.ip == set.remote.ip).then_some(pair.outbound));
        }
        let mut channel = Box::new(Channel::new(set.clone()));
        if let Some(progress) = progress {
            channel.resume(progress);
        }
        self.names.insert(set.local.client_spi, set.spi());
        self.all.insert(set.spi(), channel);
    }

    pub(super) fn remove(&mut self, set: &SaSet) {
        let Some(channel) = self.all.remove(&set.spi()) else { return };
        channel.alias.map(|alias| self.by_alias.remove(&alias));
        self.names.remove(&set.local.client_spi);
        for pair in set.pairs() {
            self.by_ports.remove((pair.local, pair.remote), |own| *own == set.spi());
            self.echoes.remove(&pair.outbound);
        }
    }

    pub(super) fn is_echo(&self, spi: Spi) -> bool {
        self.echoes.contains(&spi) && !self.all.contains_key(&spi) && !self.names.contains_key(&spi)
    }

    pub(super) fn by_spi(&mut self, spi: Spi) -> Option<&mut Channel> {
        Some(self.all.get_mut(self.names.get(&spi).unwrap_or(&spi))?)
    }

    pub(super) fn by_flow(&mut self, flow: Flow) -> Option<&mut Channel> {
        Some(self.all.get_mut(&self.holder(flow)?)?)
    }

    /// The latest set that has the ports of `flow`.
    fn holder(&self, Flow { local, remote, .. }: Flow) -> Option<Spi> {
        let has_them = |spi: &Spi| {
            self.all[spi].set.pairs().iter().any(|own| (own.local, own.remote) == (local, remote))
        };
        self.by_ports.get((local, remote), has_them).last().copied()
    }

    /// What stands for a protected flow on the TUN device. Its set gets an alias if it has none.
    pub(super) fn inside(&mut self, flow: Flow) -> Option<Flow> {
        let spi = self.holder(flow)?;
        let channel = self.all.get_mut(&spi)?;
        if channel.alias.is_none() {
            let (own, last, end) = (
                self.link.addr().to_bits(),
                self.last_alias.to_bits(),
                self.link.broadcast().to_bits(),
            );
            let mut turn = (last + 1..end).chain(own + 1..=last).map(Ipv4Addr::from_bits);
            self.last_alias = turn.find(|alias| !self.by_alias.contains_key(alias))?;
            self.by_alias.insert(self.last_alias, spi);
            channel.alias = Some(self.last_alias);
        }
        let at = channel.set.pairs().iter().position(|pair| pair.local == flow.local)?;
        let (local, remote) =
            ((self.link.addr(), self.ports[at]), (channel.alias?, flow.remote.port()));
        Some(Flow::new(Protocol::Tcp, local.into(), remote.into()))
    }

    /// The protected flow that one on the TUN device stands for.
    pub(super) fn outside(&self, flow: Flow) -> Option<Flow> {
        let SocketAddr::V4(alias) = flow.remote else { return None };
        let at = self.ports.iter().position(|&port| port == flow.local.port())?;
        let pair = self.all.get(self.by_alias.get(alias.ip())?)?.set.pairs()[at];
        (flow.protocol == Protocol::Tcp && pair.remote.port() == alias.port())
            .then(|| Flow::new(Protocol::Tcp, pair.local, pair.remote))
    }
}
