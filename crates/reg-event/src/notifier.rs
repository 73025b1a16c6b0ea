//! The S-CSCF's side of each subscription (RFC 6665 §4.2, TS 24.229 §5.4.2.1).

use std::sync::Arc;

use async_trait::async_trait;
use ims_types::header::P_CHARGING_VECTOR;
use ims_types::{ChargingVector, PublicUserIdentity, Rejection, Timestamp};
use registrar::{Change, ContactEvent, Ended, Registrar};
use sip_core::header::{
    ACCEPT, CONTACT, CONTENT_TYPE, EVENT, EXPIRES, Headers, RECORD_ROUTE, SUBSCRIPTION_STATE, TO,
};
use sip_core::{Dialog, Method, Request, Response, StatusCode};
use store::{Agenda, Index, Map, Store, StoreError, Table};
use tokio::sync::Mutex;

use crate::composition::Composition;
use crate::document::MEDIA_TYPE;
use crate::subscription::{Device, Subject, Subscription};
use crate::{Notification, RegEvents, SubscriptionId, Watcher};

/// RFC 3680 §4.4.
const DEFAULT_EXPIRES: u32 = 3761;
/// For each user: room for every device and its P-CSCF. Application servers have as many again.
const MAX_SUBSCRIPTIONS: usize = 32;
const LARGEST_DIALOG: usize = 4096;

/// The notifier of one registrar.
pub struct Notifier {
    options: NotifierOptions,
    registrar: Arc<dyn Registrar>,
    table: Table<Subscription>,
    by_id: Map<SubscriptionId, Box<Subscription>>,
    by_subject: parking_lot::RwLock<Index<SubscriptionId>>,
    agenda: Agenda<SubscriptionId>,
    changing: Mutex<()>,
}

/// The settings of a [`Notifier`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NotifierOptions {
    /// The URI at which subscribers reach it.
    pub contact: String,
    /// Its network, for `orig-ioi`.
    pub network: String,
    /// A longer subscription is cut to this.
    pub max_expires: u32,
}

impl NotifierOptions {
    /// Settings under which a subscription can outlast a registration of `longest_registration`.
    pub fn new(contact: String, network: String, longest_registration: u32) -> Self {
        let max_expires = longest_registration
            .max(registrar::Options::MAX_EXPIRES)
            .saturating_add(DEFAULT_EXPIRES);
        Self { contact, network, max_expires }
    }
}

impl Notifier {
    /// Takes up the subscriptions in `store`.
    pub async fn open(
        options: NotifierOptions,
        registrar: Arc<dyn Registrar>,
        store: &Arc<dyn Store>,
    ) -> Result<Self, StoreError> {
        let (by_id, by_subject, agenda, changing) = Default::default();
        let notifier = Self {
            options,
            registrar,
            table: Table::new(store),
            by_id,
            by_subject,
            agenda,
            changing,
        };
        notifier.table.scan(|subscription| notifier.index(subscription)).await?;
        Ok(notifier)
    }

    /// The 200 to a SUBSCRIBE, and the end of the subscription that it grants.
    fn grant(
        &self,
        request: &Request,
        id: SubscriptionId,
        now: Timestamp,
    ) -> Result<(Response, Timestamp), Rejection> {
        let headers = &request.headers;
        let takes_reginfo = |range: &str| {
            [MEDIA_TYPE, "application/*", "*/*"].iter().any(|own| {
                range.split(';').next().unwrap_or_default().trim().eq_ignore_ascii_case(own)
            })
        };
        if headers.contains(ACCEPT) && !headers.values(ACCEPT).any(takes_reginfo) {
            return Err(Rejection::new(
                StatusCode::NOT_ACCEPTABLE,
                "RFC 3680 §4.5",
                "Accept lacks application/reginfo+xml",
            )
            .with(ACCEPT, MEDIA_TYPE));
        }
        let expires = headers.expires()?.unwrap_or(DEFAULT_EXPIRES).min(self.options.max_expires);
        let mut response = Response::to(request, StatusCode::OK);
        response.ensure_to_tag(format_args!("{:x}", id.0));
        response.headers.set_lines(RECORD_ROUTE, headers.lines(RECORD_ROUTE));
        response.headers.append(CONTACT, format_args!("<{}>", self.options.contact));
        response.headers.append(EXPIRES, expires);
        Ok((response, now.after_seconds(expires)))
    }

    /// Makes the next NOTIFY, and stores or removes the subscription as that says.
    async fn report(
        &self,
        mut subscription: Subscription,
        change: Option<&Change>,
        now: Timestamp,
    ) -> Result<Notification, Rejection> {
        let ended = change.map_or(&[][..], |change| &change.ended);
        let (own, is_own_change) = match &subscription.subject {
            Subject::User(private) => (
                self.registrar.bindings_of(private, now).await?,
                change.is_some_and(|change| change.private == *private),
            ),
            Subject::Identity(identity) => (self.registrar.lookup(identity, now).await?, true),
        };
        let own_ended = if is_own_change { ended } else { &[] };
        let composition =
            Composition { registrar: &*self.registrar, own: &own, own_ended, ended, now };
        let body = composition.to_xml(subscription.version).await?;
        subscription.version += 1;

        let device = subscription.device.as_ref();
        let end = if !own.iter().any(|binding| device.is_none_or(|device| device.has(binding))) {
            Some(reason(own_ended))
        } else {
            (subscription.expires_at <= now).then_some("timeout")
        };
        let mut request = subscription.dialog.request(Method::NOTIFY);
        request.body = body.into();
        self.describe(&mut request.headers, &subscription, end, now);

        let notification =
            Notification { id: subscription.id, request, line: subscription.line.clone() };
        if end.is_some() {
            self.remove(subscription.id).await;
        } else {
            self.table.put(&subscription.id.0.to_be_bytes(), &subscription).await?;
            self.index(subscription);
        }
        Ok(notification)
    }

    fn describe(
        &self,
        headers: &mut Headers,
        subscription: &Subscription,
        end: Option<&str>,
        now: Timestamp,
    ) {
        headers.append(CONTACT, format_args!("<{}>", self.options.contact));
        match &subscription.event_id {
            Some(id) => headers.append(EVENT, format_args!("reg;id={id}")),
            None => headers.append(EVENT, "reg"),
        }
        match end {
            Some(reason) => {
                headers.append(SUBSCRIPTION_STATE, format_args!("terminated;reason={reason}"))
            }
            None => headers.append(
                SUBSCRIPTION_STATE,
                format_args!("active;expires={}", subscription.expires_at.seconds_left(now)),
            ),
        }
        headers.append(
            P_CHARGING_VECTOR,
            ChargingVector::new(&subscription.icid, &self.options.network),
        );
        headers.append(CONTENT_TYPE, MEDIA_TYPE);
    }

    /// The subscriptions whose document shows an identity that `change` touches.
    async fn audience(&self, change: &Change, now: Timestamp) -> Vec<SubscriptionId> {
        let mut subjects = vec![Subject::User(change.private.clone())];
        for entry in change.bindings().flat_map(|binding| binding.profile.unbarred()) {
            subjects.push(Subject::Identity(entry.identity.clone()));
            let sharers = self.registrar.lookup(&entry.identity, now).await.unwrap_or_default();
            subjects.extend(
                sharers
                    .iter()
                    .filter(|sharer| sharer.private != change.private)
                    .map(|sharer| Subject::User(sharer.private.clone())),
            );
        }
        let mut ids: Vec<_> = subjects.iter().flat_map(|subject| self.ids_of(subject)).collect();
        ids.sort();
        ids.dedup();
        ids
    }

    fn ids_of(&self, subject: &Subject) -> Vec<SubscriptionId> {
        let is_of_it = |id: &_| self.by_id.get(id).is_some_and(|own| own.subject == *subject);
        self.by_subject.read().get(subject, is_of_it).copied().collect()
    }

    fn get(&self, id: SubscriptionId) -> Option<Subscription> {
        self.by_id.get(&id).map(|subscription| Subscription::clone(&subscription))
    }

    fn index(&self, subscription: Subscription) {
        let (id, subject, expires_at) =
            (subscription.id, subscription.subject.clone(), subscription.expires_at);
        let former = self.by_id.insert(id, subscription.into());
        if former.is_none() {
            self.by_subject.write().insert(subject, id);
        }
        self.agenda.reschedule(&id, former.map(|former| former.expires_at), Some(expires_at));
    }

    /// A record that the store keeps by a fault ends at its expiry, or at its first NOTIFY.
    async fn remove(&self, id: SubscriptionId) {
        let Some((_, subscription)) = self.by_id.remove(&id) else { return };
        self.agenda.reschedule(&id, Some(subscription.expires_at), None);
        self.by_subject.write().remove(&subscription.subject, |own| *own == id);
        if let Err(error) = self.table.remove(&id.0.to_be_bytes()).await {
            tracing::warn!(%error, "an ended subscription stays in the store");
        }
    }
}

/// RFC 6665 §4.1.3 gives `deactivated` the meaning "subscribe again at once", which is of no use
/// before the UE has registered again.
fn reason(ended: &[Ended]) -> &'static str {
    if ended.iter().any(|ended| ended.event == ContactEvent::Rejected) {
        "rejected"
    } else {
        "noresource"
    }
}

#[async_trait]
impl RegEvents for Notifier {
    async fn subscribe(
        &self,
        request: &Request,
        resource: PublicUserIdentity,
        watcher: Watcher,
        now: Timestamp,
    ) -> Result<(Response, Notification), Rejection> {
        let (headers, id) = (&request.headers, SubscriptionId(rand::random()));
        let (response, expires_at) = self.grant(request, id, now)?;
        let dialog = Dialog::of_request(headers, response.headers.get(TO).unwrap_or_default())?;
        let event_id: Option<Box<str>> =
            headers.word(EVENT).and_then(|(_, params)| params.get("id")).map(Into::into);
        let icid: Box<str> = ChargingVector::of(headers)
            .map_or_else(ChargingVector::new_icid, |vector| vector.icid.to_owned())
            .into();
        if dialog.size() + icid.len() + event_id.as_ref().map_or(0, |id| id.len()) > LARGEST_DIALOG
        {
            return Err(Rejection::new(
                StatusCode::MESSAGE_TOO_LARGE,
                "RFC 6665 §4.2.1",
                "the dialog's headers are over 4096 bytes",
            ));
        }
        let (subject, device) = match watcher {
            Watcher::Ue(binding) => {
                (Subject::User(binding.private.clone()), Some(Device::of(&binding)))
            }
            Watcher::Proxy(private) => (Subject::User(private), None),
            Watcher::ApplicationServer => (Subject::Identity(resource), None),
        };

        let _turn = self.changing.lock().await;
        if expires_at > now && self.ids_of(&subject).len() >= MAX_SUBSCRIPTIONS {
            return Err(Rejection::new(
                StatusCode::FORBIDDEN,
                "RFC 6665 §4.2.1",
                "the user has 32 reg event subscriptions already",
            ));
        }
        let subscription = Subscription {
            id,
            dialog,
            subject,
            device,
            event_id,
            icid,
            version: 0,
            expires_at,
            line: Arc::default(),
        };
        Ok((response, self.report(subscription, None, now).await?))
    }

    async fn refresh(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<(Response, Notification), Rejection> {
        let headers = &request.headers;
        let id = headers
            .to()?
            .tag()
            .and_then(|tag| u64::from_str_radix(tag, 16).ok())
            .map(SubscriptionId);
        let _turn = self.changing.lock().await;
        let known = id
            .and_then(|id| self.get(id))
            .filter(|known| known.expires_at > now && known.dialog.is_of(headers));
        let mut subscription = known.ok_or_else(|| {
            Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "RFC 6665 §4.1.2.2",
                "the subscription has ended",
            )
        })?;
        if !crate::is_reg_event(headers) {
            return Err(Rejection::new(
                StatusCode::BAD_EVENT,
                "RFC 6665 §4.2.1.1",
                "the dialog is for the reg event only",
            ));
        }
        if !subscription.dialog.accept(headers) {
            return Err(Rejection::new(
                StatusCode::SERVER_INTERNAL_ERROR,
                "RFC 3261 §12.2.2",
                "CSeq is out of order",
            ));
        }
        if headers.get(CONTACT).is_some_and(|contact| contact.len() <= LARGEST_DIALOG) {
            subscription.dialog.refresh_target(headers);
        }
        let response;
        (response, subscription.expires_at) = self.grant(request, subscription.id, now)?;
        Ok((response, self.report(subscription, None, now).await?))
    }

    async fn notify(&self, change: &Change, now: Timestamp) -> Vec<Notification> {
        let _turn = self.changing.lock().await;
        let mut notifications = Vec::new();
        for id in self.audience(change, now).await {
            let Some(subscription) = self.get(id) else { continue };
            match self.report(subscription, Some(change), now).await {
                Ok(notification) => notifications.push(notification),
                Err(rejection) => {
                    tracing::warn!(user = %change.private, "a reg event subscriber is not told of a change: {rejection}")
                }
            }
        }
        notifications
    }

    async fn delivered(&self, id: SubscriptionId, status: Option<StatusCode>) -> bool {
        // RFC 6665 §4.2.2. A 408 is the silence of the subscriber, as a proxy reports it.
        let is_gone = status.is_none_or(|status| {
            matches!(status.as_u16(), 404 | 405 | 408 | 410 | 416 | 480..=485 | 489 | 501 | 604)
        });
        if is_gone {
            let _turn = self.changing.lock().await;
            self.remove(id).await;
        }
        !is_gone
    }

    async fn next_due(&self, now: Timestamp) -> Option<Notification> {
        let _turn = self.changing.lock().await;
        loop {
            let id = self.agenda.pop_due(now)?;
            let Some(subscription) = self.get(id) else { continue };
            match self.report(subscription, None, now).await {
                Ok(notification) => return Some(notification),
                Err(_) => self.remove(id).await,
            }
        }
    }

    fn is_idle(&self) -> bool {
        self.agenda.count() == 0
    }

    fn footprint(&self) -> usize {
        self.by_id.len() + self.by_subject.read().count() + self.agenda.count()
    }
}
