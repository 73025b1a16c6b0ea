//! Every refusal and drop is counted by its cause, and logged in one line.

use std::collections::{BTreeMap, BTreeSet};

use ims_types::Rejection;
use parking_lot::Mutex;
use sip_core::{Discard, Flow, Method, Request};

use crate::settings::RoleKind;

/// A flood must not fill the disk with its log. Nor may it hide another cause, so the first of each
/// is logged beyond this.
const LINES_PER_SECOND: usize = 100;

#[derive(Default)]
pub(crate) struct Refusals(Mutex<Tally>);

#[derive(Default)]
struct Tally {
    by_cause: BTreeMap<&'static str, u64>,
    this_second: Second,
}

#[derive(Default)]
struct Second {
    causes: BTreeSet<&'static str>,
    logged: usize,
    unlogged: usize,
}

impl Refusals {
    /// A request that `role` refuses or drops.
    pub(crate) fn request(
        &self,
        rejection: &Rejection,
        role: RoleKind,
        request: &Request,
        source: Option<Flow>,
    ) {
        // An ACK that goes nowhere mostly follows a refusal that has had its line.
        if request.method == Method::ACK {
            return self.routine(rejection, source);
        }
        if !self.count(rejection) {
            return;
        }
        let (method, headers) = (cut(request.method.as_str()), &request.headers);
        let from = headers.from().map(|from| cut(from.uri.as_str())).unwrap_or_default();
        let (target, call_id) = (cut(request.uri.as_uri().as_str()), cut(headers.call_id()));
        let source = source.map(tracing::field::display);
        match rejection.status() {
            Some(status) => {
                tracing::warn!(%role, %from, %target, source, %call_id, "refused {method} with {status}: {rejection}")
            }
            None => {
                tracing::warn!(%role, %from, %target, source, %call_id, "dropped {method}: {rejection}")
            }
        }
    }

    /// Counts a request that is refused for want of time, unless it is the first of its cause in this
    /// second. Only that one is worth the time of a full report.
    pub(crate) fn count_if_repeated(&self, rejection: &Rejection) -> bool {
        let mut tally = self.0.lock();
        let is_repeated = tally.this_second.causes.contains(rejection.reason());
        if is_repeated {
            *tally.by_cause.entry(rejection.reason()).or_default() += 1;
            tally.this_second.unlogged += 1;
        }
        is_repeated
    }

    /// Input that is no SIP message.
    pub(crate) fn malformed(&self, rejection: &Rejection, source: Flow, is_answered: bool) {
        match rejection.status().filter(|_| is_answered) {
            _ if !self.count(rejection) => {}
            Some(status) => tracing::warn!(%source, "refused a request with {status}: {rejection}"),
            None => tracing::warn!(%source, "dropped a message: {rejection}"),
        }
    }

    /// What the transport has thrown away.
    pub(crate) fn discard(&self, discard: &Discard) {
        let rejection = Rejection::silent(discard.clause, discard.cause).because(&discard.detail);
        *self.0.lock().by_cause.entry(discard.cause).or_default() +=
            discard.count.saturating_sub(1);
        if self.count(&rejection) {
            tracing::warn!("dropped: {rejection}");
        }
    }

    /// A failure that refuses no request.
    pub(crate) fn setback(&self, rejection: &Rejection) {
        if self.count(rejection) {
            tracing::warn!("{rejection}");
        }
    }

    /// A drop that a healthy network causes too.
    pub(crate) fn routine(&self, rejection: &Rejection, source: Option<Flow>) {
        *self.0.lock().by_cause.entry(rejection.reason()).or_default() += 1;
        tracing::debug!(
            source = source.map(tracing::field::display),
            "dropped a message: {rejection}"
        );
    }

    /// To be called once a second.
    pub(crate) fn next_second(&self) {
        let Second { unlogged, .. } = std::mem::take(&mut self.0.lock().this_second);
        if unlogged > 0 {
            tracing::warn!(
                "{unlogged} more refusals in the last second were counted and not logged"
            );
        }
    }

    pub(crate) fn counts(&self) -> Vec<(&'static str, u64)> {
        self.0.lock().by_cause.iter().map(|(cause, count)| (*cause, *count)).collect()
    }

    /// Counts it, and says whether the log has room for it.
    fn count(&self, rejection: &Rejection) -> bool {
        let mut tally = self.0.lock();
        *tally.by_cause.entry(rejection.reason()).or_default() += 1;
        let Second { causes, logged, unlogged } = &mut tally.this_second;
        let has_room = causes.insert(rejection.reason()) || *logged < LINES_PER_SECOND;
        *if has_room { logged } else { unlogged } += 1;
        has_room
    }
}

/// The parser has let only visible ASCII into these values.
fn cut(text: &str) -> String {
    let mut text = ims_types::without_uri_passwords(text);
    text.truncate(text.floor_char_boundary(128));
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_cause_hides_no_other() {
        let (refusals, cause) = (Refusals::default(), |text| Rejection::silent("", text));
        let logged = (0..1000).filter(|_| refusals.count(&cause("flood"))).count();
        assert_eq!(logged, LINES_PER_SECOND);
        assert!(refusals.count(&cause("other")));
        refusals.next_second();
        assert!(refusals.count(&cause("flood")));
        assert_eq!(refusals.counts(), [("flood", 1001), ("other", 1)]);
    }
}
