//! Ladder diagrams, a line at a time.

use std::time::Duration;

use sip_core::header::{
    AUTHORIZATION, AuthParams, CONTENT_TYPE, EVENT, EXPIRES, Headers, PROXY_AUTHENTICATE, RSEQ,
    SUBSCRIPTION_STATE, WWW_AUTHENTICATE,
};
use sip_core::{Message, Method};
use ue::printable;

use crate::mask;

/// From the first rail to the last, and the most from one to the next.
const WIDTH: usize = 56;
const WIDEST_SPAN: usize = 40;
const TIME_WIDTH: usize = 8;
const LONGEST_DETAIL: usize = 48;

/// The rails of a diagram.
#[derive(Clone, Copy)]
pub(crate) struct Ladder {
    rails: usize,
    span: usize,
}

/// A message from one rail to another.
pub(crate) struct Arrow {
    pub(crate) from: usize,
    pub(crate) to: usize,
    pub(crate) label: String,
    /// It is drawn with a double line.
    pub(crate) is_protected: bool,
    pub(crate) details: Vec<String>,
}

impl Ladder {
    /// A ladder with a rail for each of `names`, and the line that names them.
    pub(crate) fn new(names: &[&str]) -> (Self, String) {
        Self::spaced(names, WIDEST_SPAN.min(WIDTH / (names.len() - 1)))
    }

    /// The same, with `span` columns from each rail to the next.
    pub(crate) fn spaced(names: &[&str], span: usize) -> (Self, String) {
        let heading: String = names.iter().map(|name| format!("{name:span$}")).collect();
        (
            Self { rails: names.len(), span },
            format!("{:>TIME_WIDTH$}  {}", "seconds", heading.trim_end()),
        )
    }

    pub(crate) fn arrow(self, at: Duration, arrow: &Arrow) -> String {
        let stroke = if arrow.is_protected { "=" } else { "-" };
        let (left, right) = (arrow.from.min(arrow.to), arrow.from.max(arrow.to));
        let width = self.span * (right - left).max(1);
        let label: String = arrow.label.chars().take(width - 7).collect();
        let rest = stroke.repeat(width - 5 - label.chars().count());
        let drawn = match arrow.from < arrow.to {
            true => format!("{stroke} {label} {rest}>"),
            false => format!("<{rest} {label} {stroke}"),
        };
        let blanks = |count| format!("{:>1$}", "|", self.span).repeat(count);
        let rails = format!(
            "|{}{drawn}|{}",
            blanks(left),
            blanks(self.rails.saturating_sub(1 + right.max(left + 1)))
        );
        Self::note(at, format!("{rails} {}", arrow.details.join(", ")).trim_end())
    }

    pub(crate) fn note(at: Duration, text: &str) -> String {
        format!("{:TIME_WIDTH$.3}  {text}", at.as_secs_f64())
    }

    /// The whole of `message` without its secrets, to stand below its arrow.
    pub(crate) fn listing(message: &Message) -> String {
        Self::indented(&String::from_utf8_lossy(&mask::masked(&message.to_bytes())))
    }

    pub(crate) fn indented(text: &str) -> String {
        text.trim_end()
            .lines()
            .map(|line| format!("{:TIME_WIDTH$}    {}\n", "", printable(line)))
            .collect()
    }
}

/// The method of a request, or the status of a response.
pub(crate) fn label(message: &Message) -> String {
    printable(&match message {
        Message::Request(request) => request.method.to_string(),
        Message::Response(response) => {
            format!("{} {}", response.status(), String::from_utf8_lossy(response.reason()))
        }
    })
}

/// What tells `message` from others with its label.
pub(crate) fn details(message: &Message) -> Vec<String> {
    let headers = message.headers();
    let word = |name| headers.word(name).map(|(word, _)| word.to_owned());
    let own = match message {
        Message::Request(request) if request.method == Method::REGISTER => {
            let is_leaving = headers.get(EXPIRES) == Some("0");
            vec![is_leaving.then(|| "expires 0".to_owned()), credentials(headers).map(Into::into)]
        }
        Message::Request(_) => vec![word(EVENT), word(SUBSCRIPTION_STATE)],
        Message::Response(response) => {
            let challenge = [WWW_AUTHENTICATE, PROXY_AUTHENTICATE]
                .into_iter()
                .find_map(|name| AuthParams::parse(headers.get(name)?));
            let method = headers
                .cseq()
                .ok()
                .filter(|_| response.status().is_success())
                .map(|cseq| cseq.method.to_string());
            let algorithm =
                challenge.and_then(|params| Some(params.get("algorithm")?.into_owned()));
            vec![method, algorithm, headers.contains(RSEQ).then(|| "reliable".into())]
        }
    };
    let has_sdp =
        word(CONTENT_TYPE).is_some_and(|kind| kind.eq_ignore_ascii_case("application/sdp"));
    let all = own.into_iter().chain([has_sdp.then(|| "SDP".into())]).flatten();
    all.map(|detail| printable(&detail).chars().take(LONGEST_DETAIL).collect()).collect()
}

fn credentials(headers: &Headers) -> Option<&'static str> {
    let params = AuthParams::parse(headers.get(AUTHORIZATION)?)?;
    match ["auts", "response", "nonce"].map(|name| params.get(name).is_some()) {
        [true, ..] => Some("AUTS"),
        [_, true, _] => Some("response"),
        [_, _, true] => Some("MAC rejected"),
        _ => None,
    }
}
