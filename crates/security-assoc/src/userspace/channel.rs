//! One installed set: from a segment of UDP or TCP to an ESP packet, and back. It has no I/O.

use std::borrow::Cow;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use etherparse::defrag::IpDefragBuf;
use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, UdpHeader};

use super::transform::{HEADER, Transform};
use super::window::Window;
use crate::fault::Fault;
use crate::set::ENCAPSULATION_PORT;
use crate::{Mode, Pair, Progress, SaSet, Spi};

const HOP_LIMIT: u8 = 64;

pub(super) struct Channel {
    pub(super) set: Arc<SaSet>,
    /// That of its [`Transform`].
    disguise: u64,
    /// For each of the set's pairs.
    windows: [Window; 2],
    sequences: [u32; 2],
    /// In a tunnel, the port that the NAT has given the peer: port_Uenc.
    pub(super) outer_port: u16,
    /// The address that stands for the peer on the TUN device, once it has used TCP.
    pub(super) alias: Option<Ipv4Addr>,
    /// A tunnel can carry fragments. Those of one datagram at a time are put together.
    fragments: Option<Box<(u32, IpDefragBuf)>>,
}

/// A UDP datagram or TCP segment, with its header, that came inside a pair and is for its ports.
pub(super) struct Segment<'a> {
    pub(super) pair: Pair,
    pub(super) protocol: IpNumber,
    pub(super) bytes: Cow<'a, [u8]>,
}

type Payload<'a> = (IpNumber, Cow<'a, [u8]>);

/// The addresses of a packet, and its source port if it came inside UDP.
#[derive(Clone, Copy)]
pub(super) struct Envelope {
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    pub(super) outer_port: Option<u16>,
}

/// The SPI and the sequence number.
pub(super) fn header(packet: &[u8]) -> Result<(Spi, u32), Fault> {
    let &[a, b, c, d, e, f, g, h] = packet.first_chunk::<HEADER>().ok_or(Fault::Truncated)?;
    Ok((Spi(u32::from_be_bytes([a, b, c, d])), u32::from_be_bytes([e, f, g, h])))
}

impl Channel {
    pub(super) fn new(set: impl Into<Arc<SaSet>>) -> Self {
        Self {
            set: set.into(),
            disguise: 0,
            windows: Default::default(),
            sequences: [0; 2],
            outer_port: ENCAPSULATION_PORT,
            alias: None,
            fragments: None,
        }
    }

    pub(super) fn resume(&mut self, Progress { received, sent, outer_port }: Progress) {
        (self.windows, self.sequences, self.outer_port) =
            (received.map(Window::past), sent, outer_port);
        self.disguise = rand::random();
    }

    pub(super) fn progress(&self) -> Progress {
        let received = self.windows.map(|window| window.highest);
        Progress { received, sent: self.sequences, outer_port: self.outer_port }
    }

    /// Returns `None` for a packet that is in order but completes no segment.
    pub(super) fn open<'a>(
        &mut self,
        envelope: Envelope,
        packet: &'a mut [u8],
    ) -> Result<Option<Segment<'a>>, Fault> {
        let ((spi, sequence), pairs) = (header(packet)?, self.set.pairs());
        let at = pairs.iter().position(|pair| pair.inbound == spi).ok_or(Fault::UnknownSpi)?;
        let is_tunnel = self.set.mode == Mode::UdpTunnel;
        if (envelope.source, envelope.destination) != (self.set.remote.ip, self.set.local.ip)
            || envelope.outer_port.is_some() != is_tunnel
        {
            return Err(Fault::WrongWay);
        }
        if !self.windows[at].admits(sequence) {
            return Err(Fault::Replayed);
        }
        let (protocol, payload) = self.transform().open(packet)?;
        // RFC 3947 §7: only an authentic packet that is the latest may move the mapping.
        if let (true, Some(port)) = (self.windows[at].note(sequence), envelope.outer_port) {
            self.outer_port = port;
        }
        let inner = match protocol {
            IpNumber::IPV6_NO_NEXT_HEADER => None,
            _ if is_tunnel => self.leave_tunnel(payload)?,
            _ => Some((protocol, Cow::Borrowed(&*payload))),
        };
        let Some((protocol, bytes)) = inner else { return Ok(None) };
        let ports = [pairs[at].remote.port(), pairs[at].local.port()].map(u16::to_be_bytes);
        if ![IpNumber::UDP, IpNumber::TCP].contains(&protocol)
            || !bytes.starts_with(ports.as_flattened())
        {
            return Err(Fault::WrongPorts);
        }
        Ok(Some(Segment { pair: pairs[at], protocol, bytes }))
    }

    /// The packet for a UDP datagram on the pair at our port `local`.
    pub(super) fn seal_datagram(&mut self, local: u16, payload: &[u8]) -> io::Result<Vec<u8>> {
        let remote = self.set.pairs()[self.pair_at(local)?].remote.port();
        let header = match (self.set.local.ip, self.set.remote.ip) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                let ip = Ipv4Header {
                    source: from.octets(),
                    destination: to.octets(),
                    ..Default::default()
                };
                UdpHeader::with_ipv4_checksum(local, remote, &ip, payload)
            }
            (from, to) => {
                UdpHeader::with_ipv6_checksum(local, remote, &ipv6_header(from, to), payload)
            }
        };
        self.seal(local, IpNumber::UDP, [&header.map_err(io::Error::other)?.to_bytes(), payload])
    }

    /// The packet for a header and its payload on the pair at our port `local`.
    pub(super) fn seal(
        &mut self,
        local: u16,
        protocol: IpNumber,
        [header, payload]: [&[u8]; 2],
    ) -> io::Result<Vec<u8>> {
        let at = self.pair_at(local)?;
        // RFC 4303 §3.3.3: the number must not wrap.
        self.sequences[at] = self.sequences[at].checked_add(1).ok_or(ErrorKind::QuotaExceeded)?;
        let (spi, sequence) = (self.set.pairs()[at].outbound, self.sequences[at]);
        if self.set.mode == Mode::Transport {
            return Ok(self.transform().seal(spi, sequence, protocol, &[header, payload]));
        }
        let length = u16::try_from(header.len() + payload.len()).map_err(io::Error::other)?;
        let (version, ip) = match (self.set.local.ip, self.set.remote.ip) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                (IpNumber::IPV4, ipv4_header(from, to, protocol, length)?)
            }
            (from, to) => {
                let ip = Ipv6Header {
                    payload_length: length,
                    next_header: protocol,
                    ..ipv6_header(from, to)
                };
                (IpNumber::IPV6, ip.to_bytes().to_vec())
            }
        };
        Ok(self.transform().seal(spi, sequence, version, &[&ip, header, payload]))
    }

    fn transform(&self) -> Transform {
        let mut transform = Transform::new(self.set.algorithms, &self.set.keys);
        transform.disguise = self.disguise;
        transform
    }

    fn pair_at(&self, local: u16) -> io::Result<usize> {
        self.set
            .pairs()
            .iter()
            .position(|pair| pair.local.port() == local)
            .ok_or_else(|| ErrorKind::NotFound.into())
    }

    /// TS 33.203 §M.7.1: the inner addresses are the outer ones, as the P-CSCF sees those.
    fn leave_tunnel<'a>(&mut self, packet: &'a [u8]) -> Result<Option<Payload<'a>>, Fault> {
        let (headers, payload) = IpHeaders::from_slice(packet).map_err(|_| Fault::Malformed)?;
        let (addresses, fragment): ([IpAddr; 2], _) = match &headers {
            IpHeaders::Ipv4(ip, _) => (
                [ip.source, ip.destination].map(Into::into),
                Some((ip.identification.into(), ip.fragment_offset, ip.more_fragments)),
            ),
            IpHeaders::Ipv6(ip, extensions) => (
                [ip.source, ip.destination].map(Into::into),
                extensions
                    .fragment
                    .as_ref()
                    .map(|own| (own.identification, own.fragment_offset, own.more_fragments)),
            ),
        };
        if addresses != [self.set.remote.ip, self.set.local.ip] {
            return Err(Fault::WrongWay);
        }
        let Some((id, offset, has_more)) = fragment.filter(|_| payload.fragmented) else {
            return Ok(Some((payload.ip_number, payload.payload.into())));
        };
        let new = || Box::new((id, IpDefragBuf::new(payload.ip_number, Vec::new(), Vec::new())));
        let mut fragments = self.fragments.take().filter(|known| known.0 == id).unwrap_or_else(new);
        fragments.1.add(offset, has_more, payload.payload).map_err(|_| Fault::Malformed)?;
        if fragments.1.is_complete() {
            return Ok(Some((fragments.1.ip_number(), fragments.1.take_bufs().0.into())));
        }
        self.fragments = Some(fragments);
        Ok(None)
    }
}

pub(super) fn ipv4_header(
    from: Ipv4Addr,
    to: Ipv4Addr,
    protocol: IpNumber,
    length: u16,
) -> io::Result<Vec<u8>> {
    let mut header = Ipv4Header::new(length, HOP_LIMIT, protocol, from.octets(), to.octets())
        .map_err(io::Error::other)?;
    header.header_checksum = header.calc_header_checksum();
    Ok(header.to_bytes().to_vec())
}

pub(super) fn ipv6_header(from: IpAddr, to: IpAddr) -> Ipv6Header {
    let [source, destination] = [from, to].map(|ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    });
    Ipv6Header { source, destination, hop_limit: HOP_LIMIT, ..Default::default() }
}

#[cfg(test)]
mod tests;
