//! Which headers cross the border (TS 24.229 §5.10.2.2, §5.10.3.2, §5.10.6).

use ims_types::header::*;
use sip_core::header::{HeaderName, Headers, REASON};

use super::partner::Partner;
use crate::{boundary, emergency};

/// They mean something only inside one network.
const LOCAL: [HeaderName; 6] = [
    P_CHARGING_FUNCTION_ADDRESSES,
    P_MEDIA_AUTHORIZATION,
    P_PROFILE_KEY,
    P_SERVED_USER,
    P_USER_DATABASE,
    RELAYED_CHARGE,
];
/// What a PSAP needs, wherever it is.
const FOR_PSAP: [HeaderName; 3] =
    [P_ASSERTED_IDENTITY, P_ACCESS_NETWORK_INFO, CELLULAR_NETWORK_INFO];

pub(super) fn is_trusted(partner: Option<&Partner>) -> bool {
    partner.is_some_and(|own| own.settings.trusted)
}

pub(super) fn entering(headers: &mut Headers, partner: Option<&Partner>) {
    for_any(headers, partner);
    if !is_trusted(partner) {
        boundary::entering(headers);
    }
}

pub(super) fn leaving(headers: &mut Headers, partner: Option<&Partner>) {
    let spared = emergency::is_marked(headers).then(|| headers.clone());
    for_any(headers, partner);
    if !is_trusted(partner) {
        boundary::leaving(headers);
        headers.remove_all(&[P_ASSERTED_IDENTITY, P_ASSERTED_SERVICE, FEATURE_CAPS]);
    }
    for (spared, name) in spared.iter().flat_map(|spared| FOR_PSAP.map(|name| (spared, name))) {
        headers.set_lines(name, spared.lines(name));
    }
}

/// §4.4.7.
pub(super) fn response_leaving(headers: &mut Headers, partner: Option<&Partner>) {
    leaving(headers, partner);
    if !is_trusted(partner) {
        headers.remove(REASON);
    }
}

fn for_any(headers: &mut Headers, partner: Option<&Partner>) {
    headers.remove_all(&LOCAL);
    headers.remove_all(partner.map_or(&[], |own| &own.removed));
}
