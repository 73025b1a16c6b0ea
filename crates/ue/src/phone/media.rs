//! The test tone: G.711 in RTP, and the count of what comes back.

use std::f32::consts::TAU;
use std::io;
use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::Duration;

use audio_codec_algorithms::{encode_alaw, encode_ulaw};
use rtp_types::{RtpPacket, RtpPacketBuilder};
use tokio::net::UdpSocket;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::MissedTickBehavior;

use crate::{Codec, Failure, Step, Stream};

const PACKET_TIME: Duration = Duration::from_millis(20);
/// At 8000 a second.
const SAMPLES: usize = 160;
/// A whole number of periods fits a packet, so that every packet has the same.
const TONE_HZ: f32 = 400.0;
const AMPLITUDE: f32 = 8000.0;

static TONE: LazyLock<[i16; SAMPLES]> = LazyLock::new(|| {
    std::array::from_fn(|at| (AMPLITUDE * (TAU * TONE_HZ * at as f32 / 8000.0).sin()) as i16)
});

/// The RTP packets of one call, from its answer on.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct MediaCount {
    /// Those of our tone.
    pub sent: u64,
    /// Those with G.711 that have come.
    pub received: u64,
}

impl MediaCount {
    /// Fails unless at least so many `packets` have come.
    pub fn prove(self, packets: u64) -> Result<Self, Failure> {
        let Self { sent, received } = self;
        let cause = format_args!(
            "{received} RTP packets have come for {sent} that were sent; the other party is silent, or a firewall or a NAT without a media relay is in the way"
        );
        if received >= packets { Ok(self) } else { Err(Failure::new(Step::Media, cause)) }
    }
}

/// The RTP port of one call. Dropping it closes the port.
pub(super) struct Media {
    pub(super) port: u16,
    pub(super) stream: watch::Sender<Option<Stream>>,
    pub(super) count: watch::Receiver<MediaCount>,
    task: AbortHandle,
}

impl Media {
    pub(super) fn open(ip: IpAddr) -> io::Result<Self> {
        // RFC 3550 §11: RTP has an even port.
        let mut sockets = std::iter::repeat_with(|| std::net::UdpSocket::bind((ip, 0))).take(64);
        let is_odd =
            |socket: &std::net::UdpSocket| socket.local_addr().is_ok_and(|own| own.port() % 2 == 1);
        let socket = sockets
            .find(|socket| !socket.as_ref().is_ok_and(is_odd))
            .ok_or(io::ErrorKind::AddrInUse)??;
        socket.set_nonblocking(true)?;
        let (port, socket) = (socket.local_addr()?.port(), UdpSocket::from_std(socket)?);
        let ((stream, agreed), (counter, count)) =
            (watch::channel(None), watch::channel(MediaCount::default()));
        Ok(Self {
            port,
            stream,
            count,
            task: tokio::spawn(run(socket, agreed, counter)).abort_handle(),
        })
    }
}

impl Drop for Media {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn run(
    socket: UdpSocket,
    mut agreed: watch::Receiver<Option<Stream>>,
    count: watch::Sender<MediaCount>,
) {
    let (mut buffer, own) = ([0; 1500], socket.local_addr().ok());
    // Early media comes from the network, and proves nothing about the other party.
    while agreed.borrow_and_update().is_none() {
        tokio::select! {
            biased;
            changed = agreed.changed() => if changed.is_err() { return },
            _ = socket.recv(&mut buffer) => {}
        }
    }
    let (ssrc, mut sequence, mut timestamp): (u32, u16, u32) = rand::random();
    let (mut ticks, mut starts_talk) = (tokio::time::interval(PACKET_TIME), true);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        let received = tokio::select! {
            _ = ticks.tick() => None,
            // An SDP that names our own port must not make the tone prove itself.
            packet = socket.recv_from(&mut buffer) => Some(packet.ok().filter(|&(_, from)| Some(from) != own).map_or(0, |(length, _)| length)),
        };
        let Some(stream) = *agreed.borrow() else { return };
        if let Some(length) = received {
            count.send_modify(|count| {
                count.received += u64::from(is_audio(&buffer[..length], stream))
            });
            continue;
        }
        timestamp = timestamp.wrapping_add(SAMPLES as u32);
        if stream.sends {
            sequence = sequence.wrapping_add(1);
            let payload =
                TONE.map(if stream.codec == Codec::Pcmu { encode_ulaw } else { encode_alaw });
            let header = RtpPacketBuilder::<_, &[u8]>::new()
                .ssrc(ssrc)
                .sequence_number(sequence)
                .timestamp(timestamp);
            let packet = header
                .payload_type(stream.payload_type)
                .marker_bit(starts_talk)
                .payload(&payload[..]);
            let is_sent = socket.try_send_to(&packet.write_vec_unchecked(), stream.remote).is_ok();
            count.send_modify(|count| count.sent += u64::from(is_sent));
        }
        starts_talk = !stream.sends;
    }
}

/// The other party may send any format that we have offered.
fn is_audio(datagram: &[u8], stream: Stream) -> bool {
    RtpPacket::parse(datagram).is_ok_and(|packet| {
        let kind = packet.payload_type();
        packet.payload_len() > 0
            && (kind == stream.payload_type || Codec::ALL.iter().any(|&(_, own)| own == kind))
    })
}
