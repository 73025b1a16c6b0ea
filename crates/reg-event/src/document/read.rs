//! Namespaces are not compared: the examples of TS 24.229 itself misspell them.

use ims_types::xml::{Element, XmlFault};

use super::{Contact, ContactEvent, DocumentError, RegInfo, Registration};

impl RegInfo {
    /// Reads a whole document, or nothing. The spellings of Release 5 are understood.
    pub fn parse(body: &[u8]) -> Result<Self, DocumentError> {
        if body.len() > Self::MAX_SIZE {
            return Err(DocumentError::TooLarge);
        }
        let root = Element::parse(str::from_utf8(body).map_err(|_| DocumentError::Xml)?).map_err(
            |error| match error.fault {
                XmlFault::Entity => DocumentError::Entity,
                XmlFault::TooDeep => DocumentError::TooLarge,
                _ => DocumentError::Xml,
            },
        )?;
        if root.name != "reginfo" {
            return Err(DocumentError::Invalid("root element"));
        }
        let is_partial = choice(&root, "state", &[("full", false), ("partial", true)])?;
        let version = number(&root, "version")?.ok_or(DocumentError::Invalid("version"))?;
        Ok(Self {
            version,
            is_partial,
            registrations: root.all("registration").map(registration).collect::<Result<_, _>>()?,
        })
    }
}

const STATES: [(&str, bool); 5] =
    [("active", true), ("open", true), ("terminated", false), ("closed", false), ("init", false)];

fn registration(element: &Element) -> Result<Registration, DocumentError> {
    Ok(Registration {
        id: element.attribute("id").unwrap_or_default().into(),
        aor: element.attribute("aor").ok_or(DocumentError::Invalid("aor"))?.trim().into(),
        wildcard: element.text_of("wildcardedIdentity"),
        is_active: choice(element, "state", &STATES)?,
        contacts: element.all("contact").map(contact).collect::<Result<_, _>>()?,
    })
}

fn contact(element: &Element) -> Result<Contact, DocumentError> {
    let events = ContactEvent::ALL.iter().map(|event| (event.as_str(), *event));
    let events: Vec<_> = events.chain([("re-authenticate", ContactEvent::Shortened)]).collect();
    let uri = |gruu: &Element| gruu.attribute("uri").unwrap_or(&gruu.text).trim().to_owned();
    let temporary = element
        .all("temp-gruu")
        .next()
        .map(|gruu| Ok((uri(gruu), number(gruu, "first-cseq")?.unwrap_or(0))));
    let param =
        |param: &Element| Some((param.attribute("name")?.to_owned(), param.text.trim().to_owned()));
    Ok(Contact {
        id: element.attribute("id").unwrap_or_default().into(),
        is_active: choice(element, "state", &STATES)?,
        event: choice(element, "event", &events)?,
        uri: element.text_of("uri").ok_or(DocumentError::Invalid("uri"))?,
        display_name: element.text_of("display-name"),
        expires: number(element, "expires")?,
        duration_registered: number(element, "duration-registered")?,
        q: element.attribute("q").map(Into::into),
        call_id: element.attribute("callid").map(Into::into),
        cseq: number(element, "cseq")?,
        params: element.all("unknown-param").filter_map(param).collect(),
        public_gruu: element.all("pub-gruu").chain(element.all("gruu")).next().map(uri),
        temporary_gruu: temporary.transpose()?,
    })
}

fn number(element: &Element, name: &'static str) -> Result<Option<u64>, DocumentError> {
    let read = |digits: &str| digits.trim().parse().map_err(|_| DocumentError::Invalid(name));
    element.attribute(name).map(read).transpose()
}

fn choice<T: Copy>(
    element: &Element,
    name: &'static str,
    choices: &[(&str, T)],
) -> Result<T, DocumentError> {
    let chosen = choices.iter().find(|(text, _)| element.attribute(name) == Some(text));
    chosen.map(|&(_, value)| value).ok_or(DocumentError::Invalid(name))
}
