//! The RP messages of TS 24.011 §7.3.

use super::{Address, Reader};

const DATA: u8 = 0;
const ACK: u8 = 2;
const ERROR: u8 = 4;
const MEMORY_AVAILABLE: u8 = 6;
/// What the type of a message has added when it goes to the phone.
const TO_MOBILE: u8 = 1;
const USER_DATA: u8 = 0x41;

#[derive(Debug, PartialEq)]
pub(in crate::sms) enum FromMobile<'a> {
    Data {
        reference: u8,
        pdu: &'a [u8],
    },
    /// RP-ACK, or RP-ERROR with its cause.
    Report {
        reference: u8,
        refusal: Option<u8>,
    },
    MemoryAvailable {
        reference: u8,
    },
}

pub(in crate::sms) enum ToMobile<'a> {
    Data { reference: u8, centre: &'a Address, pdu: Vec<u8> },
    Ack { reference: u8, report: Option<Vec<u8>> },
    Error { reference: u8, cause: Cause },
}

/// RP-Cause (table 8.4).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::sms) enum Cause {
    UnassignedNumber = 1,
    TemporaryFailure = 41,
    Congestion = 42,
    NotSubscribed = 50,
    NotImplemented = 69,
    InvalidMessage = 95,
    InvalidMandatoryInformation = 96,
    UnknownType = 97,
}

impl<'a> FromMobile<'a> {
    /// A fault comes with the reference to answer it under.
    pub(in crate::sms) fn read(body: &'a [u8]) -> Result<Self, (u8, Cause)> {
        let &[kind, reference, ref rest @ ..] = body else {
            return Err((0, Cause::InvalidMandatoryInformation));
        };
        let mut reader = Reader(rest);
        match kind & 7 {
            DATA => {
                // The addresses name only the service centre. The recipient is in the TPDU.
                let pdu = reader.element().and(reader.element()).and(reader.element());
                pdu.map(|pdu| Self::Data { reference, pdu })
                    .ok_or((reference, Cause::InvalidMandatoryInformation))
            }
            ACK => Ok(Self::Report { reference, refusal: None }),
            // §9.3.4: one without a cause counts as a protocol error.
            ERROR => Ok(Self::Report {
                reference,
                refusal: Some(
                    reader.element().and_then(<[u8]>::first).map_or(111, |cause| cause & 0x7f),
                ),
            }),
            MEMORY_AVAILABLE => Ok(Self::MemoryAvailable { reference }),
            _ => Err((reference, Cause::UnknownType)),
        }
    }
}

impl ToMobile<'_> {
    pub(in crate::sms) fn to_bytes(&self) -> Vec<u8> {
        match *self {
            Self::Data { reference, centre, ref pdu } => [
                &[DATA + TO_MOBILE, reference][..],
                &centre.in_relay_layer(),
                &[0, pdu.len() as u8],
                pdu,
            ]
            .concat(),
            Self::Ack { reference, report: Some(ref pdu) } => {
                [&[ACK + TO_MOBILE, reference, USER_DATA, pdu.len() as u8], &pdu[..]].concat()
            }
            Self::Ack { reference, report: None } => vec![ACK + TO_MOBILE, reference],
            Self::Error { reference, cause } => vec![ERROR + TO_MOBILE, reference, 1, cause as u8],
        }
    }
}

impl Cause {
    pub(in crate::sms) fn reason(self) -> &'static str {
        match self {
            Self::UnassignedNumber => "no subscriber has the number that a short message is for",
            Self::TemporaryFailure => "a short message cannot be stored",
            Self::Congestion => {
                "too many short messages are waiting, for the recipient, from the sender or in all"
            }
            Self::NotSubscribed => "a short message would program the recipient's phone or SIM",
            Self::NotImplemented => "the service centre takes no SMS-COMMAND",
            Self::InvalidMessage => "the TPDU of a short message is malformed",
            Self::InvalidMandatoryInformation => "the RP-DATA of a short message is cut short",
            Self::UnknownType => "the body is no RP message that a phone sends",
        }
    }
}
