//! The DNS queries behind RFC 3263 and ENUM, made with hickory.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use async_trait::async_trait;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use sip_core::{Uri, UriBuf};

use crate::locate::{self, Naptr, Records, Srv};
use crate::number_mapping::{self, Rule};
use crate::{Destination, ResolveError, Resolver};

/// Short, because a transaction waits for three kinds of record in turn.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);

/// A caching resolver.
pub struct Dns(Result<TokioResolver, ResolveError>);

impl Dns {
    /// Asks `servers`, or those of the system if there are none. A host without any DNS can still
    /// run a node, so a fault in the system's settings shows only when a name is looked up.
    pub fn new(servers: &[SocketAddr]) -> Self {
        Self(build(servers).map_err(failure))
    }

    async fn query<T>(
        &self,
        name: &str,
        kind: RecordType,
        read: fn(&RData) -> Option<T>,
    ) -> Result<Vec<T>, ResolveError> {
        let name = format!("{}.", name.trim_end_matches('.'));
        match self.0.as_ref().map_err(Clone::clone)?.lookup(name, kind).await {
            Ok(lookup) => {
                Ok(lookup.answers().iter().filter_map(|record| read(&record.data)).collect())
            }
            Err(error) => absent(error),
        }
    }
}

fn build(servers: &[SocketAddr]) -> Result<TokioResolver, NetError> {
    let server = |address: &SocketAddr| {
        let mut server = NameServerConfig::udp_and_tcp(address.ip());
        server.connections.iter_mut().for_each(|connection| connection.port = address.port());
        server
    };
    let mut builder = match servers {
        [] => TokioResolver::builder_tokio()?,
        _ => {
            let config = ResolverConfig::from_name_servers(servers.iter().map(server).collect());
            TokioResolver::builder_with_config(config, TokioRuntimeProvider::default())
        }
    };
    let options = builder.options_mut();
    (options.timeout, options.attempts) = (QUERY_TIMEOUT, 1);
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    builder.build()
}

fn absent<T>(error: NetError) -> Result<Vec<T>, ResolveError> {
    if error.is_no_records_found() { Ok(Vec::new()) } else { Err(failure(error)) }
}

fn failure(error: NetError) -> ResolveError {
    ResolveError::Unavailable(error.to_string())
}

impl Records for Dns {
    async fn naptr(&self, name: &str) -> Result<Vec<Naptr>, ResolveError> {
        self.query(name, RecordType::NAPTR, |data| match data {
            RData::NAPTR(naptr) if naptr.flags.eq_ignore_ascii_case(b"s") => Some(Naptr {
                rank: (naptr.order, naptr.preference),
                service: String::from_utf8_lossy(&naptr.services).into_owned(),
                replacement: naptr.replacement.to_ascii(),
            }),
            _ => None,
        })
        .await
    }

    async fn srv(&self, name: &str) -> Result<Vec<Srv>, ResolveError> {
        self.query(name, RecordType::SRV, |data| match data {
            RData::SRV(srv) => Some(Srv {
                priority: srv.priority,
                weight: srv.weight,
                port: srv.port,
                target: srv.target.to_ascii(),
            }),
            _ => None,
        })
        .await
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError> {
        let resolver = self.0.as_ref().map_err(Clone::clone)?;
        resolver.lookup_ip(name).await.map_or_else(absent, |lookup| Ok(lookup.iter().collect()))
    }
}

#[async_trait]
impl Resolver for Dns {
    async fn resolve(&self, uri: Uri<'_>) -> Result<Vec<Destination>, ResolveError> {
        locate::locate(self, uri).await
    }

    async fn translate(&self, number: &str, suffix: &str) -> Result<Vec<UriBuf>, ResolveError> {
        let name = number_mapping::name_of(number, suffix);
        let rules = self.query(&name, RecordType::NAPTR, |data| match data {
            RData::NAPTR(naptr) if naptr.flags.eq_ignore_ascii_case(b"u") => Some(Rule {
                rank: (naptr.order, naptr.preference),
                services: String::from_utf8_lossy(&naptr.services).into_owned(),
                substitution: String::from_utf8_lossy(&naptr.regexp).into_owned(),
            }),
            _ => None,
        });
        Ok(number_mapping::apply(rules.await?, number))
    }
}
