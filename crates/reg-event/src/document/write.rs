use std::borrow::Cow;
use std::io;

use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event};

use super::{Contact, GRUUINFO, REGINFO, RegInfo, Registration, WILDCARDS};

type Xml = Writer<Vec<u8>>;

impl RegInfo {
    /// The document as UTF-8.
    pub fn to_xml(&self) -> Vec<u8> {
        let mut xml = Writer::new(Vec::with_capacity(2048));
        self.write(&mut xml).expect("a Vec takes every write");
        xml.into_inner()
    }

    fn write(&self, xml: &mut Xml) -> io::Result<()> {
        xml.write_event(Event::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
        let (version, state) =
            (self.version.to_string(), if self.is_partial { "partial" } else { "full" });
        let attributes = [
            ("xmlns", REGINFO),
            ("xmlns:gr", GRUUINFO),
            ("xmlns:ere", WILDCARDS),
            ("version", &version),
            ("state", state),
        ];
        let registrations = |xml: &mut Xml| {
            self.registrations.iter().try_for_each(|registration| registration.write(xml))
        };
        xml.create_element("reginfo")
            .with_attributes(attributes)
            .write_inner_content(registrations)
            .map(drop)
    }
}

impl Registration {
    fn write(&self, xml: &mut Xml) -> io::Result<()> {
        let attributes = [
            ("aor", &*legal(&self.aor)),
            ("id", &legal(&self.id)),
            ("state", state(self.is_active)),
        ];
        let children = |xml: &mut Xml| {
            self.contacts.iter().try_for_each(|contact| contact.write(xml))?;
            self.wildcard
                .iter()
                .try_for_each(|wildcard| text(xml, "ere:wildcardedIdentity", None, wildcard))
        };
        xml.create_element("registration")
            .with_attributes(attributes)
            .write_inner_content(children)
            .map(drop)
    }
}

impl Contact {
    fn write(&self, xml: &mut Xml) -> io::Result<()> {
        let number = |value: Option<u64>| value.map(|value| Cow::from(value.to_string()));
        let attributes = [
            ("id", Some(legal(&self.id))),
            ("state", Some(state(self.is_active).into())),
            ("event", Some(self.event.as_str().into())),
            ("expires", number(self.expires)),
            ("duration-registered", number(self.duration_registered)),
            ("q", self.q.as_deref().map(legal)),
            ("callid", self.call_id.as_deref().map(legal)),
            ("cseq", number(self.cseq)),
        ];
        let attributes =
            attributes.iter().filter_map(|(name, value)| Some((*name, value.as_deref()?)));
        xml.create_element("contact")
            .with_attributes(attributes)
            .write_inner_content(|xml| self.write_children(xml))
            .map(drop)
    }

    fn write_children(&self, xml: &mut Xml) -> io::Result<()> {
        text(xml, "uri", None, &self.uri)?;
        self.display_name.iter().try_for_each(|name| text(xml, "display-name", None, name))?;
        self.params
            .iter()
            .try_for_each(|(name, value)| text(xml, "unknown-param", Some(name), value))?;
        if let Some(uri) = &self.public_gruu {
            xml.create_element("gr:pub-gruu")
                .with_attribute(("uri", &*legal(uri)))
                .write_empty()?;
        }
        if let Some((uri, first_cseq)) = &self.temporary_gruu {
            let attributes = [("uri", &*legal(uri)), ("first-cseq", &first_cseq.to_string())];
            xml.create_element("gr:temp-gruu").with_attributes(attributes).write_empty()?;
        }
        Ok(())
    }
}

fn text(xml: &mut Xml, element: &str, name: Option<&str>, content: &str) -> io::Result<()> {
    let name = name.map(legal);
    let element =
        xml.create_element(element).with_attributes(name.as_deref().map(|name| ("name", name)));
    if content.is_empty() {
        element.write_empty()
    } else {
        element.write_text_content(BytesText::new(&legal(content)))
    }
    .map(drop)
}

fn state(is_active: bool) -> &'static str {
    if is_active { "active" } else { "terminated" }
}

/// XML 1.0 has no way at all to write most control characters.
fn legal(text: &str) -> Cow<'_, str> {
    let is_illegal = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    if text.contains(is_illegal) { text.replace(is_illegal, " ").into() } else { text.into() }
}
