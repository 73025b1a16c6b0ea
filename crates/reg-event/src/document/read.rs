use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};

use super::{Contact, ContactEvent, DocumentError, RegInfo, Registration};

const MAX_DEPTH: usize = 16;

/// An element by its local name. Namespaces are not compared: the examples of TS 24.229 itself
/// misspell them.
#[derive(Default)]
struct Element {
    name: String,
    attributes: Vec<(String, String)>,
    text: String,
    children: Vec<Element>,
}

impl RegInfo {
    /// Reads a whole document, or nothing. The spellings of Release 5 are understood.
    pub fn parse(body: &[u8]) -> Result<Self, DocumentError> {
        if body.len() > Self::MAX_SIZE {
            return Err(DocumentError::TooLarge);
        }
        let root = Element::parse(str::from_utf8(body).map_err(|_| DocumentError::Xml)?)?;
        if root.name != "reginfo" {
            return Err(DocumentError::Invalid("root element"));
        }
        let is_partial = root.choice("state", &[("full", false), ("partial", true)])?;
        let version = root.number("version")?.ok_or(DocumentError::Invalid("version"))?;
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
        is_active: element.choice("state", &STATES)?,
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
        .map(|gruu| Ok((uri(gruu), gruu.number("first-cseq")?.unwrap_or(0))));
    let param =
        |param: &Element| Some((param.attribute("name")?.to_owned(), param.text.trim().to_owned()));
    Ok(Contact {
        id: element.attribute("id").unwrap_or_default().into(),
        is_active: element.choice("state", &STATES)?,
        event: element.choice("event", &events)?,
        uri: element.text_of("uri").ok_or(DocumentError::Invalid("uri"))?,
        display_name: element.text_of("display-name"),
        expires: element.number("expires")?,
        duration_registered: element.number("duration-registered")?,
        q: element.attribute("q").map(Into::into),
        call_id: element.attribute("callid").map(Into::into),
        cseq: element.number("cseq")?,
        params: element.all("unknown-param").filter_map(param).collect(),
        public_gruu: element.all("pub-gruu").chain(element.all("gruu")).next().map(uri),
        temporary_gruu: temporary.transpose()?,
    })
}

impl Element {
    fn parse(xml: &str) -> Result<Self, DocumentError> {
        let mut reader = Reader::from_str(xml);
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut outer) = (Self::default(), Vec::new());
        loop {
            match reader.read_event().map_err(malformed)? {
                Event::Start(_) if outer.len() == MAX_DEPTH => return Err(DocumentError::TooLarge),
                Event::Start(start) => {
                    outer.push(std::mem::replace(&mut open, Self::started(&start)?))
                }
                Event::End(_) => {
                    let closed =
                        std::mem::replace(&mut open, outer.pop().ok_or(DocumentError::Xml)?);
                    open.children.push(closed);
                }
                Event::Text(text) => open.text += &text.decode().map_err(malformed)?,
                Event::CData(text) => open.text += &text.decode().map_err(malformed)?,
                Event::GeneralRef(reference) => {
                    match reference.resolve_char_ref().map_err(malformed)? {
                        Some(character) => open.text.push(character),
                        None => {
                            open.text += resolve_xml_entity(&reference.decode().map_err(malformed)?)
                                .ok_or(DocumentError::Entity)?
                        }
                    }
                }
                Event::DocType(_) => return Err(DocumentError::Entity),
                Event::Eof => break,
                _ => {}
            }
        }
        let is_whole = outer.is_empty()
            && open.children.len() == 1
            && open.text.trim_matches(['\u{feff}', ' ', '\t', '\r', '\n', '\0']).is_empty();
        open.children.pop().filter(|_| is_whole).ok_or(DocumentError::Xml)
    }

    fn started(start: &BytesStart<'_>) -> Result<Self, DocumentError> {
        const MAX_ATTRIBUTES: usize = 32;
        let name = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let mut element = Self { name: name(start.local_name().as_ref()), ..Self::default() };
        for attribute in start.attributes() {
            let attribute = attribute.map_err(malformed)?;
            let value = attribute.unescape_value().map_err(|_| DocumentError::Entity)?;
            element.attributes.push((name(attribute.key.as_ref()), value.into_owned()));
            if element.attributes.len() > MAX_ATTRIBUTES {
                return Err(DocumentError::TooLarge);
            }
        }
        Ok(element)
    }

    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    fn text_of(&self, name: &str) -> Option<String> {
        self.all(name).next().map(|child| child.text.trim().to_owned())
    }

    fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    fn number(&self, name: &'static str) -> Result<Option<u64>, DocumentError> {
        self.attribute(name)
            .map(|digits| digits.trim().parse().map_err(|_| DocumentError::Invalid(name)))
            .transpose()
    }

    fn choice<T: Copy>(
        &self,
        name: &'static str,
        choices: &[(&str, T)],
    ) -> Result<T, DocumentError> {
        let chosen = choices.iter().find(|(text, _)| self.attribute(name) == Some(text));
        chosen.map(|&(_, value)| value).ok_or(DocumentError::Invalid(name))
    }
}

fn malformed<E>(_: E) -> DocumentError {
    DocumentError::Xml
}
