//! A core with IPsec, and what is asked of it with any ESP at the other end.

use std::net::{SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering};

use scripted::{Api, Credentials, PATIENCE, Sim, param};
use socket2::{Domain, Socket, Type};

use super::access::{Access, reassembled};
use super::esp::{Association, Esp};
use super::handset::Handset;
use super::phone::Phone;
use crate::lab::{DOMAIN, Process};

const IMSI: &str = "001010000000101";
pub(crate) const ALGORITHMS: [&str; 8] = [
    "aes-gmac/null",
    "null/aes-gcm",
    "hmac-sha-1-96/aes-cbc",
    "hmac-sha-1-96/null",
    "hmac-sha-1-96/des-ede3-cbc",
    "hmac-md5-96/aes-cbc",
    "hmac-md5-96/des-ede3-cbc",
    "hmac-md5-96/null",
];

pub(crate) struct Core<'a> {
    pub(crate) process: Process,
    /// A phone without IPsec, beside the core.
    pub(crate) bob: Phone,
    access: &'a Access<'a>,
    api: Api,
}

/// Each handset has ports of its own, since the sockets of those before it are still open.
static NEXT_PORT: AtomicU16 = AtomicU16::new(21000);

pub(crate) fn configuration(access: &Access<'_>, backend: &str) -> String {
    let (k, opc) = (hex::encode(Sim::default().k), hex::encode(Sim::default().opc));
    let sims: String =
        (101..=103).map(|number| format!(",,001010000000{number},{k},{opc}\n")).collect();
    access.lab.write("subscribers.csv", format!("user,password,imsi,k,opc\nbob,bob\n{sims}"));
    format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\nhss.subscribers = 'subscribers.csv'\n\
         admin = {{ listen = '127.0.0.1:8080', token = 'token' }}\n\
         [p-cscf]\nlisten = ['{}']\n[p-cscf.ipsec]\nbackend = '{backend}'\n",
        SocketAddr::new(access.p_cscf, 5060)
    )
}

impl<'a> Core<'a> {
    pub(crate) fn start(access: &'a Access<'a>, backend: &str) -> Self {
        Self::start_as(access, &configuration(access, backend))
    }

    pub(crate) fn start_as(access: &'a Access<'a>, configuration: &str) -> Self {
        let (process, socket) =
            (access.lab.node(configuration), UdpSocket::bind((access.p_cscf, 0)).unwrap());
        let mut bob = Phone::new(format!("sip:bob@{DOMAIN}"), socket.local_addr().unwrap());
        bob.datagrams = Some((bob.hears_datagrams(socket), (access.p_cscf, 5060).into()));
        let request = bob
            .request("REGISTER", &format!("sip:{DOMAIN}"))
            .with("To", format!("<{}>", bob.identity));
        let credentials = Credentials { username: "bob", password: b"bob", qop: "auth", count: 1 }
            .answer(&request, &bob.gets(request.clone(), 401));
        bob.gets(request.with("CSeq", "2 REGISTER").plus("Authorization", credentials), 200);
        let api = Api { address: "127.0.0.1:8080".into(), token: "token".into() };
        Self { process, bob, access, api }
    }

    /// A handset that has just registered.
    pub(crate) fn handset<'e>(
        &self,
        esp: &'e mut Esp,
        algorithms: &str,
        is_over_tcp: bool,
    ) -> Handset<'e>
    where
        'a: 'e,
    {
        let mut handset = Handset::new(self.access, esp, IMSI, 0, is_over_tcp);
        handset.authenticates(handset.register(
            algorithms,
            NEXT_PORT.fetch_add(10, Ordering::Relaxed),
            1,
        ));
        handset
    }

    /// A handset registers, subscribes, calls, authenticates again in mid-call, is called, and
    /// de-registers. Returns its security associations.
    pub(crate) fn serves(
        &mut self,
        esp: &mut Esp,
        algorithms: &str,
        is_over_tcp: bool,
    ) -> Vec<Association> {
        println!("{:?}, {algorithms}, over TCP: {is_over_tcp}", self.access.kind);
        let fragments = || [reassembled(), self.access.ue.run(reassembled)];
        let (before, access) = (fragments(), self.access);
        let mut handset = self.handset(esp, algorithms, is_over_tcp);
        let (Self { bob, api, .. }, port) = (self, handset.phone.sent_by.port());
        let first = handset.associations[1].clone();
        assert_eq!(format!("{}/{}", first.alg, first.ealg), algorithms);
        assert_eq!(api.call("GET", "/api/v1/registrations", "").json[0]["security"], "ipsec-3gpp");

        let phone = &mut handset.phone;
        phone.gets(phone.request("SUBSCRIBE", &phone.identity).plus("Event", "reg"), 200);
        phone.accepts("NOTIFY");
        let (ours, theirs) = phone.calls(bob);

        assert_eq!(
            api.status("POST", &format!("/api/v1/registrations/{IMSI}/reauthenticate")),
            204
        );
        assert!(String::from_utf8(phone.accepts("NOTIFY").0.body).unwrap().contains("shortened"));
        let challenge = handset.authenticates(handset.register(algorithms, port, 2));
        let new_port: u16 =
            param(challenge.get("Security-Server"), "port-c").unwrap().parse().unwrap();
        let goodbye = handset.register(algorithms, port, 3).with("Expires", 0);
        let phone = &mut handset.phone;
        phone.accepts("NOTIFY");
        assert_eq!(phone.last_way(), (first.from.port(), is_over_tcp));
        phone.delivers(ours.request("INFO"), bob);
        bob.delivers(theirs.request("BYE"), phone);
        assert!(phone.last_way() == (new_port, is_over_tcp) && new_port != first.from.port());

        let (_, ours) = bob.calls(phone);
        phone.delivers(ours.request("BYE"), bob);
        phone.gets(goodbye, 200);
        assert!(phone.accepts("NOTIFY").0.get("Subscription-State").starts_with("terminated"));
        let after = [reassembled(), access.ue.run(reassembled)];
        assert!(
            is_over_tcp || after[0] > before[0] && after[1] > before[1],
            "nothing came in fragments"
        );
        handset.associations
    }

    /// A handset's last acknowledgement in TCP can come after the next one has replaced its set.
    pub(crate) fn stops_without_complaint(&mut self) {
        self.process.stops();
        assert!(
            self.process
                .log()
                .lines()
                .all(|line| !line.contains("WARN") || line.contains("unknown SPI"))
        );
    }

    /// Sends what must be dropped, stops the core, and checks that it has counted each by its cause.
    pub(crate) fn drops_bad_packets(mut self, esp: &mut Esp) {
        let access = self.access;
        let raw = || {
            let socket =
                UdpSocket::from(Socket::new(Domain::IPV4, Type::RAW, Some(50.into())).unwrap());
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket
        };
        let (tap, sender, mut buffer) = (raw(), access.ue.run(raw), [0; 4096]);
        let mut handset = self.handset(esp, "hmac-sha-1-96/aes-cbc", false);
        let length = tap.recv(&mut buffer).unwrap();
        let genuine = &buffer[20..length];

        let with = |at: usize, byte: u8| [&genuine[..at], &[byte], &genuine[at + 1..]].concat();
        for packet in [genuine, &with(4, 0x7f), &with(1, !genuine[1]), &genuine[..5]] {
            sender.send_to(packet, (access.p_cscf, 0)).unwrap();
        }
        let clear = handset
            .phone
            .request("MESSAGE", &self.bob.identity)
            .plus("Via", "SIP/2.0/UDP 192.0.2.9;branch=z9hG4bK1");
        access.ue.run(|| {
            UdpSocket::bind((access.own, 0))
                .unwrap()
                .send_to(&clear.to_bytes(), (access.p_cscf, 5100))
                .unwrap()
        });
        let causes = [
            "is replayed",
            "fails its integrity check",
            "has an unknown SPI",
            "is truncated",
            "without ESP came to a protected port",
        ];
        causes.iter().for_each(|cause| self.process.wait_for(cause));

        // The forged packet's high number has not moved the window.
        handset.phone.delivers(handset.phone.request("MESSAGE", &self.bob.identity), &mut self.bob);
        self.process.stops();
        let log = self.process.log();
        let totals: Vec<_> = log.lines().filter(|line| line.contains("since the start")).collect();
        assert!(
            totals.len() == 5
                && causes.iter().all(|cause| totals
                    .iter()
                    .any(|line| line.contains(cause) && line.ends_with("count=1"))),
            "{totals:#?}"
        );
    }
}
