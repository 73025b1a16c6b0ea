use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use sip_core::{Host, Uri};

/// A home network domain (TS 23.003 §13.2), in lower case. A lab may use an address instead.
#[derive(Clone, Debug, serde::Deserialize, Eq, PartialEq)]
#[serde(try_from = "String")]
pub struct Domain(Arc<str>);

/// Text that is no domain name.
#[derive(Debug, thiserror::Error)]
#[error("expected a domain name such as \"ims.mnc001.mcc001.3gppnetwork.org\"")]
#[non_exhaustive]
pub struct InvalidDomain;

impl Domain {
    /// Its text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Its text as a token or, if it is an IPv6 address, as a quoted string.
    pub fn as_value(&self) -> String {
        if self.0.starts_with('[') {
            sip_core::Quoted(&self.0).to_string()
        } else {
            self.0.to_string()
        }
    }

    /// Whether it is the host of `uri`.
    pub fn is_host_of(&self, uri: Uri<'_>) -> bool {
        match uri.host() {
            Some(host @ Host::Name(_)) => host == Host::Name(&self.0),
            Some(address) => Host::parse(&self.0) == Some(address),
            None => false,
        }
    }

    /// The MCC and the three-digit MNC of a domain of the form `ims.mnc001.mcc001.3gppnetwork.org`.
    pub fn plmn(&self) -> Option<(&str, &str)> {
        let code = |prefix| {
            let mut codes = self.0.split('.').filter_map(|label| label.strip_prefix(prefix));
            codes.find(|code| code.len() == 3 && code.bytes().all(|byte| byte.is_ascii_digit()))
        };
        code("mcc").zip(code("mnc"))
    }
}

impl FromStr for Domain {
    type Err = InvalidDomain;

    fn from_str(text: &str) -> Result<Self, InvalidDomain> {
        const LONGEST: usize = 253;
        let host = Host::parse(text.strip_suffix('.').unwrap_or(text)).ok_or(InvalidDomain)?;
        let text = host.to_string().to_ascii_lowercase();
        let is_name = text.len() <= LONGEST && text.split('.').all(|label| !label.is_empty());
        is_name.then(|| Self(text.into())).ok_or(InvalidDomain)
    }
}

impl TryFrom<String> for Domain {
    type Error = InvalidDomain;

    fn try_from(text: String) -> Result<Self, InvalidDomain> {
        text.parse()
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
