//! A short message, or a report on one, as it waits for its recipient.

use ims_types::header::P_ASSERTED_IDENTITY;
use ims_types::{Profile, PublicUserIdentity, Timestamp};
use serde::{Deserialize, Serialize};
use sip_core::header::{Headers, PRIVACY};
use store::Record;

use super::pdu::{Address, Deliver, Status, StatusReport, UserData};

#[derive(Deserialize, Serialize)]
pub(super) struct Letter {
    /// Its key in the store. Letters are delivered in this order.
    pub(super) serial: u64,
    pub(super) recipient: Recipient,
    /// Whose share of the store it takes.
    pub(super) account: PublicUserIdentity,
    pub(super) accepted_at: Timestamp,
    pub(super) expires_at: Timestamp,
    pub(super) content: Content,
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Recipient {
    pub(super) identity: PublicUserIdentity,
    /// The same for all its aliases, so that their letters keep one order and one limit.
    pub(super) mailbox: PublicUserIdentity,
    /// Whether it is a public service, which has no device and sends no report.
    pub(super) is_service: bool,
}

#[derive(Deserialize, Serialize)]
pub(super) enum Content {
    Message(Message),
    Report(Receipt, Timestamp, Status),
}

#[derive(Deserialize, Serialize)]
pub(super) struct Message {
    pub(super) sender: Sender,
    /// TP-PID.
    pub(super) protocol: u8,
    pub(super) data: UserData,
    /// Set if the sender wants a status report.
    pub(super) receipt: Option<Receipt>,
}

/// What the recipient is told of the sender.
#[derive(Clone, Deserialize, PartialEq, Serialize)]
pub(super) struct Sender {
    /// For a softphone. `None` if it is withheld.
    pub(super) identity: Option<PublicUserIdentity>,
    /// For a handset.
    pub(super) address: Address,
}

/// What lets a sender match a status report to its message.
#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Receipt {
    pub(super) sender: Recipient,
    /// TP-MR.
    pub(super) reference: u8,
    pub(super) destination: Address,
}

impl Record for Letter {
    const TABLE: &'static str = "short messages";
    const VERSION: u8 = 1;
}

impl Letter {
    pub(super) fn key(&self) -> [u8; 8] {
        self.serial.to_be_bytes()
    }

    /// Its message, if that is for a person to read.
    pub(super) fn readable(&self) -> Option<&Message> {
        /// TS 23.040 §9.2.3.9: it is acknowledged, and never shown.
        const SILENT: u8 = 0x40;
        let Content::Message(message) = &self.content else { return None };
        (message.protocol != SILENT && message.data.is_text()).then_some(message)
    }

    /// As a handset gets it.
    pub(super) fn to_pdu(&self) -> Vec<u8> {
        match &self.content {
            Content::Message(Message { sender, protocol, data, receipt }) => Deliver {
                origin: &sender.address,
                protocol: *protocol,
                accepted_at: self.accepted_at,
                is_reported: receipt.is_some(),
                data,
            }
            .to_bytes(),
            Content::Report(Receipt { reference, destination, .. }, accepted_at, status) => {
                StatusReport {
                    reference: *reference,
                    destination,
                    accepted_at: *accepted_at,
                    discharged_at: self.accepted_at,
                    status: *status,
                }
                .to_bytes()
            }
        }
    }
}

impl Recipient {
    pub(super) fn new(identity: &PublicUserIdentity, profile: &Profile) -> Self {
        let service = profile.services.as_ref().and_then(|own| own.service_identity(identity));
        Self {
            identity: identity.clone(),
            mailbox: profile.tel_alias(identity).map_or(identity, |alias| &alias.identity).clone(),
            is_service: service.is_some_and(|service| profile.entry(&service).is_some()),
        }
    }
}

impl Sender {
    /// Whom a request asserts: by their number if they have one, else by their user name.
    pub(super) fn of(headers: &Headers) -> Self {
        let mut privacy = headers.lines(PRIVACY).flat_map(|line| line.split([';', ',']));
        let is_withheld = privacy.any(|level| {
            ["id", "header", "user"].iter().any(|own| level.trim().eq_ignore_ascii_case(own))
        });
        let shown: Vec<_> = asserted(headers).filter(|_| !is_withheld).collect();
        let address = match shown.iter().find(|identity| identity.is_tel()).or(shown.first()) {
            Some(identity) => Address::of(identity.user()),
            None => Address::of("Anonymous"),
        };
        Self { identity: shown.into_iter().next(), address }
    }
}

pub(super) fn asserted(headers: &Headers) -> impl Iterator<Item = PublicUserIdentity> {
    headers
        .addresses(P_ASSERTED_IDENTITY)
        .flatten()
        .filter_map(|address| PublicUserIdentity::of(address.uri))
        .take(2)
}
