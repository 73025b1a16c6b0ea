//! Whom a request is from and for.

use std::sync::Arc;

use ims_types::header::P_ASSERTED_IDENTITY;
use ims_types::{Domain, Profile, PublicUserIdentity, Rejection};
use registrar::Binding;
use sip_core::header::{CONTACT, Headers};
use sip_core::{StatusCode, Uri};
use smallvec::SmallVec;

use super::SCscf;
use crate::proxy::{Hop, Target, fetch};
use crate::settings::RoleKind;

impl SCscf {
    /// The bindings of `identity`, or of the wildcard that the HSS knows it by, with the name
    /// under which their profiles list it. A barred identity has bindings too.
    pub(super) async fn bindings(
        &self,
        identity: &PublicUserIdentity,
        hop: &Hop<'_>,
    ) -> Result<(PublicUserIdentity, Vec<Arc<Binding>>), Rejection> {
        let now = hop.now();
        let bindings = self.registrar.lookup(identity, now).await?;
        if let Some(first) = bindings.first().filter(|_| !identity.is_wildcard()) {
            [first.contact.as_uri().as_str(), &first.path].into_iter().for_each(fetch);
            return Ok((identity.clone(), bindings));
        }
        let location = self
            .hss
            .locate(identity)
            .await
            .map_err(|error| Rejection::from(error).about(identity))?;
        if let Some(other) = location.server.filter(|server| *server != self.name)
            && Box::pin(hop.locate(other.as_uri()))
                .await
                .is_ok_and(|found| !found.contains(&Target::Role(RoleKind::SCscf)))
        {
            let elsewhere = Rejection::new(
                StatusCode::USE_PROXY,
                "TS 24.229 §5.4.3.3",
                "another S-CSCF serves the user",
            );
            return Err(elsewhere.because(identity).with(CONTACT, format_args!("<{other}>")));
        }
        match location.wildcard {
            Some(range) => {
                self.registrar.lookup(&range, now).await.map(|bindings| (range, bindings))
            }
            None => Ok((identity.clone(), Vec::new())),
        }
    }
}

pub(super) fn is_gruu(uri: Uri<'_>, domain: &Domain) -> bool {
    uri.params().contains("gr") && domain.is_host_of(uri)
}

pub(super) fn asserted_identities(headers: &Headers) -> SmallVec<[PublicUserIdentity; 2]> {
    headers
        .addresses(P_ASSERTED_IDENTITY)
        .flatten()
        .filter_map(|address| PublicUserIdentity::of(address.uri))
        .take(2)
        .collect()
}

/// §5.4.3.2 step 9: a lone SIP identity gets its tel alias, and a lone tel one its SIP form.
pub(super) fn add_alias(headers: &mut Headers, profile: &Profile, domain: &Domain) {
    let [lone] = &asserted_identities(headers)[..] else { return };
    if lone.is_tel()
        && headers
            .first_address(P_ASSERTED_IDENTITY)
            .ok()
            .flatten()
            .is_some_and(|first| first.uri.host().is_none())
    {
        headers
            .append(P_ASSERTED_IDENTITY, format_args!("<sip:{}@{domain};user=phone>", lone.user()));
    } else if let Some(alias) = profile.tel_alias(lone) {
        headers.append(P_ASSERTED_IDENTITY, alias);
    }
}
