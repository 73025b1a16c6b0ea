use std::hash::Hasher;

use ims_types::Timestamp;
use serde::{Deserialize, Serialize};
use sip_core::header::{CONTACT, Headers, delta_seconds};
use sip_core::{Params, Uri, UriBuf};
use siphasher::sip::SipHasher13;

/// What tells one binding of an identity from another, and its last REGISTER from earlier ones.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Contact {
    pub(super) uri: UriBuf,
    instance: Option<Box<str>>,
    pub(super) reg_id: Option<u32>,
    /// A hash of the Call-ID, and the CSeq.
    register: Option<(u64, u64)>,
    former_call_id: Option<u64>,
    /// `None` if the message that it comes from states no expiry.
    pub(super) expires_at: Option<Timestamp>,
}

impl Contact {
    pub(super) fn new(
        uri: Uri<'_>,
        instance: Option<&str>,
        reg_id: Option<&str>,
        register: Option<(&str, u64)>,
    ) -> Self {
        let hash = |text: &str| {
            let mut hasher = SipHasher13::new();
            hasher.write(text.as_bytes());
            hasher.finish()
        };
        Self {
            uri: uri.into(),
            instance: instance.map(Into::into),
            reg_id: reg_id.and_then(|id| id.parse().ok()),
            register: register.map(|(call_id, cseq)| (hash(call_id), cseq)),
            former_call_id: None,
            expires_at: None,
        }
    }

    pub(super) fn with_params(uri: Uri<'_>, params: Params<'_>, register: (&str, u64)) -> Self {
        Self::new(
            uri,
            params.text("+sip.instance").as_deref(),
            params.get("reg-id"),
            Some(register),
        )
    }

    /// Each contact of a REGISTER or of its response.
    pub(super) fn all_in(headers: &Headers, now: Timestamp) -> impl Iterator<Item = Self> {
        let (common, cseq) =
            (headers.expires().ok().flatten(), headers.cseq().map_or(0, |cseq| cseq.number));
        headers.addresses(CONTACT).flatten().map(move |contact| {
            let expires =
                contact.params.text("expires").map_or(common, |text| delta_seconds(&text));
            let own =
                Self::with_params(contact.uri, contact.params, (headers.call_id(), cseq.into()));
            Self { expires_at: expires.map(|seconds| now.after_seconds(seconds)), ..own }
        })
    }

    pub(super) fn is_emergency(&self) -> bool {
        registrar::is_for_emergency(self.uri.as_uri())
    }

    /// A registrar need not echo the parameters, so only those that both have can differ.
    pub(super) fn is(&self, other: &Self) -> bool {
        fn agree<T: PartialEq>(a: &Option<T>, b: &Option<T>) -> bool {
            a.is_none() || b.is_none() || a == b
        }
        self.uri.as_uri().is_equivalent(other.uri.as_uri())
            && agree(&self.instance, &other.instance)
            && agree(&self.reg_id, &other.reg_id)
    }

    /// Whether both are of one registration. Sharers behind NATs can have the same URI.
    pub(super) fn is_registered_as(&self, other: &Self) -> bool {
        self.is(other)
            && self.register.zip(other.register).is_none_or(|(own, other)| own.0 == other.0)
    }

    /// Notes that it takes the place of `former`.
    pub(super) fn succeed(&mut self, former: &Self) {
        let call_id = |contact: &Self| contact.register.map(|(call_id, _)| call_id);
        self.former_call_id =
            if call_id(self) == call_id(former) { former.former_call_id } else { call_id(former) };
    }

    /// Whether the news that `ended` has ended is about this contact. It is not if the UE has
    /// registered again while the news was on its way.
    pub(super) fn is_ended_by(&self, ended: &Self) -> bool {
        let is_old_news = match (self.register, ended.register) {
            (Some(own), Some(told)) if own.0 == told.0 => told.1 < own.1,
            (_, Some((call_id, _))) => self.former_call_id == Some(call_id),
            (_, None) => false,
        };
        self.is(ended) && !is_old_news
    }
}
