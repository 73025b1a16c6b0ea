//! P-Charging-Vector at each hop (TS 24.229 §4.5.4). The IOIs of all three types are our domain.

use ims_types::ChargingVector;
use ims_types::header::P_CHARGING_VECTOR;
use sip_core::Params;
use sip_core::header::Headers;

use super::SCscf;
use crate::proxy::{Outcome, keep_on_trail};

impl SCscf {
    /// Gives a request an ICID if it has none, and returns the vector for its responses.
    pub(super) fn take_charging(&self, headers: &mut Headers) -> String {
        let line = match ChargingVector::of(headers) {
            Some(received) => received.answered_by(&self.network).to_line(),
            None => {
                let icid = ChargingVector::new_icid();
                let made = ChargingVector::new(&icid, &self.network);
                headers.set(P_CHARGING_VECTOR, made);
                made.answered_by(&self.network).to_line()
            }
        };
        keep_on_trail(line.as_str());
        line
    }

    /// Keeps only the ICID, and names our network (§5.4.3.2 steps 7 and 14, §5.4.3.3 step 7).
    pub(super) fn pass_charging(&self, headers: &mut Headers) {
        if let Some(received) = ChargingVector::of(headers) {
            headers.set(
                P_CHARGING_VECTOR,
                ChargingVector::new(received.icid, &self.network).to_line(),
            );
        }
    }

    /// A server also gets the access network's charging information.
    pub(super) fn pass_charging_to_server(&self, headers: &mut Headers) {
        const OURS: [&str; 5] = ["icid-value", "icid", "orig-ioi", "term-ioi", "transit-ioi"];
        if let Some((received, line)) =
            ChargingVector::of(headers).zip(headers.get(P_CHARGING_VECTOR))
        {
            let line = format!(
                "{}{}",
                ChargingVector::new(received.icid, &self.network),
                Params::new(line).without(&OURS)
            );
            headers.set(P_CHARGING_VECTOR, line);
        }
    }

    /// Each of our own responses tells the sender which network gave it.
    pub(super) fn answered_by_us(&self, request: &Headers, mut outcome: Outcome) -> Outcome {
        let Some(charging) =
            ChargingVector::of(request).map(|vector| vector.answered_by(&self.network))
        else {
            return outcome;
        };
        outcome
            .iter_mut()
            .flatten()
            .for_each(|response| response.headers.append(P_CHARGING_VECTOR, charging));
        outcome.map_err(|rejection| rejection.with(P_CHARGING_VECTOR, charging))
    }
}
