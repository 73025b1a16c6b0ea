//! Runs procedures on the thread that received their message, before it takes the next.
//!
//! That keeps messages in the order in which they are taken, and wakes no other thread. A procedure that
//! is woken by anything else, such as a timer or DNS, gets its turn through tokio.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use async_task::Runnable;
use tokio::runtime::Handle;

use crate::clock::Clock;

thread_local! {
    static IS_RUNNING: Cell<bool> = const { Cell::new(false) };
    static READY: RefCell<VecDeque<Runnable>> = const { RefCell::new(VecDeque::new()) };
}

/// Does `work`, then runs every procedure that it started or woke until each has to wait. A panic
/// costs only the step that it happens in.
pub(super) fn run(work: impl FnOnce()) {
    if IS_RUNNING.replace(true) {
        return work();
    }
    Clock::at_once(|| {
        let _ = catch_unwind(AssertUnwindSafe(work));
        while let Some(procedure) = READY.with_borrow_mut(VecDeque::pop_front) {
            let _ = catch_unwind(AssertUnwindSafe(|| procedure.run()));
        }
    });
    IS_RUNNING.set(false);
}

/// Starts a procedure that serves all the messages of a batch's round at once, before what that holds leaves.
pub(crate) fn spawn_after_batch(procedure: impl Future<Output = ()> + Send + 'static) {
    if sip_net::is_in_batch() {
        sip_net::after_batch(|| run(|| spawn(procedure)));
    } else {
        spawn(procedure);
    }
}

/// Waits until all the messages of this round have been taken, so that they can share a write. What
/// was to run after this procedure waits with it.
pub(super) async fn end_of_batch() {
    let mut must_wait = sip_net::is_in_batch();
    poll_fn(|context| {
        if !std::mem::take(&mut must_wait) {
            return Poll::Ready(());
        }
        let (waker, following) =
            (context.waker().clone(), READY.with_borrow_mut(|own| own.split_off(0)));
        sip_net::after_batch(|| {
            run(|| {
                waker.wake();
                READY.with_borrow_mut(|ready| ready.extend(following));
            })
        });
        Poll::Pending
    })
    .await
}

pub(crate) fn spawn(procedure: impl Future<Output = ()> + Send + 'static) {
    let runtime = Handle::current();
    let schedule = move |procedure: Runnable| {
        if IS_RUNNING.get() {
            READY.with_borrow_mut(|ready| ready.push_back(procedure));
        } else {
            runtime.spawn(async { run(|| procedure.schedule()) });
        }
    };
    // The receiving task's budget of work is not the procedure's to spend.
    let (runnable, task) = async_task::spawn(tokio::task::coop::unconstrained(procedure), schedule);
    task.detach();
    runnable.schedule();
}
