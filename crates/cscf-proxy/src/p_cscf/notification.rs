//! TS 24.229 §5.2.4 and §5.2.5.2: what news of a registration does to the associations.

use ims_types::{ProfileEntry, PublicUserIdentity, Timestamp};
use reg_event::document::{self, RegInfo};
use registrar::{Binding, Change};
use sip_core::Uri;
use sip_core::header::NameAddr;
use store::StoreError;

use super::PCscf;
use super::association::Association;
use super::associations::Turn;
use super::contact::Contact;
use super::token::{FlowId, Token};

/// More than a profile has. It bounds what a notifier can make us keep.
const MAX_IDENTITIES: usize = 256;

impl PCscf {
    /// Follows the document of a NOTIFY about the user whose associations are `flows`.
    pub(super) async fn follow_document(
        &self,
        flows: &[FlowId],
        document: &RegInfo,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let turn = self.associations.turn().await;
        let mut own: Vec<_> = flows
            .iter()
            .filter_map(|&flow| self.associations.get(flow, now).filter(|known| known.id == flow))
            .collect();
        own.sort_by_key(|known| known.confirmed_at);
        let mut changed: Vec<Association> =
            own.iter().map(|known| Association::clone(known)).collect();

        for registration in &document.registrations {
            let Some(identity) = PublicUserIdentity::parse(
                registration.wildcard.as_ref().unwrap_or(&registration.aor),
            ) else {
                continue;
            };
            let contacts = |wanted: fn(&document::Contact) -> bool| -> Vec<_> {
                registration
                    .contacts
                    .iter()
                    .filter(|contact| wanted(contact))
                    .filter_map(contact_in)
                    .collect()
            };
            let active = if registration.is_active {
                contacts(|contact| contact.is_active)
            } else {
                Vec::new()
            };
            let ended = contacts(|contact| contact.event.is_end());
            let has = |association: &Association, is_it: &dyn Fn(&Contact) -> bool| {
                association.contacts.iter().any(is_it)
            };
            let is_active = |own: &Contact| active.iter().any(|told| own.is_registered_as(told));

            for association in &mut changed {
                if !has(association, &is_active)
                    && has(association, &|own| ended.iter().any(|told| own.is_ended_by(told)))
                {
                    association.entries_mut().retain(|entry| entry.identity != identity);
                }
            }
            // Of a UE's implicit sets, a new identity goes to the oldest that lacks it.
            for (told, element) in registration
                .contacts
                .iter()
                .filter(|contact| registration.is_active && contact.is_active)
                .filter_map(|element| Some((contact_in(element)?, element)))
            {
                let mut of_ue = changed
                    .iter_mut()
                    .filter(|association| has(association, &|own| own.is_registered_as(&told)))
                    .collect::<Vec<_>>();
                if of_ue.iter().all(|association| association.profile.entry(&identity).is_none())
                    && let Some(oldest) = of_ue
                        .first_mut()
                        .filter(|oldest| oldest.profile.identities.len() < MAX_IDENTITIES)
                {
                    let mut entry = ProfileEntry::new(identity.clone());
                    entry.display_name = element
                        .display_name
                        .as_deref()
                        .filter(|name| is_name(name))
                        .map(Into::into);
                    oldest.entries_mut().push(entry);
                }
            }
        }
        for (before, after) in own.iter().zip(changed) {
            revise(&turn, before, after, now).await?;
        }
        Ok(())
    }

    /// Follows a change that the S-CSCF of this process has made.
    pub(crate) async fn follow_change(
        &self,
        change: &Change,
        now: Timestamp,
    ) -> Result<(), StoreError> {
        let agrees = |binding: &Binding, own: &Association| {
            binding.profile.unbarred().eq(&own.profile.identities)
        };
        // A REGISTER may still be at work on the association, or be about to make it. One that another
        // node has served mostly has its association there too.
        drop(self.associations.turn_of(&change.private).await);
        let is_known = |binding: &Binding| {
            self.association_of(binding, now)
                .map_or(change.is_siblings, |own| agrees(binding, &own))
        };
        if change.ended.is_empty() && change.renewed.iter().all(|own| is_known(own)) {
            return Ok(());
        }
        let turn = self.associations.turn().await;
        for ended in change.ended.iter().filter(|ended| ended.survivor.is_none()) {
            let (binding, Some(before)) =
                (&ended.binding, self.association_of(&ended.binding, now))
            else {
                continue;
            };
            let told = Contact::with_params(
                binding.contact.as_uri(),
                binding.params(),
                (&binding.call_id, binding.cseq.into()),
            );
            let mut after = Association::clone(&before);
            after.contacts.retain(|own| !own.is_ended_by(&told));
            revise(&turn, &before, after, now).await?;
        }
        for binding in &change.renewed {
            let Some(before) = self.association_of(binding, now) else { continue };
            if !agrees(binding, &before) {
                let mut after = Association::clone(&before);
                *after.entries_mut() = binding.profile.unbarred().cloned().collect();
                revise(&turn, &before, after, now).await?;
            }
        }
        Ok(())
    }

    fn association_of(
        &self,
        binding: &Binding,
        now: Timestamp,
    ) -> Option<std::sync::Arc<Association>> {
        match Token::parse(NameAddr::parse(binding.path.rsplit(',').next()?.trim())?.uri)? {
            Token::Terminating(flow) => self.associations.get(flow, now).filter(|found| {
                found.registered == binding.registered
                    || binding.profile.entry(&found.registered).is_some()
            }),
            Token::Dialog(..) | Token::Emergency(..) => None,
        }
    }
}

async fn revise(
    turn: &Turn<'_>,
    before: &Association,
    after: Association,
    now: Timestamp,
) -> Result<(), StoreError> {
    if after.contacts.is_empty() || after.profile.identities.is_empty() {
        turn.end(before, now).await;
    } else if after.contacts.len() != before.contacts.len() || after.profile != before.profile {
        turn.put(after).await?;
    }
    Ok(())
}

fn is_name(text: &str) -> bool {
    const LONGEST: usize = 128;
    text.len() <= LONGEST && !text.contains(char::is_control)
}

fn contact_in(contact: &document::Contact) -> Option<Contact> {
    let register = contact.call_id.as_deref().zip(contact.cseq);
    Some(Contact::new(
        Uri::parse(&contact.uri).ok()?,
        contact.param("+sip.instance"),
        contact.param("reg-id"),
        register,
    ))
}
