use std::sync::Arc;

use async_trait::async_trait;
use hss::{Hss, HssError, ServerName};
use ims_types::header::P_ASSOCIATED_URI;
use ims_types::{
    Domain, PrivateUserIdentity, PublicUserIdentity, Rejection, Timestamp, UserIdentities,
};
use sip_core::header::{AUTHENTICATION_INFO, CONTACT, EXPIRES, PATH, REQUIRE, SERVICE_ROUTE};
use sip_core::{Request, Response, StatusCode};
use store::{Store, StoreError};

use crate::authentication::{Authentication, Challenges, Verdict};
use crate::bindings::{Bindings, List, Turn};
use crate::challenge::Authenticated;
use crate::register::{Register, Wish};
use crate::update::{Outcome, Update};
use crate::{Binding, Registrar};

/// The registrar of one home domain, on an HSS and a store.
pub struct HomeRegistrar {
    options: Options,
    hss: Arc<dyn Hss>,
    challenges: Challenges,
    bindings: Bindings,
}

/// The settings of a [`HomeRegistrar`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The home domain, which is also the realm.
    pub domain: Domain,
    /// The S-CSCF's URI, of the form `sip:host:port`.
    pub server: ServerName,
    /// A shorter registration gets 423.
    pub min_expires: u32,
    /// A longer one is cut to this.
    pub max_expires: u32,
}

impl Options {
    /// The default of [`Self::min_expires`].
    pub const MIN_EXPIRES: u32 = 60;
    /// The default of [`Self::max_expires`], which is what a UE asks for (TS 24.229 §5.1.1.2.1).
    pub const MAX_EXPIRES: u32 = 600_000;

    /// The defaults.
    pub fn new(domain: Domain, server: ServerName) -> Self {
        Self { domain, server, min_expires: Self::MIN_EXPIRES, max_expires: Self::MAX_EXPIRES }
    }
}

impl HomeRegistrar {
    /// Takes up the bindings in `store`, as far as the HSS still knows their users.
    pub async fn open(
        options: Options,
        hss: Arc<dyn Hss>,
        store: &Arc<dyn Store>,
    ) -> Result<Self, StoreError> {
        let registrar = Self {
            options,
            hss,
            challenges: Challenges::default(),
            bindings: Bindings::load(store).await?,
        };
        for private in registrar.bindings.users() {
            registrar.renew_profiles(&private).await?;
        }
        Ok(registrar)
    }

    async fn renew_profiles(&self, private: &PrivateUserIdentity) -> Result<(), StoreError> {
        let turn = self.bindings.turn(private).await;
        let (mut renewed, mut has_changed) = (List::new(), false);
        for binding in &turn.current {
            match self.hss.assign(&binding.user(), &self.options.server).await {
                Ok(profile) => {
                    has_changed |= profile != binding.profile;
                    renewed.push(Arc::new(Binding { profile, ..Binding::clone(binding) }));
                }
                Err(HssError::Unavailable(_)) => renewed.push(binding.clone()),
                Err(_) => has_changed = true,
            }
        }
        if has_changed {
            return turn.commit(&renewed).await;
        }
        turn.commit_in_memory(&renewed);
        Ok(())
    }

    async fn update(
        &self,
        register: &Register<'_>,
        user: &Authenticated,
        now: Timestamp,
    ) -> Result<Outcome, Rejection> {
        let turn = self.bindings.turn(&user.private).await;
        let update = Update { register, user, options: &self.options, now };
        update.check(&turn.current)?;
        if matches!(register.wish, Wish::Query) {
            return Ok(Outcome::default());
        }
        let mut profile = None;
        if register.additions().next().is_some() {
            let identities =
                UserIdentities::new(register.user.public.clone(), Some(user.private.clone()));
            let assigned = self.hss.assign(&identities, &self.options.server).await;
            profile = Some(assigned.map_err(|error| error.refusing(&identities))?);
        }
        let outcome = update.apply(&turn.current, profile.as_ref())?;
        turn.commit(&outcome.bindings).await?;
        self.release_if_last(&turn, &outcome.bindings).await;
        Ok(outcome)
    }

    async fn release_if_last(&self, turn: &Turn<'_>, remaining: &List) {
        if let (Some(last), true) = (turn.current.first(), remaining.is_empty())
            && let Err(error) = self.hss.release(&last.user(), &self.options.server).await
        {
            tracing::debug!(user = %last.private, %error, "the HSS did not take the de-registration");
        }
    }

    /// TS 24.229 §5.4.1.2.2F.
    fn accept(
        &self,
        register: &Register<'_>,
        user: Authenticated,
        outcome: &Outcome,
        now: Timestamp,
    ) -> Response {
        let mut response = Response::to(register.request, StatusCode::OK);
        let headers = &mut response.headers;
        let mut listed: List = self.bindings.of_public(&register.user.public, now).collect();
        // The P-CSCF looks for its UE's contact, and a sharer behind another NAT can have the same.
        listed.sort_by_key(|binding| !outcome.bound.iter().any(|bound| bound.id == binding.id));
        let removed = outcome.removed.iter().map(|binding| (binding, 0));
        for (binding, expires) in removed
            .chain(listed.iter().map(|binding| (binding, binding.expires_at.seconds_left(now))))
        {
            headers.append(
                CONTACT,
                format_args!("<{}>{};expires={expires}", binding.contact, binding.params()),
            );
        }
        headers.set_lines(PATH, register.request.headers.lines(PATH));
        if let Some(binding) = outcome.bound.first() {
            headers.append(SERVICE_ROUTE, binding.service_route(self.options.server.as_uri()));
            headers.append(EXPIRES, binding.expires_at.seconds_left(now));
            if binding.reg_id.is_some() {
                headers.append(REQUIRE, "outbound");
            }
        } else if !outcome.removed.is_empty() {
            headers.append(EXPIRES, 0);
        }
        if let Some(binding) =
            listed.iter().chain(&outcome.removed).find(|binding| binding.private == user.private)
        {
            let identities: Vec<_> = binding.profile.unbarred().map(ToString::to_string).collect();
            headers.append(P_ASSOCIATED_URI, identities.join(", "));
        }
        headers.set_lines(AUTHENTICATION_INFO, user.info);
        response
    }
}

#[async_trait]
impl Registrar for HomeRegistrar {
    async fn register(&self, request: &Request, now: Timestamp) -> Result<Response, Rejection> {
        let register = &Register::read(request, &self.options.domain)?;
        let authentication = Authentication {
            challenges: &self.challenges,
            hss: &*self.hss,
            options: &self.options,
            register,
            now,
        };
        let registered = || {
            register
                .user
                .private
                .iter()
                .flat_map(|private| self.bindings.of_private(private, now))
                .collect()
        };
        let user = match authentication.decide(registered).await? {
            Verdict::Believed(user) => user,
            Verdict::Challenged(response) => return Ok(response),
        };
        let outcome = self.update(register, &user, now).await?;
        for binding in &outcome.bound {
            let expires = binding.expires_at.seconds_left(now);
            tracing::info!(user = %binding.private, contact = %binding.contact, expires, "registered");
        }
        for binding in &outcome.removed {
            tracing::info!(user = %binding.private, contact = %binding.contact, "de-registered");
        }
        Ok(self.accept(register, user, &outcome, now))
    }

    async fn lookup(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        Ok(self.bindings.of_public(identity, now).collect())
    }

    async fn expire(&self, now: Timestamp) {
        self.challenges.0.sweep(now, drop);
        while let Some(private) = self.bindings.pop_due(now) {
            let turn = self.bindings.turn(&private).await;
            let (live, expired): (List, List) =
                turn.current.iter().cloned().partition(|binding| binding.expires_at > now);
            // A record that stays behind holds only what has expired, and goes at the next start.
            if let Err(error) = turn.commit(&live).await {
                tracing::warn!(user = %private, %error, "an expired registration stays in the store");
                turn.commit_in_memory(&live);
            }
            self.release_if_last(&turn, &live).await;
            for binding in expired {
                tracing::info!(user = %private, contact = %binding.contact, "registration expired");
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    fn footprint(&self) -> usize {
        self.challenges.0.count() + self.bindings.footprint()
    }
}
