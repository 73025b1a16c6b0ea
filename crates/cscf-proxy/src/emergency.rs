//! Which requests call for help (TS 24.229 §5.2.10.1).

use std::borrow::Cow;

use ims_types::Digits;
use ims_types::header::RESOURCE_PRIORITY;
use percent_encoding::percent_decode_str;
use sip_core::header::Headers;
use sip_core::{Host, Scheme, Uri};

use crate::settings::{ECscf, EmergencyService};

/// RFC 7090: the value of Priority in a PSAP's call back.
pub(crate) const CALL_BACK: &str = "psap-callback";
/// RFC 7135: the namespace of Resource-Priority that marks an emergency call.
const NAMESPACE: &str = "esnet.";
/// With more digits, what follows a `+` is a whole number and no country code with a short one.
const LONGEST_WITH_COUNTRY: usize = 6;

pub(crate) struct EmergencyNumbers(Vec<(Digits, EmergencyService)>);

impl EmergencyNumbers {
    pub(crate) fn new(settings: &ECscf) -> Self {
        let general =
            settings.numbers.iter().map(|number| (number.clone(), EmergencyService::default()));
        Self(settings.services.clone().into_iter().chain(general).collect())
    }

    /// The service that `target` asks for, as a URN or as a number at any host.
    pub(crate) fn service_of(&self, target: Uri<'_>) -> Option<EmergencyService> {
        if target.scheme() == Scheme::Urn {
            return EmergencyService::parse(target.as_str());
        }
        let written = match (target.user(), target.host()) {
            (Some(user), _) => user.split(';').next()?,
            (None, Some(Host::Name(name))) => name,
            (None, _) => return None,
        };
        if written.starts_with(char::is_alphabetic) {
            return None;
        }
        let dialled: Cow<'_, str> =
            match written.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+') {
                true => written.into(),
                false => percent_decode_str(written)
                    .decode_utf8_lossy()
                    .replace(['-', '.', '(', ')', ' '], "")
                    .into(),
            };
        // TS 22.030: they only show or hide the caller's number.
        let dialled = match dialled.starts_with(['*', '#']) {
            true => dialled.trim_start_matches("*31#").trim_start_matches("#31#"),
            false => &dialled,
        };
        let is_dialled = |number: &str| match dialled.strip_prefix('+') {
            Some(global) => {
                global == number || global.len() <= LONGEST_WITH_COUNTRY && global.ends_with(number)
            }
            None => dialled == number,
        };
        self.0
            .iter()
            .find(|(number, _)| is_dialled(number.as_str()))
            .map(|(_, service)| service.clone())
    }

    /// A number that reaches `service`, else one for any emergency.
    pub(crate) fn number_of(&self, service: &EmergencyService) -> &str {
        let covering = self.0.iter().rev().filter(|(_, own)| own.covers(service));
        covering.max_by_key(|(_, own)| own.depth()).map_or("112", |(number, _)| number.as_str())
    }
}

/// Tells an IBCF that no limit and no screening may stand in a request's way.
pub(crate) fn mark(headers: &mut Headers) {
    headers.set(RESOURCE_PRIORITY, format_args!("{NAMESPACE}1"));
}

pub(crate) fn is_marked(headers: &Headers) -> bool {
    headers.values(RESOURCE_PRIORITY).any(|value| value.starts_with(NAMESPACE))
}
