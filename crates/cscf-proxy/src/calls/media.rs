//! The operator's policy on what an SDP offer may hold (TS 24.229 §6.2, §6.3).

use std::fmt::Write;

use bytes::Bytes;
use ims_types::Rejection;
use sip_core::header::Headers;
use sip_core::sdp::{SDP, sdp_in};
use sip_core::{Request, StatusCode};

use crate::settings::MediaPolicy;

/// They go with any codec.
const AUXILIARY: [&str; 2] = ["telephone-event", "CN"];
/// The payload types that need no `rtpmap` (RFC 3551 §6).
const STATIC_TYPES: [(&str, &str); 12] = [
    ("0", "PCMU"),
    ("3", "GSM"),
    ("4", "G723"),
    ("8", "PCMA"),
    ("9", "G722"),
    ("13", "CN"),
    ("15", "G728"),
    ("18", "G729"),
    ("26", "JPEG"),
    ("31", "H261"),
    ("32", "MPV"),
    ("34", "H263"),
];
/// No more of an offer is read.
const MAX_LINES: usize = 1000;
const MAX_FORMATS: usize = 128;

/// One `m=` line that is not refused, with the lines after it.
struct Stream<'a> {
    kind: &'a str,
    protocol: &'a str,
    formats: Vec<&'a str>,
    lines: &'a [&'a str],
}

impl MediaPolicy {
    /// Refuses a request whose SDP has anything that is not allowed, and tells what of it is.
    pub(super) fn check(&self, request: &Request) -> Result<(), Rejection> {
        self.objection(&request.headers, &request.body).map_or(Ok(()), Err)
    }

    pub(super) fn objection(&self, headers: &Headers, body: &Bytes) -> Option<Rejection> {
        let sdp = sdp_in(headers, body)?;
        let text = String::from_utf8_lossy(&sdp);
        let lines: Vec<_> =
            text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty()).collect();
        let refusal =
            |reason| Rejection::new(StatusCode::NOT_ACCEPTABLE_HERE, "TS 24.229 §6.2", reason);
        let sections = lines.chunk_by(|_, next| !next.starts_with("m="));
        let streams: Vec<_> = sections.filter_map(Stream::of).collect();
        if lines.len() > MAX_LINES
            || streams.iter().any(|stream| stream.formats.len() > MAX_FORMATS)
        {
            return Some(refusal("the SDP is too long to be checked against the media policy"));
        }
        let mut bandwidths =
            lines.iter().filter_map(|line| line.strip_prefix("b=AS:")?.trim().parse::<u64>().ok());
        let reason = if !streams.iter().all(|stream| is_listed(&self.types, stream.kind)) {
            "the SDP has a type of media that policy does not allow"
        } else if streams.iter().any(|stream| self.allowed(stream).len() < stream.formats.len()) {
            "the SDP has a codec that policy does not allow"
        } else if self.max_bandwidth.is_some_and(|most| bandwidths.any(|asked| asked > most.into()))
        {
            "the SDP asks for more bandwidth than policy allows"
        } else {
            return None;
        };
        Some(refusal(reason).with_body(SDP, self.remainder(&streams)))
    }

    fn allowed<'a>(&self, stream: &Stream<'a>) -> Vec<&'a str> {
        let is_allowed = |format: &&str| {
            let mapped = stream.lines_of(format).filter_map(|line| {
                line.strip_prefix("a=rtpmap:")?.split_whitespace().nth(1)?.split('/').next()
            });
            let mut names: Vec<_> = mapped.collect();
            if names.is_empty() {
                names.push(
                    STATIC_TYPES.iter().find(|(own, _)| own == format).map_or("", |(_, name)| name),
                );
            }
            names.iter().all(|name| {
                is_listed(&self.codecs, name)
                    || AUXILIARY.iter().any(|own| own.eq_ignore_ascii_case(name))
            })
        };
        stream
            .formats
            .iter()
            .copied()
            .filter(|format| !stream.protocol.contains("RTP") || is_allowed(format))
            .collect()
    }

    /// What is left of an offer, in the form of RFC 3264 §9.
    fn remainder(&self, streams: &[Stream<'_>]) -> String {
        let mut sdp =
            String::from("v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n");
        for stream in streams.iter().filter(|stream| is_listed(&self.types, stream.kind)) {
            let formats = self.allowed(stream);
            if formats.is_empty() {
                continue;
            }
            let _ =
                write!(sdp, "m={} 0 {} {}\r\n", stream.kind, stream.protocol, formats.join(" "));
            sdp.extend(self.max_bandwidth.map(|most| format!("b=AS:{most}\r\n")));
            let is_kept =
                |line: &&&str| format_of(line).is_some_and(|format| formats.contains(&format));
            sdp.extend(stream.lines.iter().filter(is_kept).flat_map(|line| [*line, "\r\n"]));
        }
        sdp
    }
}

impl<'a> Stream<'a> {
    fn of(lines: &'a [&'a str]) -> Option<Self> {
        let mut words = lines.first()?.strip_prefix("m=")?.split_whitespace();
        let (kind, port, protocol) =
            (words.next()?, words.next()?, words.next().unwrap_or_default());
        (port != "0").then(|| Self { kind, protocol, formats: words.collect(), lines })
    }

    fn lines_of(&self, format: &str) -> impl Iterator<Item = &'a str> {
        self.lines.iter().copied().filter(move |line| format_of(line) == Some(format))
    }
}

/// The format that an `rtpmap` or `fmtp` line is about.
fn format_of(line: &str) -> Option<&str> {
    line.strip_prefix("a=rtpmap:").or(line.strip_prefix("a=fmtp:"))?.split_whitespace().next()
}

/// An empty list allows anything.
fn is_listed(list: &[String], name: &str) -> bool {
    list.is_empty() || list.iter().any(|listed| listed.eq_ignore_ascii_case(name))
}
