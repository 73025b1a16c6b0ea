//! The I-CSCF (TS 24.229 §5.3): asks the HSS which S-CSCF serves a user, or chooses one.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hss::{Hss, Location, ServerName};
use ims_types::header::{P_CHARGING_VECTOR, P_PROFILE_KEY};
use ims_types::{ChargingVector, PublicUserIdentity, Registrant, Rejection};
use sip_core::header::ROUTE;
use sip_core::{Method, Request, Scheme, StatusCode, Uri};

use crate::proxy::{Hop, Hunt, Next, Outcome, Role};
use crate::settings::{self, RoleKind};
use crate::sites::Sites;

/// Both end before a P-CSCF's patience with us does.
const PATIENCE: Duration = Duration::from_secs(4);
const LAST_PATIENCE: Duration = Duration::from_secs(16);

pub(crate) struct ICscf {
    hss: Arc<dyn Hss>,
    candidates: Vec<ServerName>,
}

impl ICscf {
    pub(crate) fn new(settings: &settings::ICscf, sites: &Sites, hss: Arc<dyn Hss>) -> Self {
        let mut candidates: Vec<_> =
            settings.s_cscfs.iter().map(|candidate| Arc::new(candidate.uri.0.clone())).collect();
        if candidates.is_empty() {
            candidates.extend(sites.uri(RoleKind::SCscf).map(Arc::new));
        }
        Self { hss, candidates }
    }

    /// §5.3.1.2.
    async fn register(&self, mut request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        const CLAUSE: &str = "TS 24.229 §5.3.1.3";
        require_home_domain(&request, hop)?;
        let user = Registrant::of(&request.headers, &hop.proxy.domain)?.user;
        let location = self.hss.authorize(&user).await.map_err(|error| error.refusing(&user))?;
        let server = self.server(&location)?;
        request.uri = (**server).clone();
        request.headers.remove(ROUTE);

        let hunt = Hunt {
            nodes: std::slice::from_ref(server),
            patience: PATIENCE,
            last_patience: Some(LAST_PATIENCE),
            goes_on: |_| false,
        };
        let silent = |cause| {
            Rejection::new(StatusCode::SERVER_TIMEOUT, CLAUSE, "the S-CSCF does not answer")
                .because(cause)
        };
        hop.forward(request, Next::Hunt(&hunt), |_| {}).await.map_err(silent)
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
        if !request.headers.contains(ROUTE) {
            let callee = callee(request.uri.as_uri())?;
            let location = self
                .hss
                .locate(&callee)
                .await
                .map_err(|error| Rejection::from(error).about(&callee))?;
            if callee.is_tel() && request.uri.as_uri().scheme() != Scheme::Tel {
                request.uri = callee.as_str().parse()?;
            }
            let server = self.server(&location)?.as_uri();
            let loose = if server.params().contains("lr") { "" } else { ";lr" };
            request.headers.prepend(ROUTE, format_args!("<{server}{loose}>"));
        }
        hop.forward(request, Next::Route, |_| {}).await
    }

    fn server<'a>(&'a self, location: &'a Location) -> Result<&'a ServerName, Rejection> {
        let none = || {
            Rejection::new(
                StatusCode::BUSY_EVERYWHERE,
                "TS 24.229 §5.3.1.3",
                "no S-CSCF can serve the user",
            )
        };
        location.server.as_ref().or(self.candidates.first()).ok_or_else(none)
    }
}

#[async_trait]
impl Role for ICscf {
    async fn serve(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        hop.require_trust()?;
        if request.method == Method::REGISTER {
            self.register(request, hop).await
        } else if request.is_in_dialog() {
            hop.forward(request, Next::RouteAnywhere, |_| {}).await
        } else {
            self.locate(request, hop).await
        }
    }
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
    Err(Rejection::new(
        StatusCode::FORBIDDEN,
        "TS 24.229 §5.3.1.2",
        "the REGISTER is for another domain",
    )
    .because(format_args!("it asks for {asked}, and this node serves {domain}")))
}

/// The identity that a Request-URI calls.
pub(crate) fn callee(uri: Uri<'_>) -> Result<PublicUserIdentity, Rejection> {
    PublicUserIdentity::of(uri).ok_or_else(|| {
        Rejection::new(
            StatusCode::NOT_FOUND,
            "TS 24.229 §5.3.2.1",
            "the Request-URI is neither a user nor a global number",
        )
    })
}
