//! The way in for `tests/fuzz`.

use std::net::IpAddr;

use etherparse::{IpNumber, UdpSlice};
use ims_types::PrivateUserIdentity;

use super::channel::{Channel, Envelope};
use super::transform::Transform;
use super::tun;
use crate::{Algorithms, End, Mode, Offer, SaSet, SessionKeys, Spi};

/// The first byte chooses the set. The rest are packets, parted by `@@`: each is opened as it is, and
/// then as the payload of one that is genuine, with its first byte as the protocol.
pub fn fuzz(bytes: &[u8]) {
    let Some((&choice, mut rest)) = bytes.split_first() else { return };
    let [local, remote] = [1, 7].map(|host| {
        let ip = if choice & 16 == 0 { IpAddr::from([192, 0, 2, host]) } else { [host; 16].into() };
        let (client_spi, server_spi) = (Spi(2 * u32::from(host)), Spi(host.into()));
        End { ip, client_port: 0x4142, server_port: 0x4344, client_spi, server_spi }
    });
    let mode = if choice & 8 == 0 { Mode::Transport } else { Mode::UdpTunnel };
    let (algorithms, keys) =
        (Algorithms::ALL[usize::from(choice & 7)], SessionKeys::new([1; 16], [2; 16]));
    let user = PrivateUserIdentity::new("u", &"d.test".parse().unwrap()).unwrap();
    let transform = Transform::new(algorithms, &keys);
    let mut channel =
        Channel::new(SaSet::new(user, local, Offer { algorithms, mode, end: remote }, keys));
    let outer_port = (mode == Mode::UdpTunnel).then_some(4500);
    let envelope = Envelope { source: remote.ip, destination: local.ip, outer_port };
    for sequence in 1.. {
        let end = rest.windows(2).position(|pair| pair == b"@@").unwrap_or(rest.len());
        let Some((&protocol, payload)) = rest[..end].split_first() else { return };
        assert!(channel.open(envelope, &mut payload.to_vec()).is_err());
        let genuine = transform.seal(local.server_spi, sequence, IpNumber(protocol), &[payload]);
        if let Ok(Some(segment)) = channel.open(envelope, &mut genuine.clone()) {
            let _ = UdpSlice::from_slice(&segment.bytes);
            let _ = tun::readdress(&segment.bytes, remote.client(), local.server());
        }
        assert!(channel.open(envelope, &mut genuine.clone()).is_err());
        rest = rest.get(end + 2..).unwrap_or_default();
    }
}
