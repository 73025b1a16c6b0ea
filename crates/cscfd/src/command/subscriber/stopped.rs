//! Provisions in the store of a node that does not run.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use cscfd::SubscriberError;
use hss::{ImportError, Ledger, ProvisioningError};
use ims_types::PrivateUserIdentity;
use indicatif::ProgressBar;
use nix::unistd::{geteuid, setgid, setuid};
use store::{EmbeddedStore, MemoryStore, RedisStore, Store, StoreError};

use crate::admin::import::{Refusal, Report};
use crate::admin::subscribers::Item;
use crate::command::{Failure, keep_files_private, load};
use crate::spool::{Meter, Spool, Terms};

pub(super) struct Stopped {
    ledger: Ledger,
    /// Only if this process has its store.
    data_dir: Option<PathBuf>,
}

impl Stopped {
    /// A command that `only_reads` makes no store where there is none.
    pub(super) async fn open(path: Option<&Path>, only_reads: bool) -> Result<Self, Failure> {
        let (config, mut data_dir) = (load(path)?, None);
        if !config.has_own_hss() {
            return Err(Failure::Refused(SubscriberError::External.to_string()));
        }
        keep_files_private();
        let store: Arc<dyn Store> = match (config.redis.clone(), &config.data_dir) {
            (Some(mut redis), _) => {
                // The node may be running on another host.
                redis.node += " command";
                Arc::new(RedisStore::open(redis, None).await?)
            }
            (None, Some(folder)) if !only_reads || folder.join("store").is_dir() => {
                Arc::new(open_as_owner(data_dir.insert(folder.clone()))?)
            }
            (None, _) if only_reads => Arc::new(MemoryStore::default()),
            (None, _) => {
                let text = "the node does not run, and has no store to keep subscribers in; set data_dir in the file of --config";
                return Err(Failure::Usage(text.into()));
            }
        };
        let ledger = config.into_ledger(&store);
        Spool::recover(data_dir.as_deref(), async |import| ledger.import(import).await).await?;
        Ok(Self { ledger, data_dir })
    }

    pub(super) async fn import(
        &self,
        file: File,
        terms: Terms,
        bar: &ProgressBar,
    ) -> Result<Result<Report, Refusal>, Failure> {
        let mut spool = Spool::create(self.data_dir.as_deref(), terms)?;
        bar.set_length(io::copy(
            &mut bar.clone().with_message("reading").wrap_read(file),
            &mut spool,
        )?);
        let (bar, is_checked) = (bar.clone(), AtomicBool::new(false));
        let meter: Meter = Arc::new(move |rows| {
            bar.set_message(if is_checked.swap(true, Ordering::Relaxed) {
                "storing"
            } else {
                "checking"
            });
            bar.set_position(0);
            Box::new(bar.wrap_read(rows))
        });
        match spool
            .import(terms, Some(meter), async |import| self.ledger.import(import).await)
            .await
        {
            Err(ImportError::Store(error)) => Err(error.into()),
            outcome => {
                Ok(outcome.map(|imported| Report::of(imported, terms)).map_err(Refusal::from))
            }
        }
    }

    pub(super) async fn add(&self, columns: Vec<(String, String)>) -> Result<Item, Failure> {
        self.ledger.add(columns).await.map(|own| Item::from(&own)).map_err(refused)
    }

    pub(super) async fn list(&self) -> Result<Vec<Item>, Failure> {
        let mut all = Vec::new();
        self.ledger.for_each(|subscriber| all.push(Item::from(subscriber))).await?;
        all.sort_by(|a, b| a.impi.cmp(&b.impi));
        Ok(all)
    }

    pub(super) async fn remove(&self, private: &PrivateUserIdentity) -> Result<(), Failure> {
        self.ledger.remove(private).await.map_err(refused)
    }
}

/// Files that root made there would be closed to the node's own user, unless that is root too.
fn open_as_owner(data_dir: &Path) -> Result<EmbeddedStore, Failure> {
    if let Some(folder) = data_dir
        .metadata()
        .ok()
        .filter(|own| geteuid().is_root() && is_all_of(own.uid(), &data_dir.join("store")))
    {
        setgid(folder.gid().into())
            .and_then(|()| setuid(folder.uid().into()))
            .map_err(io::Error::from)?;
    }
    EmbeddedStore::open(data_dir).map_err(|error| match error {
        StoreError::Locked(_) => Failure::NotRunning(format!(
            "{} is in use by a node that is starting or out of reach, or by another command; run this where the node runs, or try again",
            data_dir.display()
        )),
        error => error.into(),
    })
}

fn is_all_of(owner: u32, path: &Path) -> bool {
    let Ok(found) = path.symlink_metadata() else { return true };
    let mut entries =
        found.is_dir().then(|| path.read_dir()).into_iter().flatten().flatten().flatten();
    found.uid() == owner && entries.all(|entry| is_all_of(owner, &entry.path()))
}

fn refused(error: ProvisioningError) -> Failure {
    match error {
        ProvisioningError::Invalid(text) => Failure::Usage(text),
        error => Failure::Refused(error.to_string()),
    }
}
