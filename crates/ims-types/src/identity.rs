//! The identities of TS 23.003 §13, each in one canonical spelling.

use std::fmt::{self, Write};
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};
use sip_core::{Host, Scheme, Uri};

use crate::Domain;
use crate::number::without_separators;

/// Longer text is no identity of ours. It bounds every table that identities are the keys of.
const LONGEST: usize = 256;

/// What the user part of a SIP URI must escape (RFC 3261 §25.1).
const ESCAPED: &AsciiSet = &{
    let (mut set, marks, mut i) = (NON_ALPHANUMERIC.remove(b'-'), b"_.!~*'()&=+$,;?/", 0);
    while i < marks.len() {
        set = set.remove(marks[i]);
        i += 1;
    }
    set
};

/// Whom the network authenticates: `user@domain`.
#[derive(Clone, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct PrivateUserIdentity(Arc<str>);

/// How a user is addressed: `sip:user@host` or `tel:+digits`, with no port or parameter.
#[derive(Clone, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct PublicUserIdentity(Arc<str>);

/// Who a REGISTER says that it is from.
#[derive(Clone, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct UserIdentities {
    /// The identity in To.
    pub public: PublicUserIdentity,
    /// The `username` of Authorization, if there is one.
    pub private: Option<PrivateUserIdentity>,
    /// The network of the P-CSCF, if it is known.
    pub visited_network: Option<Box<str>>,
    /// Whether it is for an emergency registration.
    pub is_emergency: bool,
}

impl UserIdentities {
    /// The pair.
    pub fn new(public: PublicUserIdentity, private: Option<PrivateUserIdentity>) -> Self {
        Self { public, private, visited_network: None, is_emergency: false }
    }
}

impl PrivateUserIdentity {
    /// Reads `user@realm`, or a bare `user` of `domain`.
    pub fn new(username: &str, domain: &Domain) -> Option<Self> {
        let at_home =
            username.strip_suffix(domain.as_str()).and_then(|user| user.strip_suffix('@'));
        if at_home.is_some_and(|user| !user.is_empty() && is_plain(user)) {
            return (username.len() <= LONGEST).then(|| Self(username.into()));
        }
        let (user, realm) = match Some(username).filter(|user| is_plain(user)) {
            Some(user) => (user, domain.as_str()),
            None => username.rsplit_once('@').unwrap_or((username, domain.as_str())),
        };
        let mut text = [user, "@", realm].concat();
        if realm != domain.as_str() {
            text[user.len()..].make_ascii_lowercase();
        }
        let is_printable =
            is_plain(user) && realm == domain.as_str() || !text.contains(char::is_control);
        let is_valid = !user.is_empty() && text.len() <= LONGEST && is_printable;
        is_valid.then(|| Self(text.into()))
    }

    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The part before the `@`.
    pub fn user(&self) -> &str {
        self.0.rsplit_once('@').map_or(&self.0, |(user, _)| user)
    }
}

impl PublicUserIdentity {
    /// The identity that `uri` names. A global number with `user=phone` counts as its tel URI
    /// (TS 24.229 §5.2.6.3.1, §5.3.2.1).
    pub fn of(uri: Uri<'_>) -> Option<Self> {
        let user = uri.user()?;
        let is_phone =
            || uri.params().get("user").is_some_and(|kind| kind.eq_ignore_ascii_case("phone"));
        match uri.scheme() {
            Scheme::Tel if user.contains('!') => Self::parse(uri.as_str()),
            Scheme::Tel => Self::number(user),
            _ if is_phone() => Self::number(user).or_else(|| Self::of_sip(uri)),
            _ => Self::of_sip(uri),
        }
    }

    /// Reads a URI, or a wildcard whose expression need not be escaped.
    pub fn parse(text: &str) -> Option<Self> {
        let decoded = |user| std::borrow::Cow::<[u8]>::from(percent_decode_str(user));
        match text.split_once(':').filter(|_| text.matches('!').count() > 1) {
            None => Self::of(
                Uri::parse(text)
                    .ok()
                    .filter(|uri| uri.scheme() != Scheme::Tel || !text.contains('!'))?,
            ),
            Some(("tel", range)) => {
                let start = Self::number(range.split('!').next()?)?;
                let rest =
                    percent_encode(&decoded(&range[range.find('!')?..]), ESCAPED).to_string();
                Some(Self([start.as_str(), &rest.replace(';', "%3B")].concat().into()))
                    .filter(|own| own.0.len() <= LONGEST)
            }
            Some(("sip", rest)) => {
                let (user, host) = rest.rsplit_once('@')?;
                Self::at(&decoded(user), Host::parse(host.split(';').next()?)?)
            }
            Some(_) => None,
        }
    }

    /// The identity that a SIP URI names, whatever its parameters say.
    pub fn of_sip(uri: Uri<'_>) -> Option<Self> {
        let (user, host) = (uri.user()?, uri.host()?);
        // Nearly every URI starts with the canonical spelling.
        if let Host::Name(name) = host
            && let Some(start) = uri.as_str().get(.."sip:@".len() + user.len() + name.len())
            && start.starts_with("sip:")
            && start.as_bytes()["sip:".len() + user.len()] == b'@'
            && is_plain(user)
            && !name.ends_with('.')
            && is_lower_case(name)
        {
            return (start.len() <= LONGEST).then(|| Self(start.into()));
        }
        Self::at(&std::borrow::Cow::<[u8]>::from(percent_decode_str(user)), host)
    }

    /// `sip:user@domain`.
    pub fn sip(user: &str, domain: &Domain) -> Option<Self> {
        Self::at(user.as_bytes(), Host::Name(domain.as_str()))
    }

    /// The tel URI of a global number, which may have visual separators (RFC 3966 §5.1.1).
    pub fn number(text: &str) -> Option<Self> {
        const MOST_DIGITS: usize = 15;
        let text = percent_decode_str(text.split(';').next()?).decode_utf8().ok()?;
        let digits = without_separators(text.strip_prefix('+')?);
        let is_number =
            (1..=MOST_DIGITS).contains(&digits.len()) && digits.bytes().all(|b| b.is_ascii_digit());
        is_number.then(|| Self(["tel:+", &digits].concat().into()))
    }

    fn at(user: &[u8], host: Host<'_>) -> Option<Self> {
        let mut text = String::with_capacity(64);
        text.push_str("sip:");
        text.extend(percent_encode(user, ESCAPED));
        let host_start = text.len();
        text.push('@');
        match host {
            Host::Name(name) => text.push_str(name),
            Host::Ip(_) => write!(text, "{host}").ok()?,
        }
        text[host_start..].make_ascii_lowercase();
        let text = text.trim_end_matches('.');
        (!user.is_empty() && text.len() <= LONGEST && !text.ends_with('@'))
            .then(|| Self(text.into()))
    }

    /// Its text, which is a URI.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether it is a tel URI.
    pub fn is_tel(&self) -> bool {
        self.0.starts_with("tel:")
    }

    /// Whether it has the form of a [`Wildcard`](crate::Wildcard).
    pub fn is_wildcard(&self) -> bool {
        memchr::memchr_iter(b'!', self.0.as_bytes()).nth(1).is_some()
    }

    /// The user part or the number, still escaped.
    pub fn user(&self) -> &str {
        let rest = self.0.split_once(':').map_or("", |(_, rest)| rest);
        rest.split_once('@').map_or(rest, |(user, _)| user)
    }
}

/// Whether a host's name surely has no capital. Of its characters, only those and `_` lack one bit.
fn is_lower_case(name: &str) -> bool {
    const LOWER: u64 = u64::from_ne_bytes([0x20; 8]);
    let (words, last) = (name.as_bytes().as_chunks().0, name.as_bytes().last_chunk());
    let common = |bits, &word: &[u8; 8]| bits & u64::from_ne_bytes(word);
    last.is_some_and(|last| words.iter().fold(common(LOWER, last), common) == LOWER)
}

/// Whether a user part needs no escape, and holds none.
fn is_plain(user: &str) -> bool {
    static IS_PLAIN: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0_u8);
        while byte.is_ascii() {
            table[byte as usize] =
                byte.is_ascii_alphanumeric() || matches!(byte, b'+' | b'-' | b'.' | b'_');
            byte += 1;
        }
        table
    };
    user.bytes().all(|byte| IS_PLAIN[usize::from(byte)])
}

impl fmt::Display for PrivateUserIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Display for PublicUserIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(uri: &str) -> Option<String> {
        PublicUserIdentity::of(Uri::parse(uri).unwrap()).map(|identity| identity.to_string())
    }

    #[test]
    fn spellings_of_one_identity_become_one() {
        for uri in ["sip:%41b@Example.ORG.", "sips:Ab:pw@example.org:5061;transport=tcp?x=y"] {
            assert_eq!(named(uri).unwrap(), "sip:Ab@example.org");
        }
        for uri in ["tel:+1-(555)-0100;cpc=ordinary", "sip:%2B1555.0100;npdi@x;user=Phone"] {
            assert_eq!(named(uri).unwrap(), "tel:+15550100");
        }
        assert_eq!(named("sip:+15550100@x").unwrap(), "sip:+15550100@x");
    }

    #[test]
    fn other_uris_name_nobody() {
        for uri in ["sip:example.org", "tel:0100;phone-context=x", "urn:service:sos", "tel:+"] {
            assert_eq!(named(uri), None, "{uri}");
        }
    }

    #[test]
    fn a_bare_user_name_is_of_the_home_domain() {
        let domain = "Example.org".parse().unwrap();
        let private = |name| PrivateUserIdentity::new(name, &domain).map(|p| p.to_string());
        assert_eq!(private("Al").unwrap(), "Al@example.org");
        assert_eq!(private("Al@EXAMPLE.org"), private("Al"));
        assert_eq!(private("a\nb"), None);
    }

    proptest::proptest! {
        #[test]
        fn a_uri_names_the_identity_of_its_user_and_host(text in "sips?:[aB+#%41]{1,3}(:x)?@[a1-]{0,12}[aB1_][a1-]{0,9}\\.?(:5)?(;a)?") {
            let uri = Uri::parse(&text).unwrap();
            let user: Vec<_> = percent_decode_str(uri.user().unwrap()).collect();
            proptest::prop_assert_eq!(PublicUserIdentity::of_sip(uri), PublicUserIdentity::at(&user, uri.host().unwrap()));
        }

        #[test]
        fn any_user_name_gives_a_uri_that_names_the_same_identity(user in "\\PC{1,12}") {
            let identity = PublicUserIdentity::sip(&user, &"example.org".parse().unwrap()).unwrap();
            proptest::prop_assert_eq!(named(identity.as_str()).unwrap(), identity.as_str());
        }
    }
}
