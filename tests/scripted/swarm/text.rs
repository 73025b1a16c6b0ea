//! The messages that the swarm's phones write, and the little that they read.

use super::esp::{self, Set};
use super::{Security, Swarm, address};
use crate::{Credentials, Sim, Sip, uri_of};

const DOMAIN: &str = Swarm::DOMAIN;
const SESSION: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n\
    m=audio 9 RTP/AVP 8\r\n";

/// The start line and the header lines of a message.
pub(super) struct Text<'a>(&'a str, Vec<(&'a str, &'a str)>);

#[derive(Clone, Copy)]
pub(super) struct Party {
    pub(super) user: u32,
    pub(super) security: Security,
}

pub(super) fn name(user: u32) -> String {
    format!("00101{user:010}")
}

impl<'a> Text<'a> {
    pub(super) fn of(datagram: &'a [u8]) -> Self {
        let mut lines = str::from_utf8(datagram).unwrap().lines();
        let start = lines.next().unwrap();
        let split = |line: &'a str| line.split_once(':').map(|(name, value)| (name, value.trim()));
        Self(start, lines.map_while(split).collect())
    }

    pub(super) fn status(&self) -> Option<u16> {
        self.0.strip_prefix("SIP/2.0 ")?[..3].parse().ok()
    }

    pub(super) fn cseq(&self) -> &'a str {
        self.get("CSeq")
    }

    pub(super) fn job(&self) -> u64 {
        u64::from_str_radix(self.get("Call-ID"), 16).unwrap()
    }

    fn get(&self, name: &str) -> &'a str {
        self.1.iter().find(|line| line.0 == name).unwrap().1
    }
}

impl Party {
    pub(super) fn register(self, job: u64, challenge: Option<&Sip>) -> String {
        let (name, uri) = (name(self.user), format!("sip:{DOMAIN}"));
        let username = format!("{name}@{DOMAIN}");
        let credentials = match (challenge, self.security) {
            (Some(challenge), security) => {
                let res = (security != Security::Digest).then(|| Sim::default().run(challenge).0);
                let password = res.as_ref().map_or(name.as_bytes(), |res| res);
                let username = if res.is_some() { &username } else { &name };
                let own = Credentials { username, password, qop: "auth", count: 1 };
                Some(own.answer(&Sip::new(format!("REGISTER {uri} SIP/2.0")), challenge))
            }
            (None, Security::Digest) => None,
            (None, _) => Some(format!(
                r#"Digest username="{username}", realm="{DOMAIN}", nonce="", uri="{uri}", response="""#
            )),
        };
        let mut lines = "Expires: 3600\r\nSupported: path\r\n".to_owned();
        lines.extend(credentials.map(|own| format!("Authorization: {own}\r\n")));
        if self.security == Security::Ipsec {
            lines += "Require: sec-agree\r\nProxy-Require: sec-agree\r\n";
            lines += &format!("Security-Client: {}\r\n", Set::offer(self.user));
            let agreed = challenge.map(|own| own.get("Security-Server"));
            lines.extend(agreed.map(|own| format!("Security-Verify: {own}\r\n")));
        }
        let cseq = if challenge.is_some() { "2 REGISTER" } else { "1 REGISTER" };
        self.initial(job, cseq, (&uri, self.user), &lines) + &body("")
    }

    pub(super) fn subscribe(self, job: u64) -> String {
        let (uri, lines) = (identity(self.user), "Event: reg\r\nExpires: 600000\r\n");
        self.initial(job, "1 SUBSCRIBE", (&uri, self.user), lines) + &body("")
    }

    pub(super) fn invite(self, job: u64, callee: u32) -> String {
        let lines = format!("P-Preferred-Identity: <{}>\r\n", identity(self.user));
        self.initial(job, "1 INVITE", (&identity(callee), callee), &lines) + &body(SESSION)
    }

    pub(super) fn in_dialog(self, answer: &Text<'_>, cseq: &str) -> String {
        let recorded = answer.1.iter().filter(|line| line.0 == "Record-Route");
        let route: Vec<_> =
            recorded.flat_map(|line| line.1.split(',')).map(str::trim).rev().collect();
        let [from, to, target] = ["From", "To", "Contact"].map(|name| answer.get(name));
        let start = self.start(answer.job(), cseq, uri_of(target));
        format!("{start}From: {from}\r\nTo: {to}\r\nRoute: {}\r\n{}", route.join(", "), body(""))
    }

    pub(super) fn answer(self, request: &Text<'_>, status: &str) -> String {
        let (mut text, is_invite) = (format!("SIP/2.0 {status}\r\n"), request.cseq() == "1 INVITE");
        for &(name, value) in &request.1 {
            if ["Via", "Record-Route", "From", "To", "Call-ID", "CSeq"].contains(&name) {
                let tag = if name == "To" && is_invite { ";tag=b" } else { "" };
                text.extend([name, ": ", value, tag, "\r\n"]);
            }
        }
        text.extend(is_invite.then(|| self.contact()));
        text + &body(if is_invite && status == "200 OK" { SESSION } else { "" })
    }

    fn initial(self, job: u64, cseq: &str, (uri, to): (&str, u32), lines: &str) -> String {
        let (start, from, to) = (self.start(job, cseq, uri), identity(self.user), identity(to));
        format!(
            "{start}From: <{from}>;tag={:x}\r\nTo: <{to}>\r\n{}{lines}",
            job as u32,
            self.contact()
        )
    }

    /// In the clear a phone seems to be behind a NAT, so no server tries TCP to it.
    fn start(self, job: u64, cseq: &str, uri: &str) -> String {
        let (number, method) = cseq.split_once(' ').unwrap();
        let sent_by =
            if self.security == Security::Ipsec { self.place() } else { "10.0.0.1:5070".into() };
        format!(
            "{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {sent_by};branch=z9hG4bK{job:x}{number}{:.1};rport\r\n\
             Max-Forwards: 70\r\nCall-ID: {job:x}\r\nCSeq: {cseq}\r\n",
            method
        )
    }

    fn contact(self) -> String {
        format!("Contact: <sip:{}@{}>\r\n", name(self.user), self.place())
    }

    fn place(self) -> String {
        let port = if self.security == Security::Ipsec { esp::SERVER_PORT } else { Swarm::PORT };
        format!("{}:{port}", address(self.user).ip())
    }
}

fn identity(user: u32) -> String {
    format!("sip:{}@{DOMAIN}", name(user))
}

fn body(session: &str) -> String {
    let kind = if session.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
    format!("{kind}Content-Length: {}\r\n\r\n{session}", session.len())
}
