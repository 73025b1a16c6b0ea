use std::sync::Arc;

use crate::Line;
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Timestamp};
use registrar::{Binding, BindingId};
use serde::{Deserialize, Serialize};
use sip_core::{Dialog, Request};
use store::Record;

/// Who subscribes, as far as it decides what they see and for how long.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Watcher {
    /// The device of this binding. Its subscription ends with its last binding.
    Ue(Arc<Binding>),
    /// A proxy on the Path of this user.
    Proxy(PrivateUserIdentity),
    /// An application server. It sees everyone who has registered the identity.
    ApplicationServer,
}

/// Names a subscription. It is also our tag in the dialog.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct SubscriptionId(pub(crate) u64);

/// A NOTIFY that is to be sent.
#[derive(Debug)]
#[non_exhaustive]
pub struct Notification {
    /// Its subscription.
    pub id: SubscriptionId,
    /// The request, without Via.
    pub request: Request,
    /// Where it waits for those before it.
    pub line: Arc<Line>,
}

#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Subscription {
    pub(crate) id: SubscriptionId,
    pub(crate) dialog: Dialog,
    pub(crate) subject: Subject,
    /// The UE, if it is one that subscribes.
    pub(crate) device: Option<Device>,
    /// The `id` of Event.
    pub(crate) event_id: Option<Box<str>>,
    pub(crate) icid: Box<str>,
    /// Of the next document.
    pub(crate) version: u64,
    pub(crate) expires_at: Timestamp,
    #[serde(skip)]
    pub(crate) line: Arc<Line>,
}

/// Whose registrations are shown.
#[derive(Clone, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub(crate) enum Subject {
    User(PrivateUserIdentity),
    Identity(PublicUserIdentity),
}

/// What tells the bindings of one UE from those of another with the same private identity.
#[derive(Clone, Deserialize, Serialize)]
pub(crate) struct Device {
    binding: BindingId,
    contact: Box<str>,
    /// Its instance, if it has flows of RFC 5626.
    instance: Option<Box<str>>,
}

impl Record for Subscription {
    const TABLE: &'static str = "subscriptions";
    const VERSION: u8 = 1;
}

impl Device {
    pub(crate) fn of(binding: &Binding) -> Self {
        let instance = binding.reg_id.and(binding.instance()).map(Into::into);
        Self { binding: binding.id, contact: binding.contact.as_uri().as_str().into(), instance }
    }

    pub(crate) fn has(&self, binding: &Binding) -> bool {
        match &self.instance {
            _ if binding.id == self.binding => true,
            Some(instance) => binding.instance() == Some(instance),
            None => binding.contact.as_uri().as_str() == &*self.contact,
        }
    }
}
