//! `/api/v1/status`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use axum::extract::State;
use axum::{Extension, Json};
use cscf_proxy::settings::RoleKind;
use cscfd::{Config, Core};
use serde::{Deserialize, Serialize};

/// What stays as it is for as long as a node runs.
pub(crate) struct Facts {
    roles: Vec<Role>,
    store: &'static str,
    has_own_hss: bool,
    pub(super) started: Instant,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Status {
    pub(crate) version: String,
    pub(crate) domain: String,
    pub(crate) uptime: u64,
    pub(crate) ready: bool,
    pub(crate) faults: Vec<String>,
    pub(crate) store: String,
    pub(crate) roles: Vec<Role>,
    pub(crate) peers: Vec<Peer>,
    /// `None` if they are at another HSS.
    pub(crate) subscribers: Option<usize>,
    pub(crate) registrations: usize,
    pub(crate) calls: usize,
    pub(crate) totals: Totals,
    pub(crate) refusals: Vec<Refusal>,
}

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Role {
    pub(crate) role: String,
    pub(crate) listeners: Vec<Listener>,
}

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Listener {
    pub(crate) address: SocketAddr,
    pub(crate) over: String,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Peer {
    pub(crate) kind: String,
    pub(crate) name: String,
    pub(crate) up: bool,
}

/// Since the start.
#[derive(Deserialize, Serialize)]
pub(crate) struct Totals {
    pub(crate) requests: u64,
    pub(crate) registrations_accepted: u64,
    pub(crate) registrations_refused: u64,
    pub(crate) calls_answered: u64,
    pub(crate) calls_unanswered: u64,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Refusal {
    pub(crate) cause: String,
    pub(crate) count: u64,
}

impl Facts {
    pub(crate) fn new(config: &Config, listeners: &[(RoleKind, SocketAddr, &str)]) -> Self {
        let role = |kind: RoleKind| {
            let own = listeners.iter().filter(|own| own.0 == kind);
            let listeners = own.map(|&(_, address, over)| Listener { address, over: over.into() });
            Role { role: kind.as_str().into(), listeners: listeners.collect() }
        };
        Self {
            roles: config.settings.kinds().map(role).collect(),
            store: match (&config.redis, &config.data_dir) {
                (Some(_), _) => "redis",
                (None, Some(_)) => "embedded",
                (None, None) => "memory",
            },
            has_own_hss: config.has_own_hss(),
            started: Instant::now(),
        }
    }
}

pub(super) async fn show(
    State(core): State<Arc<Core>>,
    Extension(facts): Extension<Arc<Facts>>,
) -> Json<Status> {
    let (node, faults) = (core.node(), core.faults());
    let (census, statistics) = (node.census(), node.statistics());
    let registers = |classes: &[&str]| {
        let own = statistics
            .methods()
            .filter(|own| own.0 == "REGISTER")
            .flat_map(|own| own.1.responses());
        own.filter(|(class, _)| classes.contains(class)).map(|own| own.1).sum()
    };
    let [calls_answered, calls_unanswered] = statistics.calls();
    let refusals =
        node.refusals().into_iter().map(|(cause, count)| Refusal { cause: cause.into(), count });
    let mut refusals: Vec<_> = refusals.collect();
    refusals.sort_by_key(|own| std::cmp::Reverse(own.count));
    let peer = |own: cscfd::PeerState| Peer {
        kind: own.kind.as_str().into(),
        name: own.name,
        up: own.is_up,
    };
    Json(Status {
        version: env!("CARGO_PKG_VERSION").into(),
        domain: core.domain().to_string(),
        uptime: facts.started.elapsed().as_secs(),
        ready: faults.is_empty(),
        faults: faults.into_iter().map(Into::into).collect(),
        store: facts.store.into(),
        roles: facts.roles.clone(),
        peers: core.peers().into_iter().map(peer).collect(),
        subscribers: facts.has_own_hss.then(|| core.hss().count()),
        registrations: census.registrations,
        calls: census.calls,
        totals: Totals {
            requests: statistics.methods().map(|own| own.1.requests()).sum(),
            registrations_accepted: registers(&["2xx"]),
            registrations_refused: registers(&["3xx", "4xx", "5xx", "6xx"]),
            calls_answered,
            calls_unanswered,
        },
        refusals,
    })
}
