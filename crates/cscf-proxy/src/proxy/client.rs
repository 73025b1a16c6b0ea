//! One request to one peer: its client transaction, CANCEL and timer C (RFC 3261 §16.6 to §16.10).

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ims_types::{Rejection, Trouble};
use sip_core::header::{REASON, VIA};
use sip_core::transaction::ClientTransaction;
use sip_core::{Flow, Method, Request, Response, StatusCode};

use super::answer::EarlyDialogs;
use super::frame::keep_piece;
use super::mailbox::ClientKey;
use super::wire::Branch;
use super::{CancelReason, Hop, Outcome, Peer, Proxy, Vigil, executor, keep_on_trail};
use crate::seal::Seal;

/// How long an INVITE may go on without news. It must be more than three minutes.
const TIMER_C: Duration = Duration::from_secs(185);

/// How long a large request waits for a response over TCP before it goes by UDP as well.
const TCP_SILENCE: Duration = Duration::from_secs(4);
const CLOSED: &str = "the connection closed before any response came";

/// Sends `request` to `peer`, and gives up after `patience` without any response.
pub(super) async fn transact(
    hop: &Hop<'_>,
    mut request: Box<Request>,
    peer: &Peer,
    patience: Option<Duration>,
) -> Outcome {
    let (proxy, fingerprint) = (hop.proxy, hop.exchange.fingerprint);
    hop.note(|entry| {
        entry.sent(hop.role, peer.flow.remote);
        keep_on_trail(entry);
    });
    if proxy.tap.is_on() {
        proxy.tap_role(hop.role, &request.headers, peer.flow, true);
    }
    if request.method == Method::ACK {
        // The same ACK gets the same branch each time (§16.11).
        let branch = Branch { id: hop.exchange.key.0, fingerprint };
        return proxy
            .send_request(&mut request, branch, peer)
            .await
            .map(|_| None)
            .map_err(|cause| unreachable(peer.flow, cause));
    }
    let branch = Branch { id: Seal(rand::random()), fingerprint };
    let mut client = Client::new(proxy, ClientKey(branch, request.method.clone()), *peer);
    keep_on_trail(&*client);
    client.start(request).await?;
    let give_up = proxy.clock.instant() + patience.unwrap_or(TIMER_C);
    if client.key.1 == Method::INVITE {
        client.follow_invite(hop, give_up).await
    } else {
        client.follow(hop, give_up).await
    }
}

struct Client {
    proxy: Arc<Proxy>,
    key: ClientKey,
    /// With the flow that the request took.
    peer: Peer,
    /// `None` only until the request has left.
    machine: Option<ClientTransaction>,
    is_heard: bool,
    /// A request that went by TCP only for its size, its flow over UDP, and when to take that.
    fallback: Option<(Box<Request>, Flow, Instant)>,
}

enum Event {
    Response(Response),
    /// The peer has not answered, by the transaction's timer or by the caller's.
    Silence,
    /// The transport has failed before any response came.
    Broken(io::Error),
    Ended,
}

/// How far the cancelling of an INVITE has come. A CANCEL must wait for a provisional response.
enum Cancel {
    Unwanted,
    Wanted(CancelReason),
    Sent,
}

impl Client {
    fn new(proxy: &Arc<Proxy>, key: ClientKey, peer: Peer) -> Box<Self> {
        proxy.mailboxes.open(&key, peer);
        let proxy = proxy.clone();
        Box::new(Self { proxy, key, peer, machine: None, is_heard: false, fallback: None })
    }

    async fn start(&mut self, mut request: Box<Request>) -> Result<(), Rejection> {
        let sent = self.proxy.send_request(&mut request, self.key.0, &self.peer).await;
        let (flow, wire) = sent.map_err(|cause| unreachable(self.peer.flow, cause))?;
        if flow.protocol != self.peer.flow.protocol {
            let due = self.proxy.clock.instant() + TCP_SILENCE;
            self.fallback = Some((request.clone(), self.peer.flow, due));
        }
        if request.method == Method::INVITE {
            let [lines, ..] = request.headers.places_in_memory();
            keep_piece(lines);
        }
        self.begin(*request, wire, flow);
        Ok(())
    }

    fn begin(&mut self, request: Request, wire: Bytes, flow: Flow) {
        let (timers, now) = (self.proxy.timers, self.proxy.clock.instant());
        (self.peer.flow, self.machine) =
            (flow, Some(ClientTransaction::new(request, wire, flow.protocol, timers, now)));
    }

    /// Sends by UDP what went by TCP only for its size. The branch is the same, so a peer that
    /// has the request already takes this for a copy.
    fn fall_back(&mut self) -> bool {
        let Some((mut request, flow, _)) = self.fallback.take() else { return false };
        request.headers.pop_first(VIA);
        let wire = self.proxy.with_via(&mut request, self.key.0, flow);
        self.begin(*request, wire.clone(), flow);
        self.proxy.transmit(self.peer, wire).is_ok()
    }

    /// Any request but INVITE. Copies of its final response are strays, so timer K is not needed.
    async fn follow(&mut self, hop: &Hop<'_>, mut give_up: Instant) -> Outcome {
        loop {
            let response = match self.next(give_up).await {
                Event::Response(response) => response,
                Event::Broken(cause) => return Err(unreachable(self.peer.flow, cause)),
                Event::Silence if self.is_alive_unheard(hop) => {
                    give_up = self.proxy.clock.instant() + TIMER_C;
                    continue;
                }
                Event::Silence | Event::Ended => return Err(silent(self.peer.flow)),
            };
            hop.note(|entry| entry.heard(&response));
            match response.status() {
                status if status.is_final() => return Ok(Some(response)),
                StatusCode::TRYING => {}
                _ => hop.relay(response),
            }
            hop.vigil.into_iter().for_each(Vigil::hear);
            give_up = self.proxy.clock.instant() + TIMER_C;
        }
    }

    async fn follow_invite(mut self: Box<Self>, hop: &Hop<'_>, mut give_up: Instant) -> Outcome {
        let (mut cancel, mut is_answered, mut has_rung_out) = (Cancel::Unwanted, false, false);
        let mut early = EarlyDialogs::None;
        let outcome = loop {
            give_up = self.cancel_if_due(&mut cancel).unwrap_or(give_up);
            let may_cancel = matches!(cancel, Cancel::Unwanted) && !is_answered;
            let event = tokio::select! {
                biased;
                event = self.next(give_up) => event,
                reason = hop.cancellation.wait(), if may_cancel => {
                    cancel = Cancel::Wanted(reason.clone());
                    continue;
                }
            };
            let timer_c = self.proxy.clock.instant() + TIMER_C;
            if let Event::Response(response) = &event {
                hop.note(|entry| entry.heard(response));
            }
            match event {
                Event::Response(response) if response.status().is_failure() => {
                    break Ok(Some(response));
                }
                Event::Response(response) => {
                    hop.vigil.into_iter().for_each(Vigil::hear);
                    if self.peer.is_phone && !is_answered {
                        if !response.status().is_final() {
                            early.note(&response, &self.proxy);
                        } else if self.proxy.is_busy()
                            && hop
                                .exchange
                                .keep_answer(&response, early, (self.key.0, self.peer))
                                .is_some()
                        {
                            hop.relay(response);
                            return Ok(None);
                        }
                    }
                    is_answered |= response.status().is_success();
                    if is_answered {
                        give_up = self.proxy.clock.instant() + self.proxy.patience_with_answers();
                    } else if !matches!(cancel, Cancel::Sent) {
                        give_up = timer_c;
                    }
                    if response.status() != StatusCode::TRYING {
                        hop.relay(response);
                    }
                }
                _ if is_answered => return Ok(None),
                Event::Silence if self.is_alive_unheard(hop) => give_up = timer_c,
                Event::Silence if may_cancel && self.invite().is_some() => {
                    (cancel, has_rung_out) = (Cancel::Wanted(CancelReason::default()), true);
                }
                _ if hop.is_cancelled() => break Err(hop.cancelled()),
                Event::Broken(cause) => break Err(unreachable(self.peer.flow, cause)),
                _ => break Err(silent(self.peer.flow)),
            }
        };
        let flow = self.peer.flow;
        executor::spawn(self.wind_down(cancel));
        if has_rung_out {
            let reason = "the call was not answered within three minutes";
            return Err(Rejection::new(StatusCode::REQUEST_TIMEOUT, "RFC 3261 §16.8", reason)
                .because(flow)
                .marked(Trouble::Unanswered));
        }
        outcome
    }

    /// Whether the peer has not responded, but has shown the role that it is at work.
    fn is_alive_unheard(&self, hop: &Hop<'_>) -> bool {
        !self.is_heard && hop.vigil.is_some_and(Vigil::is_heard)
    }

    /// Acknowledges copies of a failure, and cancels a peer that wakes after we gave it up.
    async fn wind_down(mut self: Box<Self>, cancel: Cancel) {
        let mut cancel = if let Cancel::Unwanted = cancel {
            Cancel::Wanted(CancelReason::default())
        } else {
            cancel
        };
        let mut end = self.proxy.clock.instant() + self.proxy.timers.timeout();
        while let Event::Response(_) = self.next(end).await {
            end = self.cancel_if_due(&mut cancel).unwrap_or(end);
        }
    }

    /// Sends the CANCEL if it is wanted and allowed. Returns when to stop waiting for 487 (§9.1).
    fn cancel_if_due(&self, cancel: &mut Cancel) -> Option<Instant> {
        let Cancel::Wanted(reason) = cancel else { return None };
        let mut request = self.invite()?.cancel();
        request.headers.pop_first(VIA);
        request.headers.set_lines(REASON, &reason.0);
        *cancel = Cancel::Sent;

        let key = ClientKey(self.key.0, Method::CANCEL);
        let mut client = Self::new(&self.proxy, key, self.peer.on_this_flow());
        let end = self.proxy.clock.instant() + self.proxy.timers.timeout();
        executor::spawn(async move {
            if client.start(request.into()).await.is_err() {
                return;
            }
            while matches!(client.next(end).await, Event::Response(response) if !response.status().is_final())
            {
            }
        });
        Some(end)
    }

    /// The INVITE, while it can be cancelled.
    fn invite(&self) -> Option<&Request> {
        self.machine.as_ref()?.cancellable()
    }

    /// Drives the transaction until it has something to tell, or until `give_up`.
    async fn next(&mut self, give_up: Instant) -> Event {
        while let Some(machine) = self.machine.as_mut().filter(|machine| !machine.is_terminated()) {
            let (proxy, flow, fall_back_at) =
                (&self.proxy, self.peer.flow, self.fallback.as_ref().map(|fallback| fallback.2));
            let deadline =
                machine.deadline().into_iter().chain(fall_back_at).fold(give_up, Instant::min);
            let deadline = if self.is_heard { proxy.clock.relaxed(deadline) } else { deadline };
            let response = tokio::select! {
                biased;
                response = poll_fn(|context| proxy.mailboxes.poll(&self.key, deadline, context)) => response,
                // RFC 3261 §17.1.4. Once the peer has answered, it can open a connection of its own.
                () = async { proxy.transport(flow).closed(flow).await }, if flow.protocol.is_reliable() && !self.is_heard => {
                    if self.fall_back() { continue } else { return Event::Broken(io::Error::other(CLOSED)) }
                }
            };
            let now = proxy.clock.instant();
            let output = match &response {
                Some(response) => machine.handle_response(response, now),
                None if now >= give_up => return Event::Silence,
                None if fall_back_at.is_some_and(|due| due <= now) => {
                    self.fall_back();
                    continue;
                }
                None => machine.handle_timeout(now),
            };
            // The first copy may have left with a batch, which reports no failure. Once the peer
            // has been heard, one that cannot be sent is one that is lost.
            if let Some(Err(cause)) = output.transmit.map(|wire| proxy.transmit(self.peer, wire))
                && !self.is_heard
                && response.is_none()
            {
                return Event::Broken(cause);
            }
            match response {
                Some(mut response) if output.deliver => {
                    (self.is_heard, self.fallback) = (true, None);
                    response.headers.pop_first(VIA);
                    return Event::Response(response);
                }
                _ if output.timed_out => return Event::Silence,
                _ => {}
            }
        }
        Event::Ended
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.proxy.mailboxes.close(&self.key);
    }
}

pub(super) fn silent(flow: Flow) -> Rejection {
    Rejection::new(StatusCode::REQUEST_TIMEOUT, "RFC 3261 §16.7", "the next hop does not answer")
        .because(flow)
        .marked(Trouble::NextHopSilent)
}

/// §16.9 treats this as a 503, which §16.7 passes on as a 500.
fn unreachable(flow: Flow, cause: impl std::fmt::Display) -> Rejection {
    Rejection::new(
        StatusCode::SERVER_INTERNAL_ERROR,
        "RFC 3261 §16.9",
        "the next hop cannot be reached",
    )
    .because(format_args!("{flow}: {cause}"))
    .marked(Trouble::NextHopSilent)
}
