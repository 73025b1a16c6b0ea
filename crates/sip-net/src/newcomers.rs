//! The connections that may be anybody's. When they are too many, the oldest makes way, so that idle
//! ones cannot keep a phone out.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;

use crate::connection::Connection;

const MAX_NEWCOMERS: usize = 16_384;
const MAX_OF_HOST: usize = 4096;

pub(crate) struct Newcomers {
    most: usize,
    last_serial: u64,
    by_age: BTreeMap<u64, IpAddr>,
    by_host: HashMap<IpAddr, BTreeMap<u64, Arc<Connection>>>,
}

impl Newcomers {
    /// They get most of the `places` for connections, and leave some free for the next to come.
    pub(crate) fn new(places: usize) -> Self {
        let most = MAX_NEWCOMERS.min(places - places / 8);
        Self { most, last_serial: 0, by_age: BTreeMap::new(), by_host: HashMap::new() }
    }

    /// Returns the serial of `connection`, and the connection that is now one too many.
    pub(crate) fn add(&mut self, connection: Arc<Connection>) -> (u64, Option<Arc<Connection>>) {
        self.last_serial += 1;
        let (serial, host) = (self.last_serial, host_of(connection.flow.remote.ip()));
        let of_host = self.by_host.entry(host).or_default();
        of_host.insert(serial, connection);
        self.by_age.insert(serial, host);
        let first = of_host.keys().next().copied().filter(|_| of_host.len() > MAX_OF_HOST);
        let excess = match first {
            Some(first) => self.remove(first),
            None => (self.by_age.len() > self.most).then(|| self.pop_oldest()).flatten(),
        };
        (serial, excess)
    }

    pub(crate) fn pop_oldest(&mut self) -> Option<Arc<Connection>> {
        self.remove(*self.by_age.keys().next()?)
    }

    pub(crate) fn remove(&mut self, serial: u64) -> Option<Arc<Connection>> {
        let host = self.by_age.remove(&serial)?;
        let of_host = self.by_host.get_mut(&host)?;
        let connection = of_host.remove(&serial);
        if of_host.is_empty() {
            self.by_host.remove(&host);
        }
        connection
    }
}

/// An IPv6 host has a whole /64 to connect from.
fn host_of(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V6(ip) => std::net::Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        IpAddr::V4(_) => ip,
    }
}
