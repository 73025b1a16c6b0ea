//! The user part of the P-CSCF's URIs in Path and Record-Route.

use std::fmt;

use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use security_assoc::UeId;
use serde::{Deserialize, Serialize};
use sip_core::{Flow, Uri};

use crate::line;
use crate::proxy::Arrival;
use crate::seal::{Seal, Signer};
use crate::sites::Sites;

/// Names the registration of one identity over one flow: the flow token of RFC 5626 §5.2.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub(super) struct FlowId(Seal);

#[derive(Clone, Copy)]
pub(super) enum Token {
    /// Faces the core, and leads to a UE.
    Terminating(FlowId),
    /// Faces a UE, and lets it send along the route of one dialog.
    Dialog(FlowId, Seal),
    /// Faces the core, and leads to the caller of one emergency call.
    Emergency(Lifeline, Seal),
}

/// All that it takes to reach an emergency caller.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Lifeline {
    pub(super) arrival: Arrival,
    pub(super) is_anchored: bool,
}

impl Lifeline {
    pub(super) fn seal(&self, signer: &Signer, call_id: &str) -> Seal {
        signer.seal("lifeline").text(&self.to_text()).text(call_id).finish()
    }

    fn to_text(self) -> String {
        hex::encode(postcard::to_stdvec(&self).unwrap_or_default())
    }
}

impl FlowId {
    pub(super) const LOWEST: Self = Self(Seal(0));
    pub(super) fn new(signer: &Signer, flow: Flow, identity: &PublicUserIdentity) -> Self {
        let sealing = signer
            .seal("flow")
            .text(flow.protocol.as_str())
            .address(flow.local)
            .address(flow.remote);
        Self(sealing.text(identity.as_str()).finish())
    }

    /// Inside IPsec the flow is the UE, over all its sets, ports and transports.
    pub(super) fn inside(signer: &Signer, UeId(ue): UeId, identity: &PublicUserIdentity) -> Self {
        Self(signer.seal("protected flow").number(ue).text(identity.as_str()).finish())
    }

    /// An emergency caller may use any port and transport, but not leave their security associations.
    pub(super) fn of_lifeline(
        signer: &Signer,
        Lifeline { arrival, is_anchored }: &Lifeline,
    ) -> Self {
        let sealing = signer.seal("caller").address((arrival.flow.remote.ip(), 0).into());
        Self(
            sealing
                .number(arrival.protection.ue().map_or(0, |ue| ue.0))
                .number((*is_anchored).into())
                .finish(),
        )
    }

    pub(super) fn of_emergency(self, signer: &Signer) -> Self {
        Self(signer.seal("emergency").number(self.0.0).finish())
    }

    pub(super) fn number(self) -> u64 {
        self.0.0
    }

    pub(super) fn of_sharer(self, signer: &Signer, private: &PrivateUserIdentity) -> Self {
        Self(signer.seal("sharer").number(self.0.0).text(private.as_str()).finish())
    }

    pub(super) fn to_bytes(self) -> [u8; 8] {
        self.0.0.to_be_bytes()
    }

    /// The proof that the UE on this flow is in a dialog with `far_tag`, whose route is `onward`.
    pub(super) fn dialog_seal<'a>(
        self,
        signer: &Signer,
        call_id: &str,
        far_tag: Option<&str>,
        onward: impl Iterator<Item = &'a str>,
    ) -> Seal {
        signer
            .seal("dialog")
            .number(self.0.0)
            .text(call_id)
            .text(far_tag.unwrap_or_default())
            .route(onward)
            .finish()
    }
}

impl Token {
    pub(super) fn parse(uri: Uri<'_>) -> Option<Self> {
        let user = uri.user()?;
        let (case, digits) = user.split_at(user.bytes().position(|byte| byte == b'-')? + 1);
        let (flow, seal) = digits.split_at_checked(Seal::DIGITS)?;
        let flow = FlowId(Seal::parse(flow)?);
        match case {
            "term-" if seal.is_empty() => Some(Self::Terminating(flow)),
            "ue-" => Some(Self::Dialog(flow, Seal::parse(seal)?)),
            "sos-" => {
                Some(Self::Emergency(postcard::from_bytes(&hex::decode(seal).ok()?).ok()?, flow.0))
            }
            _ => None,
        }
    }

    /// The Record-Route entry that a UE sees on `flow` (TS 24.229 §5.2.6.3.4). Inside IPsec it
    /// names our protected server port, and leaves the transport to the UE.
    pub(super) fn facing_ue(self, flow: Flow, sites: &Sites) -> String {
        let transport = if sites.is_protected(flow.local) { "" } else { flow.protocol.uri_param() };
        self.at(&sites.written(sites.public(flow.local))) + transport + ";lr>"
    }

    /// The start of an entry that has it, up to the URI's parameters.
    pub(super) fn at(self, authority: &str) -> String {
        self.after(line::blank() + "<sip:") + "@" + authority
    }

    fn after(self, text: String) -> String {
        match self {
            Self::Terminating(FlowId(flow)) => text + "term-" + flow.digits().as_str(),
            Self::Dialog(FlowId(flow), seal) => {
                text + "ue-" + flow.digits().as_str() + seal.digits().as_str()
            }
            Self::Emergency(lifeline, seal) => {
                text + "sos-" + seal.digits().as_str() + &lifeline.to_text()
            }
        }
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.after(String::new()))
    }
}
