//! The caller's SDP, and the answer that mirrors it (RFC 3264 §6). Nothing is decoded, so any codec
//! will do.

use std::net::SocketAddr;

use sdp_types::{Media, Session};

/// What follows the port in an offer of ours.
pub(super) const OFFER: &str = "RTP/AVP 8 0\r\na=rtpmap:8 PCMA/8000\r\na=rtpmap:0 PCMU/8000\r\n";
const MAX_STREAMS: usize = 16;

pub(super) struct Description {
    /// Where its audio is to go.
    pub(super) address: SocketAddr,
    pub(super) is_receiving: bool,
    /// As we are to answer it.
    direction: &'static str,
    streams: Vec<Media>,
    audio: usize,
}

impl Description {
    pub(super) fn read(sdp: &[u8]) -> Option<Self> {
        const MIRRORED: [(&str, &str); 4] = [
            ("sendrecv", "sendrecv"),
            ("sendonly", "recvonly"),
            ("recvonly", "sendonly"),
            ("inactive", "inactive"),
        ];
        let session =
            Session::parse(sdp).ok().filter(|session| session.medias.len() <= MAX_STREAMS)?;
        let is_audio = |media: &Media| {
            media.media == "audio"
                && media.port != 0
                && ["RTP/AVP", "RTP/AVPF"].contains(&media.proto.as_str())
        };
        let audio = session.medias.iter().position(is_audio)?;
        let media = &session.medias[audio];
        let ip = media.connections.first().or(session.connection.as_ref())?.try_address().ok()?.ip;
        let mut names =
            media.attributes.iter().chain(&session.attributes).map(|line| line.attribute.trim());
        let direction = names
            .find_map(|name| MIRRORED.iter().find(|(theirs, _)| *theirs == name))
            .unwrap_or(&MIRRORED[0])
            .1;
        (!ip.is_multicast()).then_some(Self {
            address: (ip, media.port).into(),
            is_receiving: direction.starts_with("send") && !ip.is_unspecified(),
            direction,
            streams: session.medias,
            audio,
        })
    }

    /// The media lines of the answer. Every other stream is refused.
    pub(super) fn answer(&self, port: u16) -> String {
        let mut lines = Vec::new();
        for (at, stream) in self.streams.iter().enumerate() {
            let Media { media, proto, fmt, .. } = stream;
            if at != self.audio {
                lines.push(format!(
                    "m={media} 0 {proto} {}",
                    fmt.split_whitespace().next().unwrap_or("0")
                ));
                continue;
            }
            let formats = chosen_formats(stream);
            lines.push(format!("m={media} {port} {proto} {}", formats.join(" ")));
            lines.extend(
                stream
                    .bandwidths
                    .iter()
                    .filter(|own| own.bwtype == "AS")
                    .map(|own| format!("b=AS:{}", own.bandwidth)),
            );
            // RFC 3556 §2: there is no RTCP.
            lines.extend(["b=RS:0", "b=RR:0"].map(String::from));
            for name in ["rtpmap", "fmtp"] {
                lines.extend(formats.iter().filter_map(|format| {
                    Some(format!("a={name}:{format} {}", value_for(stream, name, format)?))
                }));
            }
            lines.push(format!("a={}", self.direction));
        }
        lines.into_iter().map(|line| line.replace(char::is_control, "") + "\r\n").collect()
    }
}

/// The first codec, and the telephone events that have its clock rate.
fn chosen_formats(stream: &Media) -> Vec<&str> {
    let encoding = |format| value_for(stream, "rtpmap", format).unwrap_or_default().split('/');
    let is_event = |format| {
        encoding(format).next().is_some_and(|name| name.eq_ignore_ascii_case("telephone-event"))
    };
    let formats = || stream.fmt.split_whitespace().take(128);
    let codec = formats().find(|format| !is_event(format)).unwrap_or("0");
    let rate = |format| encoding(format).nth(1).unwrap_or("8000");
    [codec]
        .into_iter()
        .chain(formats().find(|format| is_event(format) && rate(format) == rate(codec)))
        .collect()
}

fn value_for<'a>(stream: &'a Media, name: &'a str, format: &str) -> Option<&'a str> {
    let mut values =
        stream.get_attribute_values(name).flatten().filter_map(|value| value.split_once(' '));
    values.find(|(own, _)| *own == format).map(|(_, rest)| rest.trim())
}
