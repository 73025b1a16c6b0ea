//! The reg event package (RFC 3680, RFC 5628, TS 24.229 §5.4.2.1): its documents, the S-CSCF's
//! notifier, and a subscriber.

mod composition;
pub mod document;
mod line;
mod notifier;
mod subscriber;
mod subscription;

use async_trait::async_trait;
use ims_types::{PublicUserIdentity, Rejection, Timestamp};
use registrar::Change;
use sip_core::header::{EVENT, Headers};
use sip_core::{Request, Response, StatusCode};

pub use self::line::Line;
pub use self::notifier::{Notifier, NotifierOptions};
pub use self::subscriber::{Standing, Subscriber};
pub use self::subscription::{Notification, SubscriptionId, Watcher};

/// What the S-CSCF asks of its notifier. A subscription is in the store before its 200 or its
/// NOTIFY is returned.
#[async_trait]
pub trait RegEvents: Send + Sync {
    /// Takes the SUBSCRIBE of a `watcher` who is allowed to see `resource`.
    async fn subscribe(
        &self,
        request: &Request,
        resource: PublicUserIdentity,
        watcher: Watcher,
        now: Timestamp,
    ) -> Result<(Response, Notification), Rejection>;

    /// Takes a SUBSCRIBE that refreshes or ends a subscription.
    async fn refresh(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<(Response, Notification), Rejection>;

    /// What `change` has to tell, and to whom.
    async fn notify(&self, change: &Change, now: Timestamp) -> Vec<Notification>;

    /// Takes the status of the response to a NOTIFY, or `None` if none came. Says whether the
    /// subscriber wants more.
    async fn delivered(&self, id: SubscriptionId, status: Option<StatusCode>) -> bool;

    /// Ends one subscription that has run out, until it returns `None`.
    async fn next_due(&self, now: Timestamp) -> Option<Notification>;

    /// Whether there is no subscription at all.
    fn is_idle(&self) -> bool;

    /// How many entries it holds in memory.
    fn footprint(&self) -> usize;
}

/// Whether Event names this package, as it is called today or was in Release 5.
pub fn is_reg_event(headers: &Headers) -> bool {
    headers.word(EVENT).is_some_and(|(package, _)| {
        ["reg", "registration-state"].iter().any(|name| package.eq_ignore_ascii_case(name))
    })
}
