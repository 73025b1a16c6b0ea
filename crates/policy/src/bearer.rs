//! What the P-CSCF asks of the packet core: a bearer for each stream of a call (TS 29.213 §6.2).

use std::net::IpAddr;

use async_trait::async_trait;

const MAX_STREAMS: usize = 16;

/// A PCRF or a PCF.
#[async_trait]
pub trait Policy: Send + Sync {
    /// Asks for bearers for `service`, in a new session or in one that it has granted.
    async fn authorize(
        &self,
        service: &Service,
        session: Option<&Session>,
    ) -> Result<Session, PolicyError>;

    /// Ends a session that it has granted.
    async fn end(&self, session: &Session) -> Result<(), PolicyError>;

    /// Whether it can be asked now.
    fn is_connected(&self) -> bool;

    /// Names who is to hear of lost bearers.
    fn report_to(&self, listener: Box<dyn Losses>);
}

/// Hears of lost bearers.
pub trait Losses: Send + Sync {
    /// The streams numbered `streams` of the service `key` have lost theirs, or with none all have.
    /// Says whether there is such a service.
    fn lost(&self, key: u64, streams: &[u32]) -> bool;
}

/// How the other side names a session. Only the [`Policy`] that gave it can read it.
#[derive(Clone, Debug)]
pub struct Session(pub String);

/// Why there is no bearer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// There is no answer.
    #[error("{0}")]
    Unreachable(String),
    /// The answer is no.
    #[error("{0}")]
    Refused(String),
    /// The other side has forgotten the session, as after a restart.
    #[error("the session is no longer known")]
    Gone,
}

/// One UE's part in one call.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Service {
    /// Our name for it, which nobody can guess.
    pub key: u64,
    /// The address that the packet core knows the UE by.
    pub ue: IpAddr,
    /// One for each `m=` line.
    pub streams: Vec<Stream>,
    /// The call's ICID.
    pub icid: Option<String>,
    /// Whether it is an emergency call.
    pub is_emergency: bool,
}

/// One `m=` line, as both sides have agreed on it.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Stream {
    /// Its place in the SDP, from 1.
    pub number: u32,
    /// What it carries.
    pub kind: Kind,
    /// Which ways it may flow.
    pub gate: Gate,
    /// The most bits a second from the UE.
    pub uplink: u32,
    /// The same to it.
    pub downlink: u32,
    /// The filters of its media, and then of its RTCP, each for the downlink and the uplink.
    pub flows: Vec<[String; 2]>,
    /// The `m=` line and the formats of the UE's SDP and of the other, each after its direction and role.
    pub codecs: [String; 2],
    /// `b=RS` and `b=RR`.
    pub rtcp: [Option<u32>; 2],
}

/// A type of media, with its value in Rx.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each is named as in SDP")]
pub enum Kind {
    Audio = 0,
    Video = 1,
    Data = 2,
    Application = 3,
    Text = 5,
    Message = 6,
}

/// Which ways a stream may flow, with its value in Rx.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Gate {
    /// Only from the UE.
    Uplink,
    /// Only to it.
    Downlink,
    /// Both.
    Open,
    /// Neither, for now.
    Closed,
    /// It has been refused.
    Removed,
}

/// The lines of one stream, and before them those of the whole session.
struct Section<'a> {
    own: &'a [&'a str],
    common: &'a [&'a str],
}

impl Service {
    /// That of the UE at `ue`, from the SDP that it has sent and the one that it has been sent.
    pub fn new(key: u64, ue: IpAddr, own: &[u8], other: &[u8], is_offerer: bool) -> Self {
        let texts = [own, other].map(String::from_utf8_lossy);
        let [own, other] = [0, 1].map(|at| texts[at].lines().map(str::trim).collect::<Vec<_>>());
        let pairs = sections(&own).zip(sections(&other)).take(MAX_STREAMS);
        let streams = (1..)
            .zip(pairs)
            .map(|(number, (own, other))| Stream::new(number, ue, &own, &other, is_offerer));
        Self { key, ue, streams: streams.collect(), icid: None, is_emergency: false }
    }
}

impl Stream {
    fn new(
        number: u32,
        ue: IpAddr,
        own: &Section<'_>,
        other: &Section<'_>,
        is_offerer: bool,
    ) -> Self {
        let kind = match own.word(0) {
            "m=audio" => Kind::Audio,
            "m=video" => Kind::Video,
            "m=application" => Kind::Application,
            "m=text" => Kind::Text,
            "m=message" => Kind::Message,
            _ => Kind::Data,
        };
        let gate = match (own.sends() && other.receives(), own.receives() && other.sends()) {
            _ if own.port() == 0 || other.port() == 0 => Gate::Removed,
            (true, true) => Gate::Open,
            (true, false) => Gate::Uplink,
            (false, true) => Gate::Downlink,
            (false, false) => Gate::Closed,
        };
        // Whatever the UE has written, it gets filters only for its own address.
        let far = other
            .address()
            .filter(|far| far.is_ipv4() == ue.is_ipv4() && !far.is_unspecified())
            .map_or("any".into(), |far| far.to_string());
        let protocol = if own.word(2).starts_with("TCP") { 6 } else { 17 };
        let filters = |(near_port, far_port)| {
            [
                format!("permit out {protocol} from {far} to {ue} {near_port}"),
                format!("permit in {protocol} from {ue} to {far} {far_port}"),
            ]
        };
        let is_muxed = own.has("a=rtcp-mux") && other.has("a=rtcp-mux");
        let rtcp = (own.word(2).contains("RTP") && !is_muxed)
            .then(|| (own.rtcp_port(), other.rtcp_port()));
        let ports =
            [(own.port(), other.port())].into_iter().chain(rtcp).filter(|_| gate != Gate::Removed);
        // Each side says what it wants to receive. G.711 fits the default for audio.
        let usual: u32 = if kind == Kind::Video { 1000 } else { 96 };
        let rate = |side: &Section<'_>, second: &Section<'_>| {
            side.number("b=AS:").or(second.number("b=AS:")).unwrap_or(usual).saturating_mul(1000)
        };
        let (answer, roles) =
            if is_offerer { (other, ["offer", "answer"]) } else { (own, ["answer", "offer"]) };
        Self {
            number,
            kind,
            gate,
            uplink: rate(other, own),
            downlink: rate(own, other),
            flows: ports.map(filters).collect(),
            codecs: [own.codecs("uplink", roles[0]), other.codecs("downlink", roles[1])],
            rtcp: ["b=RS:", "b=RR:"].map(|name| answer.number(name)),
        }
    }
}

fn sections<'a>(lines: &'a [&'a str]) -> impl Iterator<Item = Section<'a>> {
    let (common, rest) =
        lines.split_at(lines.iter().position(|line| line.starts_with("m=")).unwrap_or(lines.len()));
    rest.chunk_by(|_, next| !next.starts_with("m=")).map(move |own| Section { own, common })
}

impl Section<'_> {
    fn word(&self, at: usize) -> &str {
        self.own[0].split_whitespace().nth(at).unwrap_or_default()
    }

    fn value(&self, start: &str) -> Option<&str> {
        self.own.iter().chain(self.common).find_map(|line| line.strip_prefix(start))
    }

    fn number<T: std::str::FromStr>(&self, start: &str) -> Option<T> {
        self.value(start)?.split_whitespace().next()?.parse().ok()
    }

    fn has(&self, line: &str) -> bool {
        self.own.contains(&line)
    }

    fn port(&self) -> u16 {
        self.word(1).split('/').next().and_then(|port| port.parse().ok()).unwrap_or(0)
    }

    fn rtcp_port(&self) -> u16 {
        self.number("a=rtcp:").unwrap_or(self.port().saturating_add(1))
    }

    fn address(&self) -> Option<IpAddr> {
        self.value("c=")?.split_whitespace().nth(2)?.parse().ok()
    }

    fn direction(&self) -> &str {
        let mut lines = self.own.iter().chain(self.common);
        lines
            .find(|line| ["a=sendrecv", "a=sendonly", "a=recvonly", "a=inactive"].contains(line))
            .unwrap_or(&"a=sendrecv")
    }

    fn sends(&self) -> bool {
        self.direction().contains("send")
    }

    fn receives(&self) -> bool {
        self.direction().contains("recv")
    }

    /// TS 29.214 §5.3.7. Keys and candidates are left out.
    fn codecs(&self, direction: &str, role: &str) -> String {
        const MOST_LINES: usize = 64;
        let is_of_codecs = |line: &&&str| {
            line.len() < 256
                && ["m=", "a=rtpmap:", "a=fmtp:", "a=ptime:", "a=maxptime:"]
                    .iter()
                    .any(|start| line.starts_with(start))
        };
        [direction, role]
            .iter()
            .chain(self.own.iter().filter(is_of_codecs).take(MOST_LINES))
            .flat_map(|line| [line, "\n"])
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_stream_has_its_filters_its_rates_and_its_gate() {
        let own = "v=0\r\nc=IN IP4 192.168.1.2\r\nm=audio 4000 RTP/AVP 104\r\nb=AS:41\r\na=sendonly\r\na=crypto:1 x\r\nm=video 4002 RTP/AVP 99\r\n";
        let other = "v=0\nm=audio 5000 RTP/AVP 104\nc=IN IP4 10.45.0.3\nb=AS:30\nb=RR:600\na=rtcp:5007\nm=video 0 RTP/AVP 99\n";
        let [audio, video] =
            &Service::new(0, [10, 45, 0, 2].into(), own.as_bytes(), other.as_bytes(), true).streams
                [..]
        else {
            panic!()
        };
        assert_eq!(
            (audio.gate, audio.uplink, audio.downlink, audio.rtcp),
            (Gate::Uplink, 30_000, 41_000, [None, Some(600)])
        );
        assert_eq!(
            audio.flows[0],
            [
                "permit out 17 from 10.45.0.3 to 10.45.0.2 4000",
                "permit in 17 from 10.45.0.2 to 10.45.0.3 5000"
            ]
        );
        assert!(audio.flows[1][0].ends_with(" 4001") && audio.flows[1][1].ends_with(" 5007"));
        assert_eq!(audio.codecs[0], "uplink\noffer\nm=audio 4000 RTP/AVP 104\n");
        assert_eq!(
            (video.number, video.kind, video.gate, video.flows.len()),
            (2, Kind::Video, Gate::Removed, 0)
        );
    }

    proptest::proptest! {
        #[test]
        fn no_sdp_gets_a_filter_for_another_address(lines in proptest::collection::vec("(m=audio |c=IN IP4 |a=rtcp:|b=AS:)[0-9. a-zRTP]{0,12}", 0..8)) {
            let sdp = lines.join("\n");
            for [down, up] in Service::new(0, [10, 45, 0, 2].into(), sdp.as_bytes(), sdp.as_bytes(), true).streams.into_iter().flat_map(|own| own.flows) {
                proptest::prop_assert!(down.contains(" to 10.45.0.2 ") && up.contains(" from 10.45.0.2 to ") && up.split(' ').count() == 8);
            }
        }
    }
}
