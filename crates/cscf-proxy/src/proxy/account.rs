//! What one request from the network leaves in the statistics and in the history.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use sip_core::{Flow, Method, Request, Response, StatusCode};

use super::Proxy;
use crate::history::{Entry, Ticket};

/// The default is that of a request that the node has made, which leaves nothing.
#[derive(Default)]
pub(super) struct Account {
    /// When it reached its socket.
    came: Option<Instant>,
    ticket: Option<Ticket>,
    has_rung: AtomicBool,
    is_settled: AtomicBool,
}

impl Account {
    pub(super) fn open(proxy: &Proxy, request: &Request, source: Flow) -> Self {
        Self {
            came: proxy.clock.instant().checked_sub(proxy.load.wait()),
            ticket: proxy.history.open(request, source, proxy.clock.now()),
            ..Self::default()
        }
    }

    pub(super) fn note(&self, proxy: &Proxy, change: impl FnOnce(&mut Entry)) {
        if let Some(ticket) = self.ticket {
            proxy.history.update(ticket, change);
        }
    }

    /// Takes each response that the request gets, and `None` at its end.
    pub(super) fn settle(&self, proxy: &Proxy, request: &Request, response: Option<&Response>) {
        let status = response.map(Response::status);
        let is_news =
            status != Some(StatusCode::TRYING) && !self.is_settled.load(Ordering::Relaxed);
        let Some(came) = self.came.filter(|_| is_news) else { return };
        let Some((response, status)) = response.zip(status) else {
            return self.note(proxy, |entry| entry.end(None, &request.headers));
        };
        // The node's own clock stands still while it works on a message.
        let (elapsed, statistics) =
            (tokio::time::Instant::now().into_std() - came, &proxy.statistics);
        let is_call = request.method == Method::INVITE && self.ticket.is_some();
        if is_call && !self.has_rung.swap(true, Ordering::Relaxed) {
            statistics.call_setup.observe(elapsed);
        }
        if !status.is_final() {
            return;
        }
        self.is_settled.store(true, Ordering::Relaxed);
        let own = statistics.of(&request.method);
        own.count_response(status);
        own.duration.observe(elapsed);
        if is_call {
            statistics.count_call(status);
        }
        self.note(proxy, |entry| entry.answer(response, &request.headers));
    }
}
