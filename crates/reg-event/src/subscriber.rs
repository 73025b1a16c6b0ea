//! The subscriber's side of one subscription (RFC 6665 §4.1, TS 24.229 §5.2.3).

use ims_types::{Rejection, Timestamp};
use serde::{Deserialize, Serialize};
use sip_core::header::{
    ACCEPT, CALL_ID, CONTACT, CONTENT_TYPE, CSEQ, EVENT, EXPIRES, FROM, Headers, MAX_FORWARDS,
    NameAddr, SUBSCRIPTION_STATE, TO, delta_seconds,
};
use sip_core::{Dialog, Method, ParseError, Request, Response, StatusCode};

use crate::document::{DocumentError, MEDIA_TYPE, RegInfo};

/// How long the first NOTIFY may take (timer N), and the last.
const PATIENCE: u32 = 64;
/// How long after a failed SUBSCRIBE the next is tried, unless Retry-After says.
const RETRY: u32 = 60;

/// A state machine that is given each event with the time, and has no I/O.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Subscriber {
    call_id: Box<str>,
    /// With our tag.
    from: Box<str>,
    contact: Box<str>,
    wanted: u32,
    dialog: Option<Dialog>,
    /// Of the last document that was taken.
    version: Option<u64>,
    expires_at: Timestamp,
    refresh_at: Option<Timestamp>,
}

/// How a subscription stands after an event.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[must_use]
#[non_exhaustive]
pub enum Standing {
    /// It goes on.
    Alive,
    /// It has ended, and a new one may be started at once.
    Lost,
    /// It has ended, and a new one would fare no better.
    Ended,
}

impl Subscriber {
    /// Starts to subscribe to `resource` for `seconds`. That, `from` and `contact` are URIs.
    pub fn start(
        resource: &str,
        from: &str,
        contact: &str,
        call_id: &str,
        seconds: u32,
        now: Timestamp,
    ) -> Result<(Self, Request), ParseError> {
        let subscriber = Self {
            call_id: call_id.into(),
            from: format!("<{from}>;tag={:x}", rand::random::<u64>()).into(),
            contact: contact.into(),
            wanted: seconds,
            dialog: None,
            version: None,
            expires_at: now.after_seconds(PATIENCE),
            refresh_at: None,
        };
        let mut request = Request::new(Method::SUBSCRIBE, resource.parse()?);
        let headers = &mut request.headers;
        headers.append(MAX_FORWARDS, Request::INITIAL_MAX_FORWARDS);
        headers.append(FROM, &subscriber.from);
        headers.append(TO, format_args!("<{resource}>"));
        headers.append(CALL_ID, call_id);
        headers.append(CSEQ, "1 SUBSCRIBE");
        subscriber.describe(headers);
        Ok((subscriber, request))
    }

    /// The Call-ID of its dialog.
    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    /// When [`Self::handle_timeout`] is due.
    pub fn deadline(&self) -> Timestamp {
        self.refresh_at.map_or(self.expires_at, |refresh_at| refresh_at.min(self.expires_at))
    }

    /// Whether it has been asked to end.
    pub fn is_ending(&self) -> bool {
        self.wanted == 0
    }

    /// Time has passed. Returns a refresh, if one is due.
    pub fn handle_timeout(&mut self, now: Timestamp) -> (Standing, Option<Request>) {
        if self.expires_at <= now {
            return (if self.is_ending() { Standing::Ended } else { Standing::Lost }, None);
        }
        if self.refresh_at.is_none_or(|refresh_at| refresh_at > now) {
            return (Standing::Alive, None);
        }
        self.refresh_at = Some(now.after_seconds(RETRY));
        (Standing::Alive, self.next_request())
    }

    /// The SUBSCRIBE that ends it, if it has a dialog.
    pub fn unsubscribe(&mut self, now: Timestamp) -> Option<Request> {
        (self.wanted, self.refresh_at, self.expires_at) = (0, None, now.after_seconds(PATIENCE));
        self.next_request()
    }

    /// The final response to one of its requests, or `None` if none came.
    pub fn handle_response(&mut self, response: Option<&Response>, now: Timestamp) -> Standing {
        match response {
            Some(response) if response.status().is_success() => {
                let is_first = response.headers.cseq().is_ok_and(|cseq| cseq.number == 1);
                // The `expires` of a NOTIFY that has overtaken this response has the last word.
                if !(is_first && self.dialog.is_some()) {
                    self.refresh_at = None;
                    self.extend(
                        response.headers.expires().ok().flatten().unwrap_or(self.wanted),
                        now,
                    );
                }
                if self.dialog.is_none() {
                    self.dialog = Dialog::of_response(response, 0).ok();
                }
                Standing::Alive
            }
            _ if self.is_ending() => Standing::Ended,
            _ if self.dialog.is_none() => self.start_again_later(response, now),
            Some(response) if response.status() == StatusCode::CALL_DOES_NOT_EXIST => {
                Standing::Lost
            }
            _ => Standing::Alive,
        }
    }

    /// A NOTIFY with its Call-ID. Returns the document, unless there is none or it is an old one.
    /// A refusal changes nothing.
    pub fn handle_notify(
        &mut self,
        notify: &Request,
        now: Timestamp,
    ) -> Result<(Standing, Option<RegInfo>), Rejection> {
        const CLAUSE: &str = "RFC 6665 §4.1.3";
        let headers = &notify.headers;
        let is_ours =
            headers.recipient_tag() == NameAddr::parse(&self.from).and_then(|from| from.tag());
        if !is_ours || self.dialog.as_ref().is_some_and(|dialog| !dialog.is_of(headers)) {
            return Err(Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                CLAUSE,
                "the NOTIFY matches no subscription",
            ));
        }
        if !crate::is_reg_event(headers) {
            return Err(Rejection::new(
                StatusCode::BAD_EVENT,
                CLAUSE,
                "the NOTIFY is not of the reg event",
            ));
        }
        let (state, params) =
            headers.word(SUBSCRIPTION_STATE).ok_or(ParseError::Missing(SUBSCRIPTION_STATE))?;
        let document = document_in(notify)?;
        let mut dialog =
            self.dialog.clone().map_or_else(|| Dialog::of_request(headers, &self.from), Ok)?;
        if !dialog.accept(headers) {
            return Err(Rejection::new(
                StatusCode::SERVER_INTERNAL_ERROR,
                "RFC 3261 §12.2.2",
                "CSeq is out of order",
            ));
        }
        dialog.note_cseq(1);
        dialog.refresh_target(headers);
        self.dialog = Some(dialog);

        // RFC 3680 §5.2: a document that is not newer than the last is dropped, and after a gap
        // in partial ones a refresh fetches the full state.
        let document = document.filter(|document| {
            self.version.is_none_or(|last| {
                document.version > last || !document.is_partial && document.version == last
            })
        });
        let has_gap = document.as_ref().is_some_and(|document| {
            document.is_partial
                && self.version.and_then(|last| last.checked_add(1)) != Some(document.version)
        });
        self.version = document.as_ref().map(|document| document.version).or(self.version);

        if state.eq_ignore_ascii_case("terminated") {
            let may_return = ["deactivated", "timeout"].iter().any(|reason| {
                params.get("reason").is_some_and(|given| given.eq_ignore_ascii_case(reason))
            });
            return Ok((
                if may_return && !self.is_ending() { Standing::Lost } else { Standing::Ended },
                document,
            ));
        }
        if let Some(seconds) = params.get("expires").and_then(delta_seconds) {
            self.extend(seconds, now);
        }
        if has_gap && !self.is_ending() {
            self.refresh_at = Some(now);
        }
        Ok((Standing::Alive, document))
    }

    /// A first SUBSCRIBE that has failed for a passing cause runs out when the next may be sent.
    fn start_again_later(&mut self, failure: Option<&Response>, now: Timestamp) -> Standing {
        if failure
            .is_some_and(|failure| !matches!(failure.status().as_u16(), 408 | 500 | 503 | 504))
        {
            return Standing::Ended;
        }
        let asked = failure.and_then(|failure| failure.headers.retry_after());
        self.expires_at = now.after_seconds(asked.unwrap_or(RETRY));
        Standing::Alive
    }

    /// TS 24.229 §5.2.3: 600 seconds before the end, or at half time if it is 1200 or fewer.
    fn extend(&mut self, seconds: u32, now: Timestamp) {
        if self.is_ending() {
            return;
        }
        let expires_at = now.after_seconds(seconds);
        // A NOTIFY that only repeats what is left must not put the refresh off.
        let is_news = expires_at
            .remaining(self.expires_at)
            .max(self.expires_at.remaining(expires_at))
            .as_secs()
            > 5;
        if is_news || self.refresh_at.is_none() {
            self.refresh_at = Some(now.after_seconds(if seconds > 1200 {
                seconds - 600
            } else {
                (seconds / 2).max(1)
            }));
        }
        self.expires_at = expires_at;
    }

    fn next_request(&mut self) -> Option<Request> {
        let mut request = self.dialog.as_mut()?.request(Method::SUBSCRIBE);
        self.describe(&mut request.headers);
        Some(request)
    }

    fn describe(&self, headers: &mut Headers) {
        headers.append(CONTACT, format_args!("<{}>", self.contact));
        headers.append(EVENT, "reg");
        headers.append(ACCEPT, MEDIA_TYPE);
        headers.append(EXPIRES, self.wanted);
    }
}

fn document_in(notify: &Request) -> Result<Option<RegInfo>, Rejection> {
    const CLAUSE: &str = "RFC 3680 §5";
    if notify.body.is_empty() {
        return Ok(None);
    }
    if !notify
        .headers
        .word(CONTENT_TYPE)
        .is_some_and(|(media_type, _)| media_type.eq_ignore_ascii_case(MEDIA_TYPE))
    {
        return Err(Rejection::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            CLAUSE,
            "the NOTIFY's body is not reginfo",
        )
        .with(ACCEPT, MEDIA_TYPE));
    }
    RegInfo::parse(&notify.body).map(Some).map_err(|error| {
        let status = if error == DocumentError::TooLarge {
            StatusCode::CONTENT_TOO_LARGE
        } else {
            StatusCode::BAD_REQUEST
        };
        Rejection::new(status, CLAUSE, "the NOTIFY's reginfo document is faulty")
            .because(error)
            .telling(error.to_string())
    })
}
