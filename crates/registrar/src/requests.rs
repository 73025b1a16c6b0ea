//! TS 24.229 §5.4.3.6: digest for requests other than REGISTER.

use hss::Vector;
use ims_types::{Rejection, Timestamp};
use sip_core::digest::Answer;
use sip_core::header::{AuthParams, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION};
use sip_core::{Request, Response, StatusCode};

use crate::challenge::Challenge;
use crate::{Binding, HomeRegistrar};

const CLAUSE: &str = "TS 24.229 §5.4.3.6.2";

impl HomeRegistrar {
    pub(crate) async fn authenticate_request(
        &self,
        request: &mut Request,
        sender: &Binding,
        now: Timestamp,
    ) -> Result<Option<Response>, Rejection> {
        let (user, realm) = (sender.user(), self.options.domain.as_str());
        let is_ours = |line: &str| {
            AuthParams::parse(line).is_some_and(|own| {
                own.get("realm").is_some_and(|named| named.eq_ignore_ascii_case(realm))
            })
        };
        let (ours, others): (Vec<_>, Vec<_>) = request
            .headers
            .lines(PROXY_AUTHORIZATION)
            .map(str::to_owned)
            .partition(|line| is_ours(line));
        request.headers.set_lines(PROXY_AUTHORIZATION, others);
        let credentials = ours.first().and_then(|line| AuthParams::parse(line));

        let (private, vector) = self
            .hss
            .authenticate(&user, &self.options.server, None)
            .await
            .map_err(|error| error.refusing(&user))?;
        if !matches!(vector, Vector::Digest(_)) {
            return Err(Rejection::unauthenticated(
                CLAUSE,
                "the subscriber no longer has a password",
            ));
        }
        let next = Challenge::new(user.public, private, vector, request, credentials.as_ref(), now);
        let answered = credentials
            .as_ref()
            .and_then(|credentials| Some((credentials, Answer::read(credentials)?)));
        if let Some((credentials, answer)) = &answered {
            if next.check(answer, request, credentials, &self.options).is_none() {
                return Err(Rejection::unauthenticated(
                    CLAUSE,
                    "wrong response in Proxy-Authorization; the password may differ",
                )
                .because(&next.private));
            }
            // The nonce of any challenge of this user serves, with each count once.
            let count = answer.nonce_count().unwrap_or(u32::MAX);
            let spend = |known: &mut Box<Challenge>| {
                let is_fresh = known.private == next.private && count > known.nonce_count;
                known.nonce_count = if is_fresh { count } else { known.nonce_count };
                is_fresh
            };
            if Challenge::key_in(credentials)
                .and_then(|key| self.challenges.0.with(&key, now, spend))
                == Some(true)
            {
                return Ok(None);
            }
        }
        let mut response = Response::to(request, StatusCode::PROXY_AUTHENTICATION_REQUIRED);
        response.headers.set_lines(
            PROXY_AUTHENTICATE,
            next.offers(&self.options, if answered.is_some() { ", stale=true" } else { "" }),
        );
        self.challenges.keep(next.into());
        Ok(Some(response))
    }
}
