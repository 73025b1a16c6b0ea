//! What an operator does through the API.

use cscf_proxy::{Registration, Selection};
use cscfd::Core;
use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use registrar::{ContactEvent, Order};

use super::{DOMAIN, Network};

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

    fn on_each_node<T>(&self, act: impl AsyncFn(&Core) -> T) -> Vec<T> {
        self.nodes
            .borrow()
            .iter()
            .map(|node| self.runtime.block_on(act(node.core.as_ref().unwrap())))
            .collect()
    }
}
