//! TCP inside ESP is left to the kernel's own stack, behind a TUN device.
//!
//! On that device each set has an address of its own, its alias, from a range that is not in use.
//! So no rule or route touches a real address, the sender may be IPv6 or this very host, and a
//! segment can leave only inside the set that it is for. Two ports stand for the protected ports of
//! every set. The device goes with the process.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use etherparse::{IpNumber, Ipv4Slice, TcpHeader, TcpHeaderSlice};
use ipnet::Ipv4Net;
use sip_core::{Flow, Protocol};
use sip_net::{Readable, SocketOptions, Sockets};
use tun_rs::{DeviceBuilder, SyncDevice};

use super::channel::{ipv4_header, ipv6_header};
use crate::BackendError;

/// Inside ESP and any outer headers of IPv4, or those of transport mode on IPv6, a segment then
/// fits the smallest MTU that mobile networks have, 1280.
const MTU: u16 = 1176;
const QUEUE_LENGTH: u32 = 4096;
const PREFIX_LENGTH: u8 = 12;

pub(super) struct Tun {
    pub(super) device: Readable<SyncDevice>,
    pub(super) name: String,
    /// Its address, in the network of the aliases.
    pub(super) link: Ipv4Net,
    /// The two ports on it.
    pub(super) streams: Arc<Sockets>,
}

impl Tun {
    pub(super) fn open(max_connections: usize) -> Result<Self, BackendError> {
        drop(
            std::fs::File::options()
                .read(true)
                .write(true)
                .open("/dev/net/tun")
                .map_err(BackendError::Tun)?,
        );
        let link = unused_link()?;
        let builder =
            DeviceBuilder::new().name("cscfd%d").ipv4(link.addr(), PREFIX_LENGTH, None).mtu(MTU);
        let device = builder
            .with(|options| {
                options.tx_queue_len(QUEUE_LENGTH);
            })
            .build_sync();
        let device = device
            .map_err(BackendError::needing("NET_ADMIN", "the TUN device that carries TCP"))?;
        device.set_nonblocking(true)?;
        let (name, mut options) = (device.name()?, SocketOptions::new(max_connections));
        (options.keeps_port, options.device) = (true, Some(name.clone()));
        let streams = Sockets::bind(&[(link.addr(), 0).into(); 2], options)?;
        Ok(Self { name, device: Readable::new(device)?, link, streams })
    }

    pub(super) fn ports(&self) -> [u16; 2] {
        let mut ports = self.streams.addresses().map(|address| address.port());
        [(); 2].map(|()| ports.next().unwrap_or_default())
    }

    /// Gives the kernel a TCP segment as if it had come over `inside`.
    pub(super) fn inject(&self, inside: Flow, segment: &[u8]) -> io::Result<()> {
        let IpAddr::V4(alias) = inside.remote.ip() else { return Ok(()) };
        let (header, payload) = readdress(segment, inside.remote, inside.local)?;
        let length = u16::try_from(segment.len()).map_err(io::Error::other)?;
        let ip = ipv4_header(alias, self.link.addr(), IpNumber::TCP, length)?;
        self.device.get().send(&[&ip, &header.to_bytes()[..], payload].concat()).map(drop)
    }
}

/// The flow that a packet from the kernel is of, and its TCP segment.
pub(super) fn segment_in(packet: &[u8]) -> Option<(Flow, &[u8])> {
    let ip =
        Ipv4Slice::from_slice(packet).ok().filter(|ip| ip.payload().ip_number == IpNumber::TCP)?;
    let (addresses, ports) = (ip.header(), TcpHeaderSlice::from_slice(ip.payload().payload).ok()?);
    let local = (addresses.source_addr(), ports.source_port());
    let remote = (addresses.destination_addr(), ports.destination_port());
    Some((Flow::new(Protocol::Tcp, local.into(), remote.into()), ip.payload().payload))
}

/// The header of `segment` with these ports and the checksum for these addresses, and its payload.
pub(super) fn readdress(
    segment: &[u8],
    from: SocketAddr,
    to: SocketAddr,
) -> io::Result<(TcpHeader, &[u8])> {
    let (mut header, payload) = TcpHeader::from_slice(segment).map_err(io::Error::other)?;
    (header.source_port, header.destination_port) = (from.port(), to.port());
    let (from, to) = (from.ip(), to.ip());
    let checksum = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            header.calc_checksum_ipv4_raw(from.octets(), to.octets(), payload)
        }
        _ => header.calc_checksum_ipv6(&ipv6_header(from, to), payload),
    };
    header.checksum = checksum.map_err(io::Error::other)?;
    Ok((header, payload))
}

/// A block of 240.0.0.0/4, which is reserved (RFC 1112 §4), that no route of this host leads into.
fn unused_link() -> io::Result<Ipv4Net> {
    let route = |line: &str| {
        let field = |at| {
            u32::from_str_radix(line.split_whitespace().nth(at)?, 16)
                .ok()
                .map(|bits| Ipv4Addr::from(bits.to_ne_bytes()))
        };
        Ipv4Net::with_netmask(field(1)?, field(7)?).ok().filter(|network| network.prefix_len() >= 4)
    };
    let table = std::fs::read_to_string("/proc/thread-self/net/route").unwrap_or_default();
    let routes: Vec<_> = table.lines().filter_map(route).collect();
    // At random, so that two nodes that start at once are not likely to choose alike.
    let blocks = (0..255_u32).cycle().skip(rand::random_range(0..255)).take(255);
    let mut links = blocks.map(|block| {
        Ipv4Net::new_assert(Ipv4Addr::from_bits(0xf000_0001 | block << 20), PREFIX_LENGTH)
    });
    let is_unused =
        |link: &Ipv4Net| routes.iter().all(|route| !route.contains(link) && !link.contains(route));
    links.find(is_unused).ok_or_else(|| {
        io::Error::new(
            ErrorKind::AddrInUse,
            "this host has routes to all of 240.0.0.0/4, and the TUN device needs a /12 of it",
        )
    })
}
