//! The I-CSCF (TS 24.229 §5.3): asks the HSS which S-CSCF serves a user, or chooses one.

mod selection;

use std::sync::Arc;
use std::time::Duration;

use hss::{Hss, HssError, Location, ServerName};
use ims_types::header::{
    P_ASSERTED_IDENTITY, P_CHARGING_VECTOR, P_PROFILE_KEY, P_SERVED_USER, P_VISITED_NETWORK_ID,
};
use ims_types::{
    ChargingVector, Domain, IntegrityProtected, PublicUserIdentity, Registrant, Rejection, Trouble,
};
use sip_core::header::{CONTACT, ROUTE};
use sip_core::{Method, Request, Scheme, StatusCode, Uri, UriBuf};

pub(crate) use self::selection::Candidate;
use self::selection::Search;
use crate::line::joined;
use crate::proxy::{Hop, Next, Outcome, Procedure, boxed};
use crate::roles::Role;
use crate::s_cscf::FROM_UE;

/// It ends before a P-CSCF's transaction does, even after two other S-CSCFs were silent.
const LAST_PATIENCE: Duration = Duration::from_secs(16);
const RESELECTION: &str = ";scscf-reselection";

pub(crate) struct ICscf {
    hss: Arc<dyn Hss>,
}

impl ICscf {
    pub(crate) fn new(hss: Arc<dyn Hss>) -> Self {
        Self { hss }
    }

    /// §5.3.1.2 and §5.3.1.3.
    async fn register(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        const CLAUSE: &str = "TS 24.229 §5.3.1.3";
        require_home_domain(&request, hop)?;
        let Registrant { mut user, credentials, .. } =
            Registrant::of(&request.headers, &hop.proxy.domain)?;
        // A REGISTER that builds on an authentication is of no use to another S-CSCF, unless that
        // has the same bindings.
        let may_reselect = hop.proxy.shared.is_some()
            || credentials.is_none_or(|credentials| match IntegrityProtected::of(&credentials) {
                None | Some(IntegrityProtected::No | IntegrityProtected::AuthDone) => true,
                Some(IntegrityProtected::TlsConnected) => credentials.get("response").is_none(),
                Some(_) => false,
            });
        let visited = request
            .headers
            .get(P_VISITED_NETWORK_ID)
            .map(|own| &own[..memchr::memchr2(b';', b',', own.as_bytes()).unwrap_or(own.len())]);
        user.visited_network = visited.map(|own| own.trim().trim_matches('"').into());
        let contact = request.headers.first_address(CONTACT);
        user.is_emergency =
            contact.is_ok_and(|own| own.is_some_and(|own| own.uri.params().contains("sos")));
        let location = self.hss.authorize(&user).await.map_err(|error| error.refusing(&user))?;
        let mut servers = Candidate::in_turn(&location, hop);
        servers.truncate(if may_reselect { usize::MAX } else { 1 });
        request.headers.remove(ROUTE);

        let goes_on = |status: StatusCode| {
            status.class() == 3 || status == StatusCode::TEMPORARILY_UNAVAILABLE
        };
        let address = |request: &mut Request, server: &UriBuf, is_reselection: bool| {
            request.uri = is_reselection
                .then(|| format!("{server}{RESELECTION}").parse().ok())
                .flatten()
                .unwrap_or_else(|| server.clone());
        };
        let search =
            Search { servers: &servers, last_patience: Some(LAST_PATIENCE), goes_on, address };
        let (outcome, server) = search.run(request, hop).await?;
        let silent = |cause| {
            Rejection::new(StatusCode::SERVER_TIMEOUT, CLAUSE, "the S-CSCF does not answer")
                .because(cause)
                .marked(Trouble::NextHopSilent)
        };
        let response = outcome.map_err(silent)?;
        match response.as_ref().map(|response| response.status()) {
            Some(status) if may_reselect && goes_on(status) => {
                return Err(Rejection::new(
                    StatusCode::BUSY_EVERYWHERE,
                    CLAUSE,
                    "no S-CSCF takes the REGISTER",
                )
                .because(format_args!("{server} answered {status}")));
            }
            Some(StatusCode::OK | StatusCode::UNAUTHORIZED)
                if location.server.as_ref() != Some(&server) =>
            {
                self.hss.note_server(&user, &server).await
            }
            _ => {}
        }
        Ok(response)
    }

    /// §5.3.2.1.
    async fn locate(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        request.headers.remove(P_PROFILE_KEY);
        if !request.headers.contains(P_CHARGING_VECTOR) {
            request.headers.append(
                P_CHARGING_VECTOR,
                format_args!("icid-value={}", ChargingVector::new_icid()),
            );
        }
        let is_originating = hop.route.is_some_and(|route| route.params().contains("orig"));
        let location = if is_originating {
            Box::pin(self.locate_sender(&request)).await?
        } else if request.headers.contains(ROUTE) {
            return Box::pin(hop.forward(request, Next::Route, |_| {})).await;
        } else {
            self.locate_callee(&mut request, hop).await?
        };
        if let Some(range) = &location.wildcard {
            request.headers.append(P_PROFILE_KEY, format_args!("<{range}>"));
        }

        // An HSS that our S-CSCFs cannot reach may not know which of them has the user. On one store
        // all have, so any stands in for one that is silent, and none knows more than another.
        let (mut servers, is_shared) =
            (Candidate::in_turn(&location, hop), hop.proxy.shared.is_some());
        servers.truncate(if location.server.is_some() && !is_shared { 1 } else { usize::MAX });
        let goes_on: fn(StatusCode) -> bool = if is_shared {
            |_| false
        } else {
            |status| matches!(status, StatusCode::NOT_FOUND | StatusCode::TEMPORARILY_UNAVAILABLE)
        };
        let is_from_ue = hop.route.is_some_and(|route| route.params().contains(FROM_UE));
        let address: fn(&mut Request, &UriBuf, bool) = if is_originating && is_from_ue {
            |request, server, is_reselection| {
                route_to(request, server, &format!(";orig;{FROM_UE}"), is_reselection)
            }
        } else if is_originating {
            |request, server, is_reselection| route_to(request, server, ";orig", is_reselection)
        } else {
            |request, server, is_reselection| route_to(request, server, "", is_reselection)
        };
        let (search, spare) = (
            Search { servers: &servers, last_patience: None, goes_on, address },
            (hop.routes().candidates.len() > 1).then(|| request.clone()),
        );
        let (outcome, tried) = search.run(request, hop).await?;
        match spare.zip(Self::redirection(&outcome, hop).filter(|named| **named != tried)) {
            Some((request, named)) => {
                Box::pin(
                    Search { servers: std::slice::from_ref(named), ..search }.run(request, hop),
                )
                .await?
                .0
            }
            None => outcome,
        }
    }

    async fn locate_callee(
        &self,
        request: &mut Request,
        hop: &Hop<'_>,
    ) -> Result<Location, Rejection> {
        let domain = &hop.proxy.domain;
        if hop.arrival.is_some() {
            Box::pin(hop.proxy.numbers.normalise(&mut request.uri, domain)).await;
        }
        let target = request.uri.as_uri();
        // The HSS knows no temporary GRUU: only the S-CSCF that made it does.
        if target.params().get("gr") == Some("") && domain.is_host_of(target) {
            return Ok(Location::default());
        }
        let callee = callee(target)?;
        if callee.is_tel() && target.scheme() != Scheme::Tel {
            request.uri = callee.as_str().parse()?;
        }
        hop.note(|entry| entry.callee = Some(callee.clone()));
        match self.hss.locate(&callee).await {
            Err(HssError::UnknownUser) if self.hss.is_barred(&callee) => Err(barred(&callee)),
            // The S-CSCFs are asked in turn: one that has the user needs no HSS.
            Err(error @ HssError::Unavailable(_)) => {
                let search =
                    Rejection::silent("TS 24.229 §5.3.2.1", "a callee is sought without the HSS");
                hop.setback(&search.because(error).marked(Trouble::HssDown));
                Ok(Location::default())
            }
            found => found.map_err(|error| Rejection::from(error).about(&callee)),
        }
    }

    /// §5.3.2.1A: an application server acts for a user, and does not know their S-CSCF.
    async fn locate_sender(&self, request: &Request) -> Result<Location, Rejection> {
        let headers = &request.headers;
        let named =
            headers.first_address(P_SERVED_USER)?.or(headers.first_address(P_ASSERTED_IDENTITY)?);
        let nobody = || {
            Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.3.2.1A",
                "the request asserts no identity",
            )
        };
        let sender =
            named.and_then(|address| PublicUserIdentity::of(address.uri)).ok_or_else(nobody)?;
        self.hss.locate(&sender).await.map_err(|error| Rejection::from(error).about(&sender))
    }

    /// §5.3.2.2: the S-CSCF that a 305 names. It must be one of ours, since a UE can send a 305 too.
    fn redirection<'a>(outcome: &Outcome, hop: &Hop<'a>) -> Option<&'a ServerName> {
        let response = outcome
            .as_ref()
            .ok()?
            .as_ref()
            .filter(|response| response.status() == StatusCode::USE_PROXY)?;
        let named = response.headers.first_address(CONTACT).ok()??.uri;
        hop.routes()
            .candidates
            .iter()
            .map(|candidate| &candidate.uri)
            .find(|own| own.as_uri().is_equivalent(named))
    }
}

impl Role for ICscf {
    fn serve<'a>(
        &'a self,
        request: Box<Request>,
        hop: &'a Hop<'a>,
    ) -> Result<Procedure<'a>, Rejection> {
        hop.require_trust()?;
        Ok(if request.method == Method::REGISTER {
            boxed(|| self.register(request, hop))
        } else if request.is_in_dialog() {
            boxed(|| hop.forward(request, Next::RouteAnywhere, |_| {}))
        } else {
            boxed(|| self.locate(request, hop))
        })
    }
}

fn route_to(request: &mut Request, server: &UriBuf, case: &str, is_reselection: bool) {
    let loose = if server.as_uri().params().contains("lr") { "" } else { ";lr" };
    let reselection = if is_reselection { RESELECTION } else { "" };
    request
        .headers
        .prepend(ROUTE, joined(["<", server.as_uri().as_str(), loose, case, reselection, ">"]));
}

/// Refuses a REGISTER for another network, and says which. A wrong MNC is the usual cause.
pub(crate) fn require_home_domain(request: &Request, hop: &Hop<'_>) -> Result<(), Rejection> {
    let (domain, target, to) = (&hop.proxy.domain, request.uri.as_uri(), request.headers.to()?.uri);
    let foreign = if to.scheme() != Scheme::Tel && !domain.is_host_of(to) {
        to
    } else if !domain.is_host_of(target)
        && hop.proxy.sites.role_of(target).is_none()
        && target.socket_addr().is_none()
    {
        target
    } else {
        return Ok(());
    };
    let asked = foreign.host().map_or_else(|| foreign.to_string(), |host| host.to_string());
    let trouble = if differ_in_mnc_length(&asked, domain) {
        Trouble::WrongMncLength
    } else {
        Trouble::WrongDomain
    };
    Err(Rejection::new(
        StatusCode::FORBIDDEN,
        "TS 24.229 §5.3.1.2",
        "the REGISTER is for another domain",
    )
    .because(format_args!("it asks for {asked}, and this node serves {domain}"))
    .marked(trouble))
}

/// TS 23.003 §13.2 pads an MNC of two digits with a zero. A phone that takes it for one of three puts
/// the next digit of its IMSI behind it instead, and some do not pad at all.
fn differ_in_mnc_length(asked: &str, home: &Domain) -> bool {
    let code = |prefix| asked.split('.').find_map(|label| label.strip_prefix(prefix));
    let is_short_for =
        |short: &str, long: &str| short.strip_prefix('0').is_some_and(|own| long.starts_with(own));
    home.plmn().zip(code("mcc").zip(code("mnc"))).is_some_and(
        |((mcc, mnc), (their_mcc, theirs))| {
            mcc == their_mcc
                && mnc != theirs
                && (is_short_for(mnc, theirs) || theirs.len() == 3 && is_short_for(theirs, mnc))
        },
    )
}

/// §5.4.3.3: to the caller, a barred identity is an unknown one.
pub(crate) fn barred(identity: &PublicUserIdentity) -> Rejection {
    Rejection::new(StatusCode::NOT_FOUND, "TS 24.229 §5.4.3.3", "the callee's identity is barred")
        .telling(HssError::UnknownUser.to_string())
        .because(identity)
        .marked(Trouble::Barred)
}

/// The identity that a Request-URI calls.
pub(crate) fn callee(uri: Uri<'_>) -> Result<PublicUserIdentity, Rejection> {
    PublicUserIdentity::of(uri).ok_or_else(|| {
        Rejection::new(
            StatusCode::NOT_FOUND,
            "TS 24.229 §5.3.2.1",
            "the Request-URI is neither a user nor a global number",
        )
        .marked(Trouble::CalleeUnknown)
    })
}
