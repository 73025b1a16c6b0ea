//! What is recorded of each call (TS 32.260 §6.1), and where it goes.

mod file;
mod record;
mod rf;

use ims_types::Timestamp;

pub use file::RecordFile;
pub use record::{CallRecord, Cause, Context, End, Function};
pub use rf::Rf;

/// Takes the record of each call that has ended.
pub trait Charging: Send + Sync {
    /// It cannot fail: a record that cannot be kept is logged.
    fn record(&self, record: &CallRecord);

    /// Whether it has a use for [`Self::note`].
    fn takes_notes(&self) -> bool {
        false
    }

    /// Hears of what happens before a call's end, and of requests that are no calls.
    fn note(&self, _record: &CallRecord, _moment: Moment<'_>, _at: Timestamp) {}
}

/// What is noted.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Moment<'a> {
    /// A call has had its first 2xx.
    Answered,
    /// A request with this method has changed or refreshed it.
    Modified(&'a str),
    /// A request with this method, such as REGISTER, has had its final response.
    Standalone(&'a str),
}
