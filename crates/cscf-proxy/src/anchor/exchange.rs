//! One transaction of a call, with its offer or its answer.

use std::time::Duration;

use bytes::Bytes;
use ims_types::{ChargingVector, Rejection};
use policy::{Description, RelayError, Service};
use sip_core::header::{CONTENT_TYPE, Headers};
use sip_core::multipart::with_part;
use sip_core::sdp::sdp_in;
use sip_core::{Method, Request, Response, StatusCode};
use tokio::sync::mpsc;

use super::{Anchoring, CLAUSE, Offer};
use crate::bearers::Bearers;
use crate::proxy::{Hop, Next, Outcome, Upstream, boxed};
use crate::seal::Seal;
use crate::settings::WhenDown;

/// For so long after a failure, no call waits for the relay.
const RESPITE: Duration = Duration::from_secs(5);
/// Longer than a call can ring between an offer in a response and its answer.
const ANSWER_PATIENCE: Duration = Duration::from_secs(240);
const LONGEST_CALL: Duration = Duration::from_secs(24 * 3600);
const MAX_WAITING_RESPONSES: usize = 24;
/// Provisional responses leave these free, since no copy of an answer may come this way.
const PLACES_FOR_ANSWERS: usize = 8;
const MAX_FORKS: usize = 16;
/// A larger SDP passes, and is not remembered.
const LARGEST_KEPT: usize = 4096;

/// One transaction with its offer or its answer.
struct Exchange<'a> {
    plan: Anchoring<'a>,
    hop: &'a Hop<'a>,
    call: String,
    icid: Option<String>,
    is_initial: bool,
    is_answered: bool,
    /// That of the request.
    offer: Option<Offer>,
    /// The responses' SDP by their tags, the latest last, each with what the relay made of it.
    forks: Vec<(String, Bytes, Bytes)>,
}

/// A response has to wait for the relay, and must not be overtaken meanwhile. `None` ends them.
struct Queue(mpsc::Sender<Option<Response>>);

impl Upstream for Queue {
    fn relay(&self, response: Response) {
        if response.status().is_final() || self.0.capacity() > PLACES_FOR_ANSWERS {
            let _ = self.0.try_send(Some(response));
        }
    }
}

impl Hop<'_> {
    /// [`Self::forward`], with what the `plan` asks for its media.
    pub(crate) async fn forward_anchored(
        &self,
        plan: Option<Anchoring<'_>>,
        request: Box<Request>,
        next: Next<'_>,
        edit: impl Fn(&mut Response) + Send + Sync,
    ) -> Outcome {
        match plan.filter(|_| {
            matches!(request.method.as_str(), "INVITE" | "ACK" | "PRACK" | "UPDATE" | "BYE")
        }) {
            Some(plan) => {
                let (call, is_initial) = (
                    format!("{}-{}", request.headers.call_id(), Seal(plan.passage)),
                    !request.is_in_dialog(),
                );
                let icid = ChargingVector::of(&request.headers)
                    .map(|own| own.icid)
                    .or(plan.icid)
                    .map(Into::into);
                boxed(|| {
                    Exchange {
                        plan,
                        hop: self,
                        call,
                        icid,
                        is_initial,
                        is_answered: false,
                        offer: None,
                        forks: Vec::new(),
                    }
                    .run(request, next, edit)
                })
                .await
            }
            None => self.forward(request, next, edit).await,
        }
    }
}

impl Exchange<'_> {
    async fn run(
        mut self,
        mut request: Box<Request>,
        next: Next<'_>,
        edit: impl Fn(&mut Response) + Send + Sync,
    ) -> Outcome {
        let (hop, method) = (self.hop, request.method.clone());
        if method == Method::BYE {
            let tag = request.headers.recipient_tag().map(Into::into);
            let outcome = hop.forward(request, next, edit).await;
            if !outcome.iter().flatten().any(|last| matches!(last.status().as_u16(), 401 | 407)) {
                self.release(tag);
            }
            return outcome;
        }
        if self.is_initial && !self.plan.is_emergency {
            self.plan.bearers.map_or(Ok(()), Bearers::admit)?;
        }
        if let Err(failure) = self.take_request(&mut request).await {
            // An ACK cannot be refused.
            match self.passes(failure) {
                Err(refusal) if method != Method::ACK => return Err(refusal),
                passed => {
                    passed.unwrap_or_else(|_| without_body(&mut request.headers, &mut request.body))
                }
            }
            self.plan.relay = None;
            self.take_request(&mut request).await?;
        }

        let (sender, mut waiting) = mpsc::channel(MAX_WAITING_RESPONSES);
        let queue = Queue(sender);
        let onward = async {
            let outcome = hop.through(&queue, None).forward(request, next, edit).await;
            let _ = queue.0.send(None).await;
            outcome
        };
        let upward = async {
            while let Some(Some(mut response)) = waiting.recv().await {
                self.take_response(&mut response).await;
                hop.relay(response);
            }
        };
        let (mut outcome, ()) = tokio::join!(biased; onward, upward);
        if let Ok(Some(response)) = &mut outcome {
            self.take_response(response).await;
        }
        if self.is_initial && !self.is_answered {
            self.release(None);
        } else if self.offer.is_some() && !self.is_answered {
            self.restore().await;
        }
        outcome
    }

    async fn take_request(
        &mut self,
        Request { method, headers, body, .. }: &mut Request,
    ) -> Result<(), Rejection> {
        let Some(sdp) = sdp_in(headers, body) else { return Ok(()) };
        let (key, now, open) =
            (self.dialog(headers), self.hop.now(), &self.plan.anchor.open_offers);
        let answered = match method.as_str() {
            // It may come again.
            "ACK" => open.with(&key, now, |offer| offer.clone()),
            "PRACK" => open.take(&key, now),
            _ => None,
        };
        let new = match answered {
            Some(offer) => self.answer(offer, &sdp).await?,
            None if *method == Method::ACK => return Ok(()),
            None => {
                let offer = self.offer_in(headers, &sdp, true).await?;
                let new = offer.relayed.clone();
                self.offer = Some(offer);
                new
            }
        };
        *body = with_part(body, &sdp, &new);
        Ok(())
    }

    async fn take_response(&mut self, response: &mut Response) {
        let (status, Response { headers, body, .. }) = (response.status(), response);
        self.is_answered |= status.is_success();
        let (tag, sdp) =
            (headers.recipient_tag().unwrap_or_default().to_owned(), sdp_in(headers, body));
        let at = self
            .forks
            .iter()
            .position(|(own, old, _)| *own == tag && sdp.as_ref().is_none_or(|sdp| sdp == old));
        // The relay sends to the fork that it last heard of, and that must be the one that wins.
        let is_current = |at: usize| at + 1 == self.forks.len() || !status.is_success();
        let new = match (at, &sdp) {
            _ if status.is_failure() => return,
            (Some(at), _) if is_current(at) => Ok(self.forks[at].2.clone()),
            (Some(at), _) => self.take_fork(tag, self.forks[at].1.clone(), headers).await,
            (None, Some(sdp)) => self.take_fork(tag, sdp.clone(), headers).await,
            (None, None) => return,
        };
        match (new, sdp) {
            (Ok(new), Some(sdp)) => *body = with_part(body, &sdp, &new),
            (Ok(_), None) => {}
            // A response cannot be refused. Without its SDP, the caller ends the call.
            (Err(failure), _) => self.passes(failure).unwrap_or_else(|refusal| {
                self.hop.proxy.refusals.setback(&refusal);
                without_body(headers, body);
            }),
        }
    }

    async fn take_fork(
        &mut self,
        tag: String,
        sdp: Bytes,
        headers: &Headers,
    ) -> Result<Bytes, Rejection> {
        let new = match self.offer.clone() {
            Some(offer) => {
                self.answer(Offer { answerer: Some(tag.clone()), ..offer }, &sdp).await?
            }
            None => {
                let offer = self.offer_in(headers, &sdp, false).await?;
                let new = offer.relayed.clone();
                self.plan.anchor.open_offers.insert(
                    self.dialog(headers),
                    offer,
                    self.hop.now() + ANSWER_PATIENCE,
                );
                new
            }
        };
        self.forks.retain(|(own, ..)| *own != tag);
        self.forks.truncate(MAX_FORKS);
        self.forks.push((tag, sdp, new.clone()));
        Ok(new)
    }

    async fn offer_in(
        &self,
        headers: &Headers,
        sdp: &Bytes,
        is_request: bool,
    ) -> Result<Offer, Rejection> {
        let mut tags = [headers.sender_tag(), headers.recipient_tag()];
        tags.rotate_left(usize::from(!is_request));
        let offer = Offer {
            sdp: Bytes::copy_from_slice(sdp),
            relayed: Bytes::new(),
            offerer: tags[0].unwrap_or("0").into(),
            answerer: tags[1].map(Into::into),
            goes_out: self.plan.is_outward == is_request,
        };
        Ok(Offer { relayed: self.describe(&offer, None).await?, ..offer })
    }

    async fn answer(&self, offer: Offer, sdp: &Bytes) -> Result<Bytes, Rejection> {
        let new = self.describe(&offer, Some(sdp)).await?;
        if let Some(bearers) = self.plan.bearers {
            // The packet core sees the UE's SDP as the UE wrote it, and the other as the UE gets it.
            let (own, other) =
                if offer.goes_out { (sdp, &offer.relayed) } else { (&offer.sdp, &new) };
            let mut service =
                Service::new(self.key().0, self.plan.outer, own, other, !offer.goes_out);
            (service.icid, service.is_emergency) = (self.icid.clone(), self.plan.is_emergency);
            bearers
                .authorize(service, self.plan.call, self.is_initial && self.is_answered, self.hop)
                .await;
        }
        if self.plan.relay.is_some() && offer.sdp.len().max(sdp.len()) <= LARGEST_KEPT {
            self.plan.anchor.agreements.insert(
                self.key(),
                (offer, Bytes::copy_from_slice(sdp)),
                self.hop.now() + LONGEST_CALL,
            );
        }
        Ok(new)
    }

    /// RFC 3261 §14.1: after an offer that is refused, the session is as it was.
    async fn restore(&self) {
        let agreed =
            self.plan.anchor.agreements.with(&self.key(), self.hop.now(), |own| own.clone());
        if let Some((offer, answer)) = agreed
            && self.describe(&offer, None).await.is_ok()
        {
            let _ = self.describe(&offer, Some(&answer)).await;
        }
    }

    /// Gives the relay an offer, or the `answer` to one.
    async fn describe(&self, offer: &Offer, answer: Option<&Bytes>) -> Result<Bytes, Rejection> {
        let Anchoring { anchor, outer, relay: Some(relay), .. } = self.plan else {
            return Ok(answer.unwrap_or(&offer.sdp).clone());
        };
        let down =
            || Rejection::new(StatusCode::SERVICE_UNAVAILABLE, CLAUSE, "the media relay is down");
        if *anchor.down_until.lock() > self.hop.now() {
            return Err(down().because(relay.address));
        }
        let mut own = Description::default();
        (own.call, own.is_answer, own.sdp) =
            (&self.call, answer.is_some(), answer.unwrap_or(&offer.sdp).clone());
        (own.offerer, own.answerer) = (&offer.offerer, offer.answerer.as_deref());
        if answer.is_none() {
            own.interfaces = relay.interfaces.as_ref().map(|[inner, outer]| {
                if offer.goes_out { [&**inner, outer] } else { [&**outer, inner] }
            });
            // Later offers keep the family that each party has answered with.
            own.family =
                if offer.goes_out { Some(outer) } else { anchor.core }.filter(|_| self.is_initial);
        }
        anchor.relay.describe(relay.address, &own).await.map_err(|error| {
            let rejection = if let RelayError::Refused(_) = error {
                Rejection::new(
                    StatusCode::NOT_ACCEPTABLE_HERE,
                    CLAUSE,
                    "the media relay does not take the SDP",
                )
            } else {
                *anchor.down_until.lock() = self.hop.now() + RESPITE;
                down()
            };
            rejection.because(format_args!("{}: {error}", relay.address))
        })
    }

    /// Whether the call goes on without the relay.
    fn passes(&self, failure: Rejection) -> Result<(), Rejection> {
        if self.plan.relay.is_some_and(|own| own.when_down == WhenDown::Fail)
            && !self.plan.is_emergency
        {
            return Err(failure);
        }
        let passed = Rejection::silent(CLAUSE, "a call goes on without its media relay");
        self.hop.proxy.refusals.setback(&passed.because(failure));
        Ok(())
    }

    /// What the relay is not told of, it ends after its own timeout.
    fn release(self, tag: Option<String>) {
        self.plan.anchor.agreements.take(&self.key(), self.hop.now());
        // The BYE of a fork that has lost leaves the winner its bearer.
        if let Some(bearers) = self.plan.bearers {
            bearers.end_unless_up(self.key(), tag.is_some(), self.hop.proxy);
        }
        let Some(address) = self.plan.relay.map(|own| own.address) else { return };
        let (relay, call) = (self.plan.anchor.relay.clone(), self.call);
        self.hop
            .proxy
            .spawn(async move |_| drop(relay.release(address, &call, tag.as_deref()).await));
    }

    fn key(&self) -> Seal {
        self.hop.proxy.signer.seal("anchored").text(&self.call).finish()
    }

    fn dialog(&self, headers: &Headers) -> Seal {
        let sealing = self.hop.proxy.signer.seal("offer").number(self.key().0);
        sealing.text(headers.recipient_tag().unwrap_or_default()).finish()
    }
}

fn without_body(headers: &mut Headers, body: &mut Bytes) {
    headers.remove(CONTENT_TYPE);
    body.clear();
}
