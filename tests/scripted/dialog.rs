use std::cell::Cell;

use crate::{Sip, uri_of};

/// One side of a dialog (RFC 3261 §12).
pub struct Dialog {
    pub route: Vec<String>,
    target: String,
    call_id: String,
    local: String,
    remote: String,
    cseq: Cell<u32>,
}

impl Dialog {
    pub fn of_caller(request: &Sip, response: &Sip) -> Self {
        let mut dialog = Self::new(response, request.get("From"), response.get("To"));
        dialog.route.reverse();
        dialog
    }

    pub fn of_callee(request: &Sip, response: &Sip) -> Self {
        Self::new(request, response.get("To"), request.get("From"))
    }

    fn new(received: &Sip, local: &str, remote: &str) -> Self {
        Self {
            route: received.list("Record-Route").into_iter().map(Into::into).collect(),
            target: uri_of(received.get("Contact")).into(),
            call_id: received.get("Call-ID").into(),
            local: local.into(),
            remote: remote.into(),
            cseq: Cell::new(1),
        }
    }

    pub fn request(&self, method: &str) -> Sip {
        self.cseq.set(self.cseq.get() + u32::from(method != "ACK"));
        let request = Sip::new(format!("{method} {} SIP/2.0", self.target))
            .plus("Max-Forwards", 70)
            .plus("From", &self.local)
            .plus("To", &self.remote)
            .plus("Call-ID", &self.call_id)
            .plus("CSeq", format!("{} {method}", self.cseq.get()));
        self.route.iter().fold(request, |request, hop| request.plus("Route", hop))
    }
}
