//! One phone's security associations: AES-CBC and HMAC-SHA-1-96 in transport mode (RFC 4303).

use aes::Aes128;
use aes::cipher::block_padding::NoPadding;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use crate::{Sim, Sip, param};

const CLIENT_PORT: u16 = 5071;
pub(super) const SERVER_PORT: u16 = 5072;
const FIRST_SPI: u32 = 4096;
const TCP: u8 = 6;
const UDP: u8 = 17;
/// The SPI, the sequence number and the IV.
const HEADER: usize = 24;
const ICV: usize = 12;

pub(super) struct Set {
    ck: [u8; 16],
    ik: [u8; 16],
    server_port: u16,
    /// The P-CSCF's, for its server and its client port.
    spis: [u32; 2],
    sent: u32,
}

pub(super) enum Opened<'a> {
    Datagram(&'a [u8]),
    /// It was a segment of TCP, and this is the reset for it.
    Refused(Vec<u8>),
}

impl Set {
    pub(super) fn offer(user: u32) -> String {
        let spi = FIRST_SPI + 2 * user;
        format!(
            "ipsec-3gpp;alg=hmac-sha-1-96;ealg=aes-cbc;spi-c={spi};spi-s={};port-c={CLIENT_PORT};port-s={SERVER_PORT}",
            spi + 1
        )
    }

    pub(super) fn of(challenge: &Sip) -> Self {
        let number = |name| param(challenge.get("Security-Server"), name).unwrap().parse().unwrap();
        let ((ck, ik), spis) = (Sim::default().keys(challenge), ["spi-s", "spi-c"].map(number));
        Self { ck, ik, server_port: number("port-s") as u16, spis, sent: 0 }
    }

    pub(super) fn user_of(packet: &[u8]) -> u32 {
        (u32::from_be_bytes(*packet.first_chunk().unwrap()) - FIRST_SPI) / 2
    }

    pub(super) fn open<'a>(&mut self, packet: &'a mut [u8]) -> Opened<'a> {
        let (packet, icv) = packet.split_at_mut(packet.len() - ICV);
        assert_eq!(self.icv(packet), icv);
        let (header, text) = packet.split_at_mut(HEADER);
        let cipher = cbc::Decryptor::<Aes128>::new_from_slices(&self.ck, &header[8..]).unwrap();
        let [text @ .., padding, protocol] = cipher.decrypt_padded::<NoPadding>(text).unwrap()
        else {
            panic!("the packet is empty")
        };
        if *protocol == UDP {
            return Opened::Datagram(&text[8..text.len() - usize::from(*padding)]);
        }
        let next = u32::from_be_bytes(text[4..8].try_into().unwrap()).wrapping_add(1).to_be_bytes();
        let reset = [&text[2..4], &text[..2], &[0; 4], &next, &[0x50, 0x14, 0, 0, 0, 0, 0, 0]];
        Opened::Refused(self.seal(self.spis[1], TCP, &reset))
    }

    pub(super) fn seal_datagram(&mut self, payload: &[u8]) -> Vec<u8> {
        let header = [CLIENT_PORT, self.server_port, 8 + payload.len() as u16, 0];
        self.seal(self.spis[0], UDP, &[header.map(u16::to_be_bytes).as_flattened(), payload])
    }

    fn seal(&mut self, spi: u32, protocol: u8, parts: &[&[u8]]) -> Vec<u8> {
        self.sent += 1;
        let (iv, mut text) = (rand::random::<[u8; 16]>(), parts.concat());
        let padding = ((text.len() + 2).next_multiple_of(16) - text.len() - 2) as u8;
        text.extend((1..=padding).chain([padding, protocol]));
        let (cipher, length) =
            (cbc::Encryptor::<Aes128>::new_from_slices(&self.ck, &iv), text.len());
        cipher.unwrap().encrypt_padded::<NoPadding>(&mut text, length).unwrap();
        let mut packet = [&spi.to_be_bytes()[..], &self.sent.to_be_bytes(), &iv, &text].concat();
        packet.extend(self.icv(&packet));
        packet
    }

    fn icv(&self, packet: &[u8]) -> [u8; ICV] {
        let mac = Hmac::<Sha1>::new_from_slice(&self.ik).unwrap().chain_update(packet);
        *mac.finalize().into_bytes().first_chunk().unwrap()
    }
}
