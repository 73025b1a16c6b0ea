//! The one STUN exchange that a SIP server needs: the keep-alive of RFC 5626 §8.

use std::net::{IpAddr, SocketAddr};

const HEADER_SIZE: usize = 20;
const BINDING_REQUEST: [u8; 2] = [0x00, 0x01];
const BINDING_SUCCESS: [u8; 2] = [0x01, 0x01];
const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const XOR_MAPPED_ADDRESS: [u8; 2] = [0x00, 0x20];

/// The response that tells `source` its address, if `datagram` is a Binding request (RFC 5389).
pub(crate) fn answer(datagram: &[u8], source: SocketAddr) -> Option<Vec<u8>> {
    let (header, attributes) = datagram.split_first_chunk::<HEADER_SIZE>()?;
    let length = usize::from(u16::from_be_bytes([header[2], header[3]]));
    if header[..2] != BINDING_REQUEST
        || header[4..8] != MAGIC_COOKIE
        || length != attributes.len()
        || length % 4 != 0
    {
        return None;
    }
    let cookie_and_id = &header[4..];
    let masked = |bytes: &[u8]| {
        bytes.iter().zip(cookie_and_id).map(|(byte, mask)| byte ^ mask).collect::<Vec<_>>()
    };
    let (family, address) = match source.ip() {
        IpAddr::V4(ip) => (1, masked(&ip.octets())),
        IpAddr::V6(ip) => (2, masked(&ip.octets())),
    };
    let (port, size) = (masked(&source.port().to_be_bytes()), 4 + address.len() as u8);
    let attribute = [&XOR_MAPPED_ADDRESS[..], &[0, size, 0, family], &port, &address].concat();
    Some([&BINDING_SUCCESS[..], &[0, 4 + size], cookie_and_id, &attribute].concat())
}

#[cfg(test)]
mod tests {
    use super::answer;

    const REQUEST: &[u8] =
        b"\x00\x01\x00\x00\x21\x12\xa4\x42\xb7\xe7\xa7\x01\xbc\x34\xd6\x86\xfa\x87\xdf\xae";

    /// The transaction, addresses and attributes are those of RFC 5769 §2.2 and §2.3.
    #[test]
    fn the_mapped_address_matches_rfc_5769() {
        let v4 = answer(REQUEST, "192.0.2.1:32853".parse().unwrap()).unwrap();
        assert_eq!(
            v4,
            [
                b"\x01\x01\x00\x0c",
                &REQUEST[4..],
                b"\x00\x20\x00\x08\x00\x01\xa1\x47\xe1\x12\xa6\x43"
            ]
            .concat()
        );

        let v6 = answer(REQUEST, "[2001:db8:1234:5678:11:2233:4455:6677]:32853".parse().unwrap())
            .unwrap();
        let attribute = b"\x00\x20\x00\x14\x00\x02\xa1\x47\x01\x13\xa9\xfa\xa5\xd3\xf1\x79\xbc\x25\xf4\xb5\xbe\xd2\xb9\xd9";
        assert_eq!(v6, [b"\x01\x01\x00\x18", &REQUEST[4..], attribute].concat());
    }

    #[test]
    fn a_response_or_a_cut_request_gets_no_answer() {
        let source = "192.0.2.1:1".parse().unwrap();
        for datagram in
            [&answer(REQUEST, source).unwrap(), &REQUEST[..19], &[REQUEST, b"x"].concat()]
        {
            assert_eq!(answer(datagram, source), None);
        }
    }
}
