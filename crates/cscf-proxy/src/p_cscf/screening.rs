//! What a UE may not send, and what it may not see (TS 24.229 §5.2.1).

use std::borrow::Cow;

use ims_types::header::*;
use sip_core::Response;
use sip_core::header::{
    AuthParams, Headers, NameAddr, PATH, PROXY_AUTHENTICATE, PROXY_REQUIRE, RECORD_ROUTE, REQUIRE,
    SERVICE_ROUTE, WWW_AUTHENTICATE,
};

use crate::boundary;

pub(super) const SEC_AGREE: &str = "sec-agree";

pub(super) const THIG_PATH: &str = "+g.3gpp.thig-path";

pub(super) fn from_ue(headers: &mut Headers) {
    boundary::entering(headers);
    headers.remove_all(&[
        P_ASSOCIATED_URI,
        P_CALLED_PARTY_ID,
        P_SERVICE_ROUTE,
        PATH,
        RECORD_ROUTE,
        SECURITY_CLIENT,
        SECURITY_SERVER,
        SECURITY_VERIFY,
        SERVICE_ROUTE,
    ]);
    for name in [REQUIRE, PROXY_REQUIRE] {
        headers.retain_values(name, |tag| !tag.eq_ignore_ascii_case(SEC_AGREE));
    }
    // Step 8: only the network may say where a location came from.
    if headers.lines(GEOLOCATION).any(|line| line.to_ascii_lowercase().contains("loc-src")) {
        let locations = headers.values(GEOLOCATION).filter_map(NameAddr::parse);
        let locations: Vec<_> = locations
            .map(|at| format!("<{}>{}", at.uri, at.params.without(&["loc-src"])))
            .collect();
        headers.set_lines(GEOLOCATION, locations);
    }
}

pub(super) fn response_to_ue(response: &mut Response) {
    let headers = &mut response.headers;
    boundary::leaving(headers);
    // §5.2.2.2: the keys stay here. A challenge that we cannot read might hold them, so it goes.
    for name in [WWW_AUTHENTICATE, PROXY_AUTHENTICATE] {
        let screened: Vec<_> = headers.lines(name).map(without_keys).collect();
        if !screened.iter().all(|line| matches!(line, Some(Cow::Borrowed(_)))) {
            let challenges: Vec<_> = screened.into_iter().flatten().map(Cow::into_owned).collect();
            headers.set_lines(name, challenges);
        }
    }
}

fn without_keys(line: &str) -> Option<Cow<'_, str>> {
    let mut challenge = AuthParams::parse(line)?;
    let had_keys = challenge.remove("ck") | challenge.remove("ik");
    Some(if had_keys { challenge.to_line().into() } else { line.into() })
}
