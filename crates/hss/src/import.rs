//! Adds the subscribers of a file, all or none.
//!
//! The file is read twice and never held: once to check it, and once to store it.

use std::io::{self, Read};
use std::sync::Arc;

use ims_types::Domain;
use store::StoreError;
use tokio::sync::mpsc;

use crate::file::{Claims, Remarks, Rows};
use crate::provisioning::StoredRow;
use crate::subscriber::Origin;
use crate::{EmbeddedHss, EmbeddedOptions, Former, Layout, Remark, Subscriber};

/// How many rows go to the store at once.
const BATCH: usize = 512;
/// How many of those go between two syncs, at a node that serves each as soon as it is synced.
const BATCHES_PER_SYNC: usize = 16;

type Source = dyn Fn() -> io::Result<Box<dyn Read>> + Send + Sync;
type Commit = dyn Fn() -> io::Result<()> + Send + Sync;
type Batch = Vec<(StoredRow, Subscriber)>;

/// A file to import. A subscriber who exists already is replaced.
#[derive(Clone)]
#[non_exhaustive]
pub struct Import {
    source: Arc<Source>,
    /// The MSISDN of the first row that has none. The next such row gets the next number.
    pub first_msisdn: Option<u64>,
    /// Whether to stop before anything changes.
    pub is_dry_run: bool,

    /// Is called once the file has proved sound, before its first row is stored.
    pub commit: Option<Arc<Commit>>,
}

/// What an import has done, or would do.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Imported {
    /// What the file was taken for.
    pub layout: Layout,
    /// How many subscribers are new.
    pub added: usize,
    /// How many existed, and are now as the file says.
    pub replaced: usize,
    /// What was skipped or mended.
    pub warnings: Vec<Remark>,
}

/// Why an import has not been made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImportError {
    /// These rows have faults, and nothing has changed.
    #[error("the file has faults, so nothing was imported")]
    Faults(Vec<Remark>),
    /// The store has failed. Some rows may be in it, and the same import completes them.
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// A file that has been read through, and is being compared with the subscribers that exist.
pub(crate) struct Checked {
    import: Import,
    layout: Layout,
    count: usize,
    replaced: usize,
    claims: Claims,
    remarks: Remarks,
}

impl Import {
    /// `source` gives the file from its start, each time that it is called.
    pub fn new(source: impl Fn() -> io::Result<Box<dyn Read>> + Send + Sync + 'static) -> Self {
        Self { source: Arc::new(source), first_msisdn: None, is_dry_run: false, commit: None }
    }

    pub(crate) async fn check(
        &self,
        options: Arc<EmbeddedOptions>,
    ) -> Result<Checked, ImportError> {
        let import = self.clone();
        let check = move || {
            let mut rows = import.rows(&options.domain)?;
            let (layout, mut claims, mut count) = (rows.layout(), Claims::of(rows.layout()), 0);
            rows.for_each(|line, _, subscriber, notes| {
                options.check(&subscriber)?;
                claims
                    .add(&subscriber, line, notes)
                    .map(|is_repeated| count += usize::from(!is_repeated))
            });
            Ok(Checked { layout, count, replaced: 0, claims, remarks: rows.remarks, import })
        };
        tokio::task::spawn_blocking(check).await.map_err(failed)?
    }

    /// Reads the file again, on a thread of its own.
    pub(crate) fn batches(&self, domain: Domain) -> mpsc::Receiver<Result<Batch, ImportError>> {
        let ((batches, taken), import) = (mpsc::channel(4), self.clone());
        tokio::task::spawn_blocking(move || {
            let read = || {
                let (mut rows, mut batch, mut has_more) = (import.rows(&domain)?, Vec::new(), true);
                while has_more && !batches.is_closed() {
                    has_more = rows.next(|_, row, subscriber, _| {
                        batch.push((StoredRow(row.columns()), subscriber));
                        Ok(())
                    });
                    if batch.len() == BATCH || !has_more {
                        let _ = batches.blocking_send(Ok(std::mem::take(&mut batch)));
                    }
                }
                rows.remarks.conclude().map_err(|faults| failed(&faults[0].text))
            };
            read().map_err(|error| batches.blocking_send(Err(error))).ok();
        });
        taken
    }

    fn rows<'a>(&self, domain: &'a Domain) -> Result<Rows<'a>, ImportError> {
        let mut rows =
            Rows::open((self.source)().map_err(failed)?, domain).map_err(ImportError::Faults)?;
        rows.next_number = self.first_msisdn;
        Ok(rows)
    }
}

impl Checked {
    pub(crate) fn compare(&mut self, existing: &Subscriber) {
        let private = existing.private_identity();
        if let Some(line) = self.claims.line_of(private) {
            self.replaced += 1;
            if existing.origin == Origin::File {
                self.remarks.warn(line, "this subscriber is also in the file of `hss.subscribers`, which has the last word at each start");
            }
        } else if let Some((identity, line)) = self.claims.join(existing) {
            self.remarks.fault(
                line,
                format!("{identity} belongs to {private}; give it to only one of them"),
            );
        }
    }

    /// After this, unless it is a dry run, the rows are to be stored.
    pub(crate) fn conclude(self) -> Result<Imported, ImportError> {
        let warnings = self.remarks.conclude().map_err(ImportError::Faults)?;
        self.import
            .commit
            .iter()
            .filter(|_| !self.import.is_dry_run)
            .try_for_each(|commit| commit())
            .map_err(failed)?;
        Ok(Imported {
            layout: self.layout,
            added: self.count.saturating_sub(self.replaced),
            replaced: self.replaced,
            warnings,
        })
    }
}

impl EmbeddedHss {
    /// Imports while it serves. `observer` hears of each subscriber whose registrations must follow.
    pub async fn import(
        &self,
        import: &Import,
        observer: impl Fn(Former),
    ) -> Result<Imported, ImportError> {
        let _turn = self.provisioning.lock().await;
        let (mut checked, mut after) = (import.check(self.options()).await?, None);
        self.catch_up().await?;
        loop {
            let some: Vec<_> =
                self.directory.read().following(after.as_ref()).take(BATCH).cloned().collect();
            let Some(last) = some.last() else { break };
            some.iter().for_each(|entry| checked.compare(&entry.subscriber));
            after = Some(last.subscriber.private_identity().clone());
            tokio::task::yield_now().await;
        }
        let imported = checked.conclude()?;
        if import.is_dry_run {
            return Ok(imported);
        }

        let (mut batches, mut stored, mut has_more) =
            (import.batches(self.domain.clone()), Vec::new(), true);
        // Only a SIM that is served gets a new mark, and such a one keeps its counter.
        let marks = self.sequence_numbers.marks().await?;
        let known = |own: &Subscriber| {
            self.directory.read().get(own.private_identity()).map(|own| own.counter.clone())
        };
        while has_more {
            let batch = batches.recv().await.transpose()?;
            has_more = batch.is_some();
            self.rows.put_all(batch.iter().flatten().map(keyed)).await?;
            for (_, subscriber) in batch.into_iter().flatten() {
                let (private, sqn) = (subscriber.private_identity(), subscriber.credentials.sqn());
                let counter = match known(&subscriber) {
                    Some(counter) => counter,
                    None => {
                        self.sequence_numbers.resume(private, marks.get(private), sqn).await?.into()
                    }
                };
                stored.push((counter, subscriber));
            }
            tokio::task::yield_now().await;
            if has_more && stored.len() < BATCH * BATCHES_PER_SYNC {
                continue;
            }
            self.rows.sync().await?;
            for (counter, subscriber) in stored.drain(..) {
                // A card that a log has twice keeps the counter that it has got by now.
                let counter = known(&subscriber).unwrap_or(counter);
                self.install_with(subscriber, counter).map(&observer);
                tokio::task::coop::consume_budget().await;
            }
        }
        Ok(imported)
    }
}

pub(crate) fn keyed((row, subscriber): &(StoredRow, Subscriber)) -> (&[u8], &StoredRow) {
    (subscriber.private_identity().as_str().as_bytes(), row)
}

fn failed(cause: impl std::fmt::Display) -> ImportError {
    StoreError::Unavailable(format!("the file to import: {cause}")).into()
}
