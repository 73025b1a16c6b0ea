use std::fmt;
use std::ops::Deref;

use sip_core::header::{REASON, WARNING};
use sip_core::{Response, StatusCode};

use crate::Fallback;

/// What has gone wrong: the step, the network's answer, and the likely cause.
#[derive(Clone, Debug)]
pub struct Failure(Box<Particulars>);

/// The parts of a [`Failure`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Particulars {
    /// Where it has happened.
    pub step: Step,
    /// What the network has said, if anything.
    pub answer: Option<Answer>,
    /// Why, as far as a UE can tell, and what to try.
    pub cause: String,
    /// Whether the call is to be made in the CS domain instead.
    pub fallback: Option<Fallback>,
}

/// A step of a procedure.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Step {
    /// Opening sockets and files.
    Start,
    /// The first REGISTER, or a registration that stood.
    Registration,
    /// A challenge, and the REGISTER that replies to it.
    Authentication,
    /// A refresh.
    Reregistration,
    /// The REGISTER that ends a registration.
    Deregistration,
    /// The reg event subscription.
    Subscription,
    /// An INVITE, up to its ACK.
    Call,
    /// An INVITE that has come, and that cannot be taken.
    Offer,
    /// A re-INVITE or an UPDATE.
    Modification,
    /// A REFER, and the call that follows from it.
    Transfer,
    /// RTP.
    Media,
    /// A BYE.
    Release,
    /// A MESSAGE.
    Message,
}

/// A response. Its texts are safe to print.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Answer {
    /// Its status code.
    pub status: StatusCode,
    /// Its reason phrase.
    pub reason: String,
    /// Its Warning or Reason.
    pub warning: Option<String>,
    /// Its Retry-After, in seconds.
    pub retry_after: Option<u32>,
}

impl Failure {
    /// One without an answer.
    pub fn new(step: Step, cause: impl fmt::Display) -> Self {
        Self(Box::new(Particulars { step, answer: None, cause: cause.to_string(), fallback: None }))
    }

    pub(crate) fn answered(mut self, response: &Response) -> Self {
        let headers = &response.headers;
        let explanation = headers.get(WARNING).or(headers.get(REASON));
        self.0.answer = Some(Answer {
            status: response.status(),
            reason: excerpt(&String::from_utf8_lossy(response.reason())),
            warning: explanation.map(excerpt),
            retry_after: headers.retry_after(),
        });
        self
    }

    pub(crate) fn falling_back(mut self, fallback: Fallback) -> Self {
        self.0.fallback = Some(fallback);
        self
    }

    /// The status of its answer.
    pub fn status(&self) -> Option<StatusCode> {
        self.answer.as_ref().map(|answer| answer.status)
    }
}

impl Deref for Failure {
    type Target = Particulars;

    fn deref(&self) -> &Particulars {
        &self.0
    }
}

impl std::error::Error for Failure {}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} failed", self.step)?;
        if let Some(answer) = &self.answer {
            write!(f, " with {answer}")?;
        }
        write!(f, ": {}", self.cause)
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.status, self.reason)?;
        self.warning.iter().try_for_each(|warning| write!(f, " ({warning})"))?;
        self.retry_after.iter().try_for_each(|seconds| write!(f, " (retry after {seconds} s)"))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Start => "start",
            Self::Registration => "registration",
            Self::Authentication => "authentication",
            Self::Reregistration => "re-registration",
            Self::Deregistration => "de-registration",
            Self::Subscription => "subscription",
            Self::Call => "call",
            Self::Offer => "incoming call",
            Self::Modification => "modification",
            Self::Transfer => "transfer",
            Self::Media => "media",
            Self::Release => "release",
            Self::Message => "message",
        })
    }
}

/// Text from the network as one line that cannot steer a terminal.
pub fn printable(text: &str) -> String {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let shown = |c: char| if steers(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(shown).collect()
}

/// The start of such a line.
pub(crate) fn excerpt(text: &str) -> String {
    const LONGEST: usize = 240;
    let start = &text[..text.floor_char_boundary(LONGEST)];
    printable(start) + if start.len() < text.len() { "…" } else { "" }
}
