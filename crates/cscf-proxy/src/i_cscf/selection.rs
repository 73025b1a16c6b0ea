//! The choice of an S-CSCF, and of another when it fails (TS 24.229 §5.3.1.2, §5.3.1.3).

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use hss::{Location, ServerName};
use ims_types::Rejection;
use sip_core::{Request, StatusCode, UriBuf};
use smallvec::SmallVec;

use crate::proxy::{Hop, Next, Outcome, PATIENCE, Target};
use crate::settings::{self, RoleKind};
use crate::sites::Sites;

pub(crate) struct Candidate {
    pub(super) uri: ServerName,
    pub(super) capabilities: Vec<u32>,
}

pub(super) type Servers = SmallVec<[ServerName; 1]>;

/// A search among S-CSCFs.
pub(super) struct Search<'a> {
    pub(super) servers: &'a [ServerName],
    pub(super) last_patience: Option<Duration>,
    pub(super) goes_on: fn(StatusCode) -> bool,
    /// Addresses the request to a server. The flag says that it is not the first to be tried.
    pub(super) address: fn(&mut Request, &UriBuf, bool),
}

impl Candidate {
    /// Those that are configured, else the S-CSCF of this node.
    pub(crate) fn all(settings: &settings::ICscf, sites: &Sites) -> Vec<Self> {
        let configured = settings.s_cscfs.iter().map(|one| Self {
            uri: Arc::new(one.uri.0.clone()),
            capabilities: one.capabilities.clone(),
        });
        let own = sites.uri(RoleKind::SCscf).filter(|_| settings.s_cscfs.is_empty());
        configured
            .chain(own.map(|uri| Self { uri: Arc::new(uri), capabilities: Vec::new() }))
            .collect()
    }

    /// The user's S-CSCF, then the others that are capable.
    pub(super) fn in_turn(location: &Location, hop: &Hop<'_>) -> Servers {
        let others = Self::capable(location, hop).into_iter();
        let others = others.filter(|other| Some(other) != location.server.as_ref());
        location.server.iter().cloned().chain(others).collect()
    }

    /// The candidates that have every mandatory capability, those with most optional ones first.
    fn capable(location: &Location, hop: &Hop<'_>) -> Servers {
        let needs = location.capabilities.as_deref();
        let (mandatory, optional) =
            needs.map_or((&[][..], &[][..]), |needs| (&needs.mandatory, &needs.optional));
        let has = |candidate: &Candidate, wanted: &[u32]| {
            wanted.iter().filter(|one| candidate.capabilities.contains(one)).count()
        };
        let mut capable: SmallVec<[_; 4]> = hop
            .routes()
            .candidates
            .iter()
            .filter(|candidate| has(candidate, mandatory) == mandatory.len())
            .collect();
        capable.sort_by_key(|candidate| Reverse(has(candidate, optional)));
        capable.into_iter().map(|candidate| candidate.uri.clone()).collect()
    }
}

impl Search<'_> {
    /// Returns how the last attempt ended, and which server that was.
    pub(super) async fn run(
        &self,
        request: Box<Request>,
        hop: &Hop<'_>,
    ) -> Result<(Outcome, ServerName), Rejection> {
        let (mut found, mut failure) = (SmallVec::<[(Target, ServerName); 1]>::new(), None);
        for server in self.servers {
            match hop.locate(server.as_uri()).await {
                Err(rejection) => failure = Some(rejection),
                Ok(targets) => {
                    for &target in &targets {
                        // The answer to a challenge must reach the very server that made it.
                        let own = (targets.len() > 1).then(|| target.uri(&hop.proxy.sites));
                        let name = own.flatten().map_or_else(|| server.clone(), Arc::new);
                        if found.iter().all(|(known, _)| *known != target) {
                            found.push((target, name));
                        }
                    }
                }
            }
        }
        let none = || {
            Rejection::new(
                StatusCode::BUSY_EVERYWHERE,
                "TS 24.229 §5.3.1.3",
                "no S-CSCF has the capabilities that the user needs",
            )
        };
        let Some(((last, name), others)) = found.split_last() else {
            return failure.map_or_else(
                || Err(none()),
                |failure| Ok((Err(failure), self.servers[0].clone())),
            );
        };

        for (i, (target, name)) in others.iter().enumerate() {
            match Box::pin(self.attempt(request.clone(), target, name, i > 0, Some(PATIENCE), hop))
                .await
            {
                Ok(Some(response))
                    if (self.goes_on)(response.status())
                        || response.status() == StatusCode::SERVICE_UNAVAILABLE => {}
                Err(rejection) if !hop.is_cancelled() => {
                    tracing::debug!("trying the next S-CSCF: {rejection}")
                }
                outcome => return Ok((outcome, name.clone())),
            }
        }
        let outcome =
            self.attempt(request, last, name, !others.is_empty(), self.last_patience, hop).await;
        Ok((crate::proxy::without_503(outcome), name.clone()))
    }

    async fn attempt(
        &self,
        mut request: Box<Request>,
        target: &Target,
        name: &UriBuf,
        is_reselection: bool,
        patience: Option<Duration>,
        hop: &Hop<'_>,
    ) -> Outcome {
        (self.address)(&mut request, name, is_reselection);
        hop.forward(request, Next::Target(target, patience), |_| {}).await
    }
}
