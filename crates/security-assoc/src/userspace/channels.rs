use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};

use ipnet::Ipv4Net;
use sip_core::{Flow, Protocol};

use super::channel::Channel;
use crate::{SaSet, Spi};

/// The installed sets, by all that a packet can name one by.
pub(super) struct Channels {
    /// By the SPI that names the set.
    all: HashMap<Spi, Channel>,
    by_spi: HashMap<Spi, Spi>,
    by_ports: HashMap<(SocketAddr, SocketAddr), Spi>,
    by_alias: HashMap<Ipv4Addr, Spi>,
    /// The TUN device's address, in the network that aliases are from.
    link: Ipv4Net,
    /// Aliases are taken in turn, so that the kernel has forgotten one before it returns.
    last_alias: Ipv4Addr,
}

impl Channels {
    pub(super) fn new(link: Ipv4Net) -> Self {
        let (all, by_spi, by_ports, by_alias) = Default::default();
        Self { all, by_spi, by_ports, by_alias, link, last_alias: link.addr() }
    }

    pub(super) fn insert(&mut self, set: &SaSet) {
        for pair in set.pairs() {
            self.by_spi.insert(pair.inbound, set.spi());
            self.by_ports.insert((pair.local, pair.remote), set.spi());
        }
        self.all.insert(set.spi(), Channel::new(set.clone()));
    }

    pub(super) fn remove(&mut self, set: &SaSet) {
        let Some(channel) = self.all.remove(&set.spi()) else { return };
        channel.alias.map(|alias| self.by_alias.remove(&alias));
        for pair in set.pairs() {
            self.by_spi.remove(&pair.inbound);
            self.by_ports.remove(&(pair.local, pair.remote));
        }
    }

    pub(super) fn by_spi(&mut self, spi: Spi) -> Option<&mut Channel> {
        self.all.get_mut(self.by_spi.get(&spi)?)
    }

    pub(super) fn by_flow(&mut self, flow: Flow) -> Option<&mut Channel> {
        self.all.get_mut(self.by_ports.get(&(flow.local, flow.remote))?)
    }

    pub(super) fn by_alias(&mut self, alias: Ipv4Addr) -> Option<&mut Channel> {
        self.all.get_mut(self.by_alias.get(&alias)?)
    }

    /// What stands for a protected flow on the TUN device. Its set gets an alias if it has none.
    pub(super) fn inside(&mut self, flow: Flow) -> Option<Flow> {
        let spi = *self.by_ports.get(&(flow.local, flow.remote))?;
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
        let (local, remote) =
            ((self.link.addr(), flow.local.port()), (channel.alias?, flow.remote.port()));
        Some(Flow::new(Protocol::Tcp, local.into(), remote.into()))
    }

    /// The protected flow that one on the TUN device stands for.
    pub(super) fn outside(&mut self, flow: Flow) -> Option<Flow> {
        let SocketAddr::V4(alias) = flow.remote else { return None };
        let pairs =
            self.by_alias(*alias.ip()).filter(|_| flow.protocol == Protocol::Tcp)?.set.pairs();
        let pair = pairs.into_iter().find(|pair| {
            (pair.local.port(), pair.remote.port()) == (flow.local.port(), alias.port())
        })?;
        Some(Flow::new(Protocol::Tcp, pair.local, pair.remote))
    }
}
