//! Which S-CSCF took each user, as an I-CSCF on a node of its own has seen it.

use std::sync::Arc;

use ims_types::PrivateUserIdentity;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use store::{Record, Store, StoreError, Table};

use crate::ServerName;
use crate::directory::Directory;

pub(crate) struct Assignments(Table<Assignment>);

#[derive(Deserialize, Serialize)]
struct Assignment(PrivateUserIdentity, ServerName);

impl Record for Assignment {
    const TABLE: &'static str = "assignments";
    const VERSION: u8 = 1;
}

impl Assignments {
    pub(crate) fn new(store: &Arc<dyn Store>) -> Self {
        Self(Table::new(store))
    }

    pub(crate) async fn note(&self, user: &PrivateUserIdentity, server: &ServerName) {
        let assignment = Assignment(user.clone(), server.clone());
        if let Err(error) = self.0.put(user.as_str().as_bytes(), &assignment).await {
            tracing::warn!(%user, %error, "the user's S-CSCF is not in the store");
        }
    }

    /// Gives each subscriber its S-CSCF back, and forgets those who have gone.
    pub(crate) async fn restore(&self, directory: &RwLock<Directory>) -> Result<(), StoreError> {
        let mut gone = Vec::new();
        let restore = |Assignment(user, server)| match directory.read().get(&user) {
            Some(entry) => *entry.server.lock() = Some(server),
            None => gone.push(user),
        };
        self.0.scan(restore).await?;
        for user in gone {
            self.0.remove(user.as_str().as_bytes()).await?;
        }
        Ok(())
    }
}
