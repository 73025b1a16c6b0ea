//! What is recorded of each call (TS 32.260 §6.1), and where it goes.

mod file;
mod record;

pub use file::RecordFile;
pub use record::{CallRecord, Cause, End};

/// Takes the record of each call that has ended.
pub trait Charging: Send + Sync {
    /// It cannot fail: a record that cannot be kept is logged.
    fn record(&self, record: &CallRecord);
}
