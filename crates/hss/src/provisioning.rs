//! Changes to the subscribers of the embedded HSS while it runs.

use std::fmt;

use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use serde::{Deserialize, Serialize};
use store::{Record, StoreError};

use crate::row::{Column, Row};
use crate::{EmbeddedHss, EmbeddedOptions, Subscriber};

/// Why a subscriber cannot be added or changed. It never quotes a key or a password.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ProvisioningError {
    /// The columns describe no subscriber.
    #[error("{0}")]
    Invalid(String),
    /// The private identity is taken.
    #[error("{0} exists already")]
    Exists(PrivateUserIdentity),
    /// A public identity is taken.
    #[error(
        "{0} belongs to another subscriber; to share it among up to 16, list it under shared for each"
    )]
    Clash(PublicUserIdentity),
    /// There is no such subscriber.
    #[error("no subscriber has this private identity")]
    Unknown,
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A subscriber as it was given: the names of the subscriber file's columns, with their cells.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub(crate) struct StoredRow(pub(crate) Vec<(String, String)>);

impl fmt::Debug for StoredRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("StoredRow(<redacted>)")
    }
}

impl Record for StoredRow {
    const TABLE: &'static str = "subscribers";
    const VERSION: u8 = 1;
    const IS_SHARED: bool = true;
}

impl StoredRow {
    pub(crate) fn read(&self, options: &EmbeddedOptions) -> Result<Subscriber, String> {
        let mut cells: Vec<(Column, &str)> = Vec::new();
        for (name, cell) in &self.0 {
            let column = Column::named(name)
                .ok_or_else(|| format!("{name:.40?} is no column; they are {}", Column::names()))?;
            if cells.iter().any(|(earlier, _)| *earlier == column) {
                return Err(format!("{} is given twice", column.name()));
            }
            cells.push((column, if column == Column::Password { cell } else { cell.trim() }));
        }
        let subscriber =
            Subscriber::read(&Row::from_iter(cells), &options.domain, &mut Vec::new())?;
        options.check(&subscriber).map(|()| subscriber)
    }
}

impl EmbeddedHss {
    /// Adds the subscriber that `columns` describe, with the names of the subscriber file.
    pub async fn add(
        &self,
        columns: Vec<(String, String)>,
    ) -> Result<Subscriber, ProvisioningError> {
        self.put(StoredRow(columns), None).await
    }

    /// Replaces the subscriber `private`. Its SQN never goes back.
    pub async fn replace(
        &self,
        private: &PrivateUserIdentity,
        columns: Vec<(String, String)>,
    ) -> Result<Subscriber, ProvisioningError> {
        self.put(StoredRow(columns), Some(private)).await
    }

    /// Removes a subscriber. Its SQN is remembered, in case it comes back.
    pub async fn remove(&self, private: &PrivateUserIdentity) -> Result<(), ProvisioningError> {
        let _turn = self.provisioning.lock().await;
        self.catch_up().await?;
        self.has(private).then_some(()).ok_or(ProvisioningError::Unknown)?;
        if self.listed.shared().is_some() {
            self.listed.remove(private.as_str().as_bytes()).await?;
        }
        self.rows.remove(private.as_str().as_bytes()).await?;
        self.withdraw(private).await?;
        Ok(self.rows.sync().await?)
    }

    /// Up to `limit` subscribers, in the order of their private identities, from after `after`.
    pub fn subscribers(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
    ) -> Vec<Subscriber> {
        self.search(after, limit, |_| true)
    }

    /// The same, of those that are wanted.
    pub fn search(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: impl Fn(&Subscriber) -> bool,
    ) -> Vec<Subscriber> {
        self.directory
            .read()
            .following(after)
            .filter(|entry| is_wanted(&entry.subscriber))
            .take(limit)
            .map(|entry| entry.subscriber.clone())
            .collect()
    }

    /// One subscriber.
    pub fn get(&self, private: &PrivateUserIdentity) -> Option<Subscriber> {
        self.directory.read().get(private).map(|entry| entry.subscriber.clone())
    }

    /// The subscribers who have `identity`.
    pub fn owners(&self, identity: &PublicUserIdentity) -> Vec<Subscriber> {
        self.directory.read().owners(identity).map(|own| own.subscriber.clone()).collect()
    }

    /// How many subscribers there are.
    pub fn count(&self) -> usize {
        self.directory.read().count()
    }

    /// The S-CSCF that serves it.
    pub fn server_of(&self, private: &PrivateUserIdentity) -> Option<crate::ServerName> {
        self.directory.read().get(private)?.server.lock().clone()
    }

    /// Whether there is such a subscriber.
    pub fn has(&self, private: &PrivateUserIdentity) -> bool {
        self.directory.read().get(private).is_some()
    }

    async fn put(
        &self,
        row: StoredRow,
        replaced: Option<&PrivateUserIdentity>,
    ) -> Result<Subscriber, ProvisioningError> {
        let subscriber = row.read(&self.options()).map_err(ProvisioningError::Invalid)?;
        let private = subscriber.private_identity();
        if replaced.is_some_and(|replaced| replaced != private) {
            return Err(ProvisioningError::Invalid(format!(
                "the columns describe another subscriber, {private}"
            )));
        }
        let _turn = self.provisioning.lock().await;
        self.catch_up().await?;
        let (key, is_new) = (private.as_str().as_bytes(), replaced.is_none());
        let expected = self.rows.revision(key);
        match (self.has(private), replaced) {
            (true, None) => return Err(ProvisioningError::Exists(private.clone())),
            (false, Some(_)) => return Err(ProvisioningError::Unknown),
            _ => {}
        }
        if let Some(taken) = self.directory.read().clash(&subscriber) {
            return Err(ProvisioningError::Clash(taken.clone()));
        }

        let counter = self.counter_of(&subscriber).await?;
        match self.rows.swap(key, expected, Some(&row), Vec::new).await {
            Err(StoreError::Conflict) if is_new => {
                return Err(ProvisioningError::Exists(private.clone()));
            }
            outcome => outcome?,
        }
        self.rows.sync().await?;
        self.install_with(subscriber.clone(), counter);
        Ok(subscriber)
    }

    pub(crate) async fn catch_up(&self) -> Result<(), StoreError> {
        match self.rows.shared() {
            Some(shared) => shared.catch_up().await,
            None => Ok(()),
        }
    }
}
