use std::time::Duration;

use bytes::Bytes;
use ims_types::PublicUserIdentity;
use security_assoc::SaSet;
use sip_core::{Flow, UriBuf};

use crate::{CallId, Failure, MessageId, Registration, Stream};

/// What a [`Ue`](crate::Ue) asks of its owner, in order.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Output {
    /// Send this, over a new connection if the flow needs one. A flow whose local end is not the
    /// UE's own address and port lies inside a set of security associations.
    Transmit(Flow, Bytes),
    /// Close the connection of this flow.
    Close(Flow),
    /// Start to protect the flows of this set.
    Install(Box<SaSet>),
    /// Forget this set and its keys.
    Remove(Box<SaSet>),
    /// Hold the NAT open for the tunnel of this set.
    KeepAlive(Box<SaSet>),
    /// From now on, the media of this call is as described.
    Media(CallId, Stream),
    /// Tell the user.
    Event(Event),
}

/// What a UE has to tell its user.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// An identity is registered.
    Registered(Registration),
    /// Its registration is refreshed.
    Reregistered(Registration),
    /// Its registration has ended as the user asked.
    Deregistered(PublicUserIdentity),
    /// A registration or de-registration has failed, or the network has ended a registration.
    #[non_exhaustive]
    NotRegistered {
        /// Whose.
        identity: PublicUserIdentity,
        /// Why.
        failure: Failure,
        /// When the UE tries again, if it does.
        retry_in: Option<Duration>,
    },
    /// Every P-CSCF has failed, so it is time to discover others.
    ProxiesExhausted,
    /// Nothing is registered or about to be, and the last security association has gone.
    Detached,
    /// The network has told the state of the registrations, which is now this.
    Notified(Vec<Registration>),
    /// A step has failed, and the UE goes on without it or tries another way.
    Setback(Failure),
    /// A call comes in.
    #[non_exhaustive]
    Incoming {
        /// Which.
        call: CallId,
        /// The asserted identity, else the one in From.
        from: UriBuf,
    },
    /// The callee is being alerted.
    Ringing(CallId),
    /// The network has given a token for the bearer of a call (RFC 3313).
    MediaAuthorized(CallId, String),
    /// A call is up.
    #[non_exhaustive]
    Answered {
        /// Which.
        call: CallId,
        /// The other party's asserted identity, else the one that it has in the dialog.
        with: UriBuf,
    },
    /// A party has put a call on hold.
    Held(CallId, Party),
    /// It has taken it off hold.
    Resumed(CallId, Party),
    /// The other party asks us to call this URI.
    Referred(CallId, UriBuf),
    /// The other party has reached the one that we referred it to.
    Transferred(CallId),
    /// A hold or a transfer has failed. The call is as it was.
    Refused(CallId, Failure),
    /// A call has ended: a party has hung up, or it has failed.
    Ended(CallId, Result<Party, Failure>),
    /// A text has come.
    #[non_exhaustive]
    Message {
        /// The asserted identity, else the one in From.
        from: UriBuf,
        /// The text, which may hold anything.
        text: String,
        /// The call that it came in.
        call: Option<CallId>,
    },
    /// A text of ours has had its answer.
    Sent(MessageId, Result<(), Failure>),
}

/// One end of a call.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Party {
    /// This UE.
    Local,
    /// The other party, or the network in its name.
    Remote,
}
