//! TS 24.229 §5.2.6.3.4: in a response to a UE our entry in Record-Route is the last, and must face the UE.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use parking_lot::Mutex;
use sip_core::header::{Headers, RECORD_ROUTE};
use smallvec::SmallVec;

use super::token::{FlowId, Token};
use crate::proxy::{Arrival, Hop};
use crate::seal::Seal;

/// It does that for the responses to one request.
#[derive(Default)]
pub(super) struct Turning {
    hasher: RandomState,
    /// The last seal, with a hash of what it covers. The responses of one dialog all need the same. A
    /// peer who forged a collision would only give the UE a seal that does not fit that peer's dialog.
    last: Mutex<Option<(u64, Seal)>>,
}

impl Turning {
    /// The seal covers the entries above ours, in the order in which the UE will put them in Route.
    pub(super) fn apply(
        &self,
        headers: &mut Headers,
        id: FlowId,
        arrival: &Arrival,
        hop: &Hop<'_>,
    ) {
        let entries: SmallVec<[_; 6]> = headers.values(RECORD_ROUTE).collect();
        let Some((_, above)) = entries.split_last() else { return };
        let (call_id, far_tag) = (headers.call_id(), headers.recipient_tag());
        let (hash, mut last) = (self.hasher.hash_one((call_id, far_tag, above)), self.last.lock());
        last.take_if(|last| last.0 != hash);
        let (_, seal) = *last.get_or_insert_with(|| {
            (hash, id.dialog_seal(&hop.proxy.signer, call_id, far_tag, above.iter().rev().copied()))
        });
        let ours = Token::Dialog(id, seal).facing_ue(arrival.flow, &hop.proxy.sites);
        let line =
            above.iter().copied().chain([ours.as_str()]).collect::<SmallVec<[_; 6]>>().join(", ");
        drop(entries);
        headers.set(RECORD_ROUTE, line);
    }
}
