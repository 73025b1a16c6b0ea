//! Has the database's merges offer their core to others. It has no such option, but it asks a filter
//! about each record that it keeps. A long row of removals is therefore merged in one go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fjall::compaction::filter::{
    CompactionFilter, CompactionFilterResult, Context, Factory, ItemAccessor, Verdict,
};

use crate::priority;

#[derive(Default)]
pub(crate) struct Merges {
    are_urgent: Arc<AtomicBool>,
}

/// Keeps every record, and tells of each as a step.
struct Steps<F>(F);

impl Merges {
    /// While they are urgent, they keep their core.
    pub(crate) fn set_urgent(&self, are_urgent: bool) {
        self.are_urgent.store(are_urgent, Ordering::Relaxed);
    }
}

impl Factory for Merges {
    fn name(&self) -> &str {
        "courtesy"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Steps(priority::courtesy(self.are_urgent.clone())))
    }
}

impl<F: FnMut() + Send> CompactionFilter for Steps<F> {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> CompactionFilterResult {
        self.0();
        Ok(Verdict::Keep)
    }
}
