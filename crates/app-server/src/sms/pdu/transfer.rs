//! The TPDUs of TS 23.040 §9.2.2.

use std::time::Duration;

use ims_types::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Address, Cause, Reader, UserData, time};

const TYPE: u8 = 0x03;
const DELIVER: u8 = 0x00;
const SUBMIT: u8 = 0x01;
const SUBMIT_REPORT: u8 = 0x01;
const COMMAND: u8 = 0x02;
const STATUS_REPORT: u8 = 0x02;
const REJECT_DUPLICATES: u8 = 0x04;
const NO_MORE_MESSAGES: u8 = 0x04;
const WITH_STATUS_REPORT: u8 = 0x20;
const WITH_HEADER: u8 = 0x40;

/// SMS-SUBMIT.
#[derive(Debug, PartialEq)]
pub(in crate::sms) struct Submit {
    /// TP-RD, which a phone sets when it sends a message again.
    pub(in crate::sms) is_repetition: bool,
    pub(in crate::sms) wants_report: bool,
    pub(in crate::sms) reference: u8,
    pub(in crate::sms) destination: Address,
    pub(in crate::sms) protocol: u8,
    pub(in crate::sms) validity: Option<Duration>,
    pub(in crate::sms) data: UserData,
}

/// SMS-DELIVER.
pub(in crate::sms) struct Deliver<'a> {
    pub(in crate::sms) origin: &'a Address,
    pub(in crate::sms) protocol: u8,
    pub(in crate::sms) accepted_at: Timestamp,
    /// Whether the sender will get a status report.
    pub(in crate::sms) is_reported: bool,
    pub(in crate::sms) data: &'a UserData,
}

/// SMS-STATUS-REPORT.
pub(in crate::sms) struct StatusReport<'a> {
    pub(in crate::sms) reference: u8,
    pub(in crate::sms) destination: &'a Address,
    pub(in crate::sms) accepted_at: Timestamp,
    pub(in crate::sms) discharged_at: Timestamp,
    pub(in crate::sms) status: Status,
}

/// TP-ST (§9.2.3.15).
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(in crate::sms) enum Status {
    Received = 0x00,
    Unconfirmed = 0x01,
    Expired = 0x46,
}

impl Submit {
    pub(in crate::sms) fn read(pdu: &[u8], now: Timestamp) -> Result<Self, Cause> {
        match pdu.first().map(|first| first & TYPE) {
            Some(SUBMIT) => Self::read_fields(&mut Reader(pdu), now).ok_or(Cause::InvalidMessage),
            Some(COMMAND) => Err(Cause::NotImplemented),
            _ => Err(Cause::InvalidMessage),
        }
    }

    fn read_fields(reader: &mut Reader<'_>, now: Timestamp) -> Option<Self> {
        let (flags, reference, destination) =
            (reader.octet()?, reader.octet()?, Address::read(reader)?);
        let (protocol, coding) = (reader.octet()?, reader.octet()?);
        let validity = match flags >> 3 & 3 {
            0 => None,
            1 => time::enhanced(reader.octets(7)?),
            2 => Some(time::relative(reader.octet()?)),
            _ => time::absolute(reader.octets(7)?, now),
        };
        let data = UserData::read(coding, flags & WITH_HEADER != 0, reader)?;
        let (is_repetition, wants_report) =
            (flags & REJECT_DUPLICATES != 0, flags & WITH_STATUS_REPORT != 0);
        Some(Self { is_repetition, wants_report, reference, destination, protocol, validity, data })
    }
}

/// SMS-SUBMIT-REPORT for RP-ACK, with no optional parameter.
pub(in crate::sms) fn submit_report(accepted_at: Timestamp) -> Vec<u8> {
    [&[SUBMIT_REPORT, 0], &time::stamp(accepted_at)[..]].concat()
}

impl Deliver<'_> {
    pub(in crate::sms) fn to_bytes(&self) -> Vec<u8> {
        let Self { origin, protocol, data, .. } = *self;
        let flags = DELIVER
            | NO_MORE_MESSAGES
            | if self.is_reported { WITH_STATUS_REPORT } else { 0 }
            | if data.has_header { WITH_HEADER } else { 0 };
        [
            &[flags][..],
            &origin.in_transfer_layer(),
            &[protocol, data.coding],
            &time::stamp(self.accepted_at),
            &[data.length],
            &data.octets,
        ]
        .concat()
    }
}

impl StatusReport<'_> {
    pub(in crate::sms) fn to_bytes(&self) -> Vec<u8> {
        let times = [self.accepted_at, self.discharged_at].map(time::stamp);
        [
            &[STATUS_REPORT | NO_MORE_MESSAGES, self.reference][..],
            &self.destination.in_transfer_layer(),
            times.as_flattened(),
            &[self.status as u8],
        ]
        .concat()
    }
}
