//! SMS over IP (TS 24.341): the IP-SM-GW and the service centre in one. It keeps each message
//! until its recipient has it, and converts to and from plain text for softphones.

mod delivery;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod letter;
mod mailboxes;
mod pdu;
mod submission;

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::time::Duration;

use async_trait::async_trait;
use cscf_proxy::application::{ApplicationServer, Home, Invocation, Verdict};
use ims_types::service::FilterCriteria;
use ims_types::{Digits, PublicUserIdentity, Rejection, Timestamp};
use registrar::{Binding, ContactEvent};
use serde::Deserialize;
use sip_core::header::{CONTENT_TYPE, USER_AGENT};
use sip_core::{Method, Request, UriBuf};
use store::{Expiring, Store, StoreError, Table};

use self::letter::Letter;
use self::mailboxes::{Mailboxes, Urge};
use self::pdu::Address;
use self::submission::Progress;

const NAME: &str = "sms";
const SMS: &str = "application/vnd.3gpp.sms";
const TEXT: &str = "text/plain";
/// Marks what we send, so that our own criteria pass it over.
const AGENT: &str = "cscfd-sms";
const FEATURE: &str = "+g.3gpp.smsip";
/// The 200 to a REGISTER is to reach the phone before its mail does.
const SETTLING: Duration = Duration::from_millis(500);
const MAX_RECENT: usize = 100_000;

/// The settings of the service centre.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SmsSettings {
    /// Whether there is one.
    pub enabled: bool,
    /// Its international number, as phones are told it.
    pub number: Digits,
    /// For how long a message waits, unless its sender asks for less.
    pub keep_days: u16,
}

/// The service centre.
pub struct ServiceCentre {
    address: Address,
    keeping: Duration,
    table: Table<Letter>,
    mailboxes: Mailboxes,
    /// By their hashes, the messages that were lately submitted.
    recent: Expiring<u64, Progress>,
    /// The next RP message reference.
    references: AtomicU8,
    /// The next reference for the parts of a long text.
    concatenations: AtomicU8,
}

impl Default for SmsSettings {
    fn default() -> Self {
        Self { enabled: true, number: "0".parse().expect("it is a digit"), keep_days: 30 }
    }
}

impl ServiceCentre {
    /// Takes up the messages that wait in `store`.
    pub async fn open(
        settings: &SmsSettings,
        store: &Arc<dyn Store>,
        now: Timestamp,
    ) -> Result<Self, StoreError> {
        let (table, mut letters) = (Table::<Letter>::new(store), Vec::new());
        table.scan(|letter| letters.push(letter)).await?;
        Ok(Self {
            address: Address::number(&format!("+{}", settings.number.as_str())),
            keeping: Duration::from_secs(u64::from(settings.keep_days) * 24 * 3600),
            table,
            mailboxes: Mailboxes::holding(letters, now + SETTLING),
            recent: Expiring::new(MAX_RECENT),
            references: rand::random::<u8>().into(),
            concatenations: rand::random::<u8>().into(),
        })
    }

    /// Drops the mail of an identity that its subscriber has lost, lest its next owner get that.
    pub async fn discard(&self, identity: &PublicUserIdentity) -> Result<(), StoreError> {
        for letter in self.mailboxes.letters_for(identity) {
            self.table.remove(&letter.key()).await?;
            self.mailboxes.remove(&letter, letter.accepted_at);
        }
        Ok(())
    }
}

fn message(home: &Home, to: UriBuf, from: &str, content_type: &str, body: Vec<u8>) -> Request {
    let mut request = home.request(Method::MESSAGE, to, from);
    request.headers.append(USER_AGENT, AGENT);
    request.headers.append(CONTENT_TYPE, content_type);
    request.body = body.into();
    request
}

fn takes_sms(device: &Arc<Binding>) -> bool {
    device.params().contains(FEATURE)
}

#[async_trait]
impl ApplicationServer for ServiceCentre {
    fn name(&self) -> &'static str {
        NAME
    }

    fn criteria(&self) -> Vec<Arc<FilterCriteria>> {
        let header = |name, content| {
            format!(
                "<SIPHeader><Header>{name}</Header><Content>(?i)^{content} *($|;)</Content></SIPHeader>"
            )
        };
        let (method, foreign) = (
            ["<Method>MESSAGE</Method>"],
            format!("<ConditionNegated>1</ConditionNegated>{}", header(USER_AGENT, AGENT)),
        );
        let terminating = ["<SessionCase>1</SessionCase>", "<SessionCase>2</SessionCase>"];
        let from_handset = crate::criteria(&[
            &method,
            &["<SessionCase>0</SessionCase>"],
            &[&header(CONTENT_TYPE, SMS)],
        ]);
        [
            from_handset,
            crate::criteria(&[&method, &terminating, &[&header(CONTENT_TYPE, TEXT)], &[&foreign]]),
        ]
        .concat()
    }

    async fn serve(self: Arc<Self>, invocation: &Invocation<'_>) -> Result<Verdict, Rejection> {
        let request = invocation.request;
        match invocation.on_behalf {
            Some(user) if user.case.is_terminating() => self.take_text(user, invocation).await,
            _ if request.method == Method::MESSAGE && request.headers.has_type(SMS) => {
                self.take_relayed(invocation).await
            }
            _ => Ok(Verdict::Pass),
        }
    }

    fn registered(&self, binding: &Binding, now: Timestamp) {
        let urge = if binding.event == ContactEvent::Refreshed { Urge::Waiting } else { Urge::All };
        self.mailboxes.wake(&binding.profile, urge, now + SETTLING);
    }

    fn tend(self: Arc<Self>, home: &Home) {
        self.recent.sweep(home.now(), drop);
        while let Some(recipient) = self.mailboxes.claim_due(home.now()) {
            home.spawn(self.clone().deliver(recipient, home.clone()));
        }
    }

    fn footprint(&self) -> usize {
        self.mailboxes.footprint() + self.recent.count()
    }
}
