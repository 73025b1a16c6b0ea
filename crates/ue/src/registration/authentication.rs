//! The Authorization of each REGISTER (TS 24.229 §5.1.1.5, RFC 3310).

use base64::Engine;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD};
use hss::Vector;
use security_assoc::SessionKeys;
use sip_core::digest::{self, Challenge, Ha1};
use sip_core::header::{AUTHENTICATION_INFO, WWW_AUTHENTICATE};
use sip_core::{Quoted, Request, Response};

use crate::agent::token;
use crate::usim::Verdict;
use crate::{Credentials, Security, Settings};

/// A challenge that has been found valid, with what answers it.
pub(super) struct Authentication {
    challenge: Challenge,
    ha1: Ha1,
    last: Option<digest::Credentials>,
}

/// What a UE makes of a 401.
pub(super) enum Judgement {
    /// With the keys of AKA.
    Valid(Box<Authentication>, Option<SessionKeys>),
    /// With the Authorization that says so.
    Invalid(Fault, String),
}

/// Why a SIM turns a challenge down.
#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Fault {
    Mac,
    Sqn,
}

/// The first challenge in `response` that is for the credentials that we have, or why there is none.
pub(super) fn challenge_in(response: &Response, settings: &Settings) -> Result<Challenge, String> {
    let has_sim =
        match settings.credentials {
            Credentials::Sim(_) => true,
            Credentials::Password(_) => false,
            _ => return Err(
                "the network does not know this address or line, and asks for a key or a password"
                    .into(),
            ),
        };
    let mut fault = "the 401 has no WWW-Authenticate".to_owned();
    for challenge in response.headers.lines(WWW_AUTHENTICATE).map(Challenge::read) {
        fault = match challenge {
            Ok(challenge) if challenge.algorithm().aka.is_some() == has_sim => {
                return Ok(challenge);
            }
            Ok(_) if has_sim => {
                "the network asks for a password, so it does not know this subscriber's SIM".into()
            }
            Ok(_) => {
                "the network asks for AKA, so this subscriber has a SIM and no password".into()
            }
            Err(error) => format!("WWW-Authenticate {error}"),
        };
    }
    Err(fault)
}

/// Has the SIM check `challenge`, which has come for `request`.
pub(super) fn judge(
    challenge: Challenge,
    request: &Request,
    settings: &mut Settings,
) -> Result<Judgement, String> {
    let (username, algorithm) = (settings.identities.username(), challenge.algorithm());
    let (ha1, keys) = match &mut settings.credentials {
        Credentials::Sim(usim) => {
            let (rand, autn) = rand_and_autn(challenge.nonce())
                .ok_or("the nonce is not RAND and AUTN in base 64")?;
            let vector = match usim.check(rand, autn).map_err(|error| error.to_string())? {
                Verdict::Genuine(vector) => vector,
                Verdict::WrongMac => {
                    return Ok(Judgement::Invalid(
                        Fault::Mac,
                        challenge.refusal(username, request),
                    ));
                }
                Verdict::OutOfStep(auts) => {
                    // RFC 3310 §3.4: the response is that of an empty password.
                    let ha1 = Ha1::new(algorithm.hash, username, challenge.realm(), b"");
                    let answer = { challenge }.answer(username, &ha1, request, &token());
                    let line =
                        format!("{}, auts=\"{}\"", answer.line(), BASE64_STANDARD.encode(auts));
                    return Ok(Judgement::Invalid(Fault::Sqn, line));
                }
            };
            let keys = SessionKeys::new(*vector.ck.expose(), *vector.ik.expose());
            (Vector::Aka(vector).ha1(algorithm, username, challenge.realm()), Some(keys))
        }
        Credentials::Password(password) => (
            Ha1::new(algorithm.hash, username, challenge.realm(), password.expose().as_bytes()),
            None,
        ),
        Credentials::Line | Credentials::Address => return Err("the UE has no secret".into()),
    };
    Ok(Judgement::Valid(Authentication { challenge, ha1, last: None }.into(), keys))
}

/// §5.1.1.2: the Authorization of a REGISTER that no challenge has come before.
pub(super) fn introduction(request: &Request, settings: &Settings) -> String {
    let (username, realm) = (settings.identities.username(), settings.identities.domain.as_str());
    let [username, realm, uri] = [username, realm, request.uri.as_uri().as_str()].map(Quoted);
    // TS 33.203 annex X: only AKAv2 binds its answer to the session that carries it.
    let algorithm = match (&settings.credentials, settings.security) {
        (Credentials::Sim(_), Security::Tls | Security::AgreedTls(_)) => {
            ", algorithm=AKAv2-SHA-256"
        }
        _ => "",
    };
    format!(
        r#"Digest username={username}, realm={realm}, uri={uri}, nonce="", response=""{algorithm}"#
    )
}

impl Authentication {
    /// A new answer.
    pub(super) fn answer(&mut self, request: &Request, settings: &Settings) -> String {
        let answer =
            self.challenge.answer(settings.identities.username(), &self.ha1, request, &token());
        self.last.insert(answer).line().into()
    }

    /// §5.1.1.4.2, §5.1.1.4.3: with AKA the last answer is repeated, and with digest it counts on.
    pub(super) fn refresh(&mut self, request: &Request, settings: &Settings) -> String {
        match &self.last {
            Some(last) if self.is_aka() => last.line().into(),
            _ => self.answer(request, settings),
        }
    }

    /// §5.1.1.5.4: says whether a 200 can be from a registrar that knows the password.
    pub(super) fn confirm(&mut self, response: &Response) -> bool {
        let Some(info) = response.headers.get(AUTHENTICATION_INFO).filter(|_| !self.is_aka())
        else {
            return true;
        };
        self.challenge.follow(info);
        !self.last.as_ref().is_some_and(|last| last.is_belied_by(info))
    }

    fn is_aka(&self) -> bool {
        self.challenge.algorithm().aka.is_some()
    }
}

impl Fault {
    pub(super) fn cause(self) -> &'static str {
        match self {
            Self::Mac => {
                "the SIM rejects the network's MAC, so K or OPc differs from what the HSS has; check whether OP was taken for OPc"
            }
            Self::Sqn => {
                "the SIM finds the network's SQN out of step, and the HSS has not resynchronised with its AUTS"
            }
        }
    }
}

/// The server's own data may follow the two.
fn rand_and_autn(nonce: &str) -> Option<([u8; 16], [u8; 16])> {
    let bytes = BASE64_STANDARD_NO_PAD.decode(nonce.trim_end_matches('=')).ok()?;
    let (rand, rest) = bytes.split_first_chunk()?;
    Some((*rand, *rest.first_chunk()?))
}
