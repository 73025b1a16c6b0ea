//! ESP inside UDP. The kernel tells us each port that a NAT has given a UE, and we tell it back.

use std::collections::HashMap;
use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use netlink_packet_core::NetlinkPayload;
use netlink_packet_xfrm::{XFRMNLGRP_MAPPING, XfrmMessage};
use netlink_sys::Socket;
use nix::libc;
use parking_lot::Mutex;
use sip_net::Readable;

use super::entries::{self, UDP_ENCAP_ESPINUDP};
use super::netlink::{self, Xfrm};
use crate::{BackendError, BackendOptions, Mode, SaSet, Spi};

pub(super) struct Tunnels {
    /// Port 4500. The kernel takes ESP and keep-alives from it, and the rest is never read.
    _sockets: Vec<UdpSocket>,
    news: Readable<Socket>,
    /// By each inbound SPI.
    sets: Mutex<HashMap<Spi, SaSet>>,
}

impl Tunnels {
    pub(super) fn open(options: &BackendOptions) -> Result<Self, BackendError> {
        let mut sockets = Vec::new();
        for &ip in &options.addresses {
            sockets.extend(options.bind_encapsulation(ip)?);
        }
        sockets.iter().try_for_each(decapsulate)?;
        let news = netlink::socket()?;
        news.add_membership(XFRMNLGRP_MAPPING)?;
        news.set_no_enobufs(true)?;
        Ok(Self { _sockets: sockets, news: Readable::new(news)?, sets: Mutex::default() })
    }

    pub(super) fn insert(&self, set: &SaSet) {
        if set.mode == Mode::UdpTunnel {
            self.sets.lock().extend(set.pairs().map(|pair| (pair.inbound, set.clone())));
        }
    }

    pub(super) fn remove(&self, set: &SaSet) {
        for pair in set.pairs() {
            self.sets.lock().remove(&pair.inbound);
        }
    }

    /// Takes in the news so far. An answer must not overtake that of its request's port.
    pub(super) fn catch_up(&self, xfrm: &Xfrm) {
        while !self.sets.lock().is_empty()
            && let Ok(news) = netlink::receive(self.news.get())
        {
            self.follow(news, xfrm);
        }
    }

    pub(super) async fn watch(&self, xfrm: &Xfrm) {
        while let Ok(news) = self.news.read(netlink::receive).await {
            self.follow(news, xfrm);
        }
    }

    fn follow(&self, news: Vec<NetlinkPayload<XfrmMessage>>, xfrm: &Xfrm) {
        for message in news {
            let NetlinkPayload::InnerMessage(XfrmMessage::Mapping(mapping)) = message else {
                continue;
            };
            let (map, sets) = (mapping.map, self.sets.lock());
            let is_its_own = |set: &&SaSet| {
                map.new_saddr == netlink_packet_xfrm::Address::from_ip(&set.remote.ip)
                    && map.new_sport != map.old_sport
            };
            for association in sets
                .get(&Spi(map.id.spi))
                .filter(is_its_own)
                .into_iter()
                .flat_map(entries::associations)
            {
                if let Err(cause) =
                    xfrm.request(XfrmMessage::UpdateSa(association.state(map.new_sport)))
                {
                    tracing::warn!(%cause, "the kernel does not take the port that a NAT has given a UE");
                }
            }
        }
    }
}

fn decapsulate(socket: &UdpSocket) -> io::Result<()> {
    const UDP_ENCAP: libc::c_int = 100;
    let kind = libc::c_int::from(UDP_ENCAP_ESPINUDP);
    // SAFETY: the pointer and the length are those of `kind`, which outlives the call.
    #[expect(unsafe_code, reason = "setsockopt, with an option that no library wraps")]
    let outcome = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_UDP,
            UDP_ENCAP,
            (&raw const kind).cast(),
            size_of_val(&kind) as libc::socklen_t,
        )
    };
    if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
