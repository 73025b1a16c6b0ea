//! As much of an HSS as Kamailio needs for a registration (TS 29.229), with one SIM's keys for all.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use milenage::Milenage;
use scripted::Sim;

use crate::lab::DOMAIN;

const THREE_GPP: u32 = 10415;
const CX: u32 = 16_777_216;

#[derive(Default)]
pub(super) struct Hss {
    /// How many nodes have exchanged their capabilities with it.
    pub(super) peers: AtomicU64,
    sqn: AtomicU64,
}

impl Hss {
    pub(super) fn start() -> Arc<Self> {
        let (hss, listener) =
            (Arc::new(Self::default()), TcpListener::bind("127.0.0.1:3868").unwrap());
        let shared = hss.clone();
        std::thread::spawn(move || {
            for (stream, hss) in listener.incoming().zip(std::iter::repeat(shared)) {
                std::thread::spawn(move || hss.serve(stream.unwrap()));
            }
        });
        hss
    }

    fn serve(&self, mut stream: TcpStream) -> std::io::Result<()> {
        loop {
            let mut head = [0; 20];
            stream.read_exact(&mut head)?;
            let mut request = vec![0; number(&head[1..4]) as usize - head.len()];
            stream.read_exact(&mut request)?;
            let body = self.answer(number(&head[5..8]), &attributes(&request)).concat();
            head[1..4].copy_from_slice(&(20 + body.len() as u32).to_be_bytes()[1..]);
            head[4] &= !0x80;
            stream.write_all(&[&head[..], &body].concat())?;
        }
    }

    fn answer(&self, command: u64, request: &HashMap<u64, &[u8]>) -> Vec<Vec<u8>> {
        let integer = |code, value: u32| avp(code, value.to_be_bytes());
        let application = avp(260, [integer(266, THREE_GPP), integer(258, CX)].concat());
        let mut all: Vec<_> =
            request.get(&263).map(|session| avp(263, session)).into_iter().collect();
        all.extend([integer(268, 2001), avp(264, "127.0.0.1"), avp(296, DOMAIN), application]);
        let user = String::from_utf8_lossy(request.get(&1).unwrap_or(&&[][..]));
        match command {
            257 => {
                self.peers.fetch_add(1, Ordering::Relaxed);
                all.extend([
                    avp(257, [0, 1, 127, 0, 0, 1]),
                    integer(266, THREE_GPP),
                    avp(269, "hss"),
                    integer(265, THREE_GPP),
                ]);
            }
            300 => all.push(avp(602, "sip:192.0.2.1:6060")),
            301 => all.push(avp(606, profile(&user))),
            303 => all.extend([
                avp(1, &*user),
                avp(601, request[&601]),
                integer(607, 1),
                avp(612, self.vector(request[&612])),
            ]),
            _ => {}
        }
        all
    }

    fn vector(&self, asked: &[u8]) -> Vec<u8> {
        let sim = Sim::default();
        let mut functions = Milenage::new_with_opc(sim.k, sim.opc);
        if let Some((rand, auts)) =
            attributes(asked).get(&610).and_then(|both| both.split_first_chunk())
        {
            self.sqn.store(number(&auts[..6]) ^ number(&functions.f5star(rand)), Ordering::Relaxed);
        }
        let nonce = BASE64_STANDARD
            .decode(sim.challenge(self.sqn.fetch_add(32, Ordering::Relaxed) + 32))
            .unwrap();
        let (res, ck, ik, _) = functions.f2345(nonce.first_chunk().unwrap());
        [
            avp(613, [0; 4]),
            avp(608, "Digest-AKAv1-MD5"),
            avp(609, nonce),
            avp(610, res),
            avp(625, ck),
            avp(626, ik),
        ]
        .concat()
    }
}

fn profile(user: &str) -> String {
    let identity = format!("<PublicIdentity><Identity>sip:{user}</Identity></PublicIdentity>");
    format!(
        "<?xml version='1.0'?><IMSSubscription><PrivateID>{user}</PrivateID><ServiceProfile>{identity}</ServiceProfile></IMSSubscription>"
    )
}

/// The codes from 600 up are 3GPP's.
fn avp(code: u32, value: impl AsRef<[u8]>) -> Vec<u8> {
    let (value, vendor) =
        (value.as_ref(), if code < 600 { &[][..] } else { &THREE_GPP.to_be_bytes() });
    let flags = if vendor.is_empty() { 0x40 } else { 0xc0 };
    let length = (8 + vendor.len() + value.len()) as u32;
    let mut bytes =
        [&code.to_be_bytes(), &(flags << 24 | length).to_be_bytes(), vendor, value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn attributes(mut bytes: &[u8]) -> HashMap<u64, &[u8]> {
    let mut all = HashMap::new();
    while bytes.len() >= 8 {
        let (start, end) =
            (if bytes[4] & 0x80 == 0 { 8 } else { 12 }, number(&bytes[5..8]) as usize);
        all.insert(number(&bytes[..4]), &bytes[start..end]);
        bytes = bytes.get(end.next_multiple_of(4)..).unwrap_or_default();
    }
    all
}

fn number(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
