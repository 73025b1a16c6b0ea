//! What comes to the service centre: a handset's RP messages, and texts that must wait or be
//! converted.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use cscf_proxy::application::{ApplicationServer, Home, Invocation, OnBehalf, Verdict};
use encoding_rs::{Encoding, UTF_8};
use ims_types::{Profile, PublicUserIdentity, Rejection, Timestamp};
use sip_core::header::{
    ACCEPT_CONTACT, CONTENT_ENCODING, CONTENT_TYPE, IN_REPLY_TO, REQUEST_DISPOSITION, RETRY_AFTER,
};
use sip_core::{Host, Request, Response, StatusCode, Uri};

use super::letter::{Content, Letter, Message, Receipt, Recipient, Sender, asserted};
use super::mailboxes::Urge;
use super::pdu::{Cause, FromMobile, Status, Submit, ToMobile, UserData, submit_report};
use super::{FEATURE, NAME, SMS, ServiceCentre, message, takes_sms};

/// For how long a repeated submission is known as one.
const RECENT: Duration = Duration::from_secs(600);
const MAX_PARTS: usize = 64;
/// TS 23.040 §9.2.3.9: these program the phone or its SIM, which is only the operator's to do.
const DOWNLOADS: std::ops::RangeInclusive<u8> = 0x7c..=0x7f;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// How far a submission has come.
#[derive(Clone, Copy)]
pub(super) enum Progress {
    Storing,
    Stored,
    /// Its sender has had the RP-ACK.
    Acknowledged,
}

/// Letters that are yet to get their serials.
pub(super) struct Mail {
    pub(super) recipient: Recipient,
    pub(super) account: PublicUserIdentity,
    pub(super) lifetime: Duration,
    pub(super) contents: Vec<Content>,
}

impl ServiceCentre {
    /// TS 24.341 §5.3.3.4: the 202 says only that the MESSAGE has come. What became of it is told in
    /// a MESSAGE of our own.
    pub(super) async fn take_relayed(
        self: Arc<Self>,
        invocation: &Invocation<'_>,
    ) -> Result<Verdict, Rejection> {
        let &Invocation { request, on_behalf, ref home, .. } = invocation;
        let accepted = Ok(Verdict::Answer(Response::to(request, StatusCode::ACCEPTED)));
        let mut fingerprint = None;
        let reply = match (FromMobile::read(&request.body), on_behalf) {
            (Ok(FromMobile::Report { .. }), Some(_)) if is_for_another_centre(request, home) => {
                return Ok(Verdict::Pass);
            }
            (Ok(FromMobile::Report { reference, refusal }), _) => {
                self.take_report(reference, refusal, invocation).await;
                return accepted;
            }
            (_, None) => return Ok(Verdict::Pass),
            (Ok(FromMobile::MemoryAvailable { reference }), Some(user)) => {
                self.mailboxes.wake(user.profile, Urge::All, home.now());
                ToMobile::Ack { reference, report: None }
            }
            (Ok(FromMobile::Data { reference, pdu }), Some(user)) => {
                match self.take_submit(pdu, user, invocation).await {
                    Ok(hash) => {
                        fingerprint = Some(hash);
                        ToMobile::Ack { reference, report: Some(submit_report(home.now())) }
                    }
                    Err(cause) => ToMobile::Error { reference, cause },
                }
            }
            (Err((reference, cause)), _) => ToMobile::Error { reference, cause },
        };
        let Some(user) = on_behalf else { return accepted };
        if let ToMobile::Error { cause, .. } = reply {
            home.report(
                &Rejection::silent("TS 24.011 §8.2.5.4", cause.reason())
                    .because(format_args!("RP-ERROR to {}", user.identity)),
            );
        }
        let mut report =
            message(home, user.identity.as_str().parse()?, &home.uri(NAME), SMS, reply.to_bytes());
        report.headers.append(IN_REPLY_TO, request.headers.call_id());
        report.headers.append(REQUEST_DISPOSITION, "fork");
        report.headers.append(ACCEPT_CONTACT, format_args!("*;{FEATURE};require;explicit"));
        let (centre, device, own) = (self.clone(), user.device.cloned(), home.clone());
        home.spawn(async move {
            if let (true, Some(hash)) =
                (own.send(report, device.as_deref()).await.is_success(), fingerprint)
            {
                centre.recent.with(&hash, own.now(), |progress| *progress = Progress::Acknowledged);
            }
        });
        self.tend(home);
        accepted
    }

    /// Returns the hash by which a repetition of it is known.
    async fn take_submit(
        &self,
        pdu: &[u8],
        user: OnBehalf<'_>,
        Invocation { request, home, .. }: &Invocation<'_>,
    ) -> Result<u64, Cause> {
        let now = home.now();
        let submit = Submit::read(pdu, now)?;
        if DOWNLOADS.contains(&submit.protocol) {
            return Err(Cause::NotSubscribed);
        }
        let recipient =
            recipient_of(&submit.destination.text(), home).await.ok_or(Cause::UnassignedNumber)?;
        // The first octet has the flag that marks a repetition.
        let hash = HASHER.hash_one((user.identity, &pdu[1..]));
        match self.recent.with(&hash, now, |progress| *progress) {
            Some(Progress::Storing) => return Err(Cause::TemporaryFailure),
            Some(Progress::Stored) => return Ok(hash),
            Some(Progress::Acknowledged) if submit.is_repetition => return Ok(hash),
            _ => self.recent.insert(hash, Progress::Storing, now + RECENT),
        }
        let sender = Recipient::new(user.identity, user.profile);
        let Submit { reference, destination, protocol, data, .. } = submit;
        let receipt =
            submit.wants_report.then(|| Receipt { sender: sender.clone(), reference, destination });
        let mail = Mail {
            recipient,
            account: sender.mailbox,
            lifetime: submit.validity.map_or(self.keeping, |wanted| wanted.min(self.keeping)),
            contents: vec![Content::Message(Message {
                sender: Sender::of(&request.headers),
                protocol,
                data,
                receipt,
            })],
        };
        self.keep(mail, home).await.inspect_err(|_| _ = self.recent.take(&hash, now))?;
        self.recent.insert(hash, Progress::Stored, now + RECENT);
        Ok(hash)
    }

    async fn take_report(
        &self,
        reference: u8,
        refusal: Option<u8>,
        Invocation { request, on_behalf, home, .. }: &Invocation<'_>,
    ) {
        let own = on_behalf
            .iter()
            .flat_map(|user| &user.profile.identities)
            .map(|entry| entry.identity.clone());
        let Some(letter) =
            self.mailboxes.reported(own.chain(asserted(&request.headers)), reference)
        else {
            return;
        };
        match refusal {
            None => self.close(&letter, Status::Received, home).await,
            Some(cause) => {
                let refused = Rejection::silent(
                    "TS 24.011 §8.2.5.4",
                    "a handset has refused a short message, which goes on waiting",
                );
                home.report(
                    &refused.because(format_args!(
                        "{} gave the cause {cause}",
                        letter.recipient.identity
                    )),
                );
                self.mailboxes.defer(&letter, true, home.now());
            }
        }
    }

    /// A text goes straight to a softphone. It is kept for a user who is away, who has only
    /// handsets, or who has earlier ones to come.
    pub(super) async fn take_text(
        self: Arc<Self>,
        user: OnBehalf<'_>,
        Invocation { request, home, .. }: &Invocation<'_>,
    ) -> Result<Verdict, Rejection> {
        let devices = home.devices(user.identity).await.unwrap_or_default();
        let recipient = Recipient::new(user.identity, user.profile);
        let is_kept = devices.iter().all(takes_sms) || self.mailboxes.has_mail(&recipient.mailbox);
        let is_ours = is_kept
            && !recipient.is_service
            && !self.mailboxes.is_sending(&recipient.mailbox, request)
            && !request.uri.as_uri().params().contains("gr");
        let Some(text) = is_ours.then(|| text_of(request)).flatten() else {
            return Ok(Verdict::Pass);
        };

        let parts = UserData::of_text(
            &text,
            self.concatenations.fetch_add(1, Ordering::Relaxed),
            MAX_PARTS,
        );
        let too_long = || {
            Rejection::new(
                StatusCode::CONTENT_TOO_LARGE,
                "TS 23.040 §9.2.3.24.1",
                "the text needs more than 64 short messages",
            )
        };
        let sender = Sender::of(&request.headers);
        let content = |data| {
            Content::Message(Message { sender: sender.clone(), protocol: 0, data, receipt: None })
        };
        let account = asserted(&request.headers).max_by_key(PublicUserIdentity::is_tel);
        let mail = Mail {
            account: account.unwrap_or_else(|| recipient.mailbox.clone()),
            recipient,
            lifetime: self.keeping,
            contents: parts.ok_or_else(too_long)?.into_iter().map(content).collect(),
        };
        let refusal = |cause: Cause| {
            Rejection::new(StatusCode::TEMPORARILY_UNAVAILABLE, "RFC 3428 §7", cause.reason())
                .with(RETRY_AFTER, 60)
        };
        self.keep(mail, home).await.map_err(refusal)?;
        self.tend(home);
        Ok(Verdict::Answer(Response::to(request, StatusCode::ACCEPTED)))
    }

    /// Once this succeeds, the mail outlasts a power cut.
    pub(super) async fn keep(
        &self,
        Mail { recipient, account, lifetime, contents }: Mail,
        home: &Home,
    ) -> Result<(), Cause> {
        let (count, accepted_at) = (contents.len(), home.now());
        let first = self
            .mailboxes
            .reserve(&recipient.mailbox, &account, &contents)
            .ok_or(Cause::Congestion)?;
        let expires_at: Timestamp = accepted_at + lifetime;
        let letter = |(serial, content)| Letter {
            serial,
            recipient: recipient.clone(),
            account: account.clone(),
            accepted_at,
            expires_at,
            content,
        };
        let letters: Vec<_> = (first..).zip(contents).map(letter).collect();
        let stored = async {
            for letter in &letters {
                self.table.put(&letter.key(), letter).await?;
            }
            self.table.sync().await
        };
        if let Err(error) = stored.await {
            home.report(&error.into());
            for letter in &letters {
                let _ = self.table.remove(&letter.key()).await;
            }
            self.mailboxes.release(&account, count);
            return Err(Cause::TemporaryFailure);
        }
        self.mailboxes.post(letters, home.now());
        Ok(())
    }
}

/// A sender who has no number is shown by their user name, and is answered by that.
async fn recipient_of(dialled: &str, home: &Home) -> Option<Recipient> {
    let named =
        PublicUserIdentity::sip(dialled, home.domain()).filter(|_| !dialled.starts_with('+'));
    let identity = match named {
        Some(named) if home.knows(&named).await => named,
        _ => home.identify(dialled).await?,
    };
    let profile = home.profile(&identity).await.unwrap_or_else(|| Profile::new(Vec::new()).into());
    Some(Recipient::new(&identity, &profile))
}

/// Whether a report answers an operator's service centre, or that of another S-CSCF.
fn is_for_another_centre(request: &Request, home: &Home) -> bool {
    let (target, own) = (request.uri.as_uri(), home.uri(NAME));
    let is_number = |host: Host<'_>| host.to_string().parse::<u64>().is_ok();
    target.host().is_some_and(|host| !is_number(host))
        && !home.domain().is_host_of(target)
        && Uri::parse(&own)
            .is_ok_and(|own| (own.host(), own.port()) != (target.host(), target.port()))
}

/// `None` if it is empty, or not what it claims to be.
fn text_of(request: &Request) -> Option<String> {
    let charset = request.headers.word(CONTENT_TYPE)?.1.text("charset");
    let encoding = charset.map_or(Some(UTF_8), |label| Encoding::for_label(label.as_bytes()))?;
    let (text, _, is_damaged) = encoding.decode(&request.body);
    (!is_damaged && !text.is_empty() && !request.headers.contains(CONTENT_ENCODING))
        .then(|| text.into_owned())
}
