//! The result of a command of one UE: a ladder as it goes, or one JSON document at the end.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};
use sip_core::{Flow, Message};
use ue::{Event, Failure, MediaCount, Observation, Phone, Registration};

use super::Storyteller;
use crate::command::print;
use crate::ladder::{self, Ladder};

/// Of each list in the document, only the last so many items are kept.
const MAX_ITEMS: usize = 1000;
/// So many packets prove a media path, or one for each step of this time in a shorter call.
const PROOF: u32 = 5;
const TIME_OF_PROOF: Duration = Duration::from_millis(400);

pub(super) struct Report {
    teller: Storyteller,
    heading: String,
    document: Option<Arc<Mutex<Document>>>,
    /// How many messages have come outside calls. In a burst, more come than a phone keeps.
    texts: Arc<AtomicU32>,
}

#[derive(Default)]
struct Document {
    registrations: Vec<Registration>,
    calls: VecDeque<Value>,
    media: VecDeque<Value>,
    messages: VecDeque<Value>,
    warnings: VecDeque<Value>,
    trace: VecDeque<Value>,
}

impl Report {
    pub(super) fn new(is_json: bool, is_verbose: bool) -> Self {
        let (ladder, heading) = Ladder::new(&["UE", "P-CSCF"]);
        let teller = Storyteller { ladder, start: Instant::now(), rail: 0, name: None, is_verbose };
        Self { teller, heading, document: is_json.then(Arc::default), texts: Arc::default() }
    }

    pub(super) fn follow(&self, phone: &Phone) {
        let (teller, document, texts) = (self.teller, self.document.clone(), self.texts.clone());
        if document.is_none() {
            print(&self.heading);
        }
        phone.observe(move |observation| {
            let is_text =
                matches!(observation, Observation::Event(Event::Message { call: None, .. }));
            texts.fetch_add(is_text.into(), Ordering::Relaxed);
            match &document {
                Some(document) => document.lock().take(observation, teller.start.elapsed()),
                None => teller.tell(observation).into_iter().for_each(print),
            }
        });
    }

    pub(super) fn texts(&self) -> u32 {
        self.texts.load(Ordering::Relaxed)
    }

    /// With JSON, whoever waits for a step reads of it in the log.
    pub(super) fn note(&self, words: &str) {
        match self.document {
            Some(_) => tracing::info!("{words}"),
            None => print(self.teller.note(words)),
        }
    }

    pub(super) fn warn(&self, setback: &Failure) {
        tracing::warn!("{setback}");
        self.document
            .iter()
            .for_each(|document| push(&mut document.lock().warnings, failure(setback)));
    }

    /// Notes the packets of a call that has lasted for `duration`, and fails unless they prove the
    /// media path of one that lasts as long as `to_prove`.
    pub(super) fn judge_media(
        &self,
        count: MediaCount,
        duration: Duration,
        to_prove: Duration,
    ) -> Result<(), Failure> {
        let MediaCount { sent, received, .. } = count;
        match &self.document {
            Some(document) => {
                let item = json!({ "seconds": seconds(duration), "rtp_sent": sent, "rtp_received": received });
                push(&mut document.lock().media, item);
            }
            None => {
                print(self.teller.note(&format!("RTP: {sent} packets sent, {received} received")))
            }
        }
        count.prove(PROOF.min(to_prove.div_duration_f32(TIME_OF_PROOF) as u32).into()).map(drop)
    }

    pub(super) fn finish(&self, verdict: &Result<(), Failure>) {
        let Some(document) = &self.document else { return };
        let Document { registrations, calls, media, messages, warnings, trace } = &*document.lock();
        print(json!({
            "ok": verdict.is_ok(),
            "failure": verdict.as_ref().err().map(failure),
            "registrations": registrations.iter().map(registration).collect::<Value>(),
            "calls": calls,
            "media": media,
            "messages": messages,
            "warnings": warnings,
            "trace": trace,
        }));
    }
}

impl Document {
    fn take(&mut self, observation: &Observation<'_>, at: Duration) {
        match *observation {
            Observation::Sent { flow, is_in_esp, message, .. } => {
                push(&mut self.trace, arrow(at, "sent", flow, is_in_esp, Ok(message), None));
            }
            Observation::Received { flow, is_in_esp, message, discarded, .. } => {
                push(&mut self.trace, arrow(at, "received", flow, is_in_esp, message, discarded));
            }
            Observation::Event(Event::Registered(new) | Event::Reregistered(new)) => {
                self.store(new)
            }
            Observation::Event(Event::Notified(all)) => {
                all.iter().filter(|new| !new.identities.is_empty()).for_each(|new| self.store(new));
            }
            Observation::Event(Event::Answered { with, .. }) => {
                push(&mut self.calls, json!({ "at": seconds(at), "with": with }))
            }
            Observation::Event(Event::Message { from, text, .. }) => {
                push(&mut self.messages, json!({ "at": seconds(at), "from": from, "text": text }));
            }
            Observation::Event(
                Event::Setback(cause)
                | Event::NotRegistered { failure: cause, retry_in: Some(_), .. },
            ) => {
                push(&mut self.warnings, failure(cause));
            }
            _ => {}
        }
    }

    fn store(&mut self, new: &Registration) {
        match self.registrations.iter_mut().find(|known| known.identity == new.identity) {
            Some(known) => *known = new.clone(),
            None => self.registrations.push(new.clone()),
        }
    }
}

pub(super) fn failure(failure: &Failure) -> Value {
    let answer = failure.answer.as_ref();
    json!({
        "step": failure.step.to_string(),
        "status": answer.map(|answer| answer.status.as_u16()),
        "reason": answer.map(|answer| &answer.reason),
        "warning": answer.and_then(|answer| answer.warning.as_ref()),
        "retry_after": answer.and_then(|answer| answer.retry_after),
        "cause": failure.cause,
        "cs_fallback": failure.fallback.as_ref().map(|own| json!({ "emergency": own.is_emergency, "reason": own.reason })),
    })
}

fn registration(registration: &Registration) -> Value {
    let identity = |own: &ue::RegisteredIdentity| json!({ "uri": own.uri, "public_gruu": own.public_gruu, "temporary_gruu": own.temporary_gruu });
    json!({
        "identity": registration.identity.as_str(),
        "barred": registration.is_barred,
        "identities": registration.identities.iter().map(identity).collect::<Value>(),
        "contact": registration.contact,
        "expires": registration.expires,
        "service_route": registration.service_route,
        "mechanism": registration.mechanism.to_string(),
    })
}

fn arrow(
    at: Duration,
    direction: &str,
    flow: Flow,
    is_in_esp: bool,
    message: Result<&Message, sip_core::ParseError>,
    discarded: Option<&str>,
) -> Value {
    json!({
        "at": seconds(at),
        "direction": direction,
        "peer": flow.remote,
        "transport": flow.protocol.as_str(),
        "ipsec": is_in_esp,
        "message": message.map_or_else(|fault| fault.to_string(), ladder::label),
        "details": message.map(ladder::details).unwrap_or_default(),
        "discarded": discarded,
    })
}

/// To the millisecond.
pub(super) fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1000.0
}

fn push(list: &mut VecDeque<Value>, item: Value) {
    list.drain(..(list.len() + 1).saturating_sub(MAX_ITEMS));
    list.push_back(item);
}
