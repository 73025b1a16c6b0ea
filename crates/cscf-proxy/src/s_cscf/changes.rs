//! What follows from a change of bindings: calls end, and subscribers are told (TS 24.229
//! §5.4.1.5, §5.4.1.6, §5.4.1.8).

use std::sync::Arc;

use ims_types::{PrivateUserIdentity, Rejection, Timestamp, Trouble};
use registrar::{Binding, Change, ContactEvent, Ended, Order};
use sip_core::{Request, Response};

use super::third_party::Transaction;
use super::{SCscf, subscription};
use crate::operation::Wanted;
use crate::proxy::Proxy;
use crate::{Names, Registration, Selection};

impl SCscf {
    pub(crate) async fn registrations(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: Wanted<'_>,
        now: Timestamp,
    ) -> Result<Vec<Registration>, Rejection> {
        let is_wanted = |own: &Binding| {
            Registration::is_wanted(is_wanted, &own.private, &own.profile, &own.contact)
        };
        let bindings = self.registrar.search(after, limit, &is_wanted, now).await?;
        let registrations = bindings.iter().map(|binding| Registration {
            private: binding.private.clone(),
            identities: Registration::identities_of(&binding.profile),
            contact: binding.contact.clone(),
            expires_in: binding.expires_at.seconds_left(now),
            scheme: binding.scheme,
            has_ipsec: false,
            other_network: binding.visited_network.as_deref().map(Into::into),
            icid: binding.icid.as_deref().map(Into::into),
        });
        Ok(registrations.collect())
    }

    pub(crate) fn users(&self) -> usize {
        self.registrar.users()
    }

    pub(crate) async fn find_aliases(
        &self,
        selection: &Selection,
        names: &mut Names,
        now: Timestamp,
    ) {
        let bindings = match selection {
            Selection::Private(private) | Selection::Set(private, _) => {
                self.registrar.bindings_of(private, now).await
            }
            Selection::Public(public) => self.registrar.lookup(public, now).await,
        };
        for binding in bindings.unwrap_or_default() {
            names.add(binding.private.as_str());
            binding.profile.identities.iter().for_each(|own| names.add(own.identity.as_str()));
        }
    }

    pub(crate) async fn order(
        &self,
        order: Order,
        selection: &Selection,
        proxy: &Arc<Proxy>,
    ) -> Result<bool, Rejection> {
        let (mut users, only) = match selection {
            Selection::Private(private) => (vec![private.clone()], None),
            Selection::Set(private, public) => (vec![private.clone()], Some(public)),
            Selection::Public(public) => {
                let bindings = self.registrar.lookup(public, proxy.clock.now()).await?;
                (bindings.iter().map(|binding| binding.private.clone()).collect(), Some(public))
            }
        };
        users.sort();
        users.dedup();
        let mut has_changed = false;
        for private in &users {
            let change = self.registrar.order(order, private, only, proxy.clock.now()).await?;
            has_changed |= !change.is_empty();
            self.announce(&change, None, proxy).await;
        }
        Ok(has_changed)
    }

    pub(crate) async fn subscriber_changed(
        &self,
        private: &PrivateUserIdentity,
        proxy: &Arc<Proxy>,
    ) -> Result<(), Rejection> {
        self.announce(&self.registrar.subscriber_changed(private).await?, None, proxy).await;
        Ok(())
    }

    /// Tells the built-in servers who has registered, here or at another node.
    pub(super) fn welcome(&self, change: &Change, proxy: &Proxy) {
        for binding in &change.renewed {
            self.built_in
                .iter()
                .for_each(|(_, server)| server.registered(binding, proxy.clock.now()));
        }
    }

    /// Announces the change that a REGISTER made, once it is in the store.
    pub(super) fn announce_later(
        &self,
        change: Change,
        (request, response): (&Request, &Response),
        proxy: &Arc<Proxy>,
    ) {
        self.welcome(&change, proxy);
        let has_services = change.bindings().any(|binding| binding.profile.services.is_some());
        let transaction = has_services.then(|| Arc::new((request.clone(), response.clone())));
        // All else that a REGISTER changes, its own 200 tells the P-CSCF.
        let has_ranges = || {
            change
                .renewed
                .iter()
                .flat_map(|binding| &binding.profile.identities)
                .any(|entry| entry.identity.is_wildcard())
        };
        if has_services || !change.ended.is_empty() || !self.reg_events.is_idle() || has_ranges() {
            proxy.spawn(async move |proxy| {
                if let (Some(own), Ok(())) = (&proxy.roles.s_cscf, proxy.store.flush().await) {
                    own.announce(&change, transaction.as_ref(), &proxy).await;
                }
            });
        }
    }

    pub(super) async fn announce(
        &self,
        change: &Change,
        transaction: Option<&Transaction>,
        proxy: &Arc<Proxy>,
    ) {
        if change.is_empty() {
            return;
        }
        let now = proxy.clock.now();
        for ended in &change.ended {
            self.calls.release_all(ended, proxy);
            if let Some(cause) = cause_of(ended) {
                proxy.history.ended(ended.binding.registered.as_str(), &cause, now);
            }
        }
        if !change.is_siblings {
            self.tell_servers(change, transaction, proxy);
        }
        for notification in self.reg_events.notify(change, now).await {
            subscription::deliver(notification, proxy);
        }
        if let Some(p_cscf) = &proxy.roles.p_cscf
            && let Err(error) = p_cscf.follow_change(change, now).await
        {
            tracing::warn!(user = %change.private, %error, "the P-CSCF cannot follow a change of registration");
        }
    }
}

/// Why a registration is over, unless its UE has ended it.
fn cause_of(ended: &Ended) -> Option<Rejection> {
    let (trouble, reason) = match ended.event {
        _ if ended.survivor.is_some() => return None,
        ContactEvent::Unregistered => return None,
        ContactEvent::Expired => (Trouble::Expired, "the registration ran out, as no refresh came"),
        _ => (Trouble::Deregistered, "the network has ended the registration"),
    };
    Some(
        Rejection::silent("TS 24.229 §5.4.1.5", reason)
            .because(&ended.binding.contact)
            .marked(trouble),
    )
}
