//! Whom a dialled number means.

use std::sync::Arc;

use hss::{Hss, HssError};
use ims_types::{DialPlan, Domain, PublicUserIdentity, Readings};
use sip_core::{Scheme, UriBuf};

pub(crate) struct Numbers {
    pub(crate) plan: DialPlan,
    pub(crate) hss: Arc<dyn Hss>,
}

impl Numbers {
    /// Makes a Request-URI that is a number into its global tel URI. One that is global already,
    /// or is some user's SIP identity, stays as it is.
    pub(crate) async fn normalise(&self, target: &mut UriBuf, domain: &Domain) {
        let uri = target.as_uri();
        if uri.user().is_some_and(|user| user.starts_with(char::is_alphabetic))
            || uri.params().contains("gr")
        {
            return;
        }
        if let Some(named) = PublicUserIdentity::of(uri)
            .filter(|_| uri.scheme() == Scheme::Tel || domain.is_host_of(uri))
            && (named.is_tel() || self.is_known(&named).await)
        {
            return;
        }
        let readings = self.plan.readings(uri, domain);
        let mut meant = self.known(&readings).await.cloned();
        // A user's name can be digits, which a handset dials as a local number.
        if meant.is_none()
            && !readings.candidates.is_empty()
            && let Some(name) = uri.user().and_then(|user| user.split(';').next())
            && let Some(named) = PublicUserIdentity::sip(name, domain)
            && self.is_known(&named).await
        {
            meant = Some(named);
        }
        if let Some(Ok(meant)) =
            meant.as_ref().or(readings.presumed()).map(|own| own.as_str().parse())
        {
            *target = meant;
        }
    }

    /// The first of `readings` that is someone's.
    pub(crate) async fn known<'a>(&self, readings: &'a Readings) -> Option<&'a PublicUserIdentity> {
        for candidate in &readings.candidates {
            if self.is_known(candidate).await {
                return Some(candidate);
            }
        }
        None
    }

    /// While the HSS is away, the likeliest reading is taken, and fails later with that cause.
    pub(crate) async fn is_known(&self, identity: &PublicUserIdentity) -> bool {
        !matches!(self.hss.locate(identity).await, Err(HssError::UnknownUser))
            || self.hss.is_barred(identity)
    }
}
