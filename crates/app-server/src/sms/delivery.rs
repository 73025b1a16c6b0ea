//! Brings a mailbox's letters to their recipient, one after the other (TS 24.341 §5.3.3.4.3).

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use cscf_proxy::application::Home;
use ims_types::{PublicUserIdentity, Rejection};
use jiff::fmt::rfc2822::DateTimePrinter;
use sip_core::header::{ACCEPT_CONTACT, DATE, PRIVACY, REQUEST_DISPOSITION};
use sip_core::{StatusCode, UriBuf};

use super::letter::{Content, Letter, Message, Recipient};
use super::pdu::{Status, ToMobile, UserData};
use super::submission::Mail;
use super::{FEATURE, NAME, SMS, ServiceCentre, TEXT, message, takes_sms};

/// A handset takes one message at a time. The next waits this long for its report on the last.
const PACE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Form {
    /// RP-DATA. The flag says that only a handset may have it.
    Short(bool),
    Text,
}

impl ServiceCentre {
    pub(super) async fn deliver(self: Arc<Self>, recipient: PublicUserIdentity, home: Home) {
        while let Some((letter, is_done)) = self.mailboxes.next(&recipient, home.now()) {
            if is_done {
                self.close(&letter, Status::Unconfirmed, &home).await;
            } else if letter.expires_at <= home.now() {
                let expired = Rejection::silent(
                    "TS 23.040 §3.2.1",
                    "a short message has expired undelivered",
                );
                home.report(&expired.because(&recipient));
                self.close(&letter, Status::Expired, &home).await;
            } else {
                self.attempt(&letter, &home).await;
            }
        }
    }

    async fn attempt(&self, letter: &Arc<Letter>, home: &Home) {
        let Recipient { identity, is_service, .. } = &letter.recipient;
        if !home.knows(identity).await {
            return self.close(letter, Status::Expired, home).await;
        }
        let devices = home.devices(identity).await.filter(|_| !is_service);
        let (forms, Ok(to)) = (forms_for(letter, devices.as_deref()), identity.as_str().parse())
        else {
            return self.mailboxes.defer(letter, true, home.now());
        };
        let mut status = devices
            .as_ref()
            .filter(|devices| devices.is_empty())
            .map(|_| StatusCode::TEMPORARILY_UNAVAILABLE);
        for form in forms {
            status = match form {
                Form::Short(is_required) => {
                    Some(self.send_short(letter, &to, *is_required, home).await)
                }
                Form::Text => self.send_text(letter, &to, home).await,
            };
            // With the devices unknown, a 480 can mean that none of them is a handset.
            if !matches!(
                (status.map(StatusCode::as_u16), &devices),
                (Some(415 | 488), _) | (Some(480), None)
            ) {
                break;
            }
        }
        match status.map(StatusCode::as_u16) {
            Some(200..300) => {}
            Some(status @ (404 | 408 | 480 | 503 | 504)) => {
                self.mailboxes.defer_all(letter, status == 408, home.now())
            }
            other => self.mailboxes.defer(letter, other.is_some(), home.now()),
        }
    }

    /// The letter stays until the handset's report on it.
    async fn send_short(
        &self,
        letter: &Letter,
        to: &UriBuf,
        is_required: bool,
        home: &Home,
    ) -> StatusCode {
        let reference = self.references.fetch_add(1, Ordering::Relaxed);
        let data = ToMobile::Data { reference, centre: &self.address, pdu: letter.to_pdu() };
        let mut request = message(home, to.clone(), &home.uri(NAME), SMS, data.to_bytes());
        request.headers.append(REQUEST_DISPOSITION, "no-fork");
        request.headers.append(
            ACCEPT_CONTACT,
            format_args!("*;{FEATURE}{}", if is_required { ";require;explicit" } else { "" }),
        );
        let reported = self.mailboxes.await_report(letter, reference, home.now());
        let status = home.send(request, None).await;
        if status.is_success() && letter.recipient.is_service {
            self.close(letter, Status::Received, home).await;
        } else if status.is_success() {
            let _ = tokio::time::timeout(PACE, reported.notified()).await;
        }
        status
    }

    /// `None` if there is no text to send yet.
    async fn send_text(
        &self,
        letter: &Arc<Letter>,
        to: &UriBuf,
        home: &Home,
    ) -> Option<StatusCode> {
        let parts = self.mailboxes.text_of(letter, home.now())?;
        let text = UserData::text_of(parts.iter().filter_map(|part| Some(&part.readable()?.data)));
        let sender = letter.readable()?.sender.identity.as_ref();
        let from = sender.map_or("sip:anonymous@anonymous.invalid", PublicUserIdentity::as_str);
        let mut request =
            message(home, to.clone(), from, &format!("{TEXT};charset=UTF-8"), text.into());
        request.headers.set_lines(PRIVACY, sender.is_none().then_some("id"));
        request.headers.set_lines(
            DATE,
            DateTimePrinter::new()
                .timestamp_to_rfc9110_string(&letter.accepted_at.to_calendar())
                .ok(),
        );
        self.mailboxes.sends(&letter.recipient.mailbox, Some(&request));
        let status = home.send(request, None).await;
        self.mailboxes.sends(&letter.recipient.mailbox, None);
        for part in parts.iter().filter(|_| status.is_success()) {
            self.close(part, Status::Received, home).await;
        }
        Some(status)
    }

    /// Forgets a letter, once any status report on it is in the store.
    pub(super) async fn close(&self, letter: &Letter, status: Status, home: &Home) {
        if !self.mailboxes.remove(letter, home.now()) {
            return;
        }
        if let Content::Message(Message { receipt: Some(receipt), .. }) = &letter.content {
            let contents = vec![Content::Report(receipt.clone(), letter.accepted_at, status)];
            // A failure has been logged, and the message has had its end all the same.
            let _ = self
                .keep(
                    Mail {
                        recipient: receipt.sender.clone(),
                        account: letter.account.clone(),
                        lifetime: self.keeping,
                        contents,
                    },
                    home,
                )
                .await;
        }
        if let Err(error) = self.table.remove(&letter.key()).await {
            home.report(&error.into());
        }
    }
}

/// The forms in which to offer a letter, until one is not refused for its form.
fn forms_for(letter: &Letter, devices: Option<&[Arc<registrar::Binding>]>) -> &'static [Form] {
    match devices {
        Some([]) => &[],
        Some(devices) if !devices.iter().any(takes_sms) => match letter.content {
            // Its sender has shown that it knows SMS.
            Content::Report(..) => &[Form::Short(false)],
            Content::Message(_) => &[Form::Text, Form::Short(false)],
        },
        _ => &[Form::Short(true), Form::Text],
    }
}
