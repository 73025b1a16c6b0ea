use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use scripted::Credentials;

use super::{DOMAIN, Dialog, IMSI, OTHER_IMSI, Peer, Sim, Sip};

/// A peer with a subscription.
pub(crate) struct Phone<'a> {
    peer: Peer<'a>,
    /// The identity in its To and From.
    pub(crate) identity: String,
    pub(crate) username: String,
    pub(crate) password: String,
    pub(crate) sim: Option<Sim>,
    pub(crate) qop: &'static str,
    /// The parameters of its Contact.
    pub(crate) contact_params: String,
    call_id: String,
    cseq: Cell<u32>,
}

impl<'a> Phone<'a> {
    pub(super) fn new(peer: Peer<'a>, user: &str) -> Self {
        Self {
            identity: format!("sip:{user}@{DOMAIN}"),
            username: format!("{user}@{DOMAIN}"),
            password: format!("{user}-secret"),
            sim: [IMSI, OTHER_IMSI].contains(&user).then(Sim::default),
            qop: "auth",
            contact_params: String::new(),
            call_id: format!("registration{}", peer.network.unique()),
            cseq: Cell::new(0),
            peer,
        }
    }

    /// Makes it the device numbered `number`, with the flow `reg_id` if that is not 0.
    pub(crate) fn device(mut self, number: u8, reg_id: u8) -> Self {
        self.contact_params =
            format!(";+sip.instance=\"<urn:uuid:00000000-0000-1000-8000-0000000000{number:02x}>\"");
        if reg_id > 0 {
            self.contact_params += &format!(";reg-id={reg_id}");
        }
        self
    }

    pub(crate) fn contact(&self) -> String {
        format!("sip:{}", self.sent_by)
    }

    pub(crate) fn request(&self, method: &str, uri: &str) -> Sip {
        self.request_as(&self.identity, method, uri)
    }

    /// A REGISTER that answers no challenge. A SIM's names its private identity.
    pub(crate) fn register(&self, expires: u32) -> Sip {
        let request = self
            .request("REGISTER", &format!("sip:{DOMAIN}"))
            .with("To", format!("<{}>", self.identity))
            .with("Call-ID", &self.call_id)
            .with("Contact", format!("<{}>{}", self.contact(), self.contact_params))
            .plus("Expires", expires);
        let empty = format!(
            r#"Digest username="{}", realm="{DOMAIN}", uri="sip:{DOMAIN}", nonce="", response="""#,
            self.username
        );
        self.again(&if self.sim.is_some() { request.plus("Authorization", empty) } else { request })
    }

    /// The same REGISTER as a new transaction.
    pub(crate) fn again(&self, request: &Sip) -> Sip {
        self.cseq.set(self.cseq.get() + 1);
        request.clone().without("Via").with("CSeq", format!("{} REGISTER", self.cseq.get()))
    }

    /// The same REGISTER with the `count`th answer to `challenge`.
    pub(crate) fn answering(&self, request: &Sip, challenge: &Sip, count: u32) -> Sip {
        let password = self
            .sim
            .as_ref()
            .map_or(self.password.clone().into_bytes(), |sim| sim.password(challenge));
        let credentials =
            Credentials { username: &self.username, password: &password, qop: self.qop, count };
        self.again(request).with("Authorization", credentials.answer(request, challenge))
    }

    /// The `rspauth` that proves that the registrar knows the password too.
    pub(crate) fn rspauth(&self, request: &Sip, challenge: &Sip) -> String {
        Credentials {
            username: &self.username,
            password: self.password.as_bytes(),
            qop: self.qop,
            count: 1,
        }
        .digest("", request, challenge)
    }

    /// Sends a REGISTER, answers its challenge, and checks the response to that.
    #[track_caller]
    pub(crate) fn authenticates(&self, request: Sip, status: u16) -> Sip {
        let challenge = self.gets(request.clone(), 401);
        self.gets(self.answering(&request, &challenge, 1), status)
    }

    #[track_caller]
    pub(crate) fn registers(&self) -> Sip {
        self.authenticates(self.register(3600), 200)
    }

    /// Sets up a call, and returns the caller's and the callee's side of it.
    #[track_caller]
    pub(crate) fn calls(&self, callee: &Peer<'_>, uri: &str) -> (Dialog, Dialog) {
        self.calls_with(callee, self.request("INVITE", uri))
    }

    #[track_caller]
    pub(crate) fn calls_with(&self, callee: &Peer<'_>, invite: Sip) -> (Dialog, Dialog) {
        let invite = self.sends(invite);
        let offered = callee.receives("INVITE");
        let answer = callee.answers(&offered, 200);
        let ours = Dialog::of_caller(&invite, &self.receives(200));
        self.sends(ours.request("ACK"));
        callee.receives("ACK");
        (ours, Dialog::of_callee(&offered, &answer))
    }

    /// Subscribes to its own reg event, and returns the dialog and the first NOTIFY.
    #[track_caller]
    pub(crate) fn subscribes(&self) -> (Dialog, Sip) {
        self.subscribes_with(self.subscribe(&self.identity))
    }

    pub(crate) fn subscribe(&self, uri: &str) -> Sip {
        self.request("SUBSCRIBE", uri).plus("Event", "reg").plus("Expires", 600_000)
    }

    /// Sends a MESSAGE to `uri`, and returns it as `recipient` got it.
    #[track_caller]
    pub(crate) fn texts(&self, recipient: &Peer<'_>, uri: &str) -> Sip {
        self.delivers(self.request("MESSAGE", uri), recipient)
    }
}

impl Peer<'_> {
    #[track_caller]
    pub(crate) fn subscribes_with(&self, request: Sip) -> (Dialog, Sip) {
        (Dialog::of_caller(&request, &self.gets(request.clone(), 200)), self.accepts("NOTIFY"))
    }

    /// Waits for a request, and answers it with 200.
    #[track_caller]
    pub(crate) fn accepts(&self, method: &str) -> Sip {
        let request = self.receives(method);
        self.answers(&request, 200);
        request
    }
    /// Sends a request that `recipient` accepts, and returns it as that got it.
    #[track_caller]
    pub(crate) fn delivers(&self, request: Sip, recipient: &Peer<'_>) -> Sip {
        let sent = self.sends(request);
        let received = recipient.accepts(sent.method());
        assert_eq!(self.outcome_of(&sent).status(), Some(200));
        received
    }
}

impl<'a> Deref for Phone<'a> {
    type Target = Peer<'a>;

    fn deref(&self) -> &Peer<'a> {
        &self.peer
    }
}

impl DerefMut for Phone<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.peer
    }
}
