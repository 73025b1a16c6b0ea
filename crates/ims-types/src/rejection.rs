use std::borrow::Cow;
use std::fmt;

use sip_core::header::{CONTENT_TYPE, HeaderName, WARNING};
use sip_core::{ParseError, Quoted, Request, Response, StatusCode};

use crate::Trouble;

/// Why a message is refused or dropped. The response, its Warning and the log all come from it.
#[derive(Clone, Debug)]
pub struct Rejection(Box<Parts>);

#[derive(Clone, Debug)]
struct Parts {
    status: StatusCode,
    clause: &'static str,
    reason: &'static str,
    detail: Option<String>,
    trouble: Option<Trouble>,
    told: Told,
    headers: Vec<(HeaderName, String)>,
    body: Option<String>,
}

/// What the sender learns.
#[derive(Clone, Debug)]
enum Told {
    Reason,
    Instead(Cow<'static, str>),
    Nothing,
}

impl Rejection {
    /// A refusal with `status`, as `clause` asks. `reason` is one sentence for a person. It holds
    /// nothing from the message, so the causes can be counted.
    #[cold]
    pub fn new(status: StatusCode, clause: &'static str, reason: &'static str) -> Self {
        Self(Box::new(Parts {
            status,
            clause,
            reason,
            detail: None,
            trouble: None,
            told: Told::Reason,
            headers: Vec::new(),
            body: None,
        }))
    }

    /// A message that gets no answer at all.
    #[cold]
    pub fn silent(clause: &'static str, reason: &'static str) -> Self {
        let mut rejection = Self::new(StatusCode::FORBIDDEN, clause, reason);
        rejection.0.told = Told::Nothing;
        rejection
    }

    /// A 403 that looks the same whichever credential was wrong.
    #[cold]
    pub fn unauthenticated(clause: &'static str, reason: &'static str) -> Self {
        Self::new(StatusCode::FORBIDDEN, clause, reason).telling("authentication failed")
    }

    /// Adds particulars for the log. The sender is never told them.
    #[must_use]
    pub fn because(mut self, detail: impl fmt::Display) -> Self {
        self.0.detail = Some(crate::without_uri_passwords(detail.to_string()));
        self
    }

    /// Says which known kind of failure it is.
    #[must_use]
    pub fn marked(mut self, trouble: Trouble) -> Self {
        self.0.trouble = Some(trouble);
        self
    }

    /// Names what was refused, unless there are particulars already.
    #[must_use]
    pub fn about(self, subject: impl fmt::Display) -> Self {
        if self.0.detail.is_some() { self } else { self.because(subject) }
    }

    /// Tells the sender `text` in place of the reason.
    #[must_use]
    pub fn telling(mut self, text: impl Into<Cow<'static, str>>) -> Self {
        self.0.told = Told::Instead(text.into());
        self
    }

    /// Adds a header to the response.
    #[must_use]
    pub fn with(mut self, name: HeaderName, value: impl fmt::Display) -> Self {
        self.0.headers.push((name, value.to_string()));
        self
    }

    /// Asks the sender to try again in 5 to 30 seconds, so that those who were refused together do
    /// not come back together.
    #[must_use]
    pub fn for_now(self) -> Self {
        self.with(sip_core::header::RETRY_AFTER, rand::random_range(5..=30))
    }

    /// Gives the response a body.
    #[must_use]
    pub fn with_body(mut self, content_type: &str, body: String) -> Self {
        self.0.body = Some(body);
        self.with(CONTENT_TYPE, content_type)
    }

    /// The status of the response, if there is one.
    pub fn status(&self) -> Option<StatusCode> {
        (!matches!(self.0.told, Told::Nothing)).then_some(self.0.status)
    }

    /// The clause that asks for it.
    pub fn clause(&self) -> &'static str {
        self.0.clause
    }

    /// The cause, without particulars.
    pub fn reason(&self) -> &'static str {
        self.0.reason
    }

    /// The particulars.
    pub fn detail(&self) -> Option<&str> {
        self.0.detail.as_deref()
    }

    /// Its kind, if that has a known remedy.
    pub fn trouble(&self) -> Option<Trouble> {
        self.0.trouble
    }

    /// The response to `request`, with a Warning from `agent`.
    pub fn response(&self, request: &Request, agent: &str) -> Option<Response> {
        let mut response = Response::to(request, self.status()?);
        self.explain(&mut response, agent);
        Some(response)
    }

    /// Adds the Warning and the other headers to a response that exists already.
    pub fn explain(&self, response: &mut Response, agent: &str) {
        let text = match &self.0.told {
            Told::Reason => self.0.reason,
            Told::Instead(text) => text,
            Told::Nothing => return,
        };
        self.0.headers.iter().for_each(|(name, value)| response.headers.append(*name, value));
        if let Some(body) = &self.0.body {
            response.body = body.clone().into();
        }
        response.headers.append(WARNING, format_args!("399 {agent} {}", Quoted(text)));
    }
}

impl From<ParseError> for Rejection {
    #[cold]
    fn from(error: ParseError) -> Self {
        Self::new(error.status(), "RFC 3261 §16.3", "the message is malformed")
            .marked(Trouble::Malformed)
            .because(error)
            .telling(error.to_string())
    }
}

/// One line, whatever the particulars hold.
impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const LONGEST_DETAIL: usize = 600;
        f.write_str(self.0.reason)?;
        if let Some(detail) = &self.0.detail {
            let visible = detail
                .chars()
                .take(LONGEST_DETAIL)
                .map(|c| if c.is_control() { '\u{fffd}' } else { c });
            write!(f, ": {}", visible.collect::<String>())?;
        }
        write!(f, " ({})", self.0.clause)
    }
}

impl std::error::Error for Rejection {}
