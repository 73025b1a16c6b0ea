//! What the other party's SDP says of the one stream that a UE takes: G.711 over plain RTP.

use std::net::{IpAddr, SocketAddr};

use sdp_types::{Media, Session};

use crate::failure::excerpt;

const MAX_STREAMS: usize = 16;

/// A variant of G.711.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Codec {
    /// µ-law
    Pcmu,
    /// A-law
    Pcma,
}

#[derive(Clone)]
pub(super) struct Description {
    pub(super) address: SocketAddr,
    pub(super) codec: Codec,
    pub(super) payload_type: u8,
    pub(super) sends: bool,
    pub(super) receives: bool,
    /// If it has preconditions (RFC 3312), whether those on its own side are met.
    pub(super) is_reserved: Option<bool>,
    /// The lines that refuse its other streams: those before ours, and those after.
    pub(super) refusals: [String; 2],
}

impl Codec {
    /// Each with its static payload type (RFC 3551).
    pub(crate) const ALL: [(Self, u8); 2] = [(Self::Pcmu, 0), (Self::Pcma, 8)];

    /// Its name in SDP.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pcmu => "PCMU",
            Self::Pcma => "PCMA",
        }
    }
}

impl Description {
    /// Reads `sdp` for a UE at `own`, or says what it lacks.
    pub(super) fn read(sdp: &[u8], own: IpAddr) -> Result<Self, String> {
        let session = Session::parse(sdp)
            .map_err(|error| format!("the SDP is malformed: {}", excerpt(&error.to_string())))?;
        let all = &session.medias;
        if all.len() > MAX_STREAMS {
            return Err(format!("the SDP has more than {MAX_STREAMS} streams"));
        }
        let is_audio =
            |media: &Media| media.media == "audio" && media.port != 0 && media.proto == "RTP/AVP";
        let mut candidates = all.iter().enumerate().filter(|(_, media)| is_audio(media));
        let (at, (codec, payload_type)) = candidates
            .find_map(|(at, media)| Some((at, codec_of(media)?)))
            .ok_or("the SDP has no audio stream with PCMU or PCMA over plain RTP")?;
        let media = &all[at];

        let connection = media.connections.first().or(session.connection.as_ref());
        let ip = connection.and_then(|connection| Some(connection.try_address().ok()?.ip));
        let ip = ip
            .filter(|ip| !ip.is_multicast())
            .ok_or("the SDP gives no unicast address for its audio")?;
        if ip.is_ipv4() != own.is_ipv4() && !ip.is_unspecified() {
            return Err(format!(
                "the audio is at {ip}, which {own} cannot reach without a media relay"
            ));
        }
        let mut names =
            media.attributes.iter().chain(&session.attributes).map(|line| line.attribute.trim());
        let direction =
            names.find(|name| ["sendrecv", "sendonly", "recvonly", "inactive"].contains(name));
        let refuse = |others: &[Media]| others.iter().map(refusal).collect();
        Ok(Self {
            address: (ip, media.port).into(),
            codec,
            payload_type,
            sends: matches!(direction, None | Some("sendrecv" | "sendonly")),
            // RFC 3264 §8.4: the address 0.0.0.0 is an older way to hold.
            receives: matches!(direction, None | Some("sendrecv" | "recvonly"))
                && !ip.is_unspecified(),
            is_reserved: reservation(media),
            refusals: [refuse(&all[..at]), refuse(&all[at + 1..])],
        })
    }
}

/// The first of the stream's formats that is G.711.
fn codec_of(media: &Media) -> Option<(Codec, u8)> {
    media.fmt.split_whitespace().find_map(|format| {
        let number = format.parse().ok().filter(|&number: &u8| number < 128)?;
        let mapped = values(media, "rtpmap").find(|words| words.first() == Some(&format));
        let is_it =
            |&(codec, fixed): &(Codec, u8)| match mapped.as_ref().and_then(|words| words.get(1)) {
                Some(name) => name
                    .trim_end_matches("/1")
                    .eq_ignore_ascii_case(&format!("{}/8000", codec.name())),
                None => fixed == number,
            };
        Codec::ALL.into_iter().find(is_it).map(|(codec, _)| (codec, number))
    })
}

/// IMS uses only the segmented status (TS 24.229 §6.1.2).
fn reservation(media: &Media) -> Option<bool> {
    let current = values(media, "curr").find_map(|words| match words[..] {
        ["qos", "local", direction] => Some(direction),
        _ => None,
    })?;
    let is_unmet = |words: Vec<&str>| matches!(words[..], ["qos", "mandatory", "local", wanted] if ![wanted, "sendrecv"].contains(&current) && wanted != "none");
    Some(!values(media, "des").any(is_unmet))
}

/// The words of each attribute `name`.
fn values<'a>(media: &'a Media, name: &'a str) -> impl Iterator<Item = Vec<&'a str>> {
    media.get_attribute_values(name).flatten().map(|value| value.split_whitespace().collect())
}

/// RFC 3264 §6.
fn refusal(Media { media, proto, fmt, .. }: &Media) -> String {
    let format = fmt.split_whitespace().next().unwrap_or("0");
    format!("m={media} 0 {proto} {format}").replace(char::is_control, "") + "\r\n"
}
