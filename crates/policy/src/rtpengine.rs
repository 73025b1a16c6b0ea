//! The ng protocol of rtpengine: a cookie and a bencoded dictionary, in one datagram each way.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use async_trait::async_trait;
use bendy::decoding::Decoder;
use bendy::encoding::{Encoder, Error, UnsortedDictEncoder};
use bytes::Bytes;
use tokio::net::UdpSocket;
use tokio::sync::Semaphore;

use crate::{Description, MediaRelay, RelayError};

/// It knows a copy by its cookie, and answers that as it did the first.
const COPIES: usize = 3;
const INTERVAL: Duration = Duration::from_millis(400);
/// Each has a socket of its own, on which the kernel can tell that the port is closed.
const MAX_COMMANDS: usize = 64;
const LARGEST_DATAGRAM: usize = 65_535;

/// Speaks to any number of rtpengines.
pub struct Rtpengine(Semaphore);

impl Default for Rtpengine {
    fn default() -> Self {
        Self(Semaphore::new(MAX_COMMANDS))
    }
}

#[async_trait]
impl MediaRelay for Rtpengine {
    async fn describe(
        &self,
        relay: SocketAddr,
        own: &Description<'_>,
    ) -> Result<Bytes, RelayError> {
        let command = command(if own.is_answer { "answer" } else { "offer" }, own.call, |keys| {
            keys.emit_pair(b"from-tag", own.offerer)?;
            own.answerer.iter().try_for_each(|tag| keys.emit_pair(b"to-tag", tag))?;
            keys.emit_pair_with(b"sdp", |value| value.emit_bytes(&own.sdp))?;
            // Each of these would show an address from behind the relay.
            keys.emit_pair(b"ICE", "remove")?;
            keys.emit_pair(b"replace", vec!["origin", "session-connection"])?;
            own.interfaces
                .iter()
                .try_for_each(|both| keys.emit_pair(b"direction", both.to_vec()))?;
            let family = own.family.map(|ip| if ip.is_ipv4() { "IP4" } else { "IP6" });
            family.iter().try_for_each(|family| keys.emit_pair(b"address family", family))
        })?;
        self.ask(relay, command).await?.ok_or_else(|| RelayError::Refused("no SDP".into()))
    }

    async fn release(
        &self,
        relay: SocketAddr,
        call: &str,
        tag: Option<&str>,
    ) -> Result<(), RelayError> {
        let command = command("delete", call, |keys| {
            tag.iter().try_for_each(|tag| keys.emit_pair(b"from-tag", tag))
        })?;
        self.ask(relay, command).await.map(drop)
    }
}

impl Rtpengine {
    async fn ask(&self, relay: SocketAddr, command: Vec<u8>) -> Result<Option<Bytes>, RelayError> {
        let silence = || io::Error::from(ErrorKind::TimedOut);
        let _turn =
            tokio::time::timeout(INTERVAL, self.0.acquire()).await.map_err(|_| silence())?;
        let any: SocketAddr = if relay.is_ipv4() {
            (Ipv4Addr::UNSPECIFIED, 0).into()
        } else {
            (Ipv6Addr::UNSPECIFIED, 0).into()
        };
        let socket = UdpSocket::bind(any).await?;
        socket.connect(relay).await?;
        let cookie = format!("{:016x} ", rand::random::<u64>());
        let (datagram, mut reply) =
            ([cookie.as_bytes(), &command].concat(), Vec::with_capacity(LARGEST_DATAGRAM));
        for _ in 0..COPIES {
            socket.send(&datagram).await?;
            reply.clear();
            if let Ok(received) = tokio::time::timeout(INTERVAL, socket.recv_buf(&mut reply)).await
                && let Some(dictionary) = received.map(|_| reply.strip_prefix(cookie.as_bytes()))?
            {
                return read(dictionary);
            }
        }
        Err(socket.take_error()?.unwrap_or_else(silence).into())
    }
}

fn command(
    name: &str,
    call: &str,
    more: impl FnOnce(&mut UnsortedDictEncoder) -> Result<(), Error>,
) -> io::Result<Vec<u8>> {
    let mut encoder = Encoder::new();
    let written = encoder.emit_and_sort_dict(|keys| {
        keys.emit_pair(b"command", name)?;
        keys.emit_pair(b"call-id", call)?;
        more(keys)
    });
    written.and_then(|()| encoder.get_output()).map_err(|error| io::Error::other(error.to_string()))
}

/// The SDP of a reply, if it has one. The decoder's own dictionaries insist on sorted keys, which
/// rtpengine does not write, so the pairs are read as the items of a list. That ends at the first
/// dictionary inside, which holds only statistics.
fn read(reply: &[u8]) -> Result<Option<Bytes>, RelayError> {
    let list = [b"l", reply.strip_prefix(b"d").unwrap_or_default()].concat();
    let mut decoder = Decoder::new(&list).with_max_depth(16);
    let (mut sdp, mut error) = (None, None);
    let Some(mut items) =
        decoder.next_object().ok().flatten().and_then(|all| all.try_into_list().ok())
    else {
        return Ok(None);
    };
    let mut next = || Some(items.next_object().ok()??.try_into_bytes().ok());
    while let (Some(key), Some(value)) = (next(), next()) {
        match key {
            Some(b"sdp") => sdp = value,
            Some(b"error-reason") => error = value,
            _ => {}
        }
    }
    match error {
        Some(text) => {
            Err(RelayError::Refused(String::from_utf8_lossy(&text[..text.len().min(200)]).into()))
        }
        None => Ok(sdp.map(Bytes::copy_from_slice)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_read_with_its_keys_in_any_order() {
        assert_eq!(read(b"d3:sdp3:v=06:result2:oke").unwrap().unwrap(), "v=0");
        let error = read(b"d6:result5:error12:error-reason15:Unknown call-ide").unwrap_err();
        assert_eq!(error.to_string(), r#"it answers "Unknown call-id""#);
    }

    proptest::proptest! {
        #[test]
        fn no_reply_without_sdp_gives_any(reply in "d[dlie0-9:-]{0,200}") {
            proptest::prop_assert!(!matches!(read(reply.as_bytes()), Ok(Some(_))));
        }
    }
}
