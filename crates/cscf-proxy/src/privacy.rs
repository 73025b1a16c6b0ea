//! The privacy service of RFC 3323 §5. Withholding the asserted identity is the boundary's part.

use ims_types::header::GEOLOCATION;
use ims_types::{Domain, Rejection};
use sip_core::header::{
    AUTHORIZATION, AuthParams, CONTACT, FROM, HeaderName, Headers, IN_REPLY_TO, PRIVACY,
    PROXY_AUTHORIZATION, PROXY_REQUIRE, USER_AGENT, VIA,
};
use sip_core::{Method, Request, StatusCode};

use crate::settings::RoleKind;
use crate::sites::Sites;

/// The option tag by which a UE insists on a privacy service.
pub(crate) const OPTION_TAG: &str = "privacy";

const OF_HEADERS: [HeaderName; 3] =
    [HeaderName::new("Call-Info"), HeaderName::new("Organization"), HeaderName::new("Server")];
const OF_USER: [HeaderName; 6] = [
    GEOLOCATION,
    HeaderName::new("Remote-Party-ID"),
    IN_REPLY_TO,
    HeaderName::new("Reply-To"),
    HeaderName::new("Subject"),
    USER_AGENT,
];

/// What is hidden of a caller.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub(crate) struct Veil {
    /// Their name (§5.3).
    pub(crate) user: bool,
    /// Their address (§5.1).
    pub(crate) header: bool,
}

/// Whether a message asks for one of `levels`.
pub(crate) fn asks_for(headers: &Headers, levels: &[&str]) -> bool {
    let mut asked = headers.lines(PRIVACY).flat_map(|line| line.split([';', ',']));
    asked.any(|asked| levels.iter().any(|level| asked.trim().eq_ignore_ascii_case(level)))
}

/// The Contact that stands for a caller whose own is hidden.
pub(crate) fn contact(sites: &Sites) -> String {
    format!("<{}>", sites.contact(RoleKind::SCscf, "anonymous"))
}

/// Takes out the credentials for our realm, which name the caller and are nobody else's concern.
pub(crate) fn drop_credentials(headers: &mut Headers, domain: &Domain) {
    let is_ours = |line: &str| {
        AuthParams::parse(line)
            .is_some_and(|own| own.get("realm").as_deref() == Some(domain.as_str()))
    };
    for name in [AUTHORIZATION, PROXY_AUTHORIZATION] {
        if headers.lines(name).any(is_ours) {
            let others: Vec<_> =
                headers.lines(name).filter(|line| !is_ours(line)).map(str::to_owned).collect();
            headers.set_lines(name, others);
        }
    }
}

/// Only a call is tracked, so the Contact of no other dialog could be put back.
pub(crate) fn keeps_contact(method: &Method) -> bool {
    method.creates_dialog() && *method != Method::INVITE
}

impl Veil {
    /// What an initial request asks for. It is refused if it insists on more than we can do.
    pub(crate) fn of(Request { method, headers, .. }: &mut Request) -> Result<Self, Rejection> {
        headers.retain_values(PROXY_REQUIRE, |tag| !tag.eq_ignore_ascii_case(OPTION_TAG));
        if !headers.contains(PRIVACY) {
            return Ok(Self::default());
        }
        let is_lacking = asks_for(headers, &["session"])
            || keeps_contact(method) && asks_for(headers, &["header"]);
        if is_lacking && asks_for(headers, &["critical"]) {
            let reason = "privacy failure: the network cannot give the level session, nor header to a subscription";
            return Err(Rejection::new(StatusCode::SERVER_INTERNAL_ERROR, "RFC 3323 §5", reason));
        }
        Ok(Self { user: asks_for(headers, &["user"]), header: asks_for(headers, &["header"]) })
    }

    pub(crate) fn is_open(self) -> bool {
        !self.user && !self.header
    }

    /// Covers a request from the caller. Its responses get their Via back when they leave.
    pub(crate) fn cover_request(self, headers: &mut Headers, contact: &str) {
        self.cover(headers, contact);
        if self.header {
            headers.remove(VIA);
        }
        if self.user {
            let tag = headers.sender_tag().map(|tag| format!(";tag={tag}")).unwrap_or_default();
            headers
                .set(FROM, format_args!(r#""Anonymous" <sip:anonymous@anonymous.invalid>{tag}"#));
        }
    }

    /// Covers any message from the caller. With no `contact`, theirs stays.
    pub(crate) fn cover(self, headers: &mut Headers, contact: &str) {
        if self.is_open() {
            return;
        }
        headers.remove_all(&OF_HEADERS);
        if self.user {
            headers.remove_all(&OF_USER);
        }
        // Many phones put their number in Contact, so a name is not hidden unless that is.
        if let (false, Ok(Some(own))) = (contact.is_empty(), headers.first_address(CONTACT)) {
            let line = format!(
                "{contact}{}",
                own.params.without(&["+sip.instance", "pub-gruu", "temp-gruu"])
            );
            headers.set(CONTACT, line);
        }
    }
}
