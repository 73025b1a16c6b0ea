//! Entries as a person reads them: with their silences explained, and their repetitions counted.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use ims_types::{Rejection, Timestamp, Trouble};
use sip_core::header::{CONTACT, EXPIRES, Headers};
use sip_core::{Method, Protocol, StatusCode};

use super::entry::{Cause, PATIENCE};
use super::{Entry, Names, Progress, names};
use crate::settings::RoleKind;

/// After so long without a response, the next hop is called silent. It has had three copies by then.
const SILENCE: Duration = Duration::from_secs(2);

/// One registration, call or message, and what became of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Attempt {
    /// When its last request came.
    pub at: Timestamp,
    /// What it was.
    pub kind: AttemptKind,
    /// Who registered, called or wrote.
    pub from: String,
    /// Whom they called or wrote to.
    pub to: Option<String>,
    /// Where it came from. Of a packet, the port is 0.
    pub source: Option<SocketAddr>,
    /// What it came over.
    pub protocol: Option<Protocol>,
    /// Its Call-ID.
    pub call_id: Option<String>,
    /// How it ended.
    pub outcome: AttemptOutcome,
    /// The final response, if there was one.
    pub status: Option<StatusCode>,
    /// The role at which it stopped.
    pub role: Option<RoleKind>,
    /// The step at which it stopped.
    pub step: &'static str,
    /// The kind of failure, if it has a known remedy. An attempt can succeed in spite of one.
    pub trouble: Option<Trouble>,
    /// What happened, in a sentence.
    pub cause: String,
    /// The clause behind a refusal.
    pub clause: Option<&'static str>,
    /// How many like it there were in a row. The other fields are those of the last.
    pub times: u32,
}

/// What an [`Attempt`] is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum AttemptKind {
    /// A REGISTER, with the one that answers its challenge.
    Registration,
    /// The end of a registration.
    Deregistration,
    /// An INVITE that begins a call.
    Call,
    /// A MESSAGE.
    Message,
    /// ESP or TLS that failed before it gave any message.
    Packet,
}

/// How an [`Attempt`] has ended.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum AttemptOutcome {
    /// With a 2xx.
    Succeeded,
    /// With a refusal, or in silence.
    Failed,
    /// The caller gave up.
    Cancelled,
    /// It has not.
    Pending,
}

impl AttemptKind {
    pub(super) fn of(method: &Method, headers: &Headers) -> Option<Self> {
        let is_leaving = |contact: &str| {
            contact
                .rsplit_once("expires=0")
                .is_some_and(|own| own.1.is_empty() || own.1.starts_with(';'))
        };
        match method.as_str() {
            "REGISTER"
                if headers.get(EXPIRES) == Some("0")
                    || headers.get(CONTACT).is_some_and(is_leaving) =>
            {
                Some(Self::Deregistration)
            }
            "REGISTER" => Some(Self::Registration),
            "INVITE" | "MESSAGE" if headers.recipient_tag().is_some() => None,
            "INVITE" => Some(Self::Call),
            "MESSAGE" => Some(Self::Message),
            _ => None,
        }
    }

    pub(super) fn is_register(self) -> bool {
        matches!(self, Self::Registration | Self::Deregistration)
    }

    /// Its name, in lower case.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Registration => "registration",
            Self::Deregistration => "de-registration",
            Self::Call => "call",
            Self::Message => "message",
            Self::Packet => "packet",
        }
    }
}

impl AttemptOutcome {
    /// Its name, in lower case.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
            Self::Pending => "pending",
        }
    }
}

/// The latest first. Of `packets`, those that explain no challenge count only if they are of `names`.
pub(super) fn tell(
    mut entries: Vec<Entry>,
    mut packets: Vec<Entry>,
    names: Option<&Names>,
    now: Timestamp,
) -> Vec<Attempt> {
    let waiting =
        entries.iter_mut().filter(|entry| matches!(entry.progress, Progress::Challenged { .. }));
    let mut explaining = vec![false; packets.len()];
    for entry in waiting {
        let own = packets.iter().enumerate().filter(|(_, packet)| is_during(packet, entry));
        let own: Vec<_> = own.inspect(|&(i, _)| explaining[i] = true).map(|own| own.1).collect();
        entry.cause = own
            .iter()
            .max_by_key(|packet| packet.source.is_some())
            .and_then(|own| own.cause.clone());
    }
    let mut explaining = explaining.into_iter();
    packets.retain(|packet| {
        explaining.next() == Some(false) && names.is_none_or(|names| packet.concerns(names))
    });
    entries.extend(packets);
    entries.sort_by_key(|entry| std::cmp::Reverse((entry.at, entry.serial)));

    let mut attempts: Vec<Attempt> = Vec::new();
    for attempt in entries.iter().map(|entry| Attempt::of(entry, now)) {
        match attempts.iter_mut().rev().take(8).find(|later| later.is_same_request(&attempt)) {
            Some(later) => later.join(attempt),
            None => match attempts.last_mut().filter(|later| later.repeats(&attempt)) {
                Some(later) => later.times += 1,
                None => attempts.push(attempt),
            },
        }
    }
    attempts
}

/// Whether `packet` came from where `challenged` was to be answered. The kernel names no source.
fn is_during(packet: &Entry, challenged: &Entry) -> bool {
    let ip = |entry: &Entry| entry.source.map(|source| source.ip());
    let has_ipsec = challenged.progress == Progress::Challenged { has_ipsec: true };
    let is_of_tls =
        packet.cause.as_ref().is_some_and(|own| own.trouble == Some(Trouble::TlsFailed));
    let ([owner, ..], [user, ..]) = (packet.texts(), challenged.texts());
    (challenged.at..=challenged.at + PATIENCE).contains(&packet.at)
        && has_ipsec != is_of_tls
        && (ip(packet) == ip(challenged) || packet.source.is_none())
        && (owner.is_empty()
            || names::user_of(owner)
                == names::user_of(challenged.private.as_deref().unwrap_or(user)))
}

impl Attempt {
    fn of(entry: &Entry, now: Timestamp) -> Self {
        let ([user, target, call_id], age) = (entry.texts(), now.remaining(entry.at));
        let outcome = match (entry.progress, entry.status) {
            (Progress::Challenged { .. }, _) if entry.cause.is_some() || age >= PATIENCE => {
                AttemptOutcome::Failed
            }
            (Progress::Ended, _) if !entry.may_have_failed() => AttemptOutcome::Succeeded,
            (Progress::Ended, Some(StatusCode::REQUEST_TERMINATED))
                if entry.cause.as_ref().is_none_or(|own| own.trouble.is_none()) =>
            {
                AttemptOutcome::Cancelled
            }
            (Progress::Ended, _) => AttemptOutcome::Failed,
            _ => AttemptOutcome::Pending,
        };
        let silence = match entry.progress {
            Progress::Challenged { has_ipsec } => {
                Some(Cause::new(Some(RoleKind::PCscf), &unanswered(has_ipsec)))
            }
            Progress::Sent if age >= SILENCE => {
                Some(Cause::new(entry.exit.map(|own| own.0), &entry.silence()))
            }
            _ => None,
        };
        let cause = entry
            .cause
            .as_deref()
            .filter(|_| outcome == AttemptOutcome::Failed)
            .or(silence.as_deref());
        let (step, plain) = course(entry, outcome);
        let text = match (cause, entry.setback.as_deref()) {
            (Some(cause), Some(setback)) => format!("{cause}; before that, {setback}"),
            (Some(cause), None) => cause.to_string(),
            (None, Some(setback)) => format!("{plain}; {setback}"),
            (None, None) => plain.into(),
        };
        let (main, name) =
            (cause.or(entry.setback.as_deref()), |found: &Option<_>, written: &str| {
                found.as_ref().map_or_else(
                    || ims_types::without_uri_passwords(written),
                    ims_types::PublicUserIdentity::to_string,
                )
            });
        Self {
            at: entry.at,
            kind: entry.kind,
            from: name(&entry.caller, user),
            to: matches!(entry.kind, AttemptKind::Call | AttemptKind::Message)
                .then(|| name(&entry.callee, target)),
            source: entry.source,
            protocol: entry.protocol,
            call_id: Some(call_id.to_owned()).filter(|own| !own.is_empty()),
            outcome,
            status: entry.status,
            role: cause.and_then(|cause| cause.role),
            step: cause.and_then(|cause| cause.trouble).map_or(step, Trouble::step),
            trouble: main.and_then(|main| main.trouble),
            cause: text.replace(char::is_control, "\u{fffd}"),
            clause: main.map(|main| main.clause),
            times: 1,
        }
    }

    /// What to try, unless nothing is amiss.
    pub fn advice(&self) -> Option<&'static str> {
        let general = "Follow the next attempt with `cscfd trace --verbose`.";
        self.trouble
            .map(Trouble::advice)
            .or((self.outcome == AttemptOutcome::Failed).then_some(general))
    }

    /// A call passes once more when it comes back from an application server, or with credentials.
    fn is_same_request(&self, earlier: &Self) -> bool {
        self.to.is_some()
            && (self.kind, &self.call_id) == (earlier.kind, &earlier.call_id)
            && self.at < earlier.at + PATIENCE
    }

    /// The later passage has got further, but the earlier one has the last word on a success.
    fn join(&mut self, earlier: Self) {
        let is_success = |own: &Self| own.outcome == AttemptOutcome::Succeeded;
        if is_success(&earlier) && !(is_success(self) && self.trouble.is_some()) {
            *self = earlier;
        } else {
            (self.at, self.source, self.protocol) = (earlier.at, earlier.source, earlier.protocol);
        }
    }

    fn repeats(&self, earlier: &Self) -> bool {
        let gist =
            |own: &Self| (own.kind, own.outcome, own.status, own.source.map(|source| source.ip()));
        gist(self) == gist(earlier)
            && (&self.from, &self.to, &self.cause) == (&earlier.from, &earlier.to, &earlier.cause)
    }
}

/// The step and the sentence of an attempt that nothing has refused.
fn course(entry: &Entry, outcome: AttemptOutcome) -> (&'static str, &'static str) {
    match (outcome, entry.kind) {
        (AttemptOutcome::Succeeded, AttemptKind::Registration) => ("done", "registered"),
        (AttemptOutcome::Succeeded, AttemptKind::Deregistration) => {
            ("done", "the phone has de-registered")
        }
        (AttemptOutcome::Succeeded, AttemptKind::Call) => ("done", "answered"),
        (AttemptOutcome::Succeeded, _) => ("done", "taken"),
        (AttemptOutcome::Cancelled, _) => ("ringing", "the caller hung up before an answer"),
        (AttemptOutcome::Pending, _) if entry.progress == Progress::Ringing => {
            ("ringing", "it rings")
        }
        (AttemptOutcome::Pending, _) => ("routing", "under way"),
        _ if matches!(entry.status.map(StatusCode::as_u16), Some(401 | 407)) => {
            ("authentication", "it was challenged, and has not come again with credentials")
        }
        (_, AttemptKind::Registration | AttemptKind::Deregistration) => {
            ("registration", "it was refused")
        }
        _ => ("routing", "it was refused"),
    }
}

fn unanswered(has_ipsec: bool) -> Rejection {
    let (trouble, reason) = match has_ipsec {
        true => (
            Trouble::NoProtectedRegister,
            "the phone was challenged, but no protected REGISTER came",
        ),
        false => (
            Trouble::ChallengeUnanswered,
            "the phone was challenged, but no REGISTER with an answer came",
        ),
    };
    Rejection::silent("TS 24.229 §5.4.1.2.1", reason).marked(trouble)
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason)?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}
