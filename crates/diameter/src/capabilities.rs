//! The exchange with which each connection begins (RFC 6733 §5.3).

use std::io;
use std::net::IpAddr;

use tokio::io::AsyncWriteExt;

use crate::avp::*;
use crate::connection::read;
use crate::transport::Stream;
use crate::{Application, Message, Node, Status};

pub(crate) const CAPABILITIES_EXCHANGE: u32 = 257;

/// What a peer has said of itself.
pub(crate) struct Peer {
    pub(crate) host: String,
    pub(crate) realm: String,
    pub(crate) is_agent: bool,
    pub(crate) ends: Option<crate::transport::Ends>,
}

impl Node {
    pub(crate) async fn greet(&self, stream: &mut dyn Stream, own: IpAddr) -> io::Result<Peer> {
        let request = Message::request(
            Application::BASE,
            CAPABILITIES_EXCHANGE,
            self.origin().into_iter().chain(self.capabilities(own)),
        );
        stream.write_all(&request.to_bytes()).await?;
        let (answer, _) = read(stream).await?;
        match answer.status().filter(|_| answer.command == CAPABILITIES_EXCHANGE) {
            Some(Status::SUCCESS) => self.peer_of(&answer).map_err(|status| {
                io::Error::other(format!("its capabilities are of no use: {status}"))
            }),
            Some(Status::UNKNOWN_PEER) => Err(io::Error::other(format!(
                "it does not know us; add {} to its peers, or change `diameter.host`",
                self.options.host
            ))),
            Some(status) => {
                Err(io::Error::other(format!("it refuses our capabilities with {status}")))
            }
            None => Err(io::Error::other("it does not answer our capabilities")),
        }
    }

    pub(crate) async fn welcome(
        &self,
        stream: &mut dyn Stream,
        own: IpAddr,
        is_known: bool,
    ) -> io::Result<Peer> {
        let (request, fault) = read(stream).await?;
        if !request.is_request() || request.command != CAPABILITIES_EXCHANGE {
            return Err(io::Error::other("it does not begin with its capabilities"));
        }
        let peer = match fault {
            _ if !is_known => Err(Status::UNKNOWN_PEER),
            Some(fault) => Err(fault.status),
            None => self.peer_of(&request),
        };
        let status = peer.as_ref().map_or_else(|&status| status, |_| Status::SUCCESS);
        let told = if is_known { self.capabilities(own) } else { Avps::default() };
        stream.write_all(&request.answer(Ok((status, told)), self.origin()).to_bytes()).await?;
        stream.flush().await?;
        peer.map_err(|status| {
            io::Error::other(if is_known {
                status.to_string()
            } else {
                "its address is not in `hss.clients`, which is `trusted` by default".into()
            })
        })
    }

    fn capabilities(&self, own: IpAddr) -> Avps {
        let mut avps = Avps::from_iter([
            HOST_IP_ADDRESS.address(own),
            VENDOR_ID.number(0),
            PRODUCT_NAME.bytes("cscfd"),
        ]);
        avps.extend([THREE_GPP, ETSI].map(|vendor| SUPPORTED_VENDOR_ID.number(vendor)));
        avps.extend(self.options.applications.iter().map(|own| own.to_avp()));
        avps
    }

    fn peer_of(&self, Message { avps, .. }: &Message) -> Result<Peer, Status> {
        let groups: Vec<_> =
            avps.all(VENDOR_SPECIFIC_APPLICATION_ID).filter_map(Avp::group).collect();
        let ids = groups
            .iter()
            .chain([avps])
            .flat_map(|own| own.all(AUTH_APPLICATION_ID).chain(own.all(ACCT_APPLICATION_ID)));
        let theirs: Vec<_> = ids.filter_map(Avp::number).map(Application).collect();
        let name = |name| identity(avps, name).map(Into::into).ok_or(Status::MISSING_AVP);
        let peer = Peer {
            ends: None,
            host: name(ORIGIN_HOST)?,
            realm: name(ORIGIN_REALM)?,
            is_agent: theirs.contains(&Application::RELAY),
        };
        let has_common =
            peer.is_agent || theirs.iter().any(|own| self.options.applications.contains(own));
        has_common.then_some(peer).ok_or(Status::NO_COMMON_APPLICATION)
    }
}

/// A host or a realm, if it is fit for a log.
pub(crate) fn identity(avps: &Avps, name: Name) -> Option<&str> {
    avps.text(name).filter(|text| {
        (1..=255).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
    })
}
