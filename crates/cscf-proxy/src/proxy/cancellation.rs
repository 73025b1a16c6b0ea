//! The wish to cancel a request, which each step of its procedure waits for.

use std::future::poll_fn;
use std::sync::OnceLock;
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use smallvec::SmallVec;

/// Each response polls all those who wait. With tokio's `SetOnce`, each of them would take a lock.
#[derive(Default)]
pub(crate) struct Cancellation {
    reason: OnceLock<CancelReason>,
    /// One for the procedure, or for each branch of its fork.
    wakers: Mutex<SmallVec<[Waker; 1]>>,
}

/// The lines of Reason for a CANCEL (RFC 3326).
#[derive(Clone, Default)]
pub(crate) struct CancelReason(pub(crate) Vec<String>);

impl Cancellation {
    /// The first reason stands.
    pub(crate) fn set(&self, reason: CancelReason) {
        if self.reason.set(reason).is_ok() {
            let wakers = std::mem::take(&mut *self.wakers.lock());
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    pub(crate) fn is_set(&self) -> bool {
        self.reason.get().is_some()
    }

    pub(crate) fn wait(&self) -> impl Future<Output = &CancelReason> {
        // A waker stays in the list, so no other can get its address.
        let mut noted = None;
        poll_fn(move |context| {
            let address = Some(context.waker().data().addr());
            if std::mem::replace(&mut noted, address) != address {
                self.note(context.waker());
            }
            self.reason.get().map_or(Poll::Pending, Poll::Ready)
        })
    }

    fn note(&self, waker: &Waker) {
        let mut wakers = self.wakers.lock();
        if !wakers.iter().any(|own| own.data() == waker.data()) {
            wakers.push(waker.clone());
            super::keep_on_trail(self);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::sync::Arc;
    use std::sync::atomic::{AtomicU8, Ordering};
    use std::task::{Context, Wake};

    use super::*;

    #[derive(Default)]
    struct Count(AtomicU8);

    impl Wake for Count {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }

    #[test]
    fn each_who_has_waited_is_woken_once_and_hears_the_first_reason() {
        let (own, counts) = (Cancellation::default(), <[Arc<Count>; 2]>::default());
        let (mut waiting, wakers) = (pin!(own.wait()), counts.clone().map(Waker::from));
        for waker in [0, 0, 1, 0].map(|place| &wakers[place]) {
            assert!(waiting.as_mut().poll(&mut Context::from_waker(waker)).is_pending());
        }
        ["first", "second"].into_iter().for_each(|text| own.set(CancelReason(vec![text.into()])));
        assert_eq!(counts.map(|count| count.0.load(Ordering::Relaxed)), [1, 1]);
        let heard = waiting.poll(&mut Context::from_waker(Waker::noop()));
        assert_eq!(heard.map(|reason| reason.0.concat()), Poll::Ready("first".into()));
    }
}
