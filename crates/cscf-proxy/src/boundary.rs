//! The edge of the trust domain (TS 24.229 §4.4, RFC 3325). A UE is outside it.

use ims_types::header::*;
use sip_core::header::{HeaderName, Headers, REASON, RECORD_ROUTE, ROUTE};
use sip_core::{Request, Response};

use crate::emergency::CALL_BACK;
use crate::privacy::asks_for;

/// What only the trust domain may see or say.
const INTERNAL: [HeaderName; 12] = [
    P_CHARGING_FUNCTION_ADDRESSES,
    P_CHARGING_VECTOR,
    P_MEDIA_AUTHORIZATION,
    P_PROFILE_KEY,
    P_SERVED_USER,
    P_USER_DATABASE,
    P_VISITED_NETWORK,
    P_VISITED_NETWORK_ID,
    RELAYED_CHARGE,
    RESOURCE_PRIORITY,
    RESTORATION_INFO,
    SERVICE_INTERACT_INFO,
];
/// The same, of the parameters in a URI (§4.4.12, §4.4.16).
const INTERNAL_PARAMS: [&str; 3] = [";cpc=", ";oli=", ";iotl="];

/// Screens a message that comes from outside.
pub(crate) fn entering(headers: &mut Headers) {
    headers.remove_all(&INTERNAL);
    headers.remove_all(&[
        P_ASSERTED_IDENTITY,
        P_ASSERTED_SERVICE,
        P_PREFERRED_IDENTITY,
        FEATURE_CAPS,
    ]);
    // RFC 5009 §6: outside, one may say that one knows the header, and may authorise nothing.
    headers.retain_values(P_EARLY_MEDIA, |value| value.eq_ignore_ascii_case("supported"));
    headers.retain_values(PRIORITY, |value| !value.eq_ignore_ascii_case(CALL_BACK));
    let is_network_provided = |value: &str| value.to_ascii_lowercase().contains("network-provided");
    headers.retain_values(P_ACCESS_NETWORK_INFO, |value| !is_network_provided(value));
}

/// Screens a message that goes outside, be it to a UE or to another network.
pub(crate) fn leaving(headers: &mut Headers) {
    headers.remove_all(&INTERNAL);
    headers.remove_all(&[P_ACCESS_NETWORK_INFO, CELLULAR_NETWORK_INFO]);
    if asks_for(headers, &["id", "header"]) {
        headers.remove(P_ASSERTED_IDENTITY);
    }
    if asks_for(headers, &["history", "header"]) {
        headers.remove(HISTORY_INFO);
    }
    strip_lines(headers, P_ASSERTED_IDENTITY);
}

/// Screens a request that goes to another network.
pub(crate) fn request_leaving(request: &mut Request) {
    leaving(&mut request.headers);
    request.headers.remove(P_ASSERTED_SERVICE);
    strip_lines(&mut request.headers, ROUTE);
    strip_target(request);
}

/// Screens a response that goes there. A UE may see its Reason, and needs that of a 199.
pub(crate) fn response_leaving(response: &mut Response) {
    leaving(&mut response.headers);
    response.headers.remove_all(&[P_ASSERTED_SERVICE, REASON]);
}

/// Puts `ours` in the place of the last `sent` entries of Record-Route: our part of the route is
/// not a peer's to change, or to leave out.
pub(crate) fn restore_route(response: &mut Response, sent: usize, ours: &[String]) {
    let mut route: Vec<_> = response.headers.values(RECORD_ROUTE).map(str::to_owned).collect();
    if !route.is_empty() || !response.status().is_failure() {
        route.splice(route.len().saturating_sub(sent).., ours.iter().cloned());
        response.headers.set_lines(RECORD_ROUTE, route);
    }
}

/// Screens the Request-URI, whichever way it crosses.
pub(crate) fn strip_target(request: &mut Request) {
    if let Some(Ok(uri)) = stripped(request.uri.as_uri().as_str()).map(|text| text.parse()) {
        request.uri = uri;
    }
}

fn strip_lines(headers: &mut Headers, name: HeaderName) {
    if headers.lines(name).any(|line| stripped(line).is_some()) {
        let lines: Vec<_> =
            headers.lines(name).map(|line| stripped(line).unwrap_or_else(|| line.into())).collect();
        headers.set_lines(name, lines);
    }
}

/// `text` without its internal parameters, if it has any.
fn stripped(text: &str) -> Option<String> {
    let is_internal = |&(at, _): &(usize, &str)| {
        INTERNAL_PARAMS.iter().any(|param| {
            text.get(at..at + param.len()).is_some_and(|own| own.eq_ignore_ascii_case(param))
        })
    };
    let (mut kept, mut read) = (String::new(), 0);
    for (at, _) in text.match_indices(';').filter(is_internal) {
        kept += &text[read..at];
        read = text[at + 1..]
            .find([';', '@', '>', ',', '?'])
            .map_or(text.len(), |length| at + 1 + length);
    }
    (read > 0).then(|| kept + &text[read..])
}
