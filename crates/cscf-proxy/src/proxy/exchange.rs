use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ims_types::Rejection;
use sip_core::header::{CALL_ID, CSEQ, VIA};
use sip_core::{Method, Request, Response, StatusCode};
use tokio::sync::OwnedSemaphorePermit;

use super::hop::{Cancellation, Hop, Upstream};
use super::server::ServerKey;
use super::{Arrival, Proxy};
use crate::seal::Seal;
use crate::settings::RoleKind;

/// One request from the network, from its arrival to its last response.
pub(super) struct Exchange {
    pub(super) proxy: Arc<Proxy>,
    /// The request as it came.
    pub(super) request: Request,
    pub(super) arrival: Arrival,
    pub(super) key: ServerKey,
    /// What decided its route here. If it comes back the same, it has looped.
    pub(super) fingerprint: Seal,
    pub(super) cancellation: Arc<Cancellation>,
    pub(super) is_admitted: AtomicBool,
    pub(super) _memory: OwnedSemaphorePermit,
}

impl Exchange {
    pub(super) async fn run(self, role: RoleKind) {
        let (proxy, cancellation) = (&self.proxy, &*self.cancellation);
        let origin = Hop {
            proxy,
            arrival: None,
            route: None,
            role,
            exchange: &self,
            upstream: &self,
            cancellation,
            depth: 0,
        };
        match origin.enter(role, self.request.clone().into(), false, Some(&self.arrival)).await {
            Some(response) if self.is_admitted.load(Ordering::Relaxed) => self.relay(response),
            Some(response) => proxy.answer_once(&self.arrival, self.key, response),
            None => {}
        }
    }

    pub(super) fn admit(&self) {
        if !self.is_admitted.swap(true, Ordering::Relaxed) && self.request.method == Method::INVITE
        {
            self.relay(Response::to(&self.request, StatusCode::TRYING));
        }
    }

    /// Logs a refusal, and makes its response if it has one.
    pub(super) fn refusal(&self, rejection: &Rejection, role: RoleKind) -> Option<Response> {
        self.proxy.refusal(rejection, role, &self.request, self.arrival.flow)
    }
}

impl Upstream for Exchange {
    fn relay(&self, mut response: Response) {
        // A peer cannot steer the response by what it echoes (TS 24.229 §5.2.6.4.4).
        for name in [VIA, CALL_ID, CSEQ] {
            if !response.headers.lines(name).eq(self.request.headers.lines(name)) {
                response.headers.set_lines(name, self.request.headers.lines(name));
            }
        }
        if response.status().is_final() {
            response.ensure_to_tag(self.key.0);
        }
        self.proxy.drive_server(self.key, |machine, now| machine.respond(&response, now));
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.request.method != Method::ACK {
            self.proxy.servers.abandon(self.key);
        }
    }
}
