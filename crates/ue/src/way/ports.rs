//! The protected ports of the UEs at one address. ESP in user space needs no socket for them.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use parking_lot::Mutex;

/// TS 33.203 §7.1 rules out those of SIP itself, which lie below.
const RANGE: RangeInclusive<u16> = 6000..=u16::MAX;

#[derive(Clone, Default)]
pub(crate) struct Ports(Arc<Mutex<HashSet<u16>>>);

/// A port that no other UE gets until this is dropped.
pub(crate) struct Lease {
    pub(super) port: u16,
    ports: Ports,
}

impl Ports {
    /// One at random, since other processes may have UEs at the same address.
    pub(super) fn lease(&self, unprotected: u16) -> Option<Arc<Lease>> {
        let (start, mut taken) = (rand::random_range(RANGE), self.0.lock());
        let mut ports = (start..=*RANGE.end()).chain(*RANGE.start()..start);
        let port = ports.find(|&port| port != unprotected && taken.insert(port))?;
        Some(Arc::new(Lease { port, ports: self.clone() }))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.ports.0.lock().remove(&self.port);
    }
}
