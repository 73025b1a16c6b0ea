//! What the network does to bindings of its own accord (TS 24.229 §5.4.1.5, §5.4.1.6, §5.4.1.8).

use std::sync::Arc;

use hss::HssError;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Timestamp};
use store::StoreError;

use crate::bindings::List;
use crate::{Binding, BindingId, Change, ContactEvent, Ended, HomeRegistrar};

/// The seconds until an expiry that a shared store has not taken is tried again.
const RETRY_AFTER: u32 = 10;

/// What the network orders for a user's bindings.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Order {
    /// End them, for this reason.
    Deregister(ContactEvent),
    /// End just this one, for this reason.
    DeregisterContact(BindingId, ContactEvent),
    /// End them within so many seconds, unless the UE authenticates again.
    Reauthenticate(u32),
}

impl HomeRegistrar {
    pub(crate) async fn carry_out(
        &self,
        order: Order,
        private: &PrivateUserIdentity,
        only: Option<&PublicUserIdentity>,
        now: Timestamp,
    ) -> Result<Change, StoreError> {
        let turn = self.bindings.turn(private).await;
        let (mut change, mut bindings) = (Change::new(private), List::new());
        for binding in &turn.current {
            match order {
                // §5.4.8.4, §5.4.8.5.
                _ if binding.expires_at <= now
                    || binding.is_emergency()
                    || only.is_some_and(|identity| !binding.covers(identity)) =>
                {
                    bindings.push(binding.clone())
                }
                Order::Deregister(event) => change.end(binding, event),
                Order::DeregisterContact(id, event) if id == binding.id => {
                    change.end(binding, event)
                }
                Order::DeregisterContact(..) => bindings.push(binding.clone()),
                Order::Reauthenticate(seconds) => {
                    let expires_at = binding.expires_at.min(now.after_seconds(seconds));
                    change.renewed.push(Arc::new(Binding {
                        expires_at,
                        event: ContactEvent::Shortened,
                        ..Binding::clone(binding)
                    }));
                }
            }
        }
        if !change.is_empty() {
            bindings.extend(change.renewed.iter().cloned());
            self.commit(&turn, &bindings, &change).await?;
            self.challenges.forget_answered(private);
        }
        Ok(change)
    }

    /// Asks the HSS for each binding's profile, and ends those that it no longer knows.
    pub(crate) async fn renew_profiles(
        &self,
        private: &PrivateUserIdentity,
    ) -> Result<Change, StoreError> {
        let turn = self.bindings.turn(private).await;
        let (mut change, mut bindings) = (Change::new(private), List::new());
        for binding in &turn.current {
            match self.hss.recall(&binding.user(), &self.options.server).await {
                Ok(profile) if Arc::ptr_eq(&profile, &binding.profile) => {
                    bindings.push(binding.clone())
                }
                Ok(profile) => {
                    let mut renewed = Binding { profile, ..Binding::clone(binding) };
                    if renewed
                        .profile
                        .unbarred()
                        .any(|entry| !binding.profile.allows(&entry.identity))
                    {
                        renewed.event = ContactEvent::Registered;
                    }
                    let renewed = Arc::new(renewed);
                    let (new, old) = (&renewed.profile, &binding.profile);
                    if new.identities != old.identities
                        || new.charging_functions != old.charging_functions
                    {
                        change.renewed.push(renewed.clone());
                        change.ended.push(Ended {
                            binding: binding.clone(),
                            event: ContactEvent::Rejected,
                            survivor: Some(renewed.clone()),
                        });
                    }
                    bindings.push(renewed);
                }
                Err(HssError::Unavailable(_)) => bindings.push(binding.clone()),
                Err(_) if binding.is_emergency() => bindings.push(binding.clone()),
                Err(_) => change.end(binding, ContactEvent::Rejected),
            }
        }
        if !change.is_empty() {
            self.commit(&turn, &bindings, &change).await?;
        } else if !bindings.iter().map(Arc::as_ptr).eq(turn.current.iter().map(Arc::as_ptr)) {
            // The HSS's own copy of each profile takes the place of the one that was read.
            turn.commit_in_memory(&bindings);
        }
        Ok(change.told())
    }

    pub(crate) async fn expire_user(
        &self,
        private: &PrivateUserIdentity,
        now: Timestamp,
    ) -> Change {
        let turn = self.bindings.turn(private).await;
        let (live, expired): (List, List) =
            turn.current.iter().cloned().partition(|binding| binding.expires_at > now);
        let mut change = Change::new(private);
        expired.iter().for_each(|binding| change.end(binding, ContactEvent::Expired));
        if change.is_empty() {
            return change;
        }
        match self.commit(&turn, &live, &change).await {
            Ok(()) => {}
            // No lookup finds what has expired, and another node may have ended it already.
            Err(StoreError::Conflict | StoreError::Away(_)) => {
                self.bindings.remind(private, now.after_seconds(RETRY_AFTER));
                return Change::new(private);
            }
            // The record holds only what has expired, and goes at the next start.
            Err(error) => {
                tracing::warn!(user = %private, %error, "an expired registration stays in the store");
                turn.commit_in_memory(&live);
            }
        }
        change.told()
    }
}
