//! What is noted of one attempt while it runs. It is on the path of every request, so it only copies.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ims_types::header::{P_CALLED_PARTY_ID, SECURITY_SERVER};
use ims_types::{PublicUserIdentity, Rejection, Timestamp, Trouble};
use sip_core::header::{AUTHORIZATION, AuthParams, Headers, REASON, WARNING};
use sip_core::{Flow, Protocol, Response, StatusCode};

use super::{AttemptKind, Names};
use crate::settings::RoleKind;

const LONGEST_NAME: usize = 128;
const LONGEST_DETAIL: usize = 400;
/// Timer F: by then a phone has given its REGISTER up.
pub(super) const PATIENCE: Duration = Duration::from_secs(32);

#[derive(Clone)]
pub(crate) struct Entry {
    pub(super) serial: u32,
    pub(super) kind: AttemptKind,
    /// When its last request came.
    pub(super) at: Timestamp,
    pub(super) source: Option<SocketAddr>,
    pub(super) protocol: Option<Protocol>,
    /// The user, the target and the Call-ID, a line each.
    texts: Box<str>,
    /// The identities that the core has found for the two parties.
    pub(crate) caller: Option<PublicUserIdentity>,
    pub(crate) callee: Option<PublicUserIdentity>,
    pub(crate) progress: Progress,
    /// Whether its next hop is the callee's device.
    is_at_callee: bool,
    /// Whether `cause` ends the call, whatever its INVITE is answered with.
    pub(super) is_doomed: bool,
    /// The role that has last sent it out of the node, and where to.
    pub(super) exit: Option<(RoleKind, SocketAddr)>,
    pub(super) status: Option<StatusCode>,
    /// That of `cause`.
    trouble: Option<Trouble>,
    pub(super) cause: Option<Box<Cause>>,
    /// What went wrong without ending it.
    pub(super) setback: Option<Box<Cause>>,
    /// The private identity that a REGISTER has named, once that has failed or has IPsec.
    pub(super) private: Option<Box<str>>,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Progress {
    Received,
    /// Sent on, with no response so far.
    Sent,
    Heard,
    Ringing,
    Challenged {
        has_ipsec: bool,
    },
    Ended,
}

#[derive(Clone)]
pub(super) struct Cause {
    pub(super) role: Option<RoleKind>,
    pub(super) trouble: Option<Trouble>,
    pub(super) reason: &'static str,
    pub(super) clause: &'static str,
    pub(super) detail: Option<Box<str>>,
}

impl Entry {
    /// Those of a lower [class](Self::class) have ended.
    pub(super) const CHALLENGED: u8 = 2;

    pub(super) fn new(kind: AttemptKind, texts: [&str; 3], source: Flow, now: Timestamp) -> Self {
        let mut entry = Self::blank(kind, texts, now);
        entry.resume(source, now);
        entry
    }

    /// One that no request has caused.
    pub(super) fn of_event(
        kind: AttemptKind,
        user: &str,
        cause: &Rejection,
        now: Timestamp,
    ) -> Self {
        let mut entry = Self::blank(kind, [user, "", ""], now);
        entry.blame(None, cause);
        entry
    }

    pub(super) fn from(self, source: Option<IpAddr>) -> Self {
        Self { source: source.map(|ip| (ip, 0).into()), ..self }
    }

    fn blank(kind: AttemptKind, texts: [&str; 3], at: Timestamp) -> Self {
        Self {
            serial: 0,
            kind,
            at,
            source: None,
            protocol: None,
            texts: texts.map(|text| cut(text, LONGEST_NAME)).join("\n").into(),
            caller: None,
            callee: None,
            progress: Progress::Ended,
            is_at_callee: false,
            is_doomed: false,
            exit: None,
            status: None,
            trouble: None,
            cause: None,
            setback: None,
            private: None,
        }
    }

    /// The user, the target and the Call-ID.
    pub(super) fn texts(&self) -> [&str; 3] {
        let mut lines = self.texts.split('\n');
        std::array::from_fn(|_| lines.next().unwrap_or_default())
    }

    /// Whether a REGISTER with these answers its challenge, and so is of the same attempt.
    pub(super) fn awaits(&self, user: &str, call_id: &str, now: Timestamp) -> bool {
        matches!(self.progress, Progress::Challenged { .. })
            && now < self.at + PATIENCE
            && self.texts.starts_with(cut(user, LONGEST_NAME))
            && self.texts.ends_with(cut(call_id, LONGEST_NAME))
    }

    pub(super) fn resume(&mut self, source: Flow, now: Timestamp) {
        (self.source, self.protocol) = (Some(source.remote), Some(source.protocol));
        (self.at, self.progress, self.status) = (now, Progress::Received, None);
    }

    /// At a P-CSCF of its own, the Request-URI is only a contact, and `headers` say whose.
    pub(crate) fn reach_callee(&mut self, headers: &Headers) {
        let called = || PublicUserIdentity::of(headers.first_address(P_CALLED_PARTY_ID).ok()??.uri);
        (self.is_at_callee, self.callee) = (true, self.callee.take().or_else(called));
    }

    pub(crate) fn sent(&mut self, role: RoleKind, to: SocketAddr) {
        self.exit = Some((role, to));
        if !matches!(self.progress, Progress::Ringing | Progress::Ended) {
            self.progress = Progress::Sent;
        }
    }

    /// Notes a response from the next hop.
    pub(crate) fn heard(&mut self, response: &Response) {
        let status = response.status();
        match self.progress {
            Progress::Ended => return,
            _ if matches!(status.as_u16(), 180..200) => self.progress = Progress::Ringing,
            Progress::Sent => self.progress = Progress::Heard,
            _ => {}
        }
        if status.is_failure() && !matches!(status.as_u16(), 401 | 407 | 487) {
            let (trouble, reason) = match self.is_at_callee {
                true => (Trouble::CalleeRefused, "the callee refused it"),
                false => (Trouble::NextHopRefused, "the next hop refused it"),
            };
            let (headers, phrase) = (&response.headers, String::from_utf8_lossy(response.reason()));
            let told = headers.get(WARNING).or(headers.get(REASON)).map(|text| format!(": {text}"));
            let peer = self.exit.map(|(_, peer)| peer.to_string()).unwrap_or_default();
            let detail = format!("{peer} answered {status} {phrase}{}", told.unwrap_or_default());
            let refusal = Rejection::new(status, "RFC 3261 §16.7", reason).because(detail);
            self.blame(self.exit.map(|(role, _)| role), &refusal.marked(trouble));
        }
    }

    /// Notes a refusal. One that has no known remedy mostly passes on an earlier one that has.
    pub(crate) fn blame(&mut self, role: Option<RoleKind>, rejection: &Rejection) {
        if self.is_at_callee && rejection.trouble() == Some(Trouble::NextHopSilent) {
            self.blame(role, &self.silence());
        } else if !self.is_doomed && (rejection.trouble().is_some() || self.trouble.is_none()) {
            (self.trouble, self.cause) = (rejection.trouble(), Some(Cause::new(role, rejection)));
        }
    }

    /// Notes a failure for which the network releases the call.
    pub(crate) fn doom(&mut self, role: RoleKind, cause: &Rejection) {
        self.blame(Some(role), cause);
        self.is_doomed = true;
    }

    /// Notes a failure that the request has got past.
    pub(crate) fn overcome(&mut self, role: RoleKind, setback: &Rejection) {
        self.setback = Some(Cause::new(Some(role), setback));
        if !self.is_doomed {
            (self.trouble, self.cause) = (None, None);
        }
    }

    /// Notes the final response to a request with `headers`.
    pub(crate) fn answer(&mut self, response: &Response, headers: &Headers) {
        let is_challenge = response.status() == StatusCode::UNAUTHORIZED && self.cause.is_none();
        if !(is_challenge && self.kind.is_register()) {
            return self.end(Some(response.status()), headers);
        }
        self.status = Some(response.status());
        if response.headers.contains(SECURITY_SERVER) {
            self.private = private_in(headers);
        }
        self.progress =
            Progress::Challenged { has_ipsec: response.headers.contains(SECURITY_SERVER) };
        if headers.get(AUTHORIZATION).is_some_and(|credentials| credentials.contains("auts=")) {
            let reason = "the SIM found our SQN out of range, and it was resynchronised";
            let setback = Rejection::silent("TS 33.102 §6.3.5", reason);
            self.overcome(RoleKind::SCscf, &setback.marked(Trouble::Resynchronised));
        }
    }

    /// Without a `status`, the request was dropped.
    pub(crate) fn end(&mut self, status: Option<StatusCode>, headers: &Headers) {
        let was_unheard = std::mem::replace(&mut self.progress, Progress::Ended) == Progress::Sent;
        self.status = status;
        if !self.may_have_failed() {
            (self.trouble, self.cause) = (None, None);
        } else if self.kind.is_register() {
            self.private = private_in(headers);
        } else if was_unheard && status == Some(StatusCode::REQUEST_TERMINATED) {
            self.blame(self.exit.map(|(role, _)| role), &self.silence());
        }
    }

    /// That the next hop has sent nothing.
    pub(super) fn silence(&self) -> Rejection {
        let (trouble, reason) = match self.is_at_callee {
            true => (Trouble::CalleeSilent, "the callee is silent: its device does not answer"),
            false => (Trouble::NextHopSilent, "the next hop does not answer"),
        };
        let peer = self.exit.map(|(_, peer)| peer.to_string()).unwrap_or_default();
        Rejection::silent("RFC 3261 §17.1", reason).because(peer).marked(trouble)
    }

    pub(super) fn concerns(&self, names: &Names) -> bool {
        let [user, target, _] = self.texts();
        if self.kind.is_register() || self.kind == AttemptKind::Packet {
            return [user]
                .into_iter()
                .chain(self.private.as_deref())
                .any(|own| names.resemble(own));
        }
        let found = self.caller.iter().chain(&self.callee).map(PublicUserIdentity::as_str);
        found.chain([user, target]).any(|party| names.include(party))
    }

    pub(super) fn may_have_failed(&self) -> bool {
        self.is_doomed || !self.status.is_some_and(StatusCode::is_success)
    }

    /// Entries of one class push each other out.
    pub(super) fn class(&self) -> u8 {
        match (self.trouble, self.progress) {
            (Some(trouble), _) => 4 + trouble as u8,
            (None, Progress::Ended) => u8::from(self.may_have_failed()),
            (None, Progress::Challenged { .. }) => Self::CHALLENGED,
            (None, _) => 3,
        }
    }
}

impl Cause {
    pub(super) fn new(role: Option<RoleKind>, rejection: &Rejection) -> Box<Self> {
        Box::new(Self {
            role,
            trouble: rejection.trouble(),
            reason: rejection.reason(),
            clause: rejection.clause(),
            detail: rejection.detail().map(|detail| cut(detail, LONGEST_DETAIL).into()),
        })
    }
}

fn private_in(headers: &Headers) -> Option<Box<str>> {
    Some(
        cut(&AuthParams::parse(headers.get(AUTHORIZATION)?)?.get("username")?, LONGEST_NAME).into(),
    )
}

fn cut(text: &str, longest: usize) -> &str {
    &text[..text.floor_char_boundary(longest)]
}
