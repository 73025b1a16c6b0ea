use etherparse::IpFragOffset;
use ims_types::PrivateUserIdentity;
use proptest::prelude::*;

use super::*;
use crate::{Algorithms, End, SessionKeys};

const UE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 7);
const P_CSCF: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
/// From port 6001 to port 5100, with 16 bytes of data.
const DATAGRAM: &[u8] = b"\x17\x71\x13\xec\x00\x18\x00\x000123456789abcdef";

fn channel(mode: Mode) -> Channel {
    let end = |ip: Ipv4Addr, port: u16| End {
        ip: ip.into(),
        client_port: port + 1,
        server_port: port,
        client_spi: Spi(u32::from(port) + 1),
        server_spi: Spi(port.into()),
    };
    let user = PrivateUserIdentity::new("u", &"example.org".parse().unwrap()).unwrap();
    let keys = SessionKeys::new([1; 16], [2; 16]);
    Channel::new(SaSet {
        user,
        local: end(P_CSCF, 5100),
        remote: end(UE, 6000),
        algorithms: Algorithms::ALL[1],
        mode,
        keys,
    })
}

fn take(
    channel: &mut Channel,
    (spi, sequence): (u32, u32),
    outer_port: Option<u16>,
    protocol: IpNumber,
    payload: &[u8],
) -> Result<Option<Vec<u8>>, Fault> {
    let mut packet = channel.transform().seal(Spi(spi), sequence, protocol, &[payload]);
    let opened = channel
        .open(Envelope { source: UE.into(), destination: P_CSCF.into(), outer_port }, &mut packet);
    opened.map(|segment| segment.map(|segment| segment.bytes.into_owned()))
}

fn inner(source: Ipv4Addr, offset: u16, has_more: bool, payload: &[u8]) -> Vec<u8> {
    let mut header =
        Ipv4Header::new(payload.len() as u16, 64, IpNumber::UDP, source.octets(), P_CSCF.octets())
            .unwrap();
    (header.fragment_offset, header.more_fragments) =
        (IpFragOffset::try_new(offset / 8).unwrap(), has_more);
    [&header.to_bytes()[..], payload].concat()
}

#[test]
fn an_association_carries_only_its_own_ports_and_mode() {
    let channel = &mut channel(Mode::Transport);
    assert_eq!(take(channel, (5100, 1), None, IpNumber::UDP, DATAGRAM), Ok(Some(DATAGRAM.into())));
    assert_eq!(take(channel, (5100, 1), None, IpNumber::UDP, DATAGRAM), Err(Fault::Replayed));
    assert_eq!(take(channel, (5101, 1), None, IpNumber::UDP, DATAGRAM), Err(Fault::WrongPorts));
    assert_eq!(take(channel, (5100, 2), None, IpNumber::SCTP, DATAGRAM), Err(Fault::WrongPorts));
    assert_eq!(take(channel, (5100, 3), Some(4500), IpNumber::UDP, DATAGRAM), Err(Fault::WrongWay));
    assert_eq!(take(channel, (5100, 4), None, IpNumber::IPV6_NO_NEXT_HEADER, b""), Ok(None));
}

#[test]
fn a_tunnel_joins_fragments_checks_its_addresses_and_follows_only_the_latest_port() {
    let channel = &mut channel(Mode::UdpTunnel);
    assert_eq!(
        take(
            channel,
            (5100, 2),
            Some(40_002),
            IpNumber::IPV4,
            &inner(UE, 16, false, &DATAGRAM[16..])
        ),
        Ok(None)
    );
    assert_eq!(
        take(
            channel,
            (5100, 1),
            Some(40_001),
            IpNumber::IPV4,
            &inner(UE, 0, true, &DATAGRAM[..16])
        ),
        Ok(Some(DATAGRAM.into()))
    );
    assert_eq!(take(channel, (5100, 2), Some(40_003), IpNumber::IPV4, b""), Err(Fault::Replayed));
    assert_eq!(channel.outer_port, 40_002);
    assert_eq!(
        take(channel, (5100, 3), Some(40_002), IpNumber::IPV4, &inner(P_CSCF, 0, false, DATAGRAM)),
        Err(Fault::WrongWay)
    );
}

#[test]
fn a_sequence_number_never_wraps() {
    let mut channel = channel(Mode::Transport);
    channel.sequences[1] = u32::MAX - 1;
    assert_eq!([(); 2].map(|()| channel.seal_datagram(5101, b"").is_ok()), [true, false]);
}

proptest! {
    #[test]
    fn whatever_fragments_a_ue_sends_only_its_own_ports_come_out(fragments in prop::collection::vec((prop_oneof![0..40_u16, 65_400..65_528_u16], any::<bool>(), 0..=24_usize), 0..12)) {
        let channel = &mut channel(Mode::UdpTunnel);
        for (sequence, (offset, has_more, length)) in (1..).zip(fragments) {
            let packet = inner(UE, offset, has_more, &DATAGRAM[..length]);
            if let Ok(Some(segment)) = take(channel, (5100, sequence), Some(4500), IpNumber::IPV4, &packet) {
                prop_assert_eq!(&segment[..4], &DATAGRAM[..4]);
            }
        }
    }
}
