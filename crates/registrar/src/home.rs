use std::collections::VecDeque;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::FutureExt;
use hss::{Hss, ServerName};
use ims_types::{
    Domain, PrivateUserIdentity, PublicUserIdentity, Rejection, Timestamp, UserIdentities,
};
use parking_lot::Mutex;
use sip_core::digest::HashFunction;
use sip_core::{Request, Response, StatusCode, Uri};
use store::{Store, StoreError};
use uuid::Uuid;

use crate::authentication::{Authentication, Challenges, Verdict};
use crate::bindings::{Bindings, List, Turn};
use crate::challenge::Authenticated;
use crate::gruu::Mint;
use crate::register::{Register, Wish};
use crate::siblings::{Siblings, persistently};
use crate::update::{Outcome, Update};
use crate::{Binding, Change, ContactEvent, GruuTarget, Gruus, Order, Registrar, Scheme};

/// The registrar of one home domain, on an HSS and a store.
pub struct HomeRegistrar {
    pub(crate) options: Options,
    pub(crate) hss: Arc<dyn Hss>,
    pub(crate) challenges: Challenges,
    pub(crate) bindings: Arc<Bindings>,
    pub(crate) mint: Mint,
    /// What the start or another node has changed, until someone can be told.
    untold: Arc<Mutex<VecDeque<Change>>>,
    _siblings: Arc<Siblings>,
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
    /// Hides IMEIs in public GRUUs. Without it, one is drawn and stored.
    pub gruu_namespace: Option<Uuid>,
    /// What a digest challenge offers, the best first. With none it offers MD5, which is all that
    /// some clients can bear to see, or what the REGISTER names.
    pub digest_algorithms: Vec<HashFunction>,
    /// Whether an AKA response counts that has no `integrity-protected` at all.
    pub accepts_unmarked_aka: bool,
}

impl Options {
    /// The default of [`Self::min_expires`].
    pub const MIN_EXPIRES: u32 = 60;
    /// The default of [`Self::max_expires`], which is what a UE asks for (TS 24.229 §5.1.1.2.1).
    pub const MAX_EXPIRES: u32 = 600_000;

    /// The defaults.
    pub fn new(domain: Domain, server: ServerName) -> Self {
        Self {
            domain,
            server,
            min_expires: Self::MIN_EXPIRES,
            max_expires: Self::MAX_EXPIRES,
            gruu_namespace: None,
            digest_algorithms: Vec::new(),
            accepts_unmarked_aka: false,
        }
    }
}

impl HomeRegistrar {
    /// Takes up the bindings in `store`, as far as the HSS still knows their users.
    pub async fn open(
        options: Options,
        hss: Arc<dyn Hss>,
        store: &Arc<dyn Store>,
    ) -> Result<Self, StoreError> {
        let drawn = uuid::Builder::from_random_bytes(
            *store::secret_key(store, "gruu namespace").await?.expose(),
        )
        .into_uuid();
        let mint = Mint::new(
            &store::secret_key(store, "gruu").await?,
            options.gruu_namespace.unwrap_or(drawn),
            options.domain.clone(),
        );
        let (bindings, untold) = (Arc::new(Bindings::new(store)), Arc::default());
        let _siblings = Siblings::new(&bindings, &hss, &options, &untold);
        // An HSS in this process answers at once.
        let is_current = |binding: &Binding| {
            let recalled = hss.recall(&binding.user(), &options.server).now_or_never();
            matches!(recalled, Some(Ok(profile)) if Arc::ptr_eq(&profile, &binding.profile))
        };
        let users = bindings.load(&*hss, is_current).await?;
        let registrar = Self {
            options,
            hss,
            challenges: Challenges::default(),
            bindings,
            mint,
            untold,
            _siblings,
        };
        for private in users {
            let change = persistently(|| registrar.renew_profiles(&private)).await?;
            registrar.untold.lock().extend(Some(change).filter(|change| !change.is_empty()));
        }
        Ok(registrar)
    }

    /// Fails only if the store does. A refusal is an outcome.
    async fn update(
        &self,
        register: &Register<'_>,
        user: &Authenticated,
        now: Timestamp,
    ) -> Result<Result<Outcome, Rejection>, StoreError> {
        let mut turn = self.bindings.turn(&user.private).await;
        turn.is_staged = true;
        let outcome = self.plan(&turn, register, user, now).await;
        if let (Ok(outcome), false) = (&outcome, matches!(register.wish, Wish::Query)) {
            self.commit(&turn, &outcome.bindings, &outcome.change).await?;
        }
        Ok(outcome)
    }

    async fn plan(
        &self,
        turn: &Turn<'_>,
        register: &Register<'_>,
        user: &Authenticated,
        now: Timestamp,
    ) -> Result<Outcome, Rejection> {
        let is_emergency = register.is_emergency(&turn.current);
        let mut update = Update { register, user, options: &self.options, now, is_emergency };
        update.check(&turn.current)?;
        if matches!(register.wish, Wish::Query) {
            // Only a new authentication has had the HSS say that the identity is this user's.
            if (!user.is_fresh || user.scheme == Scheme::Vouched)
                && !turn.current.iter().any(|own| own.covers(&register.user.public))
            {
                return Err(Rejection::unauthenticated(
                    "RFC 3261 §10.3",
                    "the query is for an identity that the user has not registered",
                ));
            }
            return Ok(Outcome::new(&user.private));
        }
        let mut profile = None;
        if register.additions().next().is_some() {
            // An order may have come between the authentication and this turn.
            let stands =
                |own: &Arc<Binding>| own.expires_at > now && own.event != ContactEvent::Shortened;
            if user.scheme == Scheme::Aka && !user.is_fresh && !turn.current.iter().any(stands) {
                let reason =
                    "the network has just ended the registration that the REGISTER refreshes";
                return Err(Rejection::new(
                    StatusCode::SERVER_INTERNAL_ERROR,
                    "TS 24.229 §5.4.1.2.3A",
                    reason,
                ));
            }
            let identities =
                UserIdentities::new(register.user.public.clone(), Some(user.private.clone()));
            let assigned = self.hss.assign(&identities, &self.options.server).await;
            profile = Some(assigned.map_err(|error| error.refusing(&identities))?);
        }
        update.is_emergency |= profile.as_ref().is_some_and(|own| own.is_for_emergency);
        update.apply(&turn.current, profile.as_ref())
    }

    /// TS 33.203 §6.1.2: after a failed authentication we are not the S-CSCF of a user who is not
    /// registered. One who is stays so.
    async fn give_up_on(&self, user: &UserIdentities, now: Timestamp) {
        if user
            .private
            .as_ref()
            .is_some_and(|private| self.bindings.of_private(private, now).next().is_none())
        {
            // An HSS that has not heard goes on naming us, which does no harm.
            let _ = self.hss.release(user, &self.options.server).await;
        }
    }

    /// Stores a user's new bindings, tells the HSS if none is left, and logs the change.
    pub(crate) async fn commit(
        &self,
        turn: &Turn<'_>,
        bindings: &List,
        change: &Change,
    ) -> Result<(), StoreError> {
        turn.commit(bindings, change).await?;
        let user = &change.private;
        if let (Some(last), true) = (turn.current.first(), bindings.is_empty())
            && let Err(error) = self.hss.release(&last.user(), &self.options.server).await
        {
            tracing::debug!(%user, %error, "the HSS did not take the de-registration");
        }
        for ended in change.ended.iter().filter(|ended| ended.survivor.is_none()) {
            tracing::info!(%user, contact = %ended.binding.contact, event = %ended.event.as_str(), "de-registered");
        }
        for binding in &change.renewed {
            let expires = binding.expires_at.seconds_left(binding.refreshed_at);
            tracing::info!(%user, contact = %binding.contact, expires, "{}", binding.event.as_str());
        }
        Ok(())
    }
}

#[async_trait]
impl Registrar for HomeRegistrar {
    async fn register(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<(Response, Option<Change>), Rejection> {
        let outcome = self.register_staged(request, now).await?;
        if outcome.0.status().is_success() {
            self.bindings.table.flush().await?;
        }
        Ok(outcome)
    }

    async fn register_staged(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<(Response, Option<Change>), Rejection> {
        let register = &Register::read(request, &self.options.domain)?;
        self.bindings.table.shared().iter().try_for_each(|shared| shared.check())?;
        let authentication = Authentication {
            challenges: &self.challenges,
            hss: &*self.hss,
            options: &self.options,
            register,
            now,
        };
        let registered = || {
            let of_user = register
                .user
                .private
                .iter()
                .flat_map(|private| self.bindings.of_private(private, now));
            let mut all: Vec<_> = of_user.collect();
            let is_emergency = register.is_emergency(&all);
            all.retain(|binding| binding.is_emergency() == is_emergency);
            all
        };
        let user = match authentication.decide(registered).await {
            Ok(Verdict::Believed(user)) => user,
            Ok(Verdict::Challenged(response)) => return Ok((response, None)),
            Err(rejection) => {
                // To the HSS, a store that has just gone away is a failure of its own.
                self.bindings.table.shared().iter().try_for_each(|shared| shared.check())?;
                if rejection.status() == Some(StatusCode::FORBIDDEN) {
                    self.give_up_on(&register.user, now).await;
                }
                return Err(rejection);
            }
        };
        let outcome = persistently(|| self.update(register, &user, now)).await??;
        Ok((
            self.accept(register, user, &outcome, now),
            Some(outcome.change.told()).filter(|change| !change.is_empty()),
        ))
    }

    async fn challenge(
        &self,
        request: &mut Request,
        sender: &Binding,
        now: Timestamp,
    ) -> Result<Option<Response>, Rejection> {
        self.authenticate_request(request, sender, now).await
    }

    async fn lookup(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        Ok(self.bindings.of_public(identity, now).filter(|own| !own.is_emergency()).collect())
    }

    async fn lookup_emergency(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        Ok(self.bindings.of_public(identity, now).filter(|own| own.is_emergency()).collect())
    }

    async fn bindings_of(
        &self,
        private: &PrivateUserIdentity,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        Ok(self.bindings.of_private(private, now).filter(|own| !own.is_emergency()).collect())
    }

    async fn page(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        self.search(after, limit, &|_| true, now).await
    }

    async fn search(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: &(dyn for<'a> Fn(&'a Binding) -> bool + Sync),
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        let users =
            self.bindings.following(after, limit, |own| own.expires_at > now && is_wanted(own));
        Ok(users.iter().flat_map(|private| self.bindings.of_private(private, now)).collect())
    }

    fn gruus(&self, binding: &Binding, identity: &PublicUserIdentity) -> Option<Gruus> {
        self.mint.gruus(binding, identity)
    }

    async fn resolve(&self, gruu: Uri<'_>, now: Timestamp) -> Result<GruuTarget, Rejection> {
        let invalid = || {
            Rejection::new(
                StatusCode::NOT_FOUND,
                "RFC 5627 §6.1",
                "the GRUU is not valid, or no longer",
            )
        };
        let device = gruu.params().get("gr").ok_or_else(invalid)?;
        if !device.is_empty() {
            let identity = PublicUserIdentity::of_sip(gruu).ok_or_else(invalid)?;
            let is_it = |binding: &Arc<Binding>| {
                !binding.is_emergency()
                    && binding.profile.allows(&identity)
                    && self.mint.is_device(device, binding)
            };
            return Ok(GruuTarget {
                bindings: self.bindings.of_public(&identity, now).filter(is_it).collect(),
                identity,
            });
        }
        let (series, is_its_identity) = self.mint.open(gruu).ok_or_else(invalid)?;
        let bindings: Vec<_> = self.bindings.of_series(series, now).collect();
        let mut identities = bindings
            .iter()
            .flat_map(|binding| binding.profile.distinct())
            .map(|entry| &entry.identity);
        let identity =
            identities.find(|identity| is_its_identity(identity)).ok_or_else(invalid)?.clone();
        drop(identities);
        Ok(GruuTarget { identity, bindings })
    }

    async fn order(
        &self,
        order: Order,
        private: &PrivateUserIdentity,
        only: Option<&PublicUserIdentity>,
        now: Timestamp,
    ) -> Result<Change, Rejection> {
        Ok(persistently(|| self.carry_out(order, private, only, now)).await?)
    }

    async fn subscriber_changed(&self, private: &PrivateUserIdentity) -> Result<Change, Rejection> {
        self.challenges.forget(private);
        Ok(persistently(|| self.renew_profiles(private)).await?)
    }

    async fn next_due(&self, now: Timestamp) -> Option<Change> {
        if let Some(change) = self.untold.lock().pop_front() {
            return Some(change);
        }
        let mut unanswered = Vec::new();
        self.challenges.0.sweep(now, |challenge| {
            unanswered.extend((challenge.nonce_count == 0).then(|| challenge.user()))
        });
        for user in unanswered {
            self.give_up_on(&user, now).await;
        }
        Some(self.expire_user(&self.bindings.pop_due(now)?, now).await)
    }

    fn users(&self) -> usize {
        self.bindings.count()
    }

    fn footprint(&self) -> usize {
        self.challenges.0.count() + self.bindings.footprint()
    }
}
