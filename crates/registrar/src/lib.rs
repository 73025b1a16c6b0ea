//! The registrar of an S-CSCF (TS 24.229 §5.4.1): it authenticates users and keeps their bindings.

mod authentication;
mod binding;
mod bindings;
mod challenge;
mod home;
mod register;
mod update;

use std::sync::Arc;

use async_trait::async_trait;
use ims_types::{PublicUserIdentity, Rejection, Timestamp};
use sip_core::{Request, Response};

pub use self::binding::{Binding, BindingId};
pub use self::challenge::REG_AWAIT_AUTH;
pub use self::home::{HomeRegistrar, Options};

/// What the S-CSCF asks of its registrar.
#[async_trait]
pub trait Registrar: Send + Sync {
    /// Answers a REGISTER that came from inside the trust domain with a challenge or a 200. A
    /// change is in the store before this returns, and a refusal changes nothing.
    async fn register(&self, request: &Request, now: Timestamp) -> Result<Response, Rejection>;

    /// The bindings whose implicit set holds `identity`, even if it is barred there.
    async fn lookup(
        &self,
        identity: &PublicUserIdentity,
        now: Timestamp,
    ) -> Result<Vec<Arc<Binding>>, Rejection>;

    /// Ends the bindings and challenges that have run out.
    async fn expire(&self, now: Timestamp);

    /// How many entries it holds in memory. With nobody registered or challenged it is zero.
    fn footprint(&self) -> usize;
}
