use proptest::prelude::*;

use super::*;

/// Made by scapy from CK and IK of TS 35.208 test set 1. That has no GMAC, so the last was made
/// with Python's `cryptography` as RFC 4543 says.
const PACKETS: [(&str, &str); 8] = [
    ("hmac-sha-1-96/null", "ee6b28010000000168656c6c6f0101fdfeb4bbfd796a5caa53aeb7ab"),
    (
        "hmac-sha-1-96/aes-cbc",
        "ee6b28010000000187a12168ed2bad123b33be10b477c407c418ac9a15f60b350ad80a3045ab97db39d9b545d856311ee5274c9f",
    ),
    (
        "hmac-sha-1-96/des-ede3-cbc",
        "ee6b2801000000012a5a7ffaa92f29e2fec18d9b0b84dda7f3f7dc7d4fa429a023cf27cc",
    ),
    ("hmac-md5-96/null", "ee6b28010000000168656c6c6f0101fd74fe7a363d879c972e7511f0"),
    (
        "hmac-md5-96/aes-cbc",
        "ee6b2801000000017936ecf2f57e38398ba9365cd00078926ded4567518ab1943bc0feaae6cb79c764b65f19584ab5256b810f74",
    ),
    (
        "hmac-md5-96/des-ede3-cbc",
        "ee6b280100000001ca9fde998760353d1342fcb6aed1cabc907b2e35c7ae006fa2517718",
    ),
    (
        "null/aes-gcm",
        "ee6b280100000001b0f7fd17536a8a1cd869f2c3e48c26dcee559f498a42cc18579215b239033e33",
    ),
    (
        "aes-gmac/null",
        "ee6b280100000001313233343536373868656c6c6f0101fd636505cfca0b0cc2ae50a737e1676ec7",
    ),
];

fn transform(algorithms: Algorithms) -> Transform {
    let key = |digits| hex::decode(digits).unwrap().try_into().unwrap();
    Transform::new(
        algorithms,
        &SessionKeys::new(
            key("b40ba9a3c58b2a05bbf0d987b21bf8cb"),
            key("f769bcd751044604127672711c6d3441"),
        ),
    )
}

#[test]
fn packets_that_others_have_sealed_open() {
    for (name, packet) in PACKETS {
        let (transform, mut packet) =
            (transform(name.to_owned().try_into().unwrap()), hex::decode(packet).unwrap());
        assert_eq!(
            transform.open(&mut packet),
            Ok((IpNumber(253), &mut b"hello".to_owned()[..])),
            "{name}"
        );
    }
}

#[test]
fn no_two_associations_of_a_set_use_the_same_nonce() {
    let transform = transform(Algorithms(Suite::AesGcm));
    let [first, second] = [1, 2].map(|spi| transform.seal(Spi(spi), 1, IpNumber::UDP, &[&[0; 30]]));
    assert_ne!(first[16..46], second[16..46]);
}

proptest! {
    #[test]
    fn a_packet_opens_only_if_it_is_whole_and_unchanged(
        algorithms in prop::sample::select(&Algorithms::ALL[..]),
        mut payload in prop::collection::vec(any::<u8>(), 0..80),
        (at, bit) in (any::<prop::sample::Index>(), 0..8_u8),
    ) {
        let transform = transform(algorithms);
        let packet = transform.seal(Spi(7), 9, IpNumber::TCP, &[&payload]);
        let (at, mut whole, mut changed) = (at.index(packet.len()), packet.clone(), packet.clone());
        changed[at] ^= 1_u8 << bit;
        prop_assert_eq!(transform.open(&mut changed), Err(Fault::Forged));
        prop_assert!(matches!(transform.open(&mut packet.clone()[..at]), Err(Fault::Forged | Fault::Truncated)), "a part opens");
        prop_assert_eq!(transform.open(&mut whole), Ok((IpNumber::TCP, &mut payload[..])));
    }
}
