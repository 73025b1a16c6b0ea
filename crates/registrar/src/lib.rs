//! The registrar of an S-CSCF (TS 24.229 §5.4.1): it authenticates users and keeps their bindings.

mod acceptance;
mod authentication;
mod binding;
mod bindings;
mod bundled;
mod challenge;
mod change;
mod gruu;
mod home;
mod network;
mod register;
mod requests;
mod siblings;
mod update;

use std::sync::Arc;

use async_trait::async_trait;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Rejection, Timestamp};
use sip_core::{Request, Response, Uri};

pub use self::binding::{Binding, BindingId, Scheme, is_for_emergency};
pub use self::challenge::REG_AWAIT_AUTH;
pub use self::change::{Change, ContactEvent, Ended};
pub use self::gruu::{GruuTarget, Gruus};
pub use self::home::{HomeRegistrar, Options};
pub use self::network::Order;

/// What the S-CSCF asks of its registrar. A [`Change`] is in the store before it is returned, and
/// a refusal changes nothing.
#[async_trait]
pub trait Registrar: Send + Sync {
    /// Answers a REGISTER that came from inside the trust domain with a challenge or a 200.
    async fn register(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<(Response, Option<Change>), Rejection>;

    /// The same, but the change may be only [staged](store::Store::stage). The caller has the store
    /// flush it before the 200 leaves, together with what else the registration has written.
    async fn register_staged(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<(Response, Option<Change>), Rejection> {
        self.register(request, now).await
    }

    /// Returns a 407, unless a request from a binding with a password proves that password. The
    /// proof is taken out of the request.
    async fn challenge(
        &self,
        request: &mut Request,
        sender: &Binding,
        now: Timestamp,
    ) -> Result<Option<Response>, Rejection>;

    /// The bindings whose implicit set holds `identity`, even if it is barred there.
    async fn lookup(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection>;

    /// Those that emergency registrations have made, which no other method gives but [`Self::page`].
    async fn lookup_emergency(
        &self,
        _identity: &PublicUserIdentity,
        _now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        Ok(Vec::new())
    }

    /// The bindings of one private identity.
    async fn bindings_of(
        &self,
        private: &PrivateUserIdentity,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection>;

    /// The bindings of the first `limit` private identities that follow `after`, in their order.
    async fn page(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection>;

    /// The same, of the private identities that have a binding which `is_wanted`.
    async fn search(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: &(dyn for<'a> Fn(&'a Binding) -> bool + Sync),
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection> {
        let all = self.page(after, usize::MAX, now).await?;
        let users = all
            .chunk_by(|a, b| a.private == b.private)
            .filter(|own| own.iter().any(|own| is_wanted(own)));
        Ok(users.take(limit).flatten().cloned().collect())
    }

    /// The GRUUs of `identity` at the device of `binding`, if that has an instance.
    fn gruus(&self, binding: &Binding, identity: &PublicUserIdentity) -> Option<Gruus>;

    /// Where a GRUU of the home domain leads.
    async fn resolve(&self, gruu: Uri<'_>, now: Timestamp) -> Result<GruuTarget, Rejection>;

    /// Carries out `order` on the bindings of `private`, or on those whose set holds `only`.
    async fn order(
        &self,
        order: Order,
        private: &PrivateUserIdentity,
        only: Option<&PublicUserIdentity>,
        now: Timestamp,
    ) -> Result<Change, Rejection>;

    /// Follows a change or the removal of a subscriber in the HSS.
    async fn subscriber_changed(&self, private: &PrivateUserIdentity) -> Result<Change, Rejection>;

    /// Ends what has run out, and tells what other nodes have changed, for one user at a time, until
    /// it returns `None`.
    async fn next_due(&self, now: Timestamp) -> Option<Change>;

    /// How many private identities are registered.
    fn users(&self) -> usize {
        0
    }

    /// How many entries it holds in memory. With nobody registered or challenged it is zero.
    fn footprint(&self) -> usize;
}
