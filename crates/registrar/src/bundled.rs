//! Users whom the access network or another node has authenticated (TS 24.229 §5.4.1.1,
//! §5.4.1.2.1D, §5.4.1.2.1E, §5.4.1.2.2E).

use std::borrow::Cow;

use hss::{Access, Bundle, HssError};
use ims_types::header::P_ACCESS_NETWORK_INFO;
use ims_types::{IntegrityProtected, PrivateUserIdentity, Rejection};
use sip_core::header::Headers;
use sip_core::{Params, StatusCode};

use crate::Scheme;
use crate::authentication::{Authentication, Verdict};
use crate::challenge::Authenticated;

const LOCATIONS: [&str; 3] = ["dsl-location", "eth-location", "fiber-location"];

/// What the P-CSCF says of the access network.
enum Network<'a> {
    /// It says 3GPP, or nothing.
    Cellular,
    Line(Cow<'a, str>),
    Other,
}

impl Authentication<'_> {
    /// `None` if the user is to be challenged. That is so for all who are not provisioned for the
    /// bundle that their REGISTER points to.
    pub(crate) async fn without_challenge(&self) -> Result<Option<Verdict>, Rejection> {
        let register = self.register;
        match (register.mark, &register.user.private) {
            (None, _) => {}
            (Some(IntegrityProtected::AuthDone), Some(private)) => {
                return Ok(Some(Verdict::Believed(Authenticated::new(
                    private.clone(),
                    Scheme::Vouched,
                ))));
            }
            (Some(_), _) => return Ok(None),
        }
        match Network::of(&register.request.headers) {
            Network::Cellular if register.credentials.is_none() => self.by_address().await,
            // Only the home network's own lines can be told apart.
            Network::Line(line) if register.visited_network.is_none() => self.by_line(&line).await,
            _ => Ok(None),
        }
    }

    async fn by_address(&self) -> Result<Option<Verdict>, Rejection> {
        let Some((private, Access::Address(address))) = self.access(Bundle::Gprs).await? else {
            return Ok(None);
        };
        let origin = self.register.request.headers.origin();
        if origin.is_none_or(|origin| !address.contains(&origin)) {
            let origin = origin.map_or_else(|| "a name".to_owned(), |origin| origin.to_string());
            let refusal = Rejection::unauthenticated(
                "TS 24.229 §5.4.1.2.1E",
                "the REGISTER is not from the subscriber's address",
            );
            return Err(
                refusal.because(format_args!("{private} has {address}, and it is from {origin}"))
            );
        }
        Ok(Some(Verdict::Believed(Authenticated {
            address: Some(address),
            ..Authenticated::new(private, Scheme::GprsBundled)
        })))
    }

    async fn by_line(&self, line: &str) -> Result<Option<Verdict>, Rejection> {
        const CLAUSE: &str = "TS 24.229 §5.4.1.2.1D";
        let Some((private, Access::Lines(lines))) = self.access(Bundle::Nass).await? else {
            return Ok(None);
        };
        if lines.iter().any(|own| own == line) {
            return Ok(Some(Verdict::Believed(Authenticated::new(private, Scheme::NassBundled))));
        }
        if lines.is_empty() {
            return Err(Rejection::new(
                StatusCode::SERVER_INTERNAL_ERROR,
                CLAUSE,
                "the HSS knows no line of the subscriber",
            )
            .because(private));
        }
        let refusal =
            Rejection::unauthenticated(CLAUSE, "the REGISTER is not from the subscriber's line")
                .because(format_args!("{private} is on {line}"));
        // A UE that has credentials may still show the subscriber's password.
        match self.register.credentials {
            Some(_) => self.challenge().await.map(Some).map_err(|_| refusal),
            None => Err(refusal),
        }
    }

    async fn access(
        &self,
        bundle: Bundle,
    ) -> Result<Option<(PrivateUserIdentity, Access)>, Rejection> {
        let user = &self.register.user;
        match self.hss.access(user, &self.options.server, bundle).await {
            Err(HssError::SchemeNotProvisioned) => Ok(None),
            answer => answer.map(Some).map_err(|error| error.refusing(user)),
        }
    }
}

impl<'a> Network<'a> {
    fn of(headers: &'a Headers) -> Self {
        let values = headers
            .values(P_ACCESS_NETWORK_INFO)
            .map(|value| value.split_at(value.find(';').unwrap_or(value.len())));
        let mut values = values.map(|(kind, params)| (kind, Params::new(params)));
        let Some((kind, params)) = values.find(|(_, params)| params.contains("network-provided"))
        else {
            return Self::Cellular;
        };
        match LOCATIONS.iter().find_map(|name| params.text(name)) {
            Some(line) => Self::Line(line),
            None if kind.get(..5).is_some_and(|start| start.eq_ignore_ascii_case("3GPP-")) => {
                Self::Cellular
            }
            None => Self::Other,
        }
    }
}
