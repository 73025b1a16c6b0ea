//! A message (RFC 6733 §3), and its result (§7).

use std::fmt;

use bytes::{Buf, BufMut, Bytes};

use crate::avp::*;

pub(crate) const HEADER: usize = 20;
pub(crate) const VERSION: u8 = 1;
const REQUEST: u8 = 0x80;
const PROXIABLE: u8 = 0x40;
const ERROR: u8 = 0x20;
const REPEATED: u8 = 0x10;

/// An application, by its id.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct Application(pub(crate) u32);

/// A request or an answer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Message {
    /// Whose it is.
    pub application: Application,
    /// Its command code.
    pub command: u32,
    /// What it says.
    pub avps: Avps,
    flags: u8,
    pub(crate) hop_by_hop: u32,
    end_to_end: u32,
}

/// What an answer says of its request.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Status {
    /// A Result-Code.
    Base(u32),
    /// An Experimental-Result of 3GPP's.
    Experimental(u32),
}

/// Why a request is refused.
#[derive(Debug)]
#[non_exhaustive]
pub struct Fault {
    /// What its answer says.
    pub status: Status,
    failed: Option<Avp>,
}

impl Application {
    /// Between a CSCF and the HSS (TS 29.229).
    pub const CX: Self = Self(16_777_216);
    /// Between a P-CSCF and the PCRF (TS 29.214).
    pub const RX: Self = Self(16_777_236);
    /// Base accounting, which Rf uses (TS 32.299).
    pub const ACCOUNTING: Self = Self(3);
    pub(crate) const BASE: Self = Self(0);
    pub(crate) const RELAY: Self = Self(u32::MAX);

    /// The AVP that advertises it.
    pub fn to_avp(self) -> Avp {
        match self {
            Self::ACCOUNTING => ACCT_APPLICATION_ID.number(self.0),
            _ => VENDOR_SPECIFIC_APPLICATION_ID
                .group([VENDOR_ID.number(THREE_GPP), AUTH_APPLICATION_ID.number(self.0)]),
        }
    }

    /// Its number.
    pub fn id(self) -> u32 {
        self.0
    }
}

impl Message {
    /// A request with `avps`.
    pub fn request(
        application: Application,
        command: u32,
        avps: impl IntoIterator<Item = Avp>,
    ) -> Self {
        let flags = if application == Application::BASE { REQUEST } else { REQUEST | PROXIABLE };
        Self {
            application,
            command,
            avps: avps.into_iter().collect(),
            flags,
            hop_by_hop: 0,
            end_to_end: rand::random(),
        }
    }

    /// Gives it the End-to-End Identifier of an earlier attempt.
    pub fn identify(&mut self, end_to_end: u32) {
        self.end_to_end = end_to_end;
    }

    /// Notes that its recipient may have had it before.
    pub fn mark_repeated(&mut self) {
        self.flags |= REPEATED;
    }

    /// What it says, if it is an answer.
    pub fn status(&self) -> Option<Status> {
        let experimental =
            || self.avps.group(EXPERIMENTAL_RESULT)?.number(EXPERIMENTAL_RESULT_CODE);
        experimental().map(Status::Experimental).or(self.avps.number(RESULT_CODE).map(Status::Base))
    }

    /// An AVP without which the request is refused.
    pub fn required(&self, name: Name) -> Result<&Avp, Fault> {
        self.avps.get(name).ok_or_else(|| Fault::of(Status::MISSING_AVP, &name.number(0)))
    }

    pub(crate) fn is_request(&self) -> bool {
        self.flags & REQUEST != 0
    }

    /// §6.2.
    pub(crate) fn answer(&self, outcome: Result<(Status, Avps), Fault>, origin: [Avp; 2]) -> Self {
        let (status, more) = outcome.unwrap_or_else(|Fault { status, failed }| {
            (status, failed.map(|avp| FAILED_AVP.group([avp])).into_iter().collect())
        });
        let is_error = matches!(status, Status::Base(3000..4000));
        let echoed = |name| self.avps.all(name).cloned();
        let mut avps: Avps = echoed(SESSION_ID).take(1).collect();
        if self.application == Application::CX && !is_error {
            avps.extend([self.application.to_avp(), AUTH_SESSION_STATE.number(1)]);
        }
        avps.push(match status {
            Status::Base(code) => RESULT_CODE.number(code),
            Status::Experimental(code) => EXPERIMENTAL_RESULT
                .group([VENDOR_ID.number(THREE_GPP), EXPERIMENTAL_RESULT_CODE.number(code)]),
        });
        avps.extend(origin.into_iter().chain(more).chain(echoed(PROXY_INFO)));
        Self { avps, flags: self.flags & PROXIABLE | if is_error { ERROR } else { 0 }, ..*self }
    }

    /// Reads one whose length is right. With a fault, it has what could be read.
    pub(crate) fn parse(mut bytes: Bytes) -> (Self, Option<Fault>) {
        let (version, _, flags, command) =
            (bytes.get_u8(), bytes.get_uint(3), bytes.get_u8(), bytes.get_uint(3) as u32);
        let (application, hop_by_hop, end_to_end) =
            (Application(bytes.get_u32()), bytes.get_u32(), bytes.get_u32());
        let (avps, fault) = match Avps::parse(bytes) {
            _ if version != VERSION => (Avps::default(), Some(Status::UNSUPPORTED_VERSION.into())),
            Ok(avps) if flags & (REQUEST | ERROR) == REQUEST | ERROR => {
                (avps, Some(Status::INVALID_HEADER_BITS.into()))
            }
            Ok(avps) => (avps, None),
            Err(mut read) => {
                let failed = read.pop();
                (read, Some(Fault { status: Status::INVALID_AVP_LENGTH, failed }))
            }
        };
        (Self { application, command, avps, flags, hop_by_hop, end_to_end }, fault)
    }

    /// As it goes on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (avps, mut bytes) = (self.avps.to_bytes(), vec![VERSION]);
        bytes.put_uint((HEADER + avps.len()) as u64, 3);
        bytes.put_u8(self.flags);
        bytes.put_uint(self.command.into(), 3);
        [self.application.0, self.hop_by_hop, self.end_to_end]
            .into_iter()
            .for_each(|word| bytes.put_u32(word));
        bytes.extend(avps);
        bytes
    }
}

#[expect(missing_docs, reason = "each is named as in RFC 6733 §7.1")]
impl Status {
    pub const SUCCESS: Self = Self::Base(2001);
    pub const COMMAND_UNSUPPORTED: Self = Self::Base(3001);
    pub const UNABLE_TO_DELIVER: Self = Self::Base(3002);
    pub const TOO_BUSY: Self = Self::Base(3004);
    pub const REDIRECT_INDICATION: Self = Self::Base(3006);
    pub const APPLICATION_UNSUPPORTED: Self = Self::Base(3007);
    pub const INVALID_HEADER_BITS: Self = Self::Base(3008);
    pub const UNKNOWN_PEER: Self = Self::Base(3010);
    pub const AVP_UNSUPPORTED: Self = Self::Base(5001);
    pub const UNKNOWN_SESSION_ID: Self = Self::Base(5002);
    pub const AUTHORIZATION_REJECTED: Self = Self::Base(5003);
    pub const INVALID_AVP_VALUE: Self = Self::Base(5004);
    pub const MISSING_AVP: Self = Self::Base(5005);
    pub const NO_COMMON_APPLICATION: Self = Self::Base(5010);
    pub const UNSUPPORTED_VERSION: Self = Self::Base(5011);
    pub const UNABLE_TO_COMPLY: Self = Self::Base(5012);
    pub const INVALID_AVP_LENGTH: Self = Self::Base(5014);

    /// Whether it is of the class 2xxx.
    pub fn is_success(self) -> bool {
        matches!(self, Self::Base(2000..3000) | Self::Experimental(2000..3000))
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Base(code) => write!(f, "Result-Code {code}"),
            Self::Experimental(code) => write!(f, "Experimental-Result {code}"),
        }
    }
}

impl Fault {
    /// One that `avp` is the cause of.
    pub fn of(status: Status, avp: &Avp) -> Self {
        Self { status, failed: Some(avp.clone()) }
    }
}

impl From<Status> for Fault {
    fn from(status: Status) -> Self {
        Self { status, failed: None }
    }
}
