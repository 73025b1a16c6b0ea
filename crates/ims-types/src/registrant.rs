use sip_core::StatusCode;
use sip_core::header::{AUTHORIZATION, AuthParams, Headers};

use crate::{Domain, PrivateUserIdentity, PublicUserIdentity, Rejection, UserIdentities};

/// Who a REGISTER is from. Every role reads it here, so that no two believe different users.
#[derive(Debug)]
#[non_exhaustive]
pub struct Registrant<'a> {
    /// The identities that it claims.
    pub user: UserIdentities,
    /// The Digest credentials for the home realm, else the first.
    pub credentials: Option<AuthParams<'a>>,
}

impl<'a> Registrant<'a> {
    /// Reads To and Authorization. Credentials of another scheme count as none.
    pub fn of(headers: &'a Headers, domain: &Domain) -> Result<Self, Rejection> {
        let bad = |reason| Rejection::new(StatusCode::BAD_REQUEST, "TS 24.229 §5.4.1.2.1", reason);
        let public = PublicUserIdentity::of(headers.to()?.uri)
            .ok_or_else(|| bad("To is not a public user identity"))?;

        let mut credentials = None;
        for line in headers.lines(AUTHORIZATION).filter(|line| AuthParams::is_digest(line)) {
            let read =
                AuthParams::parse(line).ok_or(sip_core::ParseError::Invalid(AUTHORIZATION))?;
            let is_home = |realm: &str| {
                realm == domain.as_str() || realm.eq_ignore_ascii_case(domain.as_str())
            };
            if read.get("realm").as_deref().is_some_and(is_home) {
                credentials = Some(read);
                break;
            }
            credentials.get_or_insert(read);
        }
        let username = credentials.as_ref().and_then(|credentials| credentials.get("username"));
        let private = username.map(|name| {
            PrivateUserIdentity::new(&name, domain)
                .ok_or_else(|| bad("the username is not a private user identity"))
        });
        Ok(Self { user: UserIdentities::new(public, private.transpose()?), credentials })
    }
}
