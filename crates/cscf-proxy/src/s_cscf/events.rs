//! Tells the CDF of requests that are no calls (TS 32.260 §5.2.1.1).

use charging::{CallRecord, Cause, Moment};
use sip_core::header::{CONTACT, TO};
use sip_core::{Method, Request, StatusCode};

use super::SCscf;
use crate::calls::{Side, record_of};
use crate::proxy::{Hop, Outcome};
use crate::settings::RoleKind;

impl SCscf {
    pub(super) async fn pass_message(
        &self,
        request: Box<Request>,
        is_originating: bool,
        hop: &Hop<'_>,
    ) -> Outcome {
        let record =
            self.event_of(&request, if is_originating { Side::Caller } else { Side::Callee }, hop);
        let outcome = if is_originating {
            self.originate(request, hop).await
        } else {
            self.terminate(request, hop).await
        };
        self.note_event(record, "MESSAGE", &outcome, hop);
        outcome
    }

    /// `None` if nobody takes notes.
    pub(super) fn event_of(
        &self,
        request: &Request,
        side: Side,
        hop: &Hop<'_>,
    ) -> Option<Box<CallRecord>> {
        let mut record =
            self.calls.note_taker().map(|_| record_of(request, RoleKind::SCscf, side, hop))?;
        if request.method == Method::REGISTER {
            record.caller =
                request.headers.first_address(TO).ok().flatten().map(|own| own.uri.as_str().into());
            // TS 32.299 §7.2.32.
            record.callee = record.caller.clone().unwrap_or_default();
            let contact = request.headers.first_address(CONTACT).ok().flatten();
            let expires = contact.and_then(|own| own.params.get("expires")?.parse().ok());
            record.context.expires = expires.or(request.headers.expires().ok().flatten());
        }
        Some(record)
    }

    /// A challenge is no event, as the request comes again.
    pub(super) fn note_event(
        &self,
        record: Option<Box<CallRecord>>,
        method: &str,
        outcome: &Outcome,
        hop: &Hop<'_>,
    ) {
        let status = match outcome {
            Ok(response) => Some(response.as_ref().map_or(StatusCode::OK, |own| own.status())),
            Err(rejection) => rejection.status(),
        };
        let status = status.filter(|status| !matches!(status.as_u16(), 401 | 407));
        if let (Some(mut record), Some(status), Some(charging)) =
            (record, status, self.calls.note_taker())
        {
            record.close(
                hop.now(),
                status,
                if status.is_success() { Cause::Completed } else { Cause::Failed },
                None,
            );
            charging.note(&record, Moment::Standalone(method), hop.now());
        }
    }
}
