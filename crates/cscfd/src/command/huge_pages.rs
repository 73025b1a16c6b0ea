//! The allocator asks the kernel for huge pages, which speed up lookups in large tables. But the first
//! touch of each stalls its thread, for 10 ms in a virtual machine whose host provides memory on demand.
//! So a node with small tables does without.

use std::sync::Arc;
use std::time::Duration;

use cscfd::Core;
use nix::sys::prctl::{get_thp_disable, set_thp_disable};

const MANY_USERS: usize = 100_000;
const GLANCE: Duration = Duration::from_secs(10);

pub(super) async fn forgo_while_small(core: Arc<Core>) {
    let is_small = || core.hss().count().max(core.node().census().registrations) < MANY_USERS;
    // If whoever started the node has turned them off, they stay off.
    if is_small() && get_thp_disable() == Ok(false) && set_thp_disable(true).is_ok() {
        while is_small() {
            tokio::time::sleep(GLANCE).await;
        }
        let _ = set_thp_disable(false);
    }
}
