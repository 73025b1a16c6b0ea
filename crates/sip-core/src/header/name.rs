use std::fmt;

use super::key::NameKey;
use crate::syntax::{TOKEN, same};

/// The name of a header. Any crate can define further ones as constants.
#[derive(Clone, Copy, Debug)]
pub struct HeaderName {
    text: &'static str,
    key: NameKey,
}

impl HeaderName {
    /// The name that is written as `text`.
    pub const fn new(text: &'static str) -> Self {
        Self { text, key: NameKey::of(text.as_bytes()) }
    }

    /// How we write it.
    pub fn as_str(self) -> &'static str {
        self.text
    }

    #[inline]
    pub(super) fn key(self) -> NameKey {
        self.key
    }

    /// Whether `line` is of this header.
    pub(super) fn starts(self, line: &str) -> bool {
        same(long_form(&line[..TOKEN.span(line.as_bytes())]), self.text)
    }
}

impl PartialEq for HeaderName {
    fn eq(&self, other: &Self) -> bool {
        self.starts(other.text)
    }
}

impl Eq for HeaderName {}

impl fmt::Display for HeaderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

/// Expands the compact forms in IANA's registry.
pub fn long_form(written: &str) -> &str {
    if let &[letter] = written.as_bytes() { expand(letter).unwrap_or(written) } else { written }
}

fn expand(letter: u8) -> Option<&'static str> {
    Some(match letter.to_ascii_lowercase() {
        b'a' => "Accept-Contact",
        b'b' => "Referred-By",
        b'c' => "Content-Type",
        b'd' => "Request-Disposition",
        b'e' => "Content-Encoding",
        b'f' => "From",
        b'i' => "Call-ID",
        b'j' => "Reject-Contact",
        b'k' => "Supported",
        b'l' => "Content-Length",
        b'm' => "Contact",
        b'o' => "Event",
        b'r' => "Refer-To",
        b's' => "Subject",
        b't' => "To",
        b'u' => "Allow-Events",
        b'v' => "Via",
        b'x' => "Session-Expires",
        b'y' => "Identity",
        _ => return None,
    })
}

/// Defines a [`HeaderName`] constant for each `NAME "Name"` pair.
#[macro_export]
macro_rules! header_names {
    ($($name:ident $text:literal)*) => {$(
        #[doc = $text]
        pub const $name: $crate::header::HeaderName = $crate::header::HeaderName::new($text);
    )*};
}

header_names! {
    ACCEPT "Accept"
    ACCEPT_CONTACT "Accept-Contact"
    ACCEPT_ENCODING "Accept-Encoding"
    ALLOW "Allow"
    AUTHENTICATION_INFO "Authentication-Info"
    AUTHORIZATION "Authorization"
    CALL_ID "Call-ID"
    CONTACT "Contact"
    CONTENT_ENCODING "Content-Encoding"
    CONTENT_LENGTH "Content-Length"
    CONTENT_TYPE "Content-Type"
    CSEQ "CSeq"
    DATE "Date"
    EVENT "Event"
    EXPIRES "Expires"
    FLOW_TIMER "Flow-Timer"
    FROM "From"
    IN_REPLY_TO "In-Reply-To"
    MAX_FORWARDS "Max-Forwards"
    MIN_EXPIRES "Min-Expires"
    MIN_SE "Min-SE"
    PATH "Path"
    PRIVACY "Privacy"
    PROXY_AUTHENTICATE "Proxy-Authenticate"
    PROXY_AUTHORIZATION "Proxy-Authorization"
    PROXY_REQUIRE "Proxy-Require"
    RACK "RAck"
    REASON "Reason"
    RECORD_ROUTE "Record-Route"
    REFER_TO "Refer-To"
    REFERRED_BY "Referred-By"
    REJECT_CONTACT "Reject-Contact"
    REPLACES "Replaces"
    REQUEST_DISPOSITION "Request-Disposition"
    REQUIRE "Require"
    RETRY_AFTER "Retry-After"
    ROUTE "Route"
    RSEQ "RSeq"
    SERVICE_ROUTE "Service-Route"
    SESSION_EXPIRES "Session-Expires"
    SUBSCRIPTION_STATE "Subscription-State"
    SUPPORTED "Supported"
    TIMESTAMP "Timestamp"
    TO "To"
    UNSUPPORTED "Unsupported"
    USER_AGENT "User-Agent"
    VIA "Via"
    WARNING "Warning"
    WWW_AUTHENTICATE "WWW-Authenticate"
}
