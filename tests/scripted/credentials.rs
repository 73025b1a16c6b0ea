//! Both sides of digest (RFC 2617) and of AKA (RFC 3310).

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use milenage::Milenage;
use sha2::Sha256;

use crate::{Sip, param};

pub struct Sim {
    pub k: [u8; 16],
    pub opc: [u8; 16],
}

impl Default for Sim {
    fn default() -> Self {
        let key = |digits| hex::decode(digits).unwrap().try_into().unwrap();
        Self {
            k: key("465b5ce8b199b49faa5f0a2ee238a6bc"),
            opc: key("cd63cb71954a9f4e48a5994e37a02baf"),
        }
    }
}

impl Sim {
    /// RES, and the SQN if the network's MAC is right.
    pub fn run(&self, challenge: &Sip) -> ([u8; 8], Option<u64>) {
        let (rand, autn) = Self::nonce(challenge);
        let mut functions = Milenage::new_with_opc(self.k, self.opc);
        let (res, _, _, ak) = functions.f2345(&rand);
        let sqn = std::array::from_fn(|i| autn[i] ^ ak[i]);
        let is_genuine = functions.f1(&rand, &sqn, &[autn[6], autn[7]]) == autn[8..];
        (res, is_genuine.then(|| sqn.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))))
    }

    /// CK and IK.
    pub fn keys(&self, challenge: &Sip) -> ([u8; 16], [u8; 16]) {
        let (_, ck, ik, _) =
            Milenage::new_with_opc(self.k, self.opc).f2345(&Self::nonce(challenge).0);
        (ck, ik)
    }

    /// RES, or for AKAv2 what RFC 4169 makes of it.
    pub fn password(&self, challenge: &Sip) -> Vec<u8> {
        fn derive<M: KeyInit + Mac>(key: &[u8]) -> Vec<u8> {
            let mac = M::new_from_slice(key).unwrap().chain_update("http-digest-akav2-password");
            BASE64_STANDARD.encode(mac.finalize().into_bytes()).into()
        }
        let (res, ck, ik, _) =
            Milenage::new_with_opc(self.k, self.opc).f2345(&Self::nonce(challenge).0);
        let key = [&res[..], &ik, &ck].concat();
        match param(challenge.get("WWW-Authenticate"), "algorithm").unwrap() {
            "AKAv2-MD5" => derive::<Hmac<Md5>>(&key),
            "AKAv2-SHA-256" => derive::<Hmac<Sha256>>(&key),
            _ => res.into(),
        }
    }

    /// The `auts` by which it says that its own SQN is `sqn`.
    pub fn auts(&self, challenge: &Sip, sqn: u64) -> String {
        let (rand, sqn) = (Self::nonce(challenge).0, sqn.to_be_bytes()[2..].try_into().unwrap());
        let mut functions = Milenage::new_with_opc(self.k, self.opc);
        let (mask, mac) = (functions.f5star(&rand), functions.f1star(&rand, &sqn, &[0; 2]));
        BASE64_STANDARD
            .encode(sqn.iter().zip(mask).map(|(a, b)| a ^ b).chain(mac).collect::<Vec<_>>())
    }

    /// The network's nonce for `sqn`.
    pub fn challenge(&self, sqn: u64) -> String {
        let (rand, sqn): ([u8; 16], [u8; 6]) =
            (rand::random(), sqn.to_be_bytes()[2..].try_into().unwrap());
        let mut functions = Milenage::new_with_opc(self.k, self.opc);
        let (mask, mac) = (functions.f2345(&rand).3, functions.f1(&rand, &sqn, &[0x80, 0]));
        let concealed = sqn.iter().zip(mask).map(|(a, b)| a ^ b);
        BASE64_STANDARD.encode(
            rand.into_iter().chain(concealed).chain([0x80, 0]).chain(mac).collect::<Vec<_>>(),
        )
    }

    fn nonce(challenge: &Sip) -> ([u8; 16], [u8; 16]) {
        let nonce = BASE64_STANDARD
            .decode(param(challenge.get("WWW-Authenticate"), "nonce").unwrap())
            .unwrap();
        (nonce[..16].try_into().unwrap(), nonce[16..32].try_into().unwrap())
    }
}

pub struct Credentials<'a> {
    pub username: &'a str,
    pub password: &'a [u8],
    pub qop: &'a str,
    pub count: u32,
}

impl Credentials<'_> {
    /// The Authorization that answers `challenge` for `request`.
    pub fn answer(&self, request: &Sip, challenge: &Sip) -> String {
        self.line(request, challenge, &self.digest(request.method(), request, challenge))
    }

    fn line(&self, request: &Sip, challenge: &Sip, response: &str) -> String {
        let (Self { username, qop, count, .. }, uri) = (self, request.uri());
        let [realm, nonce, algorithm] = ["realm", "nonce", "algorithm"]
            .map(|name| param(challenge.get("WWW-Authenticate"), name));
        let (realm, nonce, algorithm) =
            (realm.unwrap(), nonce.unwrap(), algorithm.unwrap_or("MD5"));
        format!(
            "Digest username=\"{username}\", realm=\"{realm}\", nonce=\"{nonce}\", uri=\"{uri}\", \
             response=\"{response}\", algorithm={algorithm}, qop={qop}, nc={count:08x}, cnonce=\"c\""
        )
    }

    pub fn digest(&self, method: &str, request: &Sip, challenge: &Sip) -> String {
        digest_for(&self.line(request, challenge, ""), self.password, method, &request.body)
    }
}

/// The `response` that the other parameters of the credentials in `line` call for.
pub fn digest_for(line: &str, password: &[u8], method: &str, body: &[u8]) -> String {
    let [username, realm, nonce, uri, algorithm, qop, count, cnonce] =
        ["username", "realm", "nonce", "uri", "algorithm", "qop", "nc", "cnonce"]
            .map(|name| param(line, name).unwrap_or_default());
    let hash = |bytes: &[u8]| {
        if algorithm.ends_with("SHA-256") {
            hex::encode(Sha256::digest(bytes))
        } else {
            hex::encode(Md5::digest(bytes))
        }
    };
    let ha1 = hash(&[format!("{username}:{realm}:").as_bytes(), password].concat());
    let body = if qop == "auth-int" { format!(":{}", hash(body)) } else { String::new() };
    let ha2 = hash(format!("{method}:{uri}{body}").as_bytes());
    let protection =
        if qop.is_empty() { String::new() } else { format!("{count}:{cnonce}:{qop}:") };
    hash(format!("{ha1}:{nonce}:{protection}{ha2}").as_bytes())
}
