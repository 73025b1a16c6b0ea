//! Attribute-value pairs (RFC 6733 §4), and the names of those that several applications use.

use std::fmt;
use std::net::IpAddr;

use bytes::{BufMut, Bytes};

/// The vendor of most that IMS uses.
pub const THREE_GPP: u32 = 10415;
/// That of a line's identifier.
pub const ETSI: u32 = 13019;

const HAS_VENDOR: u8 = 0x80;
const MANDATORY: u8 = 0x40;

/// What names an AVP, and how we flag it.
#[derive(Clone, Copy, Debug)]
pub struct Name {
    code: u32,
    vendor: u32,
    is_mandatory: bool,
}

/// One AVP. Its `Debug` leaves out the value, which may be a key.
#[derive(Clone)]
pub struct Avp {
    name: Name,
    data: Bytes,
}

/// Those of a message or of a group, in their order.
#[derive(Clone, Debug, Default)]
pub struct Avps(Vec<Avp>);

/// Declares names as `NAME code`, with `optional` after one whose M bit is clear.
#[macro_export]
macro_rules! names {
    ($vendor:expr; $($visibility:vis $name:ident $code:literal $($optional:ident)?;)*) => {$(
        #[doc = concat!("AVP ", $code, ".")]
        $visibility const $name: $crate::avp::Name = $crate::avp::Name::new($code, $vendor)$(.$optional())?;
    )*};
}

names! { 0;
    pub USER_NAME 1;
    pub FRAMED_IP_ADDRESS 8;
    pub EVENT_TIMESTAMP 55;
    pub FRAMED_IPV6_PREFIX 97;
    pub(crate) HOST_IP_ADDRESS 257;
    pub AUTH_APPLICATION_ID 258;
    pub ACCT_APPLICATION_ID 259;
    pub(crate) VENDOR_SPECIFIC_APPLICATION_ID 260;
    pub SESSION_ID 263;
    pub ORIGIN_HOST 264;
    pub(crate) SUPPORTED_VENDOR_ID 265;
    pub(crate) VENDOR_ID 266;
    pub(crate) RESULT_CODE 268;
    pub(crate) PRODUCT_NAME 269 optional;
    pub AUTH_SESSION_STATE 277;
    pub(crate) FAILED_AVP 279;
    pub(crate) ERROR_MESSAGE 281 optional;
    pub DESTINATION_REALM 283;
    pub(crate) PROXY_INFO 284;
    pub(crate) REDIRECT_HOST 292;
    pub DESTINATION_HOST 293;
    pub ORIGIN_REALM 296;
    pub(crate) EXPERIMENTAL_RESULT 297;
    pub(crate) EXPERIMENTAL_RESULT_CODE 298;
    pub SUBSCRIPTION_ID 443;
    pub SUBSCRIPTION_ID_DATA 444;
    pub SUBSCRIPTION_ID_TYPE 450;
}

impl Name {
    /// One with the M bit. The IETF's vendor is 0.
    pub const fn new(code: u32, vendor: u32) -> Self {
        Self { code, vendor, is_mandatory: true }
    }

    /// The same without the M bit.
    #[must_use]
    pub const fn optional(self) -> Self {
        Self { is_mandatory: false, ..self }
    }

    /// An OctetString, a UTF8String or an identity.
    pub fn bytes(self, value: impl AsRef<[u8]>) -> Avp {
        Avp { name: self, data: Bytes::copy_from_slice(value.as_ref()) }
    }

    /// An Unsigned32 or an Enumerated.
    pub fn number(self, value: u32) -> Avp {
        self.bytes(value.to_be_bytes())
    }

    /// A Grouped.
    pub fn group(self, members: impl IntoIterator<Item = Avp>) -> Avp {
        Avp { name: self, data: Avps::from_iter(members).to_bytes().into() }
    }

    pub(crate) fn address(self, ip: IpAddr) -> Avp {
        match ip {
            IpAddr::V4(ip) => self.bytes([&[0, 1][..], &ip.octets()].concat()),
            IpAddr::V6(ip) => self.bytes([&[0, 2][..], &ip.octets()].concat()),
        }
    }
}

impl Avp {
    /// Its value.
    pub fn bytes(&self) -> &[u8] {
        &self.data
    }

    /// The same, if it is UTF-8.
    pub fn text(&self) -> Option<&str> {
        str::from_utf8(&self.data).ok()
    }

    /// The same, if it has four bytes.
    pub fn number(&self) -> Option<u32> {
        Some(u32::from_be_bytes(self.data[..].try_into().ok()?))
    }

    /// Its code and its vendor.
    pub(crate) fn id(&self) -> (u32, u32) {
        (self.name.code, self.name.vendor)
    }

    pub(crate) fn with_data(&self, data: Bytes) -> Self {
        Self { name: self.name, data }
    }

    /// Its members, if it is a group.
    pub fn group(&self) -> Option<Avps> {
        Avps::parse(self.data.clone()).ok()
    }
}

impl fmt::Debug for Avp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AVP {} of {} with {} bytes", self.name.code, self.name.vendor, self.data.len())
    }
}

impl Avps {
    /// Reads them. The error has those before the one whose length is wrong, and last that one, empty.
    pub fn parse(mut bytes: Bytes) -> Result<Self, Self> {
        let mut all = Self::default();
        while !bytes.is_empty() {
            let word = |at: usize| {
                bytes
                    .get(at..)
                    .and_then(<[u8]>::first_chunk)
                    .map_or(0, |word| u32::from_be_bytes(*word))
            };
            let (flags, end) = ((word(4) >> 24) as u8, (word(4) & 0xff_ffff) as usize);
            let (start, vendor) = if flags & HAS_VENDOR == 0 { (8, 0) } else { (12, word(8)) };
            let name = Name { code: word(0), vendor, is_mandatory: flags & MANDATORY != 0 };
            if !(start..=bytes.len()).contains(&end) {
                all.push(name.bytes([]));
                return Err(all);
            }
            all.push(Avp { name, data: bytes.slice(start..end) });
            bytes = bytes.slice(end.next_multiple_of(4).min(bytes.len())..);
        }
        Ok(all)
    }

    /// As they go on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for Avp { name, data } in &self.0 {
            let (flags, header) = if name.vendor == 0 { (0, 8) } else { (HAS_VENDOR, 12) };
            bytes.put_u32(name.code);
            bytes.put_u8(if name.is_mandatory { flags | MANDATORY } else { flags });
            bytes.put_uint((header + data.len()) as u64, 3);
            bytes.extend(name.vendor.to_be_bytes().iter().take(header - 8).chain(data));
            bytes.resize(bytes.len().next_multiple_of(4), 0);
        }
        bytes
    }

    /// Adds one at the end.
    pub fn push(&mut self, avp: Avp) {
        self.0.push(avp);
    }

    /// Those called `name`.
    pub fn all(&self, name: Name) -> impl Iterator<Item = &Avp> {
        self.0
            .iter()
            .filter(move |own| (own.name.code, own.name.vendor) == (name.code, name.vendor))
    }

    /// The first of those.
    pub fn get(&self, name: Name) -> Option<&Avp> {
        self.all(name).next()
    }

    /// Its text.
    pub fn text(&self, name: Name) -> Option<&str> {
        self.get(name)?.text()
    }

    /// Its number.
    pub fn number(&self, name: Name) -> Option<u32> {
        self.get(name)?.number()
    }

    /// Its members.
    pub fn group(&self, name: Name) -> Option<Self> {
        self.get(name)?.group()
    }

    /// The first with the M bit that is not of the base protocol, and whose vendor and code are not `known`.
    pub fn not_understood(&self, known: impl Fn(u32, u32) -> bool) -> Option<&Avp> {
        let is_base =
            |name: Name| name.vendor == 0 && matches!(name.code, 1 | 25 | 27 | 33 | 55 | 257..=301);
        self.0.iter().find(|own| {
            own.name.is_mandatory && !is_base(own.name) && !known(own.name.vendor, own.name.code)
        })
    }

    pub(crate) fn set(&mut self, avp: Avp) {
        self.0.retain(|own| (own.name.code, own.name.vendor) != (avp.name.code, avp.name.vendor));
        self.push(avp);
    }

    pub(crate) fn pop(&mut self) -> Option<Avp> {
        self.0.pop()
    }
}

impl FromIterator<Avp> for Avps {
    fn from_iter<T: IntoIterator<Item = Avp>>(avps: T) -> Self {
        Self(avps.into_iter().collect())
    }
}

impl Extend<Avp> for Avps {
    fn extend<T: IntoIterator<Item = Avp>>(&mut self, avps: T) {
        self.0.extend(avps);
    }
}

impl IntoIterator for Avps {
    type Item = Avp;
    type IntoIter = std::vec::IntoIter<Avp>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// An address, or an IPv6 prefix of `length` bits, as RADIUS writes them (RFC 2865 §5.8, RFC 3162 §2.3).
pub fn framed(ip: IpAddr, length: u8) -> Avp {
    match ip {
        IpAddr::V4(ip) => FRAMED_IP_ADDRESS.bytes(ip.octets()),
        IpAddr::V6(ip) => FRAMED_IPV6_PREFIX.bytes([&[0, length][..], &ip.octets()].concat()),
    }
}

/// Names a user by a URI (RFC 8506 §8.46).
pub fn subscription(uri: &str) -> Avp {
    const SIP_URI: u32 = 2;
    SUBSCRIPTION_ID.group([SUBSCRIPTION_ID_TYPE.number(SIP_URI), SUBSCRIPTION_ID_DATA.bytes(uri)])
}
