//! What a 200 to a REGISTER does to the associations (TS 24.229 §5.2.2.1, §5.2.5.1).

use ims_types::header::{
    FEATURE_CAPS, P_ASSOCIATED_URI, P_CHARGING_FUNCTION_ADDRESSES, P_SERVICE_ROUTE,
};
use ims_types::{ChargingVector, Profile, ProfileEntry, PublicUserIdentity, Timestamp};
use sip_core::Params;
use sip_core::header::{CONTACT, Headers, NameAddr, SERVICE_ROUTE};
use smallvec::SmallVec;
use store::StoreError;

use super::PCscf;
use super::association::{Association, State};
use super::associations::MAX_FORMER_IDS;
use super::contact::Contact;
use super::registration::Attempt;
use super::screening::THIG_PATH;

impl PCscf {
    /// Makes our associations agree with `accepted`, which lists all that the identity has
    /// registered. Returns the expiry of the one that the REGISTER has made or refreshed.
    pub(super) async fn associate(
        &self,
        attempt: Attempt,
        accepted: &Headers,
        now: Timestamp,
    ) -> Result<Option<Timestamp>, StoreError> {
        let listed: SmallVec<[_; 1]> = Contact::all_in(accepted, now)
            .filter(|contact| contact.expires_at > Some(now))
            .collect();
        // An older registrar states only Expires, which is then about what the UE asked for.
        let common = accepted
            .expires()
            .ok()
            .flatten()
            .filter(|&seconds| seconds > 0 && !accepted.contains(CONTACT));
        let expiry = |contact: &Contact| {
            let own =
                listed.iter().find(|known| known.is(contact)).and_then(|known| known.expires_at);
            own.or(common.map(|seconds| now.after_seconds(seconds)))
        };
        let Attempt { id, arrival, private, public, mut contacts, choice, sent_at, .. } = attempt;
        contacts.iter_mut().for_each(|contact| contact.expires_at = expiry(contact));
        contacts.retain(|contact| contact.expires_at.is_some());
        // §5.2.10.1: it is the registrar's mark that makes an emergency registration.
        for contact in &mut contacts {
            if let Some(marked) =
                listed.iter().find(|known| known.is(contact)).filter(|known| known.is_emergency())
            {
                contact.uri = marked.uri.clone();
            }
        }
        let is_emergency = contacts.iter().any(Contact::is_emergency);
        let (added, mut former_ids, mut profile) =
            (contacts.len(), Vec::new(), associated_identities(accepted, &public));

        let turn = self.associations.turn_of(&private).await;
        let lately_ended = self
            .associations
            .of_dialog(id)
            .filter(|known| known.id == id && known.expires_at <= now);
        let is_known = |known: &std::sync::Arc<Association>| {
            known.private == private
                && known.is_emergency() == is_emergency
                && (known.id == id || known.confirmed_at <= sent_at)
        };
        for known in
            self.associations.of_identity(&public, now).chain(lately_ended).filter(is_known)
        {
            // A NOTIFY that overtook this 200 has put the new set's identities into the UE's other set.
            if added > 0
                && known.registered != public
                && known
                    .default_identity()
                    .is_none_or(|entry| profile.entry(&entry.identity).is_none())
            {
                let mut other = Association::clone(&known);
                other.entries_mut().retain(|entry| profile.entry(&entry.identity).is_none());
                turn.put(other).await?;
                continue;
            }
            let (mut left, mut has_moved) = (SmallVec::new(), false);
            for former in &known.contacts {
                match contacts[..added].iter_mut().find(|contact| contact.is(former)) {
                    Some(contact) => {
                        contact.succeed(former);
                        has_moved = true;
                    }
                    None if expiry(former).is_some() && known.expires_at > now => {
                        left.push(former.clone())
                    }
                    None => {}
                }
            }
            if known.id == id && added > 0 {
                contacts.extend(left);
                former_ids.extend(&known.former_ids);
                // Only the reg event tells of wildcards, and it will tell again if they have gone.
                let ranges = known
                    .profile
                    .unbarred()
                    .filter(|entry| entry.identity.is_wildcard() && known.expires_at > now);
                profile.identities.extend(
                    ranges
                        .filter(|entry| profile.entry(&entry.identity).is_none())
                        .cloned()
                        .collect::<Vec<_>>(),
                );
            } else if left.is_empty() && has_moved {
                former_ids.extend(known.ids().filter(|&former| former != id));
                turn.supersede(&known, now).await;
            } else if left.is_empty() {
                turn.end(&known, now).await;
            } else if left.len() < known.contacts.len() {
                turn.put(Association { contacts: left, ..Association::clone(&known) }).await?;
            }
        }
        former_ids.truncate(MAX_FORMER_IDS);

        let Some(expires_at) = contacts.iter().filter_map(|contact| contact.expires_at).max()
        else {
            return Ok(None);
        };
        let term_ioi = ChargingVector::of(accepted)
            .and_then(|vector| vector.term_ioi)
            .filter(|ioi| *ioi != self.network);
        let route = if accepted.contains(SERVICE_ROUTE) { SERVICE_ROUTE } else { P_SERVICE_ROUTE };
        let association = Association {
            id,
            former_ids,
            arrival,
            private,
            scheme: choice.scheme,
            agreed: choice.mechanism.agreed_tls(),
            registered: public,
            profile: profile.into(),
            service_route: accepted.values(route).collect::<SmallVec<[_; 2]>>().join(", ").into(),
            term_ioi: term_ioi.map(Into::into),
            contacts,
            confirmed_at: now,
            expires_at,
            state: State::Registered,
            outer_path: accepted
                .values(FEATURE_CAPS)
                .find_map(|caps| Some(Params::new(caps).text(THIG_PATH)?.into())),
        };
        turn.stage(association).await.map(|()| Some(expires_at))
    }
}

/// A registrar that sends no P-Associated-URI has registered just the identity in To.
fn associated_identities(accepted: &Headers, registered: &PublicUserIdentity) -> Profile {
    let entry = |address: NameAddr<'_>| {
        let mut entry = ProfileEntry::new(PublicUserIdentity::of(address.uri)?);
        entry.display_name = address.display_name().map(Into::into);
        entry.written = Some(address.uri.as_str())
            .filter(|uri| *uri != entry.identity.as_str())
            .map(Into::into);
        Some(entry)
    };
    let mut identities: Vec<_> =
        accepted.addresses(P_ASSOCIATED_URI).flatten().filter_map(entry).collect();
    if identities.is_empty() {
        identities.push(ProfileEntry::new(registered.clone()));
    }
    identities.shrink_to_fit();
    let mut profile = Profile::new(identities);
    profile.charging_functions = accepted.get(P_CHARGING_FUNCTION_ADDRESSES).map(Into::into);
    profile
}
