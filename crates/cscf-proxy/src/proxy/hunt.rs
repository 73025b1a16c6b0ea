//! A search among nodes that can stand in for each other.

use std::time::Duration;

use ims_types::{Rejection, Trouble};
use sip_core::header::ROUTE;
use sip_core::{Request, StatusCode, UriBuf};

use super::{Hop, Next, Outcome, PATIENCE, without_503};

/// It ends before the UE's transaction does.
const LAST_PATIENCE: Duration = Duration::from_secs(20);

pub(crate) struct Hunt<'a> {
    pub(crate) nodes: &'a [UriBuf],
    /// How long the last of them may stay silent, if not as long as the transaction allows.
    pub(crate) last_patience: Option<Duration>,
    /// Whether a response with this status sends the search on.
    pub(crate) goes_on: fn(StatusCode) -> bool,
}

impl<'a> Hunt<'a> {
    /// One that only silence and 503 send on.
    pub(crate) fn of(nodes: &'a [UriBuf]) -> Self {
        Self { nodes, last_patience: None, goes_on: |_| false }
    }

    /// One that 3xx and 480 send on too (TS 24.229 §5.2.2.1, §5.10.2.1, §5.10.3.1).
    pub(crate) fn for_registration(nodes: &'a [UriBuf]) -> Self {
        let goes_on = |status: StatusCode| {
            status.class() == 3 || status == StatusCode::TEMPORARILY_UNAVAILABLE
        };
        Self { nodes, last_patience: Some(LAST_PATIENCE), goes_on }
    }

    /// Makes it a 504 if no node has taken the REGISTER.
    pub(crate) fn concluded(&self, outcome: Outcome, clause: &'static str) -> Outcome {
        let none_left = || {
            Rejection::new(
                StatusCode::SERVER_TIMEOUT,
                clause,
                "no entry point of the home network takes the REGISTER",
            )
        };
        match outcome {
            Ok(Some(response))
                if (self.goes_on)(response.status())
                    || response.status() == StatusCode::REQUEST_TIMEOUT =>
            {
                Err(none_left().because(format_args!("the last answered {}", response.status())))
            }
            outcome => outcome
                .map_err(|silence| none_left().because(silence).marked(Trouble::NextHopSilent)),
        }
    }

    /// Tries each node, named in Route.
    pub(super) async fn run(&self, request: Box<Request>, hop: &Hop<'_>) -> Outcome {
        let mut last = Err(Rejection::new(
            StatusCode::NOT_FOUND,
            "RFC 3261 §16.5",
            "no next node is configured",
        ));
        for (left, node) in (0..self.nodes.len()).rev().zip(self.nodes) {
            let mut request = request.clone();
            route_by(&mut request, node);
            last = hop
                .reach(request, Next::Within((left > 0).then_some(PATIENCE).or(self.last_patience)))
                .await;
            let status = last.as_ref().map_or(Some(StatusCode::SERVICE_UNAVAILABLE), |own| {
                own.as_ref().map(|own| own.status())
            });
            if hop.is_cancelled()
                || !status.is_some_and(|own| {
                    own == StatusCode::SERVICE_UNAVAILABLE || (self.goes_on)(own)
                })
            {
                break;
            }
        }
        without_503(last)
    }
}

/// Makes `node` the next hop, as a loose router.
pub(crate) fn route_by(request: &mut Request, node: &UriBuf) {
    let loose = if node.as_uri().params().contains("lr") { "" } else { ";lr" };
    request.headers.prepend(ROUTE, format_args!("<{node}{loose}>"));
}
