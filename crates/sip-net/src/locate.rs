//! RFC 3263 §4: from a URI to the servers behind it.

use std::net::{IpAddr, SocketAddr};

use async_trait::async_trait;
use sip_core::{Host, Protocol, Scheme, Uri, UriBuf};

/// More than a transaction has time to try. It bounds the queries that one URI can cause.
const MAX_DESTINATIONS: usize = 8;

const SERVICES: [(Protocol, &str, &str); 3] = [
    (Protocol::Udp, "SIP+D2U", "_sip._udp"),
    (Protocol::Tcp, "SIP+D2T", "_sip._tcp"),
    (Protocol::Tls, "SIPS+D2T", "_sips._tcp"),
];

/// Finds the servers behind a URI.
#[async_trait]
pub trait Resolver: Send + Sync {
    /// One or more destinations, in the order in which to try them.
    async fn resolve(&self, uri: Uri<'_>) -> Result<Vec<Destination>, ResolveError>;

    /// The SIP and tel URIs that the ENUM tree at `suffix` has for a global number, the best first.
    async fn translate(&self, _number: &str, _suffix: &str) -> Result<Vec<UriBuf>, ResolveError> {
        Ok(Vec::new())
    }
}

/// Where a request can be sent.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub struct Destination {
    /// What carries the request.
    pub protocol: Protocol,
    /// The server.
    pub address: SocketAddr,
}

/// Why a URI leads nowhere.
#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum ResolveError {
    /// The URI has no host, or asks for a transport that we lack.
    #[error("the URI names no host and transport that can be used")]
    Unusable,
    /// DNS has no address for it.
    #[error("DNS knows no SIP server of that name")]
    NotFound,
    /// DNS gave no answer.
    #[error("DNS is not available: {0}")]
    Unavailable(String),
}

impl Destination {
    /// The server at `address`.
    pub fn new(protocol: Protocol, address: SocketAddr) -> Self {
        Self { protocol, address }
    }

    /// The destination of a URI that needs no DNS.
    pub fn literal(uri: Uri<'_>) -> Option<Self> {
        let (ip, protocol) = (target(uri)?.ip()?, transport(uri).ok()?.unwrap_or(Protocol::Udp));
        Some(Self::new(protocol, (ip, uri.port().unwrap_or(protocol.default_port())).into()))
    }
}

/// The records that the procedure reads. A name that has none gives an empty list.
pub(crate) trait Records {
    async fn naptr(&self, name: &str) -> Result<Vec<Naptr>, ResolveError>;
    async fn srv(&self, name: &str) -> Result<Vec<Srv>, ResolveError>;
    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError>;
}

pub(crate) struct Naptr {
    /// Order, then preference.
    pub(crate) rank: (u16, u16),
    pub(crate) service: String,
    pub(crate) replacement: String,
}

pub(crate) struct Srv {
    pub(crate) priority: u16,
    pub(crate) weight: u16,
    pub(crate) port: u16,
    pub(crate) target: String,
}

pub(crate) async fn locate(
    dns: &impl Records,
    uri: Uri<'_>,
) -> Result<Vec<Destination>, ResolveError> {
    let wanted = transport(uri)?;
    let Some(Host::Name(name)) = target(uri) else {
        return Ok(vec![Destination::literal(uri).ok_or(ResolveError::Unusable)?]);
    };
    let mut servers =
        if uri.port().is_none() { servers(dns, name, wanted).await } else { Vec::new() };
    if servers.is_empty() {
        let protocol = wanted.unwrap_or(Protocol::Udp);
        servers.push((protocol, name.to_owned(), uri.port().unwrap_or(protocol.default_port())));
    }

    let (mut destinations, mut error) = (Vec::new(), ResolveError::NotFound);
    // RFC 2782: the target "." says that the service is not offered.
    for (protocol, host, port) in
        servers.iter().filter(|(_, host, _)| host != ".").take(MAX_DESTINATIONS)
    {
        match dns.addresses(host).await {
            Ok(ips) => destinations
                .extend(ips.into_iter().map(|ip| Destination::new(*protocol, (ip, *port).into()))),
            Err(failure) => error = failure,
        }
    }
    destinations.truncate(MAX_DESTINATIONS);
    if destinations.is_empty() { Err(error) } else { Ok(destinations) }
}

/// The SRV targets of the best transport that has any. A query that fails counts as one with no
/// records, because small DNS servers refuse the kinds that they were not given. TLS is taken
/// only where the URI asks for it, since it needs an authority that the operator has named.
async fn servers(
    dns: &impl Records,
    name: &str,
    wanted: Option<Protocol>,
) -> Vec<(Protocol, String, u16)> {
    let mut pointers =
        if wanted.is_none() { dns.naptr(name).await.unwrap_or_default() } else { Vec::new() };
    let usable_services = || {
        SERVICES.iter().filter(|(protocol, ..)| {
            wanted.map_or(*protocol != Protocol::Tls, |wanted| wanted == *protocol)
        })
    };
    pointers.sort_by_key(|naptr| naptr.rank);
    let usable = pointers.into_iter().filter_map(|naptr| {
        let service =
            usable_services().find(|(_, service, _)| naptr.service.eq_ignore_ascii_case(service));
        service.map(|&(protocol, ..)| (protocol, naptr.replacement))
    });
    let mut names: Vec<_> = usable.take(MAX_DESTINATIONS).collect();
    if names.is_empty() {
        names.extend(
            usable_services().map(|(protocol, _, prefix)| (*protocol, format!("{prefix}.{name}"))),
        );
    }
    for (protocol, name) in names {
        let records = in_order(dns.srv(&name).await.unwrap_or_default());
        if !records.is_empty() {
            return records.into_iter().map(|srv| (protocol, srv.target, srv.port)).collect();
        }
    }
    Vec::new()
}

/// RFC 2782: by priority, and within one at random in proportion to weight. The earliest of
/// exponentially distributed arrivals is chosen with just that probability.
fn in_order(mut records: Vec<Srv>) -> Vec<Srv> {
    const WEIGHT_OF_ZERO: f64 = 0.01;
    records.sort_by_cached_key(|srv| {
        let arrival =
            -(1.0 - rand::random::<f64>()).ln() / f64::from(srv.weight).max(WEIGHT_OF_ZERO);
        (srv.priority, arrival.abs().to_bits())
    });
    records
}

fn target(uri: Uri<'_>) -> Option<Host<'_>> {
    uri.params().get("maddr").map_or(uri.host(), Host::parse)
}

fn transport(uri: Uri<'_>) -> Result<Option<Protocol>, ResolveError> {
    let named = uri
        .params()
        .get("transport")
        .map(|name| Protocol::parse(name).ok_or(ResolveError::Unusable));
    match (uri.scheme(), named.transpose()?) {
        (Scheme::Sip, named) => Ok(named),
        (Scheme::Sips, None | Some(Protocol::Tcp | Protocol::Tls)) => Ok(Some(Protocol::Tls)),
        _ => Err(ResolveError::Unusable),
    }
}

#[cfg(test)]
mod tests;
