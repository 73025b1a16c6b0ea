//! The `application/reginfo+xml` document (RFC 3680 §5), with GRUUs (RFC 5628) and wildcarded
//! identities (TS 24.229 §7.10.2).

mod read;
mod write;

pub use registrar::ContactEvent;

/// The Content-Type of a document.
pub const MEDIA_TYPE: &str = "application/reginfo+xml";

const REGINFO: &str = "urn:ietf:params:xml:ns:reginfo";
const GRUUINFO: &str = "urn:ietf:params:xml:ns:gruuinfo";
const WILDCARDS: &str = "urn:3gpp:ns:extRegExp:1.0";

/// The state of a user's registrations.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct RegInfo {
    /// It rises by one with each document of a subscription.
    pub version: u64,
    /// Whether it holds only what has changed.
    pub is_partial: bool,
    /// One for each public identity.
    pub registrations: Vec<Registration>,
}

/// The state of one public identity.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Registration {
    /// Names it within the subscription.
    pub id: String,
    /// The identity.
    pub aor: String,
    /// The range that `aor` is an example of.
    pub wildcard: Option<String>,
    /// Whether it has any contact left.
    pub is_active: bool,
    /// Its contacts, and those that have just ended.
    pub contacts: Vec<Contact>,
}

/// The state of one binding.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Contact {
    /// Names it within the subscription.
    pub id: String,
    /// Whether it is still bound.
    pub is_active: bool,
    /// What last happened to it.
    pub event: ContactEvent,
    /// Where the device is.
    pub uri: String,
    /// The display name in its Contact.
    pub display_name: Option<String>,
    /// Seconds until it ends.
    pub expires: Option<u64>,
    /// Seconds since it was made.
    pub duration_registered: Option<u64>,
    /// Its `q`.
    pub q: Option<String>,
    /// The Call-ID of its last REGISTER.
    pub call_id: Option<String>,
    /// The CSeq of that.
    pub cseq: Option<u64>,
    /// The other parameters of its Contact, with values as they were written there.
    pub params: Vec<(String, String)>,
    /// Its public GRUU.
    pub public_gruu: Option<String>,
    /// Its latest temporary GRUU, and the CSeq since which the earlier ones are valid.
    pub temporary_gruu: Option<(String, u64)>,
}

/// Why a body is no reginfo document. It never quotes the body.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum DocumentError {
    /// It is not well-formed XML in UTF-8.
    #[error("the body is not well-formed XML")]
    Xml,
    /// It has a DTD, or an entity that only a DTD could define.
    #[error("the body has a DTD or an entity")]
    Entity,
    /// It is past a limit.
    #[error("the body is over 60 KiB, or nested more than 16 deep")]
    TooLarge,
    /// An element or attribute is absent or wrong.
    #[error("the reginfo document has no valid {0}")]
    Invalid(&'static str),
}

impl RegInfo {
    /// The largest document, which leaves a message room for its headers.
    pub const MAX_SIZE: usize = 60 * 1024;
}

impl Contact {
    /// A contact with only what every one has.
    pub fn new(id: String, uri: String, event: ContactEvent) -> Self {
        Self {
            id,
            is_active: !event.is_end(),
            event,
            uri,
            display_name: None,
            expires: None,
            duration_registered: None,
            q: None,
            call_id: None,
            cseq: None,
            params: Vec::new(),
            public_gruu: None,
            temporary_gruu: None,
        }
    }

    /// The value of a parameter of its Contact, without quotes.
    pub fn param(&self, name: &str) -> Option<&str> {
        self.params
            .iter()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim_matches('"'))
    }
}
