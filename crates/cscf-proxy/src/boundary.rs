//! The edge of the trust domain (TS 24.229 §4.4, RFC 3325). A UE is outside it.

use ims_types::header::*;
use sip_core::header::{HeaderName, Headers, PRIVACY};

/// What only the trust domain may see or say.
const INTERNAL: [HeaderName; 11] = [
    P_CHARGING_FUNCTION_ADDRESSES,
    P_CHARGING_VECTOR,
    P_MEDIA_AUTHORIZATION,
    P_PROFILE_KEY,
    P_SERVED_USER,
    P_USER_DATABASE,
    P_VISITED_NETWORK,
    P_VISITED_NETWORK_ID,
    RELAYED_CHARGE,
    RESTORATION_INFO,
    SERVICE_INTERACT_INFO,
];

/// Screens a message that comes from outside.
pub(crate) fn entering(headers: &mut Headers) {
    headers.remove_all(&INTERNAL);
    headers.remove_all(&[
        P_ASSERTED_IDENTITY,
        P_ASSERTED_SERVICE,
        P_PREFERRED_IDENTITY,
        FEATURE_CAPS,
    ]);
    let is_network_provided = |value: &str| value.to_ascii_lowercase().contains("network-provided");
    headers.retain_values(P_ACCESS_NETWORK_INFO, |value| !is_network_provided(value));
}

/// Screens a message that goes outside.
pub(crate) fn leaving(headers: &mut Headers) {
    headers.remove_all(&INTERNAL);
    headers.remove_all(&[P_ACCESS_NETWORK_INFO, CELLULAR_NETWORK_INFO]);
    let mut privacy = headers.lines(PRIVACY).flat_map(|line| line.split([';', ',']));
    if privacy.any(|level| {
        ["id", "header"].iter().any(|hiding| level.trim().eq_ignore_ascii_case(hiding))
    }) {
        drop(privacy);
        headers.remove(P_ASSERTED_IDENTITY);
    }
}
