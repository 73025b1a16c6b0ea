//! Ladder diagrams, a line at a time.

use std::time::Duration;

use sip_core::header::{
    AUTHORIZATION, AuthParams, CONTENT_TYPE, EVENT, EXPIRES, Headers, PROXY_AUTHENTICATE, RSEQ,
    SUBSCRIPTION_STATE, WWW_AUTHENTICATE,
};
use sip_core::{Message, Method};
use ue::printable;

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

/// A message between two rails that are neighbours.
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
        let span = WIDEST_SPAN.min(WIDTH / (names.len() - 1));
        let heading: String = names.iter().map(|name| format!("{name:span$}")).collect();
        (
            Self { rails: names.len(), span },
            format!("{:>TIME_WIDTH$}  {}", "seconds", heading.trim_end()),
        )
    }

    pub(crate) fn arrow(self, at: Duration, arrow: &Arrow) -> String {
        let stroke = if arrow.is_protected { "=" } else { "-" };
        let label: String = arrow.label.chars().take(self.span - 7).collect();
        let rest = stroke.repeat(self.span - 5 - label.chars().count());
        let drawn = match arrow.from < arrow.to {
            true => format!("{stroke} {label} {rest}>"),
            false => format!("<{rest} {label} {stroke}"),
        };
        let blank = " ".repeat(self.span - 1);
        let spans = (1..self.rails)
            .map(|rail| if rail == arrow.from.max(arrow.to) { &drawn } else { &blank });
        let rails = spans.fold("|".to_owned(), |line, span| line + span + "|");
        Self::note(at, format!("{rails} {}", arrow.details.join(", ")).trim_end())
    }

    pub(crate) fn note(at: Duration, text: &str) -> String {
        format!("{:TIME_WIDTH$.3}  {text}", at.as_secs_f64())
    }

    /// The whole of `message`, below its arrow. What a password could be tried against is masked,
    /// and so are the keys that a faulty P-CSCF lets through.
    pub(crate) fn listing(message: &Message) -> String {
        let mask = |line: &str| {
            let (name, value) = line.split_once(':').unwrap_or_default();
            if !["authoriz", "authenticat"]
                .iter()
                .any(|word| name.to_ascii_lowercase().contains(word))
            {
                return printable(line);
            }
            let Some(mut params) = AuthParams::parse(value.trim()) else {
                return printable(&format!("{name}: (masked)"));
            };
            for secret in ["response", "ck", "ik", "rspauth"] {
                if params.get(secret).is_some() && params.remove(secret) {
                    params.push(secret, "(masked)");
                }
            }
            printable(&format!("{name}: {params}"))
        };
        let text = String::from_utf8_lossy(&message.to_bytes())
            .replace("\r\n ", " ")
            .replace("\r\n\t", " ");
        text.trim_end()
            .lines()
            .map(|line| format!("{:TIME_WIDTH$}    {}\n", "", mask(line)))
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
