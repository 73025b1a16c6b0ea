//! A trace as pcapng.
//!
//! Its packets are Wireshark's exported PDUs: a message with its addresses and the name of its
//! protocol. So it reads as SIP or Diameter on any port, and no header of IP or TCP is made up.

use std::fs::{File, OpenOptions};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgBlock;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};

use crate::admin::trace::{Event, Kind};
use crate::command::Failure;

// The tags of an exported PDU. That of a destination follows that of its source.
const END_OF_TAGS: u16 = 0;
const DISSECTOR: u16 = 12;
const IPV4_SOURCE: u16 = 20;
const IPV6_SOURCE: u16 = 22;
const PORT_TYPE: u16 = 24;
const SOURCE_PORT: u16 = 25;
const TCP: u32 = 2;
const UDP: u32 = 3;
const NANOSECONDS: u8 = 9;

/// Each packet is one write, so the file is whole whenever the command ends.
pub(super) struct Capture {
    /// It writes to memory.
    writer: PcapNgWriter<Vec<u8>>,
    file: File,
    path: PathBuf,
}

impl Capture {
    /// Only its owner may read the file, which has people's messages and locations.
    pub(super) fn create(path: &Path) -> Result<Self, Failure> {
        let file =
            OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path);
        let file = file.map_err(|cause| {
            Failure::Usage(format!("cannot write to {}: {cause}", path.display()))
        })?;
        let mut capture = Self {
            writer: PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?,
            file,
            path: path.into(),
        };
        let options = vec![InterfaceDescriptionOption::IfTsResol(NANOSECONDS)];
        capture.write(InterfaceDescriptionBlock {
            linktype: DataLink::WIRESHARK_UPPER_PDU,
            snaplen: 0,
            options,
        })?;
        Ok(capture)
    }

    /// Hops inside the process are left out: they were never packets.
    pub(super) fn add(&mut self, event: &Event) -> io::Result<()> {
        let ends = event.from.and_then(|end| end.address).zip(event.to.and_then(|end| end.address));
        let message = event.wire.as_ref().and_then(|wire| BASE64_STANDARD.decode(wire).ok());
        let Some(((source, destination), message)) = ends.zip(message) else { return Ok(()) };
        let data = [tags(event, [source, destination]), message].concat();
        let comment = event
            .security
            .as_ref()
            .map(|own| EnhancedPacketOption::Comment(format!("inside {own}").into()));
        self.write(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: Duration::try_from_secs_f64(event.at).unwrap_or_default(),
            original_len: data.len() as u32,
            data: data.into(),
            options: comment.into_iter().collect(),
        })
    }

    fn write<'a>(&mut self, block: impl PcapNgBlock<'a>) -> io::Result<()> {
        self.writer.write_pcapng_block(block).map_err(io::Error::other)?;
        io::Write::write_all(&mut self.file, &std::mem::take(self.writer.get_mut())).map_err(
            |cause| {
                io::Error::new(
                    cause.kind(),
                    format!("cannot write to {}: {cause}", self.path.display()),
                )
            },
        )
    }
}

fn tags(event: &Event, ends: [SocketAddr; 2]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut put = |tag: u16, value: &[u8]| {
        let length = value.len().next_multiple_of(4);
        bytes.extend([tag.to_be_bytes(), (length as u16).to_be_bytes()].as_flattened());
        bytes.extend(value.iter().chain(&[0; 3]).take(length));
    };
    put(DISSECTOR, if event.kind == Kind::Sip { b"sip" } else { b"diameter" });
    put(
        PORT_TYPE,
        &if event.transport.as_deref() == Some("UDP") { UDP } else { TCP }.to_be_bytes(),
    );
    for (place, end) in (0..).zip(ends) {
        match end.ip() {
            IpAddr::V4(ip) => put(IPV4_SOURCE + place, &ip.octets()),
            IpAddr::V6(ip) => put(IPV6_SOURCE + place, &ip.octets()),
        }
        put(SOURCE_PORT + place, &u32::from(end.port()).to_be_bytes());
    }
    put(END_OF_TAGS, &[]);
    bytes
}
