//! A SIP message as plain lines. It is naive on purpose: the tests must not see our output through
//! our own parser.

use std::fmt::{self, Display};

#[derive(Clone, PartialEq)]
pub struct Sip {
    pub start: String,
    pub lines: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Sip {
    pub fn new(start: impl Display) -> Self {
        Self { start: start.to_string(), lines: Vec::new(), body: Vec::new() }
    }

    pub fn parse(bytes: &[u8]) -> Self {
        let end = bytes.windows(4).position(|window| window == b"\r\n\r\n").unwrap_or(bytes.len());
        let head =
            String::from_utf8_lossy(&bytes[..end]).replace("\r\n ", "  ").replace("\r\n\t", "  ");
        let mut lines = head.split("\r\n");
        let mut message = Self::new(lines.next().unwrap());
        message.lines = lines
            .filter_map(|line| line.split_once(':'))
            .map(|(name, value)| (name.trim().into(), value.trim().into()))
            .collect();
        message.body = bytes.get(end + 4..).unwrap_or_default().to_vec();
        message
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let framed = self.clone().with("Content-Length", self.body.len());
        let lines: String =
            framed.lines.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        [format!("{}\r\n{lines}\r\n", self.start).as_bytes(), &self.body].concat()
    }

    pub fn status(&self) -> Option<u16> {
        self.start.strip_prefix("SIP/2.0 ")?.get(..3)?.parse().ok()
    }

    /// The method of a request, or that in the CSeq of a response.
    pub fn method(&self) -> &str {
        let line = if self.status().is_some() {
            self.get("CSeq").rsplit(' ').next()
        } else {
            self.start.split(' ').next()
        };
        line.unwrap()
    }

    pub fn uri(&self) -> &str {
        self.start.split(' ').nth(1).unwrap()
    }

    /// The first line of `name`, or nothing.
    pub fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        let compact =
            [("v", "Via"), ("f", "From"), ("t", "To"), ("i", "Call-ID"), ("m", "Contact")];
        let is_named = move |written: &str| {
            written.eq_ignore_ascii_case(name) || compact.contains(&(&written.to_lowercase(), name))
        };
        self.lines
            .iter()
            .filter(move |(written, _)| is_named(written))
            .map(|(_, value)| value.as_str())
    }

    /// The values of a list whose items hold no comma.
    pub fn list(&self, name: &str) -> Vec<&str> {
        self.all(name).flat_map(|line| line.split(',')).map(str::trim).collect()
    }

    pub fn with(self, name: &str, value: impl Display) -> Self {
        self.without(name).plus(name, value)
    }

    pub fn plus(mut self, name: &str, value: impl Display) -> Self {
        self.lines.push((name.into(), value.to_string()));
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.lines.retain(|(written, _)| !written.eq_ignore_ascii_case(name));
        self
    }

    pub fn carrying(self, content_type: &str, body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..self.with("Content-Type", content_type) }
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    /// Without the first value of a list whose items hold no comma.
    pub fn popped(&self, name: &str) -> Self {
        self.list(name)
            .into_iter()
            .skip(1)
            .fold(self.clone().without(name), |message, value| message.plus(name, value))
    }

    pub fn pushed(mut self, name: &str, value: impl Display) -> Self {
        self.lines.insert(0, (name.into(), value.to_string()));
        self
    }

    /// The response of a UAS (RFC 3261 §8.2.6), whose tag is `tag`.
    pub fn answer_as(&self, status: u16, tag: &str) -> Self {
        let mut response = Self::new(format!("SIP/2.0 {status} Status"));
        for name in ["Via", "Record-Route", "From", "Call-ID", "CSeq"] {
            response.lines.extend(self.all(name).map(|value| (name.into(), value.into())));
        }
        let to = self.get("To");
        response
            .plus("To", if to.contains(";tag=") { to.into() } else { format!("{to};tag={tag}") })
    }
}

/// The value of a parameter of a URI, a header or a challenge, without quotes.
pub fn param<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let rest =
        [";", " ", ","].iter().find_map(|lead| text.split_once(&format!("{lead}{name}=")))?.1;
    match rest.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next(),
        None => rest.split([';', ',', '>']).next(),
    }
}

/// What stands between the angle brackets.
pub fn uri_of(address: &str) -> &str {
    address.split(['<', '>']).nth(1).unwrap()
}

impl fmt::Debug for Sip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.to_bytes()))
    }
}
