//! The subscribers of an HSS that does not run. It reads and writes their rows, and holds none.

use std::collections::HashSet;
use std::sync::Arc;

use ims_types::PrivateUserIdentity;
use store::{Store, StoreError, Table};

use crate::file::Claims;
use crate::import::keyed;
use crate::provisioning::StoredRow;
use crate::sharing::Listed;
use crate::{
    EmbeddedOptions, Import, ImportError, Imported, Layout, ProvisioningError, Subscriber,
};

/// What an [`EmbeddedHss`](crate::EmbeddedHss) would serve if it were opened with the same arguments.
pub struct Ledger {
    rows: Table<StoredRow>,
    listed: Table<Listed>,
    file: Vec<Subscriber>,
    options: Arc<EmbeddedOptions>,
}

impl Ledger {
    /// That of `store`, and of the subscriber `file`.
    pub fn new(store: &Arc<dyn Store>, file: Vec<Subscriber>, options: EmbeddedOptions) -> Self {
        Self { rows: Table::new(store), listed: Table::new(store), file, options: options.into() }
    }

    /// Shows `visit` each subscriber once, in no order.
    pub async fn for_each(
        &self,
        mut visit: impl FnMut(&Subscriber) + Send,
    ) -> Result<(), StoreError> {
        let mut seen: HashSet<_> =
            self.file.iter().map(|own| own.private_identity().clone()).collect();
        self.file.iter().for_each(&mut visit);
        let is_shared = self.listed.shared().is_some();
        let mut take = |row: StoredRow| {
            let Ok(own) = row.read(&self.options) else { return };
            if !seen.contains(own.private_identity()) {
                seen.extend(is_shared.then(|| own.private_identity().clone()));
                visit(&own);
            }
        };
        self.rows.scan(&mut take).await?;
        self.listed.scan(|listed| take(listed.row)).await
    }

    /// Stores the subscribers of a file.
    pub async fn import(&self, import: &Import) -> Result<Imported, ImportError> {
        let mut checked = import.check(self.options.clone()).await?;
        self.for_each(|existing| checked.compare(existing)).await?;
        let imported = checked.conclude()?;
        if !import.is_dry_run {
            let mut batches = import.batches(self.options.domain.clone());
            while let Some(batch) = batches.recv().await {
                self.rows.put_all(batch?.iter().map(keyed)).await?;
            }
            self.rows.sync().await?;
        }
        Ok(imported)
    }

    /// Adds the subscriber that `columns` describe, with the names of the subscriber file.
    pub async fn add(
        &self,
        columns: Vec<(String, String)>,
    ) -> Result<Subscriber, ProvisioningError> {
        let row = StoredRow(columns);
        let subscriber = row.read(&self.options).map_err(ProvisioningError::Invalid)?;
        let (private, mut claims, mut fault) =
            (subscriber.private_identity(), Claims::of(Layout::Header), None);
        claims.add(&subscriber, 1, &mut Vec::new()).map_err(ProvisioningError::Invalid)?;
        let compare = |other: &Subscriber| {
            if other.private_identity() == private {
                fault = Some(ProvisioningError::Exists(private.clone()));
            } else if let Some((identity, _)) = claims.join(other) {
                fault.get_or_insert(ProvisioningError::Clash(identity.clone()));
            }
        };
        self.for_each(compare).await?;
        fault.map_or(Ok(()), Err)?;
        self.rows.put(private.as_str().as_bytes(), &row).await?;
        self.rows.sync().await?;
        Ok(subscriber)
    }

    /// Removes one that is not in the subscriber file. Its registrations end at the next start.
    pub async fn remove(&self, private: &PrivateUserIdentity) -> Result<(), ProvisioningError> {
        let key = private.as_str().as_bytes();
        if self.file.iter().any(|own| own.private_identity() == private) {
            let text =
                format!("{private} is in the file of `hss.subscribers`; remove its row there");
            return Err(ProvisioningError::Invalid(text));
        }
        if self.listed.get(key).await?.is_some() {
            self.listed.remove(key).await?;
        } else if self.rows.get(key).await?.is_none() {
            return Err(ProvisioningError::Unknown);
        }
        self.rows.remove(key).await?;
        Ok(self.rows.sync().await?)
    }
}
