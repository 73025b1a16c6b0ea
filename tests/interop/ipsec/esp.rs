//! The UE's ESP, which is never ours: scapy's, or the kernel's.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use hmac::{Hmac, KeyInit, Mac};
use nix::libc;
use scripted::{Sim, Sip, param};
use sha2::Sha256;

use super::access::{Access, Kind};
use crate::lab::{Process, source};

pub(crate) enum Esp {
    Scapy(Process),
    /// With the socket on which it takes ESP inside UDP.
    Kernel {
        _encapsulation: UdpSocket,
    },
}

/// One security association, as the two headers and TS 33.203 annex I define it.
#[derive(Clone)]
pub(crate) struct Association {
    pub(crate) spi: u32,
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    pub(crate) is_outbound: bool,
    pub(crate) alg: String,
    pub(crate) ealg: String,
    cipher_key: String,
    hmac_key: String,
}

impl Association {
    /// From the UE's client port first, then to its server port, then the two that answer those.
    pub(crate) fn all(access: &Access<'_>, request: &Sip, challenge: &Sip) -> [Self; 4] {
        let (ours, theirs) = (request.get("Security-Client"), challenge.get("Security-Server"));
        let [alg, ealg] = ["alg", "ealg"].map(|name| param(theirs, name).unwrap());
        let (ck, ik) = Sim::default().keys(challenge);
        let salt = |input: &[u8]| {
            Hmac::<Sha256>::new_from_slice(&[ck, ik].concat())
                .unwrap()
                .chain_update(input)
                .finalize()
                .into_bytes()[28..]
                .to_vec()
        };
        let cipher_key = match (alg, ealg) {
            ("aes-gmac", _) => [&ik[..], &salt(b"\x58AES_GMAC_SALT\x00\x0d")].concat(),
            (_, "aes-gcm") => [&ck[..], &salt(b"\x59AES_GCM_SALT\x00\x0c")].concat(),
            (_, "aes-cbc") => ck.into(),
            (_, "des-ede3-cbc") => [&ck[..], &ck[..8]].concat(),
            _ => Vec::new(),
        };
        let hmac_key = match alg {
            "hmac-sha-1-96" => [&ik[..], &[0; 4]].concat(),
            "hmac-md5-96" => ik.into(),
            _ => Vec::new(),
        };
        let end = |is_ours, kind| {
            let (header, ip) =
                if is_ours { (ours, access.public) } else { (theirs, access.p_cscf) };
            let number =
                |name| param(header, &format!("{name}-{kind}")).unwrap().parse::<u32>().unwrap();
            (SocketAddr::new(ip, number("port") as u16), number("spi"))
        };
        [(true, "c", "s"), (false, "c", "s"), (false, "s", "c"), (true, "s", "c")].map(
            |(is_outbound, from, to)| {
                let ((from, _), (to, spi)) = (end(is_outbound, from), end(!is_outbound, to));
                Self {
                    spi,
                    from,
                    to,
                    is_outbound,
                    alg: alg.into(),
                    ealg: ealg.into(),
                    cipher_key: hex::encode(&cipher_key),
                    hmac_key: hex::encode(&hmac_key),
                }
            },
        )
    }

    /// The row of tshark's table of keys.
    pub(crate) fn for_tshark(&self) -> String {
        let cipher = match &*self.ealg {
            "aes-cbc" => "AES-CBC [RFC3602]",
            "des-ede3-cbc" => "TripleDES-CBC [RFC2451]",
            "aes-gcm" => "AES-GCM with 16 octet ICV [RFC4106]",
            _ => "NULL",
        };
        let hmac = match &*self.alg {
            "hmac-sha-1-96" => "HMAC-SHA-1-96 [RFC2404]",
            "hmac-md5-96" => "HMAC-MD5-96 [RFC2403]",
            _ => "NULL",
        };
        let (family, [cipher_key, hmac_key]) =
            (if self.to.is_ipv4() { "IPv4" } else { "IPv6" }, self.keys());
        format!(
            r#"uat:esp_sa:"{family}","*","*","{:#010x}","{cipher}","{cipher_key}","{hmac}","{hmac_key}""#,
            self.spi
        )
    }

    fn for_ip(&self, access: &Access<'_>) -> String {
        let (Self { spi, from, to, .. }, [cipher_key, hmac_key]) = (self, self.keys());
        let hash = if self.alg == "hmac-md5-96" { "md5" } else { "sha1" };
        let algorithms = match (&*self.alg, &*self.ealg) {
            ("aes-gmac", _) => format!("aead rfc4543(gcm(aes)) {cipher_key} 128"),
            (_, "aes-gcm") => format!("aead rfc4106(gcm(aes)) {cipher_key} 128"),
            (_, "null") => format!("auth-trunc hmac({hash}) {hmac_key} 96 enc ecb(cipher_null) ''"),
            (_, "aes-cbc") => {
                format!("auth-trunc hmac({hash}) {hmac_key} 96 enc cbc(aes) {cipher_key}")
            }
            _ => format!("auth-trunc hmac({hash}) {hmac_key} 96 enc cbc(des3_ede) {cipher_key}"),
        };
        let (mode, encapsulation) = if access.kind == Kind::Nat {
            ("tunnel", "encap espinudp 4500 4500 0.0.0.0")
        } else {
            ("transport", "")
        };
        let (direction, source, destination) = if self.is_outbound {
            ("out", access.own, access.p_cscf)
        } else {
            ("in", access.p_cscf, access.own)
        };
        let id = format!("src {source} dst {destination} proto esp spi {spi:#x} mode {mode}");
        let policy = |protocol| {
            let selector = format!(
                "src {} dst {} proto {protocol} sport {} dport {}",
                from.ip(),
                to.ip(),
                from.port(),
                to.port()
            );
            format!("xfrm policy add {selector} dir {direction} tmpl {id}\n")
        };
        format!(
            "xfrm state add {id} replay-window 32 {algorithms} {encapsulation}\n{}{}",
            policy(libc::IPPROTO_UDP),
            policy(libc::IPPROTO_TCP)
        )
    }

    fn keys(&self) -> [String; 2] {
        [&self.cipher_key, &self.hmac_key]
            .map(|key| if key.is_empty() { String::new() } else { format!("0x{key}") })
    }
}

impl Esp {
    /// What the UE sends from its protected ports is led to scapy's TUN device.
    pub(crate) fn scapy(access: &Access<'_>) -> Self {
        let (lab, family) = (access.lab, if access.own.is_ipv4() { "-4" } else { "-6" });
        Self::Scapy(access.ue.run(|| {
            let scapy = lab.start(
                "/usr/bin/python3",
                &[&source("tests/interop/ipsec/scapy_esp.py"), "esp", &access.own.to_string()],
            );
            scapy.wait_for("ready");
            lab.ip("link set esp up mtu 60000");
            lab.output("ip", &[family, "route", "add", "default", "dev", "esp", "table", "9"]);
            for ports in ["7300-7399", "21000-21999", "42000-42999", "50100-50199"] {
                lab.output("ip", &[family, "rule", "add", "sport", ports, "table", "9"]);
            }
            // No other socket may get one of those ports.
            std::fs::write("/proc/sys/net/ipv4/ip_local_port_range", "30000 39999").unwrap();
            scapy
        }))
    }

    pub(crate) fn kernel(access: &Access<'_>) -> Self {
        let (socket, (udp_encap, esp_in_udp)) = (
            access.ue.run(|| UdpSocket::bind((access.own, 4500)).unwrap()),
            (100, 2 as libc::c_int),
        );
        // SAFETY: the pointer and the length are those of an `int` that outlives the call.
        #[expect(unsafe_code, reason = "setsockopt")]
        let outcome = unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_UDP,
                udp_encap,
                (&raw const esp_in_udp).cast(),
                4,
            )
        };
        assert_eq!(outcome, 0);
        Self::Kernel { _encapsulation: socket }
    }

    /// The device that protected sockets are tied to, so that nothing reaches them in the clear.
    pub(crate) fn device(&self) -> Option<&'static str> {
        matches!(self, Self::Scapy(_)).then_some("esp")
    }

    pub(crate) fn install(&mut self, access: &Access<'_>, associations: &[Association]) {
        let Self::Scapy(scapy) = self else {
            access.ue.run(|| {
                access
                    .lab
                    .ip(&associations.iter().map(|one| one.for_ip(access)).collect::<String>())
            });
            return;
        };
        for Association { spi, from, to, is_outbound, alg, ealg, cipher_key, hmac_key } in
            associations
        {
            let (ports, is_tunnel) = ((from.port(), to.port()), access.kind == Kind::Nat);
            scapy.types(&serde_json::json!({ "spi": spi, "ports": ports, "is_outbound": is_outbound, "is_tunnel": is_tunnel, "alg": alg, "ealg": ealg, "cipher_key": cipher_key, "hmac_key": hmac_key }).to_string());
        }
        let last = &associations[associations.len() - 1];
        scapy.wait_for(&format!(
            "added {} for ({}, {})",
            last.spi,
            last.from.port(),
            last.to.port()
        ));
    }
}
