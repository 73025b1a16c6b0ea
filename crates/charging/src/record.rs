use std::fmt::Display;

use ims_types::Timestamp;
use serde::{Deserialize, Serialize, Serializer};
use sip_core::StatusCode;

/// One call. It is written as a JSON object, with its times as in RFC 3339.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CallRecord {
    /// The identifier that every node's record of this call has.
    pub icid: Option<Box<str>>,
    /// The Call-ID of its INVITE.
    pub call_id: Box<str>,
    /// The caller's asserted identity, whatever privacy was asked for.
    pub caller: Option<Box<str>>,
    /// The Request-URI, with its number normalised.
    pub callee: Box<str>,
    /// The identity that was asserted in the answer.
    pub answered_by: Option<Box<str>>,
    /// Whether it is an emergency call. `answered_by` is then the PSAP.
    pub emergency: bool,
    /// The caller's network.
    pub orig_ioi: Option<Box<str>>,
    /// The callee's network.
    pub term_ioi: Option<Box<str>>,
    /// When the INVITE came.
    #[serde(serialize_with = "as_text")]
    pub started_at: Timestamp,
    /// When its first 2xx came.
    #[serde(serialize_with = "as_text_if_any")]
    pub answered_at: Option<Timestamp>,
    /// How it ended, once it has.
    #[serde(flatten)]
    pub end: Option<End>,
    /// What only a CDF is told.
    #[serde(skip)]
    pub context: Context,
}

/// Who keeps a record, and how far they have reported it.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Context {
    /// Tells it from every other record of the node.
    pub id: u64,
    /// The role.
    pub function: Function,
    /// Whether that serves the callee, and not the caller.
    pub is_terminating: bool,
    /// How many notes there have been of it.
    pub reports: u32,
    /// For how many seconds a REGISTER asks.
    pub expires: Option<u32>,
}

/// A role, with its value of Node-Functionality (TS 32.299 §7.2.113).
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub enum Function {
    /// The S-CSCF.
    #[default]
    SCscf = 0,
    /// The P-CSCF.
    PCscf = 1,
    /// The IBCF.
    Ibcf = 7,
    /// The E-CSCF.
    ECscf = 11,
}

/// The end of a call.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct End {
    /// When it came.
    #[serde(serialize_with = "as_text")]
    pub ended_at: Timestamp,
    /// The seconds from the answer until then.
    pub duration: f64,
    /// The final response to the INVITE.
    pub status: u16,
    /// Who or what brought it about.
    pub cause: Cause,
    /// The Reason or Warning that came with it, or the node's own.
    pub reason: Option<Box<str>>,
}

/// Why a call has ended. The store knows each by its place, so a new one goes last.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cause {
    /// A BYE came from the caller's side.
    CallerHungUp,
    /// A BYE came from the callee's side.
    CalleeHungUp,
    /// The caller gave up before an answer.
    Cancelled,
    /// The INVITE was refused, or got no answer.
    Failed,
    /// The operator released it.
    Released,
    /// A party's registration ended.
    Deregistered,
    /// Nobody refreshed the session (RFC 4028).
    SessionExpired,
    /// A party no longer answers.
    Vanished,
    /// The callee offered media that policy does not allow.
    MediaRefused,
    /// The packet core has given a party no bearer, or has taken it away.
    NoBearer,
    /// A request that is no call has had its answer.
    Completed,
    /// The node stopped, and lost sight of the call.
    NodeStopped,
}

impl CallRecord {
    /// Notes its end.
    pub fn close(
        &mut self,
        ended_at: Timestamp,
        status: StatusCode,
        cause: Cause,
        reason: Option<&str>,
    ) {
        const LONGEST_REASON: usize = 256;
        let duration =
            self.answered_at.map_or(0, |answered_at| ended_at.remaining(answered_at).as_millis());
        let reason =
            reason.map(|reason| reason[..reason.floor_char_boundary(LONGEST_REASON)].into());
        self.end = Some(End {
            ended_at,
            duration: duration as f64 / 1000.0,
            status: status.as_u16(),
            cause,
            reason,
        });
    }
}

fn as_text<S: Serializer>(value: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(value)
}

fn as_text_if_any<S: Serializer>(
    value: &Option<Timestamp>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    value.map(|time| time.to_string()).serialize(serializer)
}
