//! What an authenticated REGISTER does to its user's bindings (RFC 3261 §10.3, TS 24.229
//! §5.4.1.2.2 and §5.4.1.4). Nothing here has an effect: it returns the new list.

use std::sync::Arc;

use ims_types::{Profile, Rejection, Timestamp};
use sip_core::StatusCode;
use sip_core::header::MIN_EXPIRES;

use crate::binding::{self, Scheme};
use crate::bindings::List;
use crate::challenge::Authenticated;
use crate::register::{MAX_BINDINGS, Offer, Register, Wish};
use crate::{Binding, BindingId, Options};

pub(crate) struct Update<'a> {
    pub(crate) register: &'a Register<'a>,
    pub(crate) user: &'a Authenticated,
    pub(crate) options: &'a Options,
    pub(crate) now: Timestamp,
}

#[derive(Default)]
pub(crate) struct Outcome {
    /// All that the user has afterwards.
    pub(crate) bindings: List,
    /// Those that this REGISTER made or refreshed.
    pub(crate) bound: List,
    /// Those that it asked to remove.
    pub(crate) removed: List,
}

impl Update<'_> {
    /// The checks that need no profile, so that a refusal does not involve the HSS.
    pub(crate) fn check(&self, current: &[Arc<Binding>]) -> Result<(), Rejection> {
        let Self { register, options, .. } = self;
        if register.additions().any(|offer| offer.reg_id.is_some())
            && !register.has_outbound_path
            && !register.path.is_empty()
        {
            let reason = "the contact has reg-id, but the first hop keeps no flows";
            return Err(Rejection::new(
                StatusCode::FIRST_HOP_LACKS_OUTBOUND_SUPPORT,
                "RFC 5626 §6",
                reason,
            ));
        }
        if register.additions().any(|offer| offer.expires < options.min_expires) {
            let reason = "the registration is shorter than the registrar allows";
            return Err(Rejection::new(
                StatusCode::INTERVAL_TOO_BRIEF,
                "TS 24.229 §5.4.1.2.3",
                reason,
            )
            .with(MIN_EXPIRES, options.min_expires));
        }
        let ours = || {
            current
                .iter()
                .filter(|binding| self.is_live(binding) && binding.covers(&register.user.public))
        };
        let is_query = matches!(register.wish, Wish::Query);
        if !is_query
            && ours().any(|binding| {
                *binding.call_id == *register.call_id() && binding.cseq >= register.cseq
            })
        {
            return Err(Rejection::new(
                StatusCode::BAD_REQUEST,
                "RFC 3261 §10.3",
                "CSeq is not above that of the last REGISTER",
            ));
        }
        if !is_query
            && register.additions().next().is_none()
            && !ours().any(|binding| self.removes(binding))
        {
            return Err(Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "TS 24.229 §5.4.1.4.1",
                "the contact is not registered",
            ));
        }
        Ok(())
    }

    /// `profile` is needed only if the REGISTER adds a contact.
    pub(crate) fn apply(
        &self,
        current: &[Arc<Binding>],
        profile: Option<&Arc<Profile>>,
    ) -> Result<Outcome, Rejection> {
        let mut outcome = Outcome::default();
        let live = || current.iter().filter(|binding| self.is_live(binding));
        for (offer, profile) in self.register.additions().zip(profile.into_iter().cycle()) {
            if !outcome.bound.iter().any(|binding| self.names(offer, binding)) {
                let former = live().find(|binding| self.names(offer, binding));
                outcome.bound.push(Arc::new(self.bind(offer, former, profile)));
            }
        }
        for binding in live() {
            if self.register.additions().any(|offer| self.names(offer, binding)) {
                continue;
            } else if self.removes(binding) {
                outcome.removed.push(binding.clone());
            } else if !self.register.additions().any(|offer| self.ousts(offer, binding)) {
                outcome.bindings.push(binding.clone());
            }
        }
        outcome.bindings.extend(outcome.bound.iter().cloned());
        if outcome.bindings.len() > MAX_BINDINGS {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.4.1.2.2",
                "the user has 16 contacts registered already",
            ));
        }
        Ok(outcome)
    }

    fn bind(
        &self,
        offer: &Offer<'_>,
        former: Option<&Arc<Binding>>,
        profile: &Arc<Profile>,
    ) -> Binding {
        let register = self.register;
        let refreshed = former.filter(|former| {
            *former.path == register.path
                && former.contact.as_uri().is_equivalent(offer.contact.uri)
        });
        Binding {
            id: refreshed.map_or_else(|| BindingId(rand::random()), |former| former.id),
            private: self.user.private.clone(),
            registered: register.user.public.clone(),
            profile: profile.clone(),
            contact: offer.contact.uri.into(),
            path: register.path.as_str().into(),
            contact_params: offer
                .contact
                .params
                .without(&["expires", "pub-gruu", "temp-gruu"])
                .to_string()
                .into(),
            reg_id: offer.reg_id,
            scheme: self.user.scheme,
            call_id: register.call_id().into(),
            cseq: register.cseq,
            expires_at: self.now.after_seconds(offer.expires.min(self.options.max_expires)),
        }
    }

    fn is_live(&self, binding: &Binding) -> bool {
        binding.expires_at > self.now
    }

    /// Whether `offer` is about `binding`.
    fn names(&self, offer: &Offer<'_>, binding: &Binding) -> bool {
        binding.covers(&self.register.user.public)
            && match offer.reg_id {
                Some(_) => offer.reg_id == binding.reg_id && offer.instance == binding.instance(),
                None => {
                    binding.contact.as_uri().is_equivalent(offer.contact.uri)
                        && !self.is_other_device(offer, binding)
                }
            }
    }

    fn removes(&self, binding: &Binding) -> bool {
        match &self.register.wish {
            Wish::Query => false,
            Wish::RemoveAll => binding.covers(&self.register.user.public),
            Wish::Bind(offers) => {
                offers.iter().any(|offer| offer.expires == 0 && self.names(offer, binding))
            }
        }
    }

    /// §5.4.1.2.2 step 4A: a device that comes back from a new address replaces its old self.
    fn ousts(&self, offer: &Offer<'_>, binding: &Binding) -> bool {
        let is_same_device = match offer.reg_id {
            Some(_) => binding.reg_id.is_none() && offer.instance == binding.instance(),
            None => !self.is_other_device(offer, binding),
        };
        let is_other_set_here = !binding.covers(&self.register.user.public)
            && binding::is_same_address(binding.contact.as_uri(), offer.contact.uri);
        self.user.has_answered && is_same_device && !is_other_set_here
    }

    /// The standard has one device for each private identity, as there is one SIM. A password can
    /// be in several, so there we let different instances stand side by side.
    fn is_other_device(&self, offer: &Offer<'_>, binding: &Binding) -> bool {
        let instances = offer.instance.zip(binding.instance());
        self.user.scheme == Scheme::Digest && instances.is_some_and(|(new, old)| new != old)
    }
}
