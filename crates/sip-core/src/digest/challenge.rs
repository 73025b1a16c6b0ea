use std::fmt::Write;

use subtle::ConstantTimeEq;

use super::{Algorithm, Answer, Ha1, HashFunction, Protection};
use crate::header::AuthParams;
use crate::{Quoted, Request};

/// A challenge as the client keeps it, with the count of its answers.
#[derive(Clone, Debug)]
pub struct Challenge {
    algorithm: Algorithm,
    realm: Box<str>,
    nonce: Box<str>,
    opaque: Option<Box<str>>,
    qop: Option<&'static str>,
    is_stale: bool,
    count: u32,
}

/// Why a challenge cannot be answered.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ChallengeError {
    /// It is not Digest, or breaks the grammar.
    #[error("is no well-formed Digest challenge")]
    Malformed,
    /// It lacks this parameter.
    #[error("has no {0}")]
    Missing(&'static str),
    /// We know no value that it gives for this parameter.
    #[error("asks for an unknown {0}")]
    Unknown(&'static str),
}

/// One answer to a [`Challenge`].
#[derive(Clone)]
pub struct Credentials {
    line: String,
    rspauth: Option<String>,
}

impl Challenge {
    /// Reads one line of WWW-Authenticate or Proxy-Authenticate.
    pub fn read(line: &str) -> Result<Self, ChallengeError> {
        let params = AuthParams::parse(line).filter(|_| AuthParams::is_digest(line));
        let params = params.ok_or(ChallengeError::Malformed)?;
        let required = |name| params.get(name).map(Box::from).ok_or(ChallengeError::Missing(name));
        let qop = params.get("qop").map(|offered| {
            let is_offered =
                |own: &&str| offered.split(',').any(|one| one.trim().eq_ignore_ascii_case(own));
            ["auth", "auth-int"].into_iter().find(is_offered).ok_or(ChallengeError::Unknown("qop"))
        });
        Ok(Self {
            algorithm: match params.get("algorithm") {
                Some(name) => {
                    Algorithm::parse(&name).ok_or(ChallengeError::Unknown("algorithm"))?
                }
                None => Algorithm { aka: None, hash: HashFunction::Md5 },
            },
            realm: required("realm")?,
            nonce: required("nonce")?,
            opaque: params.get("opaque").map(Box::from),
            qop: qop.transpose()?,
            is_stale: params.get("stale").is_some_and(|stale| stale.eq_ignore_ascii_case("true")),
            count: 0,
        })
    }

    /// What it asks for.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Its realm.
    pub fn realm(&self) -> &str {
        &self.realm
    }

    /// Its nonce.
    pub fn nonce(&self) -> &str {
        &self.nonce
    }

    /// Whether it says that only the nonce of the last answer was at fault.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// The next answer, for `request`.
    pub fn answer(
        &mut self,
        username: &str,
        ha1: &Ha1,
        request: &Request,
        cnonce: &str,
    ) -> Credentials {
        self.count = self.count.saturating_add(1);
        let (uri, count) = (request.uri.as_uri().as_str(), format!("{:08x}", self.count));
        let protection = self.qop.map(|qop| Protection {
            qop: qop.into(),
            nonce_count: count.as_str().into(),
            cnonce: cnonce.into(),
        });
        let answer = Answer {
            nonce: (*self.nonce).into(),
            uri: uri.into(),
            response: "".into(),
            protection,
        };
        let digest = |method, body| {
            String::from_utf8_lossy(answer.digest(ha1, method, body).digits()).into_owned()
        };
        let mut line = self.line(username, uri, &digest(request.method.as_str(), &request.body));
        if let Some(qop) = self.qop {
            let _ = write!(line, ", qop={qop}, nc={count}, cnonce={}", Quoted(cnonce));
        }
        // With auth-int, the server's proof covers a body that is not known yet.
        Credentials { line, rspauth: (self.qop != Some("auth-int")).then(|| digest("", &[])) }
    }

    /// Credentials with an empty response, by which a SIM turns the challenge down.
    pub fn refusal(&self, username: &str, request: &Request) -> String {
        self.line(username, request.uri.as_uri().as_str(), "")
    }

    /// Takes the `nextnonce` of Authentication-Info, if it has one (RFC 2617 §3.2.3).
    pub fn follow(&mut self, info: &str) {
        if let Some(next) = param_of_info(info, "nextnonce").filter(|next| **next != *self.nonce) {
            (self.nonce, self.count) = (next.into(), 0);
        }
    }

    fn line(&self, username: &str, uri: &str, response: &str) -> String {
        let [username, realm, nonce, uri] = [username, &self.realm, &self.nonce, uri].map(Quoted);
        let mut line = format!(
            "Digest username={username}, realm={realm}, nonce={nonce}, uri={uri}, \
             response=\"{response}\", algorithm={}",
            self.algorithm
        );
        if let Some(opaque) = &self.opaque {
            let _ = write!(line, ", opaque={}", Quoted(opaque));
        }
        line
    }
}

impl Credentials {
    /// The value of Authorization or Proxy-Authorization.
    pub fn line(&self) -> &str {
        &self.line
    }

    /// Whether Authentication-Info has an `rspauth` that is not from one who knows the password.
    pub fn is_belied_by(&self, info: &str) -> bool {
        param_of_info(info, "rspauth").zip(self.rspauth.as_ref()).is_some_and(|(given, right)| {
            bool::from(given.to_ascii_lowercase().as_bytes().ct_ne(right.as_bytes()))
        })
    }
}

/// Authentication-Info has no scheme, though some servers write one.
fn param_of_info(info: &str, name: &str) -> Option<String> {
    let line = if AuthParams::is_digest(info) { info.to_owned() } else { format!("Digest {info}") };
    Some(AuthParams::parse(&line)?.get(name)?.into_owned())
}
