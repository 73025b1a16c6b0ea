//! RFC 3261 §16.3 and §16.4: what is checked of every request, whichever role gets it.

use ims_types::Rejection;
use sip_core::header::{ALLOW, PROXY_REQUIRE, REQUIRE, ROUTE, SUPPORTED, UNSUPPORTED, VIA, Via};
use sip_core::{Flow, Host, Method, Protocol, Request, Response, Scheme, StatusCode, UriBuf};

use super::Proxy;
use super::wire::Branch;
use crate::privacy;
use crate::seal::Seal;
use crate::settings::RoleKind;

const CLAUSE: &str = "RFC 3261 §16.3";
const EXTENSIONS: [&str; 3] = ["path", "outbound", "gruu"];
const METHODS: &str = "INVITE, ACK, CANCEL, BYE, REGISTER, OPTIONS, MESSAGE, PRACK, UPDATE, INFO, REFER, SUBSCRIBE, NOTIFY, PUBLISH";

impl Proxy {
    /// Checks a request that is to be proxied, and returns its fingerprint.
    pub(super) fn validate(
        &self,
        flow: Flow,
        listener: RoleKind,
        request: &mut Request,
    ) -> Result<Seal, Rejection> {
        match request.uri.as_uri().scheme() {
            Scheme::Sip | Scheme::Tel | Scheme::Urn => {}
            // It ends at the registrar, so the first hop is all that the UE can ask TLS of.
            Scheme::Sips
                if flow.protocol == Protocol::Tls
                    && (request.method == Method::REGISTER || request.is_in_dialog()) => {}
            Scheme::Sips => {
                return Err(Rejection::new(
                    StatusCode::UNSUPPORTED_URI_SCHEME,
                    "RFC 5630 §5.3",
                    "a SIPS URI needs TLS on every hop, which this node cannot promise",
                ));
            }
            _ => {
                return Err(Rejection::new(
                    StatusCode::UNSUPPORTED_URI_SCHEME,
                    CLAUSE,
                    "the scheme of the Request-URI is unknown",
                ));
            }
        }
        if request.method != Method::REGISTER && request.headers.max_forwards()? == Some(0) {
            return Err(too_many_hops());
        }
        let is_unknown = |tag: &&str| {
            let is = |known: &str| tag.eq_ignore_ascii_case(known);
            !(is(privacy::OPTION_TAG) || listener == RoleKind::PCscf && is("sec-agree"))
        };
        let unknown: Vec<_> = request.headers.values(PROXY_REQUIRE).filter(is_unknown).collect();
        if !unknown.is_empty() && request.method != Method::ACK {
            let reason = "Proxy-Require names an extension that this node lacks";
            return Err(Rejection::new(StatusCode::BAD_EXTENSION, CLAUSE, reason)
                .with(UNSUPPORTED, unknown.join(", ")));
        }
        let fingerprint = self.fingerprint(flow, request);
        if self.has_looped(request, fingerprint) {
            return Err(Rejection::new(
                StatusCode::LOOP_DETECTED,
                CLAUSE,
                "the request has come back unchanged",
            ));
        }
        // Before that, the Request-URI is a UE's to write, and must not become a Route.
        if request.is_in_dialog() {
            self.undo_strict_route(request)?;
        }
        Ok(fingerprint)
    }

    /// The answer to an OPTIONS that is for the node itself (RFC 3261 §11).
    pub(super) fn capabilities(&self, request: &Request) -> Option<Result<Response, Rejection>> {
        if request.method != Method::OPTIONS || request.is_in_dialog() {
            return None;
        }
        let uri = request.uri.as_uri();
        // A probe may name a user at our address. In the home domain a user is a subscriber.
        let is_for_us = if self.domain.is_host_of(uri) {
            uri.user().is_none()
        } else {
            self.sites.role_of(uri).is_some()
                || uri.port().is_none()
                    && matches!(uri.host(), Some(Host::Ip(ip)) if self.sites.has_ip(ip))
        };
        is_for_us.then(|| {
            let required: Vec<_> = request
                .headers
                .values(REQUIRE)
                .filter(|tag| !EXTENSIONS.contains(tag) && *tag != "sec-agree")
                .collect();
            if !required.is_empty() {
                let reason = "Require names an extension that this node lacks";
                return Err(Rejection::new(StatusCode::BAD_EXTENSION, "RFC 3261 §8.2.2.3", reason)
                    .with(UNSUPPORTED, required.join(", ")));
            }
            let mut response = Response::to(request, StatusCode::OK);
            response.headers.append(ALLOW, METHODS);
            response.headers.append(SUPPORTED, EXTENSIONS.join(", "));
            Ok(response)
        })
    }

    /// RFC 5393 §4.2.1: all that decides where the request goes from here.
    fn fingerprint(&self, flow: Flow, request: &Request) -> Seal {
        let headers = &request.headers;
        let texts = [request.uri.as_uri().as_str(), headers.call_id()];
        let gist = self.signer.gist(texts.into_iter().chain(headers.values(ROUTE)));
        self.signer.seal("loop").address(flow.local).number(gist).finish()
    }

    fn has_looped(&self, request: &Request, fingerprint: Seal) -> bool {
        let branch = |via| Branch::parse(Via::parse(via).ok()?.branch()?);
        request
            .headers
            .values(VIA)
            .skip(1)
            .filter_map(branch)
            .any(|branch| branch.fingerprint == fingerprint)
    }

    /// §16.4: a strict router has put our Record-Route in the Request-URI, and that last in Route.
    fn undo_strict_route(&self, request: &mut Request) -> Result<(), Rejection> {
        let (ours, headers) = (request.uri.as_uri(), &mut request.headers);
        if !ours.params().contains("lr") || self.sites.role_of(ours).is_none() {
            return Ok(());
        }
        let Some(target) = headers.addresses(ROUTE).last().transpose()? else { return Ok(()) };
        let target = UriBuf::from(target.uri.without_headers());
        let mut route: Vec<_> = std::iter::once(format!("<{ours}>"))
            .chain(headers.values(ROUTE).map(str::to_owned))
            .collect();
        route.pop();
        headers.set_lines(ROUTE, route);
        request.uri = target;
        Ok(())
    }
}

pub(super) fn too_many_hops() -> Rejection {
    Rejection::new(StatusCode::TOO_MANY_HOPS, CLAUSE, "Max-Forwards has run out")
}
