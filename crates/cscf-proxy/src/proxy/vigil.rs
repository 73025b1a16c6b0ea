//! Tells a next hop that is dead from one that has begun its work.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::Hop;

/// A watch over the next hop of one request.
#[derive(Default)]
pub(crate) struct Vigil {
    is_heard: AtomicBool,
    /// How long all its servers together may stay silent, if not as long as each usually may.
    pub(super) patience: Option<Duration>,
}

impl Vigil {
    pub(crate) fn lasting(patience: Duration) -> Self {
        Self { is_heard: false.into(), patience: Some(patience) }
    }

    /// The hop from which the request is to be forwarded.
    pub(crate) fn over<'a>(&'a self, hop: &Hop<'a>) -> Hop<'a> {
        Hop { vigil: Some(self), ..*hop }
    }

    /// Notes a sign of life: a provisional response, or any other that the role knows of.
    pub(crate) fn hear(&self) {
        self.is_heard.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_heard(&self) -> bool {
        self.is_heard.load(Ordering::Relaxed)
    }

    /// Returns if its patience runs out with no sign of life.
    pub(crate) async fn expiry(&self, hop: &Hop<'_>) {
        if let Some(patience) = self.patience {
            hop.proxy.clock.sleep_until(hop.proxy.clock.instant() + patience).await;
        }
        if self.patience.is_none() || self.is_heard() {
            std::future::pending().await
        }
    }
}
