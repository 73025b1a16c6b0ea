//! What comes to the service centre: a handset's RP messages, and texts that must wait or be
//! converted.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use cscf_proxy::application::{ApplicationServer, Home, Invocation, OnBehalf, Verdict};
use encoding_rs::{Encoding, UTF_8};
use ims_types::{PublicUserIdentity, Rejection, Timestamp};
use sip_core::header::{
    CONTENT_ENCODING, CONTENT_TYPE, IN_REPLY_TO, REQUEST_DISPOSITION, RETRY_AFTER,
};
use sip_core::{Request, Response, StatusCode};

use super::letter::{Content, Letter, Message, Receipt, Sender, asserted};
use super::mailboxes::Urge;
use super::pdu::{Cause, FromMobile, Status, Submit, ToMobile, UserData, submit_report};
use super::{NAME, SMS, ServiceCentre, message, takes_sms};

/// For how long a repeated submission is known as one.
const RECENT: Duration = Duration::from_secs(600);
const MAX_PARTS: usize = 64;
/// TS 23.040 §9.2.3.9: these program the phone or its SIM, which is only the operator's to do.
const DOWNLOADS: std::ops::RangeInclusive<u8> = 0x7c..=0x7f;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Letters that are yet to get their serials.
pub(super) struct Mail {
    pub(super) recipient: PublicUserIdentity,
    pub(super) account: Option<PublicUserIdentity>,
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
            (Ok(FromMobile::Report { reference, refusal }), _) => {
                let known = self.take_report(reference, refusal, invocation).await;
                // It answers the service centre of another S-CSCF.
                let is_for_another = request.uri.as_uri().user() == Some(NAME)
                    && request.uri.as_uri().as_str() != home.uri(NAME);
                return if !known && is_for_another && on_behalf.is_some() {
                    Ok(Verdict::Pass)
                } else {
                    accepted
                };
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
        let (centre, device, own) = (self.clone(), user.device.cloned(), home.clone());
        home.spawn(async move {
            if let (true, Some(hash)) =
                (own.send(report, device.as_deref()).await.is_success(), fingerprint)
            {
                centre.recent.with(&hash, own.now(), |is_told| *is_told = true);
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
        if self.recent.with(&hash, now, |is_told| submit.is_repetition || !*is_told) == Some(true) {
            return Ok(hash);
        }
        let Submit { reference, destination, protocol, data, .. } = submit;
        let receipt = submit.wants_report.then(|| Receipt {
            sender: user.identity.clone(),
            reference,
            destination,
        });
        let mail = Mail {
            recipient,
            account: Some(
                user.profile
                    .distinct()
                    .next()
                    .map_or(user.identity, |entry| &entry.identity)
                    .clone(),
            ),
            lifetime: submit.validity.map_or(self.keeping, |wanted| wanted.min(self.keeping)),
            contents: vec![Content::Message(Message {
                sender: Sender::of(&request.headers),
                protocol,
                data,
                receipt,
            })],
        };
        self.keep(mail, home).await?;
        self.recent.insert(hash, false, now + RECENT);
        Ok(hash)
    }

    /// Says whether a letter was waiting for the report.
    async fn take_report(
        &self,
        reference: u8,
        refusal: Option<u8>,
        Invocation { request, on_behalf, home, .. }: &Invocation<'_>,
    ) -> bool {
        let own = on_behalf
            .iter()
            .flat_map(|user| &user.profile.identities)
            .map(|entry| entry.identity.clone());
        let Some(letter) =
            self.mailboxes.reported(own.chain(asserted(&request.headers)), reference)
        else {
            return false;
        };
        match refusal {
            None => self.close(&letter, Status::Received, home).await,
            Some(cause) => {
                let refused = Rejection::silent(
                    "TS 24.011 §8.2.5.4",
                    "a handset has refused a short message, which goes on waiting",
                );
                home.report(
                    &refused.because(format_args!("{} gave the cause {cause}", letter.recipient)),
                );
                self.mailboxes.defer(&letter, true, home.now());
            }
        }
        true
    }

    /// A text goes straight to a softphone. It is kept for a user who is away, who has only
    /// handsets, or who has earlier ones to come.
    pub(super) async fn take_text(
        self: Arc<Self>,
        user: OnBehalf<'_>,
        Invocation { request, home, .. }: &Invocation<'_>,
    ) -> Result<Verdict, Rejection> {
        let devices = home.devices(user.identity).await.unwrap_or_default();
        let is_service = user
            .profile
            .services
            .as_ref()
            .is_some_and(|own| own.service_identity(user.identity).is_some());
        let is_kept = devices.iter().all(takes_sms) || self.mailboxes.has_mail(user.identity);
        let is_ours = is_kept && !is_service && !request.uri.as_uri().params().contains("gr");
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
        let mail = Mail {
            recipient: user.identity.clone(),
            account: Some(
                asserted(&request.headers).next().unwrap_or_else(|| user.identity.clone()),
            ),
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
        let first = self.mailboxes.reserve(&recipient, &account, count).ok_or(Cause::Congestion)?;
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
async fn recipient_of(dialled: &str, home: &Home) -> Option<PublicUserIdentity> {
    match PublicUserIdentity::sip(dialled, home.domain()).filter(|_| !dialled.starts_with('+')) {
        Some(named) if home.knows(&named).await => Some(named),
        _ => home.identify(dialled).await,
    }
}

/// `None` if it is empty, or not what it claims to be.
fn text_of(request: &Request) -> Option<String> {
    let charset = request.headers.word(CONTENT_TYPE)?.1.text("charset");
    let encoding = charset.map_or(Some(UTF_8), |label| Encoding::for_label(label.as_bytes()))?;
    let (text, _, is_damaged) = encoding.decode(&request.body);
    (!is_damaged && !text.is_empty() && !request.headers.contains(CONTENT_ENCODING))
        .then(|| text.into_owned())
}
