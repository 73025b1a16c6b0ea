use std::fmt;

use crate::syntax::same;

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

    pub(super) fn key(self) -> NameKey {
        self.key
    }

    pub(super) fn is_written(self, written: &str) -> bool {
        let written = long_form(written);
        written == self.text || same(written, self.text)
    }
}

impl PartialEq for HeaderName {
    fn eq(&self, other: &Self) -> bool {
        self.is_written(other.text)
    }
}

impl Eq for HeaderName {}

impl fmt::Display for HeaderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text)
    }
}

/// A digest of a name that tells most names apart in one comparison.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(super) struct NameKey([u8; 4]);

impl NameKey {
    pub(super) fn of_written(written: &str) -> Self {
        Self::of(long_form(written).as_bytes())
    }

    /// Its bit in a Bloom filter.
    pub(super) fn bit(self) -> u128 {
        1 << (u32::from_le_bytes(self.0).wrapping_mul(0x9e37_79b1) >> 25)
    }

    const fn of(name: &[u8]) -> Self {
        const LOWER: u8 = 0x20;
        match name.len() {
            0 => Self([0; 4]),
            n => Self([n as u8, name[0] | LOWER, name[n / 2] | LOWER, name[n - 1] | LOWER]),
        }
    }
}

/// Expands the compact forms in IANA's registry.
fn long_form(written: &str) -> &str {
    let &[letter] = written.as_bytes() else { return written };
    match letter.to_ascii_lowercase() {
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
        _ => written,
    }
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
    ALLOW "Allow"
    AUTHENTICATION_INFO "Authentication-Info"
    AUTHORIZATION "Authorization"
    CALL_ID "Call-ID"
    CONTACT "Contact"
    CONTENT_LENGTH "Content-Length"
    CONTENT_TYPE "Content-Type"
    CSEQ "CSeq"
    EVENT "Event"
    EXPIRES "Expires"
    FLOW_TIMER "Flow-Timer"
    FROM "From"
    MAX_FORWARDS "Max-Forwards"
    MIN_EXPIRES "Min-Expires"
    PATH "Path"
    PRIVACY "Privacy"
    PROXY_AUTHENTICATE "Proxy-Authenticate"
    PROXY_AUTHORIZATION "Proxy-Authorization"
    PROXY_REQUIRE "Proxy-Require"
    REASON "Reason"
    RECORD_ROUTE "Record-Route"
    REQUIRE "Require"
    RETRY_AFTER "Retry-After"
    ROUTE "Route"
    SERVICE_ROUTE "Service-Route"
    SUBSCRIPTION_STATE "Subscription-State"
    SUPPORTED "Supported"
    TIMESTAMP "Timestamp"
    TO "To"
    UNSUPPORTED "Unsupported"
    VIA "Via"
    WARNING "Warning"
    WWW_AUTHENTICATE "WWW-Authenticate"
}
