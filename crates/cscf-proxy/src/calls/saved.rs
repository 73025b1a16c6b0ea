//! An answered call as it is stored. It is written from the call's own texts, without a copy of them.

use std::borrow::Cow;

use charging::{CallRecord, Cause};
use ims_types::{PublicUserIdentity, Timestamp};
use serde::{Deserialize, Serialize};
use sip_core::{Dialog, UriBuf};
use store::Record;

use super::call::{Call, Near, Stage};
use super::setup::function_of;
use crate::settings::RoleKind;

type Text<'a> = Cow<'a, str>;

#[derive(Deserialize, Serialize)]
pub(super) struct Saved<'a> {
    /// The role, a slash and the [`CallKey`](super::CallKey).
    pub(super) key: Text<'a>,
    near: SavedNear<'a>,
    icid: Option<Text<'a>>,
    to_caller: Cow<'a, Dialog>,
    to_callees: Cow<'a, [Dialog]>,
    caller_cseq: u32,
    deadline: Option<(Timestamp, Cause)>,
    record: Option<SavedRecord<'a>>,
    size: usize,
}

#[derive(Deserialize, Serialize)]
enum SavedNear<'a> {
    Nobody,
    Device(Cow<'a, UriBuf>, Cow<'a, PublicUserIdentity>),
    Route(Text<'a>),
}

#[derive(Deserialize, Serialize)]
struct SavedRecord<'a> {
    caller: Option<Text<'a>>,
    callee: Text<'a>,
    answered_by: Option<Text<'a>>,
    orig_ioi: Option<Text<'a>>,
    term_ioi: Option<Text<'a>>,
    started_at: Timestamp,
    answered_at: Option<Timestamp>,
    id: u64,
    is_terminating: bool,
    reports: u32,
}

impl Record for Saved<'_> {
    const TABLE: &'static str = "calls";
    const VERSION: u8 = 1;
}

impl<'a> Saved<'a> {
    pub(super) fn of(key: &'a str, call: &'a Call) -> Self {
        let text = |own: &'a Option<Box<str>>| own.as_deref().map(Text::from);
        Self {
            key: key.into(),
            near: match &call.near {
                Near::Device(contact, served) => {
                    SavedNear::Device(Cow::Borrowed(contact), Cow::Borrowed(served))
                }
                Near::Route(route) => SavedNear::Route(route.into()),
                Near::Nobody | Near::Peer { .. } => SavedNear::Nobody,
            },
            icid: text(&call.icid),
            to_caller: Cow::Borrowed(&call.to_caller),
            to_callees: Cow::Borrowed(&call.to_callees),
            caller_cseq: call.caller_cseq,
            deadline: call.deadline,
            record: call.record.as_deref().map(|record| SavedRecord {
                caller: text(&record.caller),
                callee: Cow::Borrowed(&record.callee),
                answered_by: text(&record.answered_by),
                orig_ioi: text(&record.orig_ioi),
                term_ioi: text(&record.term_ioi),
                started_at: record.started_at,
                answered_at: record.answered_at,
                id: record.context.id,
                is_terminating: record.context.is_terminating,
                reports: record.context.reports,
            }),
            size: call.size,
        }
    }

    pub(super) fn into_call(self, role: RoleKind) -> Box<Call> {
        let text = |own: Option<Text<'_>>| own.map(Box::from);
        let record = self.record.map(|saved| {
            let mut record = Box::<CallRecord>::default();
            (record.icid, record.call_id) =
                (text(self.icid.clone()), self.to_caller.call_id().into());
            (record.caller, record.callee) = (text(saved.caller), saved.callee.into());
            (record.answered_by, record.emergency) =
                (text(saved.answered_by), role == RoleKind::ECscf);
            (record.orig_ioi, record.term_ioi) = (text(saved.orig_ioi), text(saved.term_ioi));
            (record.started_at, record.answered_at) = (saved.started_at, saved.answered_at);
            let context = &mut record.context;
            (context.id, context.function) = (saved.id, function_of(role));
            (context.is_terminating, context.reports) = (saved.is_terminating, saved.reports);
            record
        });
        Box::new(Call {
            near: match self.near {
                SavedNear::Device(contact, served) => {
                    Near::Device(contact.into_owned(), served.into_owned())
                }
                SavedNear::Route(route) => Near::Route(route.into()),
                SavedNear::Nobody => Near::Nobody,
            },
            icid: text(self.icid),
            to_caller: self.to_caller.into_owned(),
            to_callees: self.to_callees.into_owned().into_iter().collect(),
            caller_cseq: self.caller_cseq,
            stage: Stage::Answered,
            stop: None,
            deadline: self.deadline,
            due: None,
            record,
            is_saved: true,
            size: self.size,
        })
    }
}
