//! The ordered list of filter criteria that one request goes through (TS 23.218 §5.2.3).

use std::sync::Arc;

use ims_types::service::{FilterCriteria, ServiceProfile, SessionCase, Situation};
use ims_types::{Profile, PublicUserIdentity};
use registrar::Binding;
use sip_core::{Request, UriBuf};

use super::SCscf;
use crate::calls::Leg;
use crate::proxy::{Hop, Outcome};

/// The user or the public service on whose behalf a request is handled.
#[derive(Clone)]
pub(super) struct Served {
    pub(super) identity: PublicUserIdentity,
    /// The same, or the wildcard under which the profile lists it.
    pub(super) listed: PublicUserIdentity,
    pub(super) profile: Arc<Profile>,
    pub(super) is_registered: bool,
}

#[derive(Clone)]
pub(super) struct Chain {
    pub(super) served: Served,
    pub(super) case: SessionCase,
    /// The device that the request has come from.
    pub(super) device: Option<Arc<Binding>>,
    /// The public GRUU that stands in for the one that it was for, and that.
    pub(super) gruu: Option<(UriBuf, UriBuf)>,
    services: Option<Arc<ServiceProfile>>,
    /// The operator's. Those of the built-in servers come after them.
    criteria: Vec<Arc<FilterCriteria>>,
    /// How many have had their turn.
    done: usize,
}

impl SCscf {
    pub(super) fn chain(
        &self,
        served: Served,
        case: SessionCase,
        device: Option<Arc<Binding>>,
    ) -> Chain {
        let services = services_of(&served.profile, &served.listed);
        let criteria =
            services.as_ref().map_or_else(Vec::new, |services| self.criteria_of(services));
        Chain { served, case, device, gruu: None, services, criteria, done: 0 }
    }

    /// A profile's own criteria and those of its shared sets, by priority.
    pub(super) fn criteria_of(&self, services: &ServiceProfile) -> Vec<Arc<FilterCriteria>> {
        let mut ids: Vec<_> = services.shared_sets.iter().map(|(id, _)| id).collect();
        ids.sort();
        ids.dedup();
        let (mut criteria, sets) = (services.criteria.clone(), self.shared_sets.read());
        criteria
            .extend(ids.into_iter().filter_map(|id| sets.get(id)).flat_map(|set| set.criteria()));
        criteria.sort_by_key(|criteria| criteria.priority);
        criteria
    }

    /// Gives the request to the next server whose criteria match. `None` if none is left, or none
    /// that is left takes it on.
    pub(super) async fn run_chain(
        &self,
        chain: &mut Chain,
        request: &Request,
        leg: Option<Leg>,
        hop: &Hop<'_>,
    ) -> Option<Outcome> {
        let situation = Situation::new(request, chain.case, chain.served.is_registered);
        while let Some(criteria) = chain.criteria.get(chain.done) {
            chain.done += 1;
            if criteria.matches(&situation)
                && let Some(outcome) =
                    Box::pin(self.invoke(criteria, chain, request, leg, hop)).await
            {
                return Some(outcome);
            }
        }
        for (_, server) in self
            .built_in
            .iter()
            .filter(|(criteria, _)| criteria.iter().any(|own| own.matches(&situation)))
        {
            if let Some(outcome) =
                Box::pin(self.invoke_built_in(server, chain, request, leg, hop)).await
            {
                return Some(outcome);
            }
        }
        None
    }
}

pub(super) fn services_of(
    profile: &Profile,
    identity: &PublicUserIdentity,
) -> Option<Arc<ServiceProfile>> {
    profile.services.as_ref()?.profile_of(identity, profile)
}

impl Chain {
    pub(super) fn has_service(&self, icsi: &str) -> bool {
        self.services.as_ref().is_none_or(|services| services.has_service(icsi))
    }

    /// TS 24.229 §5.4.3.3 step 3: a server has retargeted the request. The list begins again as
    /// the served user's own, if the profile has criteria for that case.
    pub(super) fn divert(&mut self) {
        self.case = SessionCase::OriginatingDiverted;
        let is_provided_for = self.criteria.iter().any(|criteria| criteria.names(self.case));
        self.done = if is_provided_for { 0 } else { self.criteria.len() };
    }
}
