//! The ESP packet (RFC 4303 §2) under each pair of algorithms.

use aes::Aes128;
use aes::cipher::block_padding::NoPadding;
use aes::cipher::{
    BlockCipherDecrypt, BlockCipherEncrypt, BlockModeDecrypt, BlockModeEncrypt, KeyIvInit,
};
use aes_gcm::{AeadInOut, Aes128Gcm};
use des::TdesEde3;
use etherparse::IpNumber;
use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;
use sha1::Sha1;
use subtle::ConstantTimeEq;

use crate::algorithms::{Cipher, Hash, Suite};
use crate::fault::Fault;
use crate::keys::EspKeys;
use crate::{Algorithms, SessionKeys, Spi};

/// The SPI and the sequence number.
pub(super) const HEADER: usize = 8;
const HMAC_ICV: usize = 12;
const GCM_ICV: usize = 16;
const SIZES: &str = "the key and the IV have the cipher's sizes";

/// It is made, and its keys are scheduled, for each packet. That is quick, and keeps a set small.
pub(super) struct Transform {
    suite: Suite,
    keys: EspKeys,
    /// Goes into each nonce. Each run that resumes a set draws another, so that no nonce returns even
    /// if a sequence number does.
    pub(super) disguise: u64,
}

/// Lengths in bytes.
struct Layout {
    iv: usize,
    block: usize,
    icv: usize,
}

impl Transform {
    pub(super) fn new(algorithms: Algorithms, keys: &SessionKeys) -> Self {
        Self { suite: algorithms.0, keys: keys.expand(algorithms), disguise: 0 }
    }

    /// The packet that holds `parts`, which are one datagram of `protocol`.
    pub(super) fn seal(
        &self,
        spi: Spi,
        sequence: u32,
        protocol: IpNumber,
        parts: &[&[u8]],
    ) -> Vec<u8> {
        let Layout { iv, block, icv } = self.layout();
        let length: usize = parts.iter().map(|part| part.len()).sum();
        let padded = (length + 2).next_multiple_of(block);
        let padding = (padded - length - 2) as u8;

        let mut packet = Vec::with_capacity(HEADER + iv + padded + icv);
        packet.extend([spi.0, sequence].map(u32::to_be_bytes).as_flattened());
        match self.suite {
            // All four associations have one key, so it takes the SPI to make a nonce unique.
            Suite::AesGcm | Suite::AesGmac => {
                let unique = u64::from(spi.0) << 32 | u64::from(sequence);
                packet.extend((unique ^ self.disguise).to_be_bytes())
            }
            Suite::Hmac(..) => packet.extend(&rand::random::<[u8; 16]>()[..iv]),
        }
        parts.iter().for_each(|part| packet.extend_from_slice(part));
        packet.extend((1..=padding).chain([padding, protocol.0]));

        if let Suite::Hmac(hash, cipher) = self.suite {
            let (key, (iv, text)) = (self.keys.cipher.expose(), packet[HEADER..].split_at_mut(iv));
            match cipher {
                Cipher::Null => {}
                Cipher::AesCbc => encrypt::<Aes128>(key, iv, text),
                Cipher::TripleDesCbc => encrypt::<TdesEde3>(key, iv, text),
            }
            packet.extend(self.hmac(hash, &packet));
        } else {
            let (gcm, nonce, associated, text) = self.gcm(&mut packet);
            let tag = gcm.encrypt_inout_detached(&nonce.into(), associated, text.into());
            packet.extend(tag.expect("a packet is far below the limit of GCM"));
        }
        packet
    }

    /// Checks and decrypts `packet` in place. Returns what it holds.
    pub(super) fn open<'a>(&self, packet: &'a mut [u8]) -> Result<(IpNumber, &'a mut [u8]), Fault> {
        let Layout { iv, block, icv } = self.layout();
        let length = packet.len().checked_sub(HEADER + iv + icv).filter(|&length| length >= 2);
        let length = length.ok_or(Fault::Truncated)?;
        let (packet, given) = packet.split_at_mut(HEADER + iv + length);

        if let Suite::Hmac(hash, cipher) = self.suite {
            if cipher != Cipher::Null && length % block != 0 {
                return Err(Fault::Truncated);
            }
            if !bool::from(self.hmac(hash, packet)[..].ct_eq(given)) {
                return Err(Fault::Forged);
            }
            let (key, (iv, text)) = (self.keys.cipher.expose(), packet[HEADER..].split_at_mut(iv));
            match cipher {
                Cipher::Null => {}
                Cipher::AesCbc => decrypt::<Aes128>(key, iv, text),
                Cipher::TripleDesCbc => decrypt::<TdesEde3>(key, iv, text),
            }
        } else {
            let (gcm, nonce, associated, text) = self.gcm(packet);
            let tag = (&*given).try_into().map_err(|_| Fault::Truncated)?;
            gcm.decrypt_inout_detached(&nonce.into(), associated, text.into(), tag)
                .map_err(|_| Fault::Forged)?;
        }
        let [text @ .., padding, protocol] = &mut packet[HEADER + iv..] else {
            return Err(Fault::Truncated);
        };
        let length = text.len().checked_sub((*padding).into()).ok_or(Fault::Malformed)?;
        Ok((IpNumber(*protocol), &mut text[..length]))
    }

    fn layout(&self) -> Layout {
        match self.suite {
            Suite::AesGcm | Suite::AesGmac => Layout { iv: 8, block: 4, icv: GCM_ICV },
            Suite::Hmac(_, Cipher::Null) => Layout { iv: 0, block: 4, icv: HMAC_ICV },
            Suite::Hmac(_, Cipher::AesCbc) => Layout { iv: 16, block: 16, icv: HMAC_ICV },
            Suite::Hmac(_, Cipher::TripleDesCbc) => Layout { iv: 8, block: 8, icv: HMAC_ICV },
        }
    }

    fn hmac(&self, hash: Hash, packet: &[u8]) -> [u8; HMAC_ICV] {
        fn first_bytes<M: KeyInit + Mac>(key: &[u8], packet: &[u8]) -> [u8; HMAC_ICV] {
            let mac = M::new_from_slice(key)
                .expect("HMAC takes any key")
                .chain_update(packet)
                .finalize()
                .into_bytes();
            std::array::from_fn(|i| mac[i])
        }
        match hash {
            Hash::Sha1 => first_bytes::<Hmac<Sha1>>(self.keys.hmac.expose(), packet),
            Hash::Md5 => first_bytes::<Hmac<Md5>>(self.keys.hmac.expose(), packet),
        }
    }

    /// The cipher, the nonce, the associated data and the text. RFC 4106 encrypts what follows the
    /// IV, and RFC 4543 only authenticates the whole.
    fn gcm<'a>(&self, packet: &'a mut [u8]) -> (Aes128Gcm, [u8; 12], &'a [u8], &'a mut [u8]) {
        const IV_END: usize = HEADER + 8;
        let ((key, salt), mut nonce) = (self.keys.cipher.expose().split_at(16), [0; 12]);
        nonce[..4].copy_from_slice(salt);
        nonce[4..].copy_from_slice(&packet[HEADER..IV_END]);
        let (associated, text) = if self.suite == Suite::AesGcm {
            let (start, text) = packet.split_at_mut(IV_END);
            (&start[..HEADER], text)
        } else {
            (&*packet, &mut [][..])
        };
        (Aes128Gcm::new_from_slice(key).expect(SIZES), nonce, associated, text)
    }
}

fn encrypt<C: BlockCipherEncrypt + KeyInit>(key: &[u8], iv: &[u8], text: &mut [u8]) {
    let (mode, length) = (cbc::Encryptor::<C>::new_from_slices(key, iv).expect(SIZES), text.len());
    mode.encrypt_padded::<NoPadding>(text, length).expect("the text is whole blocks");
}

fn decrypt<C: BlockCipherDecrypt + KeyInit>(key: &[u8], iv: &[u8], text: &mut [u8]) {
    let mode = cbc::Decryptor::<C>::new_from_slices(key, iv).expect(SIZES);
    mode.decrypt_padded::<NoPadding>(text).expect("the text is whole blocks");
}

#[cfg(test)]
mod tests;
