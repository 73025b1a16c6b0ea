//! A set as XFRM's states and policies.

use std::net::{IpAddr, SocketAddr};

use netlink_packet_xfrm::{
    Address, Alg, AlgAead, AlgAuth, EncapTmpl, Id, Replay, Selector, UserPolicyId, UserPolicyInfo,
    UserSaId, UserSaInfo, UserTemplate, XFRM_MODE_TRANSPORT, XFRM_MODE_TUNNEL, XFRM_POLICY_ALLOW,
    XFRM_POLICY_BLOCK, XFRM_POLICY_IN, XFRM_POLICY_OUT, XfrmAttrs, XfrmMessage, policy, state,
};
use nix::libc::{AF_INET, AF_INET6, IPPROTO_ESP};

use super::Tag;
use crate::algorithms::{Cipher, Hash, Suite};
use crate::set::ENCAPSULATION_PORT;
use crate::{Mode, Progress, SaSet, Spi};

pub(super) const UDP_ENCAP_ESPINUDP: u16 = 2;
/// The lower wins. No policy of another program is to let clear text onto a protected port.
const PROTECT_PRIORITY: u32 = 1;
const BLOCK_PRIORITY: u32 = 2;
const REPLAY_WINDOW: u8 = 32;

/// One of the four associations of a set.
pub(super) struct Association<'a> {
    set: &'a SaSet,
    /// Which of the set's pairs it is of.
    pair: usize,
    direction: u8,
    from: SocketAddr,
    to: SocketAddr,
    spi: Spi,
}

pub(super) fn associations(set: &SaSet) -> impl Iterator<Item = Association<'_>> {
    set.pairs().into_iter().enumerate().flat_map(move |(at, pair)| {
        [
            Association {
                set,
                pair: at,
                direction: XFRM_POLICY_IN,
                from: pair.remote,
                to: pair.local,
                spi: pair.inbound,
            },
            Association {
                set,
                pair: at,
                direction: XFRM_POLICY_OUT,
                from: pair.local,
                to: pair.remote,
                spi: pair.outbound,
            },
        ]
    })
}

impl Association<'_> {
    /// `outer_port` is the peer's end of a tunnel.
    pub(super) fn state(&self, outer_port: u16) -> state::ModifyMessage {
        let template = self.template();
        let user_sa_info = UserSaInfo {
            selector: self.selector(),
            id: template.id,
            saddr: template.saddr,
            reqid: template.reqid,
            family: template.family,
            mode: template.mode,
            replay_window: if self.direction == XFRM_POLICY_IN { REPLAY_WINDOW } else { 0 },
            ..Default::default()
        };
        let mut nlas = algorithms(self.set);
        if self.set.mode == Mode::UdpTunnel {
            let (encap_sport, encap_dport) = if self.direction == XFRM_POLICY_IN {
                (outer_port, ENCAPSULATION_PORT)
            } else {
                (ENCAPSULATION_PORT, outer_port)
            };
            nlas.push(XfrmAttrs::EncapsulationTemplate(EncapTmpl {
                encap_type: UDP_ENCAP_ESPINUDP,
                encap_sport,
                encap_dport,
                encap_oa: Address::default(),
            }));
        }
        state::ModifyMessage { user_sa_info, nlas }
    }

    /// The state that goes on from `progress`.
    pub(super) fn resumed(&self, progress: Progress) -> state::ModifyMessage {
        let replay = if self.direction == XFRM_POLICY_IN {
            Replay { oseq: 0, seq: progress.received[self.pair], bitmap: u32::MAX }
        } else {
            Replay { oseq: progress.sent[self.pair], seq: 0, bitmap: 0 }
        };
        let mut state = self.state(progress.outer_port);
        state.nlas.push(XfrmAttrs::ReplayState(replay));
        state
    }

    /// The request for its state.
    pub(super) fn question(&self) -> XfrmMessage {
        let UserTemplate { id, family, .. } = self.template();
        let user_sa_id = UserSaId { daddr: id.daddr, spi: id.spi, family, proto: id.proto };
        XfrmMessage::GetSa(state::DelGetMessage { user_sa_id, nlas: Vec::new() })
    }

    /// Notes what the answer to that says.
    pub(super) fn note(&self, answer: XfrmMessage, progress: &mut Progress) {
        let XfrmMessage::AddSa(state) = answer else { return };
        for attribute in state.nlas {
            match (attribute, self.direction) {
                (XfrmAttrs::ReplayState(own), XFRM_POLICY_IN) => {
                    progress.received[self.pair] = own.seq
                }
                (XfrmAttrs::ReplayState(own), _) => progress.sent[self.pair] = own.oseq,
                (XfrmAttrs::EncapsulationTemplate(own), XFRM_POLICY_OUT) => {
                    progress.outer_port = own.encap_dport
                }
                _ => {}
            }
        }
    }

    /// Ties the ports to this SPI, for UDP and TCP alike.
    pub(super) fn policy(&self) -> policy::ModifyMessage {
        policy(
            self.selector(),
            self.direction,
            (XFRM_POLICY_ALLOW, PROTECT_PRIORITY),
            self.template(),
        )
    }

    fn template(&self) -> UserTemplate {
        UserTemplate {
            id: Id {
                daddr: Address::from_ip(&self.to.ip()),
                spi: self.spi.0,
                proto: IPPROTO_ESP as u8,
            },
            family: family(self.to.ip()),
            saddr: Address::from_ip(&self.from.ip()),
            reqid: Tag(self.set.local.server_port).reqid(),
            mode: if self.set.mode == Mode::Transport {
                XFRM_MODE_TRANSPORT
            } else {
                XFRM_MODE_TUNNEL
            },
            ..Default::default()
        }
    }

    fn selector(&self) -> Selector {
        selector(Some(self.from), Some(self.to))
    }
}

/// The policies that stop, both ways, whatever no set covers on the protected port `own`.
pub(super) fn blocks(own: SocketAddr, tag: Tag) -> [policy::ModifyMessage; 2] {
    // The template has no effect. It carries the tag.
    let template = UserTemplate {
        id: Id { proto: IPPROTO_ESP as u8, ..Default::default() },
        family: family(own.ip()),
        reqid: tag.reqid(),
        ..Default::default()
    };
    [(selector(None, Some(own)), XFRM_POLICY_IN), (selector(Some(own), None), XFRM_POLICY_OUT)].map(
        |(selector, direction)| {
            policy(selector, direction, (XFRM_POLICY_BLOCK, BLOCK_PRIORITY), template)
        },
    )
}

/// The request that removes what `entry` has added.
pub(super) fn removal(entry: &XfrmMessage) -> Option<XfrmMessage> {
    match entry {
        XfrmMessage::AddSa(state::ModifyMessage {
            user_sa_info: UserSaInfo { id, family, .. },
            ..
        }) => {
            let user_sa_id =
                UserSaId { daddr: id.daddr, spi: id.spi, family: *family, proto: id.proto };
            Some(XfrmMessage::DeleteSa(state::DelGetMessage { user_sa_id, nlas: Vec::new() }))
        }
        XfrmMessage::AddPolicy(policy::ModifyMessage { user_policy_info: own, .. }) => {
            let user_policy_id =
                UserPolicyId { selector: own.selector, index: 0, direction: own.direction };
            Some(XfrmMessage::DeletePolicy(policy::DelGetMessage {
                user_policy_id,
                nlas: Vec::new(),
            }))
        }
        _ => None,
    }
}

/// The tag of an entry that a node has made, and its two addresses, of which one is that node's.
pub(super) fn owner(entry: &XfrmMessage) -> Option<(Tag, [IpAddr; 2])> {
    let (reqid, selector) = match entry {
        XfrmMessage::AddSa(own) => (own.user_sa_info.reqid, own.user_sa_info.selector),
        XfrmMessage::AddPolicy(own) => {
            let template = own.nlas.iter().find_map(|nla| {
                if let XfrmAttrs::Template(all) = nla { all.first() } else { None }
            })?;
            (template.reqid, own.user_policy_info.selector)
        }
        _ => return None,
    };
    let ip = |address: Address| {
        if selector.family == AF_INET as u16 {
            address.to_ipv4().into()
        } else {
            address.to_ipv6().into()
        }
    };
    Some((Tag::of(reqid)?, [selector.saddr, selector.daddr].map(ip)))
}

fn policy(
    selector: Selector,
    direction: u8,
    (action, priority): (u8, u32),
    template: UserTemplate,
) -> policy::ModifyMessage {
    let user_policy_info =
        UserPolicyInfo { selector, priority, direction, action, ..Default::default() };
    policy::ModifyMessage { user_policy_info, nlas: vec![XfrmAttrs::Template(vec![template])] }
}

/// `None` is any address and port.
fn selector(from: Option<SocketAddr>, to: Option<SocketAddr>) -> Selector {
    let side = |own: Option<SocketAddr>| {
        own.map_or_else(Default::default, |own| {
            (
                Address::from_ip(&own.ip()),
                if own.is_ipv4() { 32 } else { 128 },
                own.port(),
                u16::MAX,
            )
        })
    };
    let ((saddr, prefixlen_s, sport, sport_mask), (daddr, prefixlen_d, dport, dport_mask)) =
        (side(from), side(to));
    let family = from.or(to).map_or(0, |own| family(own.ip()));
    Selector {
        daddr,
        saddr,
        dport,
        dport_mask,
        sport,
        sport_mask,
        family,
        prefixlen_d,
        prefixlen_s,
        ..Default::default()
    }
}

fn algorithms(set: &SaSet) -> Vec<XfrmAttrs> {
    let keys = set.keys.expand(set.algorithms);
    let (cipher_key, hmac_key) = (keys.cipher.expose().to_vec(), keys.hmac.expose().to_vec());
    let (cipher_bits, hmac_bits) = (8 * cipher_key.len() as u32, 8 * hmac_key.len() as u32);
    let Suite::Hmac(hash, cipher) = set.algorithms.0 else {
        let alg_name = name(if set.algorithms.0 == Suite::AesGcm {
            "rfc4106(gcm(aes))"
        } else {
            "rfc4543(gcm(aes))"
        });
        return vec![XfrmAttrs::EncryptionAlgAead(AlgAead {
            alg_name,
            alg_key_len: cipher_bits,
            alg_icv_len: 128,
            alg_key: cipher_key,
        })];
    };
    let hmac = name(if hash == Hash::Sha1 { "hmac(sha1)" } else { "hmac(md5)" });
    let cipher = name(match cipher {
        Cipher::Null => "ecb(cipher_null)",
        Cipher::AesCbc => "cbc(aes)",
        Cipher::TripleDesCbc => "cbc(des3_ede)",
    });
    vec![
        XfrmAttrs::AuthenticationAlgTrunc(AlgAuth {
            alg_name: hmac,
            alg_key_len: hmac_bits,
            alg_trunc_len: 96,
            alg_key: hmac_key,
        }),
        XfrmAttrs::EncryptionAlg(Alg {
            alg_name: cipher,
            alg_key_len: cipher_bits,
            alg_key: cipher_key,
        }),
    ]
}

fn name(text: &str) -> [u8; 64] {
    std::array::from_fn(|i| text.as_bytes().get(i).copied().unwrap_or(0))
}

fn family(ip: IpAddr) -> u16 {
    (if ip.is_ipv4() { AF_INET } else { AF_INET6 }) as u16
}
