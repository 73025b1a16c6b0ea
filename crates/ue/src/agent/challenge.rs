//! Challenges to requests other than REGISTER (TS 24.229 §5.1.2A.1.1, RFC 3261 §22).

use sip_core::digest::{Challenge, Ha1};
use sip_core::header::{AUTHORIZATION, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, WWW_AUTHENTICATE};
use sip_core::{Method, Request, StatusCode};

use super::{Agent, Outcome, token};
use crate::Credentials;

/// How many challenges to one request are answered. Only a stale nonce excuses the second.
const MAX_CHALLENGES: u8 = 2;

impl Agent {
    /// Stores the challenge in `outcome`, if it is one that our password is to answer.
    pub(crate) fn takes_challenge(&mut self, outcome: &Outcome) -> bool {
        let (Ok(response), Credentials::Password(_)) =
            (&outcome.result, &self.settings.credentials)
        else {
            return false;
        };
        let (asking, answering) = match response.status() {
            _ if [Method::REGISTER, Method::CANCEL].contains(&outcome.request.method) => {
                return false;
            }
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => (PROXY_AUTHENTICATE, PROXY_AUTHORIZATION),
            StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, AUTHORIZATION),
            _ => return false,
        };
        // Whoever is called can challenge too, and must not get a digest to try passwords on.
        let realms = [self.settings.identities.domain.as_str(), &self.realm];
        let is_due = |challenge: &Challenge| {
            challenge.algorithm().aka.is_none()
                && realms.iter().any(|realm| realm.eq_ignore_ascii_case(challenge.realm()))
                && (outcome.challenges == 0 || challenge.is_stale())
                && outcome.challenges < MAX_CHALLENGES
        };
        let challenge = response.headers.lines(asking).flat_map(Challenge::read).find(is_due);
        challenge.map(|challenge| self.proxy_challenge = Some((answering, challenge))).is_some()
    }

    pub(super) fn authorize(&mut self, request: &mut Request) {
        let (Some((name, challenge)), Credentials::Password(password)) =
            (&mut self.proxy_challenge, &self.settings.credentials)
        else {
            return;
        };
        let (username, password) = (self.settings.identities.username(), password.expose());
        let ha1 =
            Ha1::new(challenge.algorithm().hash, username, challenge.realm(), password.as_bytes());
        let credentials = challenge.answer(username, &ha1, request, &token());
        request.headers.set(*name, credentials.line());
        // No proxy removes Authorization, so it goes only to the one who has asked for it.
        self.proxy_challenge.take_if(|(name, _)| *name == AUTHORIZATION);
    }
}
