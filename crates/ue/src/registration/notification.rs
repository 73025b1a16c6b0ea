//! What a NOTIFY of the reg event does to the registrations (TS 24.229 §5.1.2.1, §5.1.1.5A,
//! §5.1.1.7).

use std::time::Duration;

use ims_types::PublicUserIdentity;
use reg_event::document::{self, Contact, ContactEvent, RegInfo};
use sip_core::{Uri, UriBuf};

use super::{Goal, Registrations, Upheaval};
use crate::agent::Agent;
use crate::bindings::MAX_IDENTITIES;
use crate::identity::{is_same, names};
use crate::{Event, Failure, RegisteredIdentity, Step};

/// RFC 3680 leaves the pause after `probation` to the subscriber.
const PROBATION: Duration = Duration::from_secs(60);

impl Registrations {
    pub(crate) fn notified(&mut self, document: &RegInfo, agent: &mut Agent) {
        let Some(contact) = agent.bindings.0.first().map(|own| own.contact.clone()) else { return };
        let mut ended = Vec::new();
        for registration in &document.registrations {
            let Ok(uri) = Uri::parse(&registration.aor) else { continue };
            match own_contact(registration, &contact, &agent.settings.instance) {
                Some(own) if own.is_active && registration.is_active => {
                    self.confirm(uri, Some(own), agent)
                }
                Some(own) => ended.push((uri, own.event)),
                None if !registration.is_active => ended.push((uri, ContactEvent::Unregistered)),
                None if registration.contacts.is_empty() => self.confirm(uri, None, agent),
                None => {}
            }
        }
        for (uri, event) in ended {
            self.withdraw(uri, event, agent);
        }
        agent.tell(Event::Notified(agent.bindings.0.clone()));
    }

    /// The identity `uri` is registered.
    fn confirm(&mut self, uri: Uri<'_>, contact: Option<&Contact>, agent: &mut Agent) {
        let is_it = |entry: &RegisteredIdentity| is_same(entry.uri.as_uri(), uri);
        let all = &mut agent.bindings.0;
        let at = all.iter().position(|own| own.identities.iter().any(is_it));
        let Some(registration) = all.get_mut(at.unwrap_or(0)) else { return };
        // The news of an identity that we are registering can overtake its 200.
        let is_awaited = self.entries.iter().any(|entry| names(uri, &entry.series.identity));
        if at.is_none() && !is_awaited && registration.identities.len() < MAX_IDENTITIES {
            registration.identities.push(RegisteredIdentity::new(uri));
        }
        let entry = registration.identities.iter_mut().find(|entry| is_it(entry));
        let Some((entry, contact)) = entry.zip(contact) else { return };
        let temporary = contact.temporary_gruu.as_ref().map(|(uri, _)| uri.as_str());
        entry.take_gruus(contact.public_gruu.as_deref(), temporary);

        if contact.event == ContactEvent::Shortened {
            let left =
                contact.expires.map(|seconds| Duration::from_secs(seconds.min(u32::MAX.into())));
            let expires_at = left.map_or(registration.expires_at, |left| agent.now + left);
            registration.expires_at = registration.expires_at.min(expires_at);
            let identity = registration.identity.clone();
            self.hasten(&identity, agent);
        }
    }

    /// The identity `uri` is no longer registered at our contact.
    fn withdraw(&mut self, uri: Uri<'_>, event: ContactEvent, agent: &mut Agent) {
        let mut touched: Vec<(PublicUserIdentity, bool)> = Vec::new();
        for registration in &mut agent.bindings.0 {
            let before = registration.identities.len();
            registration.identities.retain(|entry| !is_same(entry.uri.as_uri(), uri));
            if registration.identities.len() < before {
                let is_gone =
                    registration.identities.is_empty() || names(uri, &registration.identity);
                touched.push((registration.identity.clone(), is_gone));
            }
        }
        let (pause, cause) = match event {
            ContactEvent::Deactivated => {
                (Some(Duration::ZERO), "the network has ended it, and asks for a new one")
            }
            ContactEvent::Expired => {
                (Some(Duration::ZERO), "the network finds that it has expired")
            }
            ContactEvent::Probation => (Some(PROBATION), "the network has ended it for a while"),
            ContactEvent::Rejected => {
                (None, "the network has ended it for good; the subscriber may be barred or removed")
            }
            _ => (None, "the network has ended it; another device may have taken its place"),
        };
        if pause.is_none() && !touched.is_empty() {
            self.upheavals.push(Upheaval::Release(uri.into()));
        }
        for (identity, is_gone) in touched {
            // The news of our own de-registration can overtake its 200.
            if self.entry(&identity).is_some_and(|entry| entry.goal != Goal::Stay) {
                continue;
            }
            if is_gone {
                // The rest of its implicit set goes with it.
                let rest =
                    agent.bindings.get(&identity).into_iter().flat_map(|own| &own.identities);
                self.upheavals.extend(
                    rest.filter(|_| pause.is_none()).map(|own| Upheaval::Release(own.uri.clone())),
                );
                self.lose(&identity, Failure::new(Step::Registration, cause), pause, agent);
            } else if event == ContactEvent::Deactivated {
                self.hasten(&identity, agent);
            }
        }
    }
}

/// One that is active counts before one that an earlier registration of ours has left.
fn own_contact<'a>(
    registration: &'a document::Registration,
    ours: &UriBuf,
    instance: &str,
) -> Option<&'a Contact> {
    let ours = ours.as_uri();
    let has_uri = |contact: &&Contact| {
        Uri::parse(&contact.uri)
            .is_ok_and(|uri| uri.is_equivalent(ours) || uri.user() == ours.user())
    };
    let has_instance = |contact: &&Contact| {
        contact.is_active
            && contact
                .param("+sip.instance")
                .is_some_and(|urn| urn.trim_matches(['<', '>']) == instance)
    };
    let contacts = || registration.contacts.iter();
    contacts()
        .filter(has_uri)
        .max_by_key(|contact| contact.is_active)
        .or_else(|| contacts().find(has_instance))
}
