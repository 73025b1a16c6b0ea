//! What an authenticated REGISTER does to its user's bindings (RFC 3261 §10.3, TS 24.229
//! §5.4.1.2.2 and §5.4.1.4). Nothing here has an effect: it returns the new list.

use std::sync::Arc;

use ims_types::{PrivateUserIdentity, Profile, PublicUserIdentity, Rejection, Timestamp};
use sip_core::header::MIN_EXPIRES;
use sip_core::{StatusCode, UriBuf};

use crate::binding;
use crate::bindings::List;
use crate::challenge::Authenticated;
use crate::gruu::{Series, SeriesId};
use crate::register::{MAX_BINDINGS, Offer, Register, Wish};
use crate::{Binding, BindingId, Change, ContactEvent, Options};

pub(crate) struct Update<'a> {
    pub(crate) register: &'a Register<'a>,
    pub(crate) user: &'a Authenticated,
    pub(crate) options: &'a Options,
    pub(crate) now: Timestamp,
    /// Emergency bindings and the others never meet (§5.4.8.2).
    pub(crate) is_emergency: bool,
}

pub(crate) struct Outcome {
    /// All that the user has afterwards.
    pub(crate) bindings: List,
    pub(crate) change: Change,
    /// Those that the REGISTER asked to remove.
    pub(crate) removed: List,
}

impl Outcome {
    pub(crate) fn new(private: &PrivateUserIdentity) -> Self {
        Self { bindings: List::new(), change: Change::new(private), removed: List::new() }
    }
}

impl Update<'_> {
    /// The checks that need no profile, so that a refusal does not involve the HSS.
    pub(crate) fn check(&self, current: &[Arc<Binding>]) -> Result<(), Rejection> {
        let Self { register, options, .. } = self;
        if self.is_emergency
            && !matches!(register.wish, Wish::Query)
            && register.additions().next().is_none()
        {
            let reason = "an emergency registration cannot be ended; it runs out";
            return Err(Rejection::new(StatusCode::NOT_IMPLEMENTED, "TS 24.229 §5.4.8.3", reason));
        }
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
        let is_own_address = |contact: sip_core::Uri<'_>| {
            let is_gruu = options.domain.is_host_of(contact) && contact.params().contains("gr");
            is_gruu || PublicUserIdentity::of_sip(contact).as_ref() == Some(&register.user.public)
        };
        if register
            .additions()
            .any(|offer| offer.instance.is_some() && is_own_address(offer.contact.uri))
        {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "RFC 5627 §5.1",
                "the contact is the user's own identity or a GRUU",
            ));
        }
        let ours = || {
            current.iter().filter(|binding| {
                self.is_live(binding)
                    && self.is_kin(binding)
                    && binding.covers(&register.user.public)
            })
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
        let mut outcome = Outcome::new(&self.user.private);
        let change = &mut outcome.change;
        let additions =
            self.register.additions().take(if self.is_emergency { 1 } else { MAX_BINDINGS });
        for (offer, profile) in additions.zip(profile.into_iter().cycle()) {
            if !change.renewed.iter().any(|binding| self.names(offer, binding)) {
                change.renewed.push(Arc::new(self.bind(offer, current, profile)));
            }
        }
        for binding in current {
            let is_replaced = |offer| self.names(offer, binding) || self.ousts(offer, binding);
            if !self.is_live(binding) {
                change.end(binding, ContactEvent::Expired);
            } else if change.renewed.iter().any(|renewed| renewed.id == binding.id) {
                continue;
            } else if !self.is_kin(binding) {
                outcome.bindings.push(binding.clone());
            } else if self.removes(binding) {
                change.end(binding, ContactEvent::Unregistered);
                outcome.removed.push(binding.clone());
            } else if self.is_emergency || self.register.additions().any(is_replaced) {
                change.end(binding, ContactEvent::Unregistered);
            } else {
                outcome.bindings.push(binding.clone());
            }
        }
        outcome.bindings.extend(change.renewed.iter().cloned());
        if outcome.bindings.iter().filter(|binding| !binding.is_emergency()).count() > MAX_BINDINGS
        {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.4.1.2.2",
                "the user has 16 contacts registered already",
            ));
        }
        Ok(outcome)
    }

    fn bind(&self, offer: &Offer<'_>, current: &[Arc<Binding>], profile: &Arc<Profile>) -> Binding {
        let Self { register, now, .. } = *self;
        let live =
            || current.iter().filter(|binding| self.is_live(binding) && self.is_kin(binding));
        let mut contact = UriBuf::from(offer.contact.uri);
        if self.is_emergency && !binding::is_for_emergency(offer.contact.uri) {
            contact =
                format!("{};sos", offer.contact.uri.without_headers()).parse().unwrap_or(contact);
        }
        let former = live().find(|binding| self.names(offer, binding));
        // Step 6d: a flow of RFC 5626 that comes by another Path is a new one.
        let refreshed = former.filter(|former| {
            former.contact.as_uri().is_equivalent(offer.contact.uri)
                && (offer.reg_id.is_none() || *former.path == register.path)
        });
        // RFC 5627 §5.1: temporary GRUUs live on until the same contact comes with another Call-ID.
        let has_restarted =
            |known: &Binding| known.reg_id == offer.reg_id && *known.call_id != *register.call_id();
        let of_device = || {
            live().filter(|known| {
                known.covers(&register.user.public) && known.instance() == offer.instance
            })
        };
        let series =
            of_device().filter_map(|known| known.series).max_by_key(|series| series.serial);
        let series = match series.filter(|_| !of_device().any(|known| has_restarted(known))) {
            Some(series) => Series { serial: series.serial.wrapping_add(1), ..series },
            None => Series { id: SeriesId(rand::random()), first_cseq: register.cseq, serial: 0 },
        };
        Binding {
            id: refreshed.map_or_else(|| BindingId(rand::random()), |former| former.id),
            private: self.user.private.clone(),
            // The profile's copy is in memory anyway.
            registered: profile
                .entry(&register.user.public)
                .map_or(&register.user.public, |own| &own.identity)
                .clone(),
            profile: profile.clone(),
            contact,
            path: register.path.as_str().into(),
            contact_params: offer
                .contact
                .params
                .without(&["expires", "pub-gruu", "temp-gruu"])
                .to_string()
                .into(),
            display_name: offer.contact.display_name().map(Into::into),
            reg_id: offer.reg_id,
            series: offer.instance.filter(|_| !self.is_emergency).map(|_| series),
            scheme: self.user.scheme,
            nonce: self.user.nonce,
            address: self.user.address,
            call_id: register.call_id().into(),
            cseq: register.cseq,
            icid: register.icid.map(Into::into),
            visited_network: register.visited_network.map(Into::into),
            event: if refreshed.is_some() {
                ContactEvent::Refreshed
            } else {
                ContactEvent::Registered
            },
            registered_at: refreshed.map_or(now, |former| former.registered_at),
            refreshed_at: now,
            expires_at: now.after_seconds(offer.expires.min(self.options.max_expires)),
        }
    }

    fn is_live(&self, binding: &Binding) -> bool {
        binding.expires_at > self.now
    }

    pub(crate) fn is_kin(&self, binding: &Binding) -> bool {
        binding.is_emergency() == self.is_emergency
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
        self.user.is_fresh && is_same_device && !is_other_set_here
    }

    /// The standard has one device for each private identity, as there is one SIM. A password can
    /// be in several, so there we let different instances stand side by side.
    fn is_other_device(&self, offer: &Offer<'_>, binding: &Binding) -> bool {
        let instances = offer.instance.zip(binding.instance());
        self.user.scheme.is_digest() && instances.is_some_and(|(new, old)| new != old)
    }
}
