//! Application servers that live in the process of an S-CSCF.
//!
//! Filter criteria lead to them as to any other, after all of the operator's. The hop is a call.

use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use ims_types::header::{P_ASSERTED_IDENTITY, P_CHARGING_VECTOR};
use ims_types::service::{FilterCriteria, SessionCase};
use ims_types::{ChargingVector, Domain, Profile, PublicUserIdentity, Rejection, Timestamp};
use registrar::Binding;
use sip_core::header::{CALL_ID, CSEQ, FROM, MAX_FORWARDS, TO, VIA, Via};
use sip_core::{Method, Request, Response, StatusCode, UriBuf};

use crate::proxy::{Hop, Proxy};
use crate::settings::RoleKind;

/// A built-in application server.
#[async_trait]
pub trait ApplicationServer: Send + Sync {
    /// The user part of its own URI.
    fn name(&self) -> &'static str;

    /// When it gets an initial request. They are read once.
    fn criteria(&self) -> Vec<Arc<FilterCriteria>>;

    /// Takes a request that its criteria match, or one for its own URI.
    async fn serve(self: Arc<Self>, invocation: &Invocation<'_>) -> Result<Verdict, Rejection>;

    /// Hears of each registration and refresh.
    fn registered(&self, _binding: &Binding, _now: Timestamp) {}

    /// Is called once a second.
    fn tend(self: Arc<Self>, _home: &Home) {}

    /// How many entries it holds in memory.
    fn footprint(&self) -> usize;
}

/// One request for a server.
#[non_exhaustive]
pub struct Invocation<'a> {
    /// The request.
    pub request: &'a Request,
    /// `None` if it is for the server's own URI.
    pub on_behalf: Option<OnBehalf<'a>>,
    /// The S-CSCF.
    pub home: Home,
    hop: &'a Hop<'a>,
}

/// The user whose criteria have led to a server.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct OnBehalf<'a> {
    /// Whether they send the request or get it.
    pub case: SessionCase,
    /// Their identity in it.
    pub identity: &'a PublicUserIdentity,
    /// Their implicit set.
    pub profile: &'a Profile,
    /// The device of theirs that has sent it.
    pub device: Option<&'a Arc<Binding>>,
}

/// What a server has made of a request.
#[non_exhaustive]
pub enum Verdict {
    /// It goes on as it came.
    Pass,
    /// This is its final response.
    Answer(Response),
    /// It has had its responses, or needs none.
    Done,
}

/// What a server can ask of its S-CSCF. It keeps the node alive, so a server must not store it.
#[derive(Clone)]
pub struct Home(Arc<Proxy>);

impl<'a> Invocation<'a> {
    pub(crate) fn new(
        request: &'a Request,
        on_behalf: Option<OnBehalf<'a>>,
        hop: &'a Hop<'a>,
    ) -> Self {
        Self { request, on_behalf, home: Home::new(hop.proxy), hop }
    }

    /// The address that the request has come from: the one in the first Via from outside the
    /// trust domain, whatever its sender has written below that.
    pub fn source(&self) -> Option<IpAddr> {
        let headers = &self.request.headers;
        let vias = headers.values(VIA).filter_map(|via| Via::parse(via).ok());
        let mut sources = vias.filter_map(|via| {
            via.params.get("received").map_or(via.host.ip(), |ip| ip.parse().ok())
        });
        sources.find(|&ip| !self.hop.proxy.trusted.contains(ip)).or_else(|| headers.origin())
    }

    /// Sends a provisional response, or a copy of the 2xx to an INVITE.
    pub fn respond(&self, response: Response) {
        self.hop.relay(response);
    }
}

impl Home {
    pub(crate) fn new(proxy: &Arc<Proxy>) -> Self {
        Self(proxy.clone())
    }

    /// The node's time.
    pub fn now(&self) -> Timestamp {
        self.0.clock.now()
    }

    /// The home domain.
    pub fn domain(&self) -> &Domain {
        &self.0.domain
    }

    /// The URI of the server called `name`.
    pub fn uri(&self, name: &str) -> String {
        self.0.sites.contact(RoleKind::SCscf, name)
    }

    /// The address of this node that is nearest to `peer`.
    pub fn address_towards(&self, peer: IpAddr) -> Option<IpAddr> {
        self.0.sites.nearest(peer)
    }

    /// Whether some subscriber or service has `identity`, and it is not barred.
    pub async fn knows(&self, identity: &PublicUserIdentity) -> bool {
        self.0.numbers.is_known(identity).await
    }

    /// Whose number has been dialled, if anyone's.
    pub async fn identify(&self, number: &str) -> Option<PublicUserIdentity> {
        self.0.numbers.known(&self.0.numbers.plan.readings_of(number)).await.cloned()
    }

    /// Whether `number` is a way to dial `identity`.
    pub fn can_mean(&self, number: &str, identity: &PublicUserIdentity) -> bool {
        self.0.numbers.plan.readings_of(number).candidates.contains(identity)
    }

    /// The implicit set that has `identity`.
    pub async fn profile(&self, identity: &PublicUserIdentity) -> Option<Arc<Profile>> {
        self.0.roles.s_cscf.as_ref()?.profile(identity, &self.0).await
    }

    /// The devices that have registered `identity`. `None` if they may be at another S-CSCF.
    pub async fn devices(&self, identity: &PublicUserIdentity) -> Option<Vec<Arc<Binding>>> {
        self.0.roles.s_cscf.as_ref()?.devices(identity, &self.0).await
    }

    /// A request that begins nothing, and asserts `from`.
    pub fn request(&self, method: Method, to: UriBuf, from: &str) -> Request {
        let mut request = Request::new(method, to);
        let (headers, id) = (&mut request.headers, ChargingVector::new_icid());
        headers.append(MAX_FORWARDS, Request::INITIAL_MAX_FORWARDS);
        headers.append(FROM, format_args!("<{from}>;tag={:x}", rand::random::<u64>()));
        headers.append(TO, format_args!("<{}>", request.uri));
        headers.append(CALL_ID, format_args!("{:032x}", rand::random::<u128>()));
        headers.append(CSEQ, format_args!("1 {}", request.method));
        headers.append(P_ASSERTED_IDENTITY, format_args!("<{from}>"));
        headers.append(P_CHARGING_VECTOR, ChargingVector::new(&id, &self.0.domain.as_value()));
        request
    }

    /// Sends a request along its dialog, or else to its user as anyone's would go. With a `device`
    /// it goes straight there. Returns the status of its final response.
    pub async fn send(&self, request: Request, device: Option<&Binding>) -> StatusCode {
        let Some(own) = &self.0.roles.s_cscf else { return StatusCode::SERVER_INTERNAL_ERROR };
        let status = match own.send(request, device, &self.0).await {
            Ok(response) => response.map(|response| response.status()),
            Err(rejection) => rejection.status(),
        };
        status.unwrap_or(StatusCode::REQUEST_TIMEOUT)
    }

    /// Counts and logs a failure that no response tells of.
    pub fn report(&self, failure: &Rejection) {
        self.0.refusals.setback(failure);
    }

    /// Starts work that no request waits for. It begins once the current response has left.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.0.spawn(|_| work);
    }
}
