//! What an operator does through the API.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use charging::{CallRecord, Charging};
use cscf_proxy::{Attempt, CallKey, Names, Registration, Selection};
use cscfd::{Config, Core, Reloaded};
use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use parking_lot::Mutex;
use registrar::{ContactEvent, Order};
use serde_json::Value;
use sip_core::Receiver;
use tokio::task::JoinHandle;

use super::{DOMAIN, Network};

/// The record of a call with this Call-ID causes a panic.
pub(crate) const PANICS: &str = "panics";

#[derive(Default)]
pub(super) struct Records(Mutex<Vec<Value>>, AtomicUsize);

impl Charging for Records {
    fn record(&self, record: &CallRecord) {
        if &*record.call_id == PANICS {
            self.1.fetch_add(1, Ordering::Relaxed);
            panic!("as the test has asked");
        }
        self.0.lock().push(serde_json::to_value(record).unwrap());
    }
}

fn private(user: &str) -> PrivateUserIdentity {
    PrivateUserIdentity::new(user, &DOMAIN.parse().unwrap()).unwrap()
}

fn owned(columns: &[(&str, &str)]) -> Vec<(String, String)> {
    columns.iter().map(|(name, cell)| (name.to_string(), cell.to_string())).collect()
}

impl Network {
    /// `whom` is a user or a URI.
    pub(crate) fn deregister(&self, whom: &str, event: ContactEvent) -> bool {
        self.order(Order::Deregister(event), whom)
    }

    pub(crate) fn order(&self, order: Order, whom: &str) -> bool {
        let selection = PublicUserIdentity::parse(whom)
            .map_or_else(|| Selection::Private(private(whom)), Selection::Public);
        self.on_each_node(async |core| core.node().order(order, &selection).await)
            .pop()
            .unwrap()
            .unwrap()
    }

    /// What each node that keeps registrations lists: the P-CSCF first, if it is alone.
    pub(crate) fn registrations(&self) -> Vec<Vec<Registration>> {
        let mut lists =
            self.on_each_node(async |core| core.node().registrations(None, 100).await.unwrap());
        if lists.len() == 3 {
            lists.remove(1);
        }
        lists
    }

    /// What each node remembers of `user`, the latest first.
    pub(crate) fn attempts(&self, user: &str) -> Vec<Vec<Attempt>> {
        let names = Names::new(user, &DOMAIN.parse().unwrap());
        self.on_each_node(async |core| core.node().attempts(Some(&names), 100))
    }

    /// The call records that have been written since the last look.
    pub(crate) fn records(&self) -> Vec<Value> {
        self.advance(3);
        std::mem::take(&mut self.records.0.lock())
    }

    /// The calls of the S-CSCF, or of the only node.
    pub(crate) fn calls(&self) -> Vec<(CallKey, CallRecord)> {
        self.page_of_calls(None, 100)
    }

    pub(crate) fn page_of_calls(
        &self,
        after: Option<CallKey>,
        limit: usize,
    ) -> Vec<(CallKey, CallRecord)> {
        self.on_each_node(async |core| core.node().calls(after, limit)).pop().unwrap()
    }

    /// Drops the nodes and then their runtime, and says whether anything still holds their transport.
    pub(crate) fn leaks(self) -> bool {
        let wire = std::sync::Arc::downgrade(&self.wire);
        drop(self);
        wire.strong_count() > 0
    }

    /// Releases the first call that the node numbered `node` lists.
    pub(crate) fn release_at(&self, node: usize) {
        let nodes = self.nodes.borrow();
        let node = nodes[node.min(nodes.len() - 1)].core.as_ref().unwrap().node();
        assert!(self.runtime.block_on(async { node.release(node.calls(None, 1)[0].0) }));
    }

    pub(crate) fn release(&self) {
        self.release_at(usize::MAX);
    }

    /// Has the S-CSCF send a text, and returns the status that it gets.
    pub(crate) fn send_message(&self, to: &str, text: &str) -> u16 {
        let mut sent = self.on_each_node(async |core| {
            core.node().send_message(to.parse().unwrap(), None, text).await
        });
        sent.pop().unwrap().unwrap().as_u16()
    }

    pub(crate) fn add_subscriber(&self, columns: &[(&str, &str)]) {
        self.on_each_node(async |core| core.add_subscriber(owned(columns)).await.unwrap());
    }

    pub(crate) fn replace_subscriber(&self, user: &str, columns: &[(&str, &str)]) {
        self.on_each_node(async |core| {
            core.replace_subscriber(&private(user), owned(columns)).await.unwrap()
        });
    }

    pub(crate) fn remove_subscriber(&self, user: &str) {
        self.on_each_node(async |core| core.remove_subscriber(&private(user)).await.unwrap());
    }

    pub(crate) fn panics(&self) -> usize {
        self.records.1.load(Ordering::Relaxed)
    }

    /// Has each node read its configuration again, after `edit`.
    pub(crate) fn reload(&self, edit: impl Fn(String) -> String) -> Vec<Reloaded> {
        let reload = |node: &super::network::Node| {
            std::fs::write(&node.config, edit(std::fs::read_to_string(&node.config).unwrap()))
                .unwrap();
            let config = Config::load(&node.config, &self.overrides).unwrap();
            self.runtime.block_on(node.core.as_ref().unwrap().reload(config)).unwrap()
        };
        self.nodes.borrow().iter().map(reload).collect()
    }

    /// Has the first node begin to drain.
    pub(crate) fn drains(&self, seconds: u64) -> JoinHandle<()> {
        let node = self.nodes.borrow()[0].core.as_ref().unwrap().node().clone();
        self.runtime.spawn(async move { node.drain(Duration::from_secs(seconds)).await })
    }

    /// Tells each node that its next message has waited so long.
    pub(crate) fn waited(&self, milliseconds: u64) {
        self.on_each_node(async |core| core.node().delayed(Duration::from_millis(milliseconds)));
    }

    /// The same for every message of a second.
    pub(crate) fn falls_behind(&self, milliseconds: u64) {
        for _ in 0..200 {
            self.pass(Duration::from_millis(5));
            self.waited(milliseconds);
        }
    }

    /// A node that is behind has time to serve one helping of what waits, and is then behind again.
    pub(crate) fn catches_up_for_a_turn(&self) {
        self.on_each_node(async |core| {
            let before = self.wire.state.lock().log.len();
            tokio::time::advance(Duration::from_millis(20)).await;
            for _ in 0..10 {
                if self.wire.state.lock().log.len() > before {
                    return core.node().delayed(Duration::from_millis(100));
                }
                tokio::task::yield_now().await;
            }
            panic!("nothing was served");
        });
    }

    fn on_each_node<T>(&self, act: impl AsyncFn(&Core) -> T) -> Vec<T> {
        self.nodes
            .borrow()
            .iter()
            .map(|node| self.runtime.block_on(act(node.core.as_ref().unwrap())))
            .collect()
    }
}
