//! From bindings to a document (TS 24.229 §5.4.2.1.2).

use std::sync::Arc;

use ims_types::{PublicUserIdentity, Rejection, Timestamp, Wildcard};
use registrar::{Binding, ContactEvent, Ended, Registrar};
use siphasher::sip::SipHasher13;

use crate::document::{Contact, RegInfo, Registration};

/// The registrations of one user at one moment.
pub(crate) struct Composition<'a> {
    pub(crate) registrar: &'a dyn Registrar,
    /// The user's own bindings.
    pub(crate) own: &'a [Arc<Binding>],
    /// Those of the user's own that have just ended.
    pub(crate) own_ended: &'a [Ended],
    /// Whatever has just ended, be it the user's or a sharer's.
    pub(crate) ended: &'a [Ended],
    pub(crate) now: Timestamp,
}

impl Composition<'_> {
    /// The full state. If that would not fit in a message, it leaves out what it can best spare.
    pub(crate) async fn to_xml(&self, version: u64) -> Result<Vec<u8>, Rejection> {
        let mut identities: Vec<&PublicUserIdentity> = Vec::new();
        let bindings = self.own.iter().chain(self.own_ended.iter().map(|ended| &ended.binding));
        for entry in bindings.flat_map(|binding| binding.profile.unbarred()) {
            if !identities.contains(&&entry.identity) {
                identities.push(&entry.identity);
            }
        }
        let mut document = RegInfo { version, ..RegInfo::default() };
        for identity in identities {
            document.registrations.push(self.registration(identity).await?);
        }

        let mut xml = document.to_xml();
        for spare in [without_details, without_last_contacts]
            .into_iter()
            .chain([without_last_contacts as fn(&mut _); 8])
        {
            if xml.len() > RegInfo::MAX_SIZE {
                document.registrations.iter_mut().for_each(spare);
                xml = document.to_xml();
            }
        }
        Ok(xml)
    }

    async fn registration(&self, identity: &PublicUserIdentity) -> Result<Registration, Rejection> {
        let mut bound = self.registrar.lookup(identity, self.now).await?;
        bound.retain(|binding| binding.profile.allows(identity));
        bound.sort_by_key(|binding| !self.own.iter().any(|own| own.id == binding.id));
        let id = format!("{:x}", SipHasher13::new().hash(identity.as_str().as_bytes()) >> 16);

        let ended = self.ended.iter().filter(|ended| {
            ended.has_lost(identity) && bound.iter().all(|binding| binding.id != ended.binding.id)
        });
        let ended = ended.map(|ended| self.contact(&ended.binding, ended.event, identity, &id));
        let active = bound.iter().map(|binding| {
            let is_implicit =
                binding.event == ContactEvent::Registered && binding.registered != *identity;
            self.contact(
                binding,
                if is_implicit { ContactEvent::Created } else { binding.event },
                identity,
                &id,
            )
        });
        let contacts = ended.chain(active).collect();
        let range = identity.is_wildcard().then(|| Wildcard::new(identity)).flatten();
        Ok(Registration {
            aor: range.as_ref().map_or_else(|| identity.clone(), Wildcard::example).to_string(),
            wildcard: range.as_ref().map(Wildcard::to_plain),
            is_active: !bound.is_empty(),
            contacts,
            id,
        })
    }

    fn contact(
        &self,
        binding: &Binding,
        event: ContactEvent,
        identity: &PublicUserIdentity,
        registration: &str,
    ) -> Contact {
        let mut contact = Contact::new(
            format!("{registration}-{:x}", binding.id.0),
            binding.contact.to_string(),
            event,
        );
        let params = binding.params().iter().filter(|(name, _)| !name.eq_ignore_ascii_case("q"));
        contact.params = params.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
        contact.q = binding.params().get("q").map(Into::into);
        contact.display_name = binding.display_name.as_deref().map(Into::into);
        (contact.call_id, contact.cseq) =
            (Some(binding.call_id.to_string()), Some(binding.cseq.into()));
        contact.duration_registered = Some(self.now.remaining(binding.registered_at).as_secs());
        contact.expires = Some(if contact.is_active {
            binding.expires_at.seconds_left(self.now).into()
        } else {
            0
        });
        if let Some(gruus) = self
            .registrar
            .gruus(binding, identity)
            .filter(|_| contact.is_active && !identity.is_wildcard())
        {
            (contact.public_gruu, contact.temporary_gruu) =
                (Some(gruus.public), Some((gruus.temporary, gruus.first_cseq.into())));
        }
        contact
    }
}

fn without_details(registration: &mut Registration) {
    for contact in &mut registration.contacts {
        *contact = Contact {
            expires: contact.expires,
            ..Contact::new(contact.id.clone(), contact.uri.clone(), contact.event)
        };
    }
}

fn without_last_contacts(registration: &mut Registration) {
    registration.contacts.truncate(registration.contacts.len() / 2);
}
