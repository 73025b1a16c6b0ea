//! Small XML documents as trees. There is no DTD and so no entity, and the depth is bounded.

use std::fmt::Display;

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};

const MAX_DEPTH: usize = 16;
const MAX_ATTRIBUTES: usize = 32;

/// An element and all that is in it.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Element {
    /// Its name without any prefix.
    pub name: String,
    /// Whether it had one.
    pub has_prefix: bool,
    /// The line on which it starts, counted from 1.
    pub line: usize,
    /// Its own text.
    pub text: String,
    /// The elements in it.
    pub children: Vec<Element>,
    attributes: Vec<(String, String)>,
}

/// Why a document cannot be read, and where.
#[derive(Debug)]
#[non_exhaustive]
pub struct XmlError {
    /// The line, counted from 1.
    pub line: usize,
    /// The name of the element that is open there, if any is.
    pub element: String,
    /// What is wrong.
    pub fault: XmlFault,
}

/// What is wrong with a document.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum XmlFault {
    /// It is not XML.
    #[error("the XML is not well-formed: {0:.200}")]
    Malformed(String),
    /// It has a DTD, or an entity that only a DTD could define.
    #[error("a DTD or an entity is not allowed; write a plain & as &amp;")]
    Entity,
    /// It is past a limit.
    #[error(
        "elements are nested over {MAX_DEPTH} deep, or one has over {MAX_ATTRIBUTES} attributes"
    )]
    TooDeep,
}

/// The elements that have begun and not ended.
#[derive(Default)]
struct Open {
    innermost: Element,
    outer: Vec<Element>,
}

impl Element {
    /// Reads a whole document, and returns its root.
    pub fn parse(xml: &str) -> Result<Self, XmlError> {
        let xml = xml.trim_start_matches('\u{feff}');
        let mut reader = Reader::from_str(xml);
        reader.config_mut().expand_empty_elements = true;
        let (mut open, mut line, mut counted) = (Open::default(), 1, 0);
        loop {
            let at = (reader.buffer_position() as usize).clamp(counted, xml.len());
            line += xml.as_bytes()[counted..at].iter().filter(|&&byte| byte == b'\n').count();
            counted = at;
            match reader.read_event().map_err(malformed).and_then(|event| open.take(event, line)) {
                Ok(None) => {}
                Ok(Some(root)) => return Ok(root),
                Err(fault) => return Err(XmlError { line, element: open.innermost.name, fault }),
            }
        }
    }

    /// Its children that are called `name`.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Self> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The text of the first of those, trimmed.
    pub fn text_of(&self, name: &str) -> Option<String> {
        self.all(name).next().map(|child| child.text.trim().to_owned())
    }

    /// The value of an attribute.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    fn started(start: &BytesStart<'_>, line: usize) -> Result<Self, XmlFault> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let (name, has_prefix) =
            (text(start.local_name().as_ref()), start.name().prefix().is_some());
        let mut element = Self { name, has_prefix, line, ..Self::default() };
        for attribute in start.attributes() {
            let attribute = attribute.map_err(malformed)?;
            let value = attribute.unescape_value().map_err(|_| XmlFault::Entity)?;
            element.attributes.push((text(attribute.key.as_ref()), value.into_owned()));
            if element.attributes.len() > MAX_ATTRIBUTES {
                return Err(XmlFault::TooDeep);
            }
        }
        Ok(element)
    }
}

impl Open {
    /// Returns the root once the document has ended.
    fn take(&mut self, event: Event<'_>, line: usize) -> Result<Option<Element>, XmlFault> {
        let Self { innermost, outer } = self;
        match event {
            Event::Start(_) if outer.len() == MAX_DEPTH => return Err(XmlFault::TooDeep),
            Event::Start(start) => {
                outer.push(std::mem::replace(innermost, Element::started(&start, line)?))
            }
            Event::End(_) => {
                let parent = outer.pop().ok_or_else(|| malformed("an end tag has no start"))?;
                let closed = std::mem::replace(innermost, parent);
                innermost.children.push(closed);
            }
            Event::Text(text) => innermost.text += &text.decode().map_err(malformed)?,
            Event::CData(text) => innermost.text += &text.decode().map_err(malformed)?,
            Event::GeneralRef(reference) => {
                match reference.resolve_char_ref().map_err(malformed)? {
                    Some(character) => innermost.text.push(character),
                    None => {
                        let name = reference.decode().map_err(malformed)?;
                        innermost.text += resolve_xml_entity(&name).ok_or(XmlFault::Entity)?
                    }
                }
            }
            Event::DocType(_) => return Err(XmlFault::Entity),
            Event::Eof if !outer.is_empty() => {
                return Err(malformed("the element is never closed"));
            }
            Event::Eof => {
                let is_alone = innermost.children.len() == 1
                    && innermost
                        .text
                        .trim_matches([' ', '\t', '\r', '\n', '\0', '\u{1a}'])
                        .is_empty();
                let root = innermost.children.pop().filter(|_| is_alone);
                return root
                    .map(Some)
                    .ok_or_else(|| malformed("it must be one element, with no text around it"));
            }
            _ => {}
        }
        Ok(None)
    }
}

fn malformed(cause: impl Display) -> XmlFault {
    XmlFault::Malformed(cause.to_string())
}
