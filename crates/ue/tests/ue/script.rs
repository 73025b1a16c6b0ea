//! What an IMS core says when all goes well.

use hss::Milenage;
use scripted::{Dialog, Sim, Sip, digest_for, param, uri_of};
use ue::{CallId, Credentials, Event, Identities, Settings, Usim};

use crate::network::{Network, Sent, address, told};

pub(crate) const DOMAIN: &str = "ims.mnc015.mcc234.3gppnetwork.org";
pub(crate) const IMSI: &str = "234150999999999";
/// The identity that is derived from the IMSI, which the network bars.
pub(crate) const TEMPORARY: &str = "sip:234150999999999@ims.mnc015.mcc234.3gppnetwork.org";
pub(crate) const DEFAULT: &str = "sip:ann@home.example";
pub(crate) const NUMBER: &str = "tel:+15550101";
pub(crate) const GRUU: &str = "sip:ann@home.example;gr=urn:uuid:1";
pub(crate) const TEMPORARY_GRUU: &str = "sip:tgruu.1@home.example;gr";
pub(crate) const UE: &str = "192.0.2.7:5062";
pub(crate) const P_CSCF: &str = "192.0.2.1:5070";
pub(crate) const CELL: &str = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=2341500010000001";
pub(crate) const SERVICE_ROUTE: &str = "<sip:orig@s.home.example;lr>";
pub(crate) const RTP_PORT: u16 = 40000;

/// A handset with a USIM and no ISIM. It subscribes only where a test is about that.
pub(crate) fn handset() -> Settings {
    let (imsi, Sim { k, opc }) = (IMSI.parse().unwrap(), Sim::default());
    let identities = Identities::of_imsi(&imsi, imsi.home_domain(false)).unwrap();
    let mut settings =
        Settings::new(identities, Usim::new(Milenage::with_opc(k, opc), 0).into(), address(P_CSCF));
    (settings.access_network, settings.subscribes) = (Some(CELL.into()), false);
    settings
}

pub(crate) fn softphone() -> Settings {
    let identities = Identities::of_user("ann", "home.example".parse().unwrap()).unwrap();
    let mut settings = Settings::new(identities, Credentials::password("secret"), address(P_CSCF));
    settings.subscribes = false;
    settings
}

pub(crate) fn changed(mut settings: Settings, change: impl FnOnce(&mut Settings)) -> Settings {
    change(&mut settings);
    settings
}

impl Network {
    /// Registered for an hour.
    pub(crate) fn registered(settings: Settings) -> Self {
        let mut network = Self::new(settings);
        let register = network.registers();
        network.authenticates(&register, 3600);
        network.take_events();
        network
    }

    pub(crate) fn registers(&mut self) -> Sent {
        self.user(|ue, now| ue.register(ue.settings().identities.public.clone(), now));
        self.gets("REGISTER")
    }

    /// The 401 for `register`: AKA with the next SQN for a SIM, and with what it has offered.
    pub(crate) fn challenge(&mut self, register: &Sent) -> Sip {
        self.sqn += 32;
        let (nonce, algorithm) = match self.ue.settings().credentials {
            Credentials::Sim(_) => (Sim::default().challenge(self.sqn), "AKAv1-MD5"),
            _ => (format!("n{}", self.sqn), "MD5"),
        };
        let line = format!(
            r#"Digest realm="realm.example", nonce="{nonce}", algorithm={algorithm}, qop="auth,auth-int""#
        );
        let (challenge, number) =
            (register.answer_as(401, "s").plus("WWW-Authenticate", line), self.sqn / 32);
        let ipsec = format!(
            "ipsec-3gpp; q=0.1; alg=hmac-sha-1-96; ealg=aes-cbc; spi-c={}; spi-s={}; port-c={}; port-s=5100",
            4_000_000_000 + 2 * number,
            4_000_000_001 + 2 * number,
            5100 + number
        );
        match register.get("Security-Client") {
            "" => challenge,
            "tls" => challenge.plus("Security-Server", "tls;q=0.2"),
            _ => challenge.plus("Security-Server", ipsec),
        }
    }

    /// Sends `challenge`, and checks the response in the REGISTER that answers it.
    #[track_caller]
    pub(crate) fn is_answered(&mut self, register: &Sent, challenge: &Sip) -> Sent {
        self.replies(register, challenge.clone());
        let answer = self.gets("REGISTER");
        let is_aka = challenge.get("WWW-Authenticate").contains("=AKA");
        let password = if is_aka { Sim::default().password(challenge) } else { b"secret".into() };
        assert_proves(&answer, "Authorization", &password);
        answer
    }

    /// Challenges `register`, and grants `seconds` to its answer, which is returned.
    #[track_caller]
    pub(crate) fn authenticates(&mut self, register: &Sent, seconds: u32) -> Sent {
        let challenge = self.challenge(register);
        let answer = self.is_answered(register, &challenge);
        self.replies(&answer, grant(&answer, seconds));
        answer
    }

    /// Takes a request, and answers it with 200.
    #[track_caller]
    pub(crate) fn accepts(&mut self, method: &str) -> Sent {
        let request = self.gets(method);
        self.replies(&request, request.answer_as(200, "bob"));
        request
    }

    pub(crate) fn dials(&mut self, to: &str) -> (CallId, Sent) {
        (self.user(|ue, now| ue.call(&to.into(), RTP_PORT, now)).unwrap(), self.gets("INVITE"))
    }

    /// The UE calls Bob, who answers at once. Returns his side of the dialog too.
    pub(crate) fn is_in_call(&mut self) -> (CallId, Dialog) {
        let (call, invite) = self.dials("sip:bob@other.example");
        let answer = with_sdp(reply(&invite, 200, "bob"), "");
        self.replies(&invite, answer.clone());
        self.gets("ACK");
        told!(self, Event::Answered { .. });
        (call, Dialog::of_callee(&invite, &answer))
    }

    /// Sends `invite`, which the user lets ring.
    #[track_caller]
    pub(crate) fn rings(&mut self, invite: Sip) -> (CallId, Sip) {
        let invite = self.sends(invite);
        self.gets("100");
        let call = told!(self, Event::Incoming { call, .. } => call);
        self.user(|ue, now| ue.ring(call, RTP_PORT, now));
        (call, invite)
    }
}

pub(crate) fn grant(register: &Sip, seconds: u32) -> Sip {
    let contact = format!(
        r#"{};expires={seconds};pub-gruu="{GRUU}";temp-gruu="{TEMPORARY_GRUU}""#,
        register.get("Contact")
    );
    register
        .answer_as(200, "s")
        .plus(
            "Contact",
            "<sip:other@192.0.2.99>;expires=77;pub-gruu=\"sip:ann@home.example;gr=other\"",
        )
        .plus("Contact", contact)
        .plus("Path", "<sip:term@192.0.2.1;lr>")
        .plus("Service-Route", SERVICE_ROUTE)
        .plus("P-Associated-URI", format!("\"Ann\" <{DEFAULT}>, <{NUMBER}>"))
}

/// A response of the device `tag` that makes a dialog.
pub(crate) fn reply(invite: &Sip, status: u16, tag: &str) -> Sip {
    invite
        .answer_as(status, tag)
        .plus("Contact", format!("<sip:{tag}@198.51.100.2>"))
        .plus("Record-Route", "<sip:far.example;lr>, <sip:192.0.2.1:5100;lr>")
}

/// A request from Bob, outside any dialog.
pub(crate) fn request(method: &str) -> Sip {
    Sip::new(format!("{method} sip:192.0.2.7 SIP/2.0"))
        .plus("From", "<sip:claimed@other.example>;tag=bob")
        .plus("To", format!("<{DEFAULT}>"))
        .plus("Call-ID", rand::random::<u64>())
        .plus("CSeq", format!("1 {method}"))
        .plus("Contact", "<sip:bob@198.51.100.2>")
        .plus("Record-Route", "<sip:192.0.2.1:5100;lr>, <sip:far.example;lr>")
        .plus("P-Asserted-Identity", "<sip:bob@other.example>")
}

pub(crate) fn with_body(mut message: Sip, kind: &str, body: impl AsRef<[u8]>) -> Sip {
    message.body = body.as_ref().into();
    message.with("Content-Type", kind)
}

/// With A-law audio, and these further `lines`.
pub(crate) fn with_sdp(message: Sip, lines: &str) -> Sip {
    let sdp = format!(
        "v=0\no=- 1 1 IN IP4 198.51.100.2\ns=-\nc=IN IP4 198.51.100.2\nt=0 0\nm=audio 7000 RTP/AVP 97 8\na=rtpmap:97 AMR/8000\n{lines}"
    );
    with_body(message, "application/sdp", sdp.replace('\n', "\r\n"))
}

pub(crate) fn text(message: &Sip) -> String {
    String::from_utf8_lossy(&message.body).replace("\r\n", "\n")
}

pub(crate) fn contact(message: &Sip) -> &str {
    uri_of(message.get("Contact"))
}

#[track_caller]
pub(crate) fn assert_proves(request: &Sip, header: &str, password: &[u8]) {
    let line = request.get(header);
    assert_eq!(
        param(line, "response"),
        Some(&*digest_for(line, password, request.method(), &request.body))
    );
    assert_eq!(param(line, "uri"), Some(request.uri()));
}
