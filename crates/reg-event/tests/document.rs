//! Reading and writing reginfo.

use proptest::prelude::*;
use reg_event::document::{Contact, ContactEvent, DocumentError, RegInfo, Registration};

/// The shape of the examples in RFC 5628 §7 and TS 24.229 §5.4.2.1.2.
const EXAMPLE: &str = r#"<?xml version="1.0"?>
<reginfo xmlns="urn:ietf:params:xml:ns:reginfo" xmlns:g="urn:ietf:params:xml:ns:gruuinfo"
         xmlns:ere="urn:3gpp:ns:extRegExp:1.0" version="3" state="full">
  <registration aor="sip:ep_user1@home1.net" id="as9" state="active">
    <contact id="76" state="active" event="created" expires="3599" callid="1j9@x" cseq="54321">
      <uri>
        sip:[5555::aaa]
      </uri>
      <unknown-param name="+sip.instance">"&lt;urn:uuid:f81d&#x34;>"</unknown-param>
      <g:pub-gruu uri="sip:user@example.com;gr=hha9s8d"/>
      <g:temp-gruu uri="sip:8ffkas08@example.com;gr" first-cseq="54301"/>
    </contact>
    <ere:wildcardedIdentity>sip:ep_user!.*!@home1.net
    </ere:wildcardedIdentity>
  </registration>
</reginfo>"#;

#[test]
fn every_part_of_a_document_is_read() {
    let document = RegInfo::parse(EXAMPLE.as_bytes()).unwrap();
    let registration = &document.registrations[0];
    assert_eq!(
        (document.version, registration.wildcard.as_deref()),
        (3, Some("sip:ep_user!.*!@home1.net"))
    );
    let contact = &registration.contacts[0];
    assert_eq!(
        (contact.uri.as_str(), contact.event, contact.expires),
        ("sip:[5555::aaa]", ContactEvent::Created, Some(3599))
    );
    assert_eq!(contact.param("+sip.instance"), Some("<urn:uuid:f81d4>"));
    assert_eq!(contact.public_gruu.as_deref(), Some("sip:user@example.com;gr=hha9s8d"));
    assert_eq!(contact.temporary_gruu, Some(("sip:8ffkas08@example.com;gr".into(), 54301)));
}

#[test]
fn older_spellings_are_understood() {
    let old = EXAMPLE.replace("active", "open").replace("created", "re-authenticate");
    let old = old.replace(
        r#"<g:pub-gruu uri="sip:user@example.com;gr=hha9s8d"/>"#,
        "<gruu>sip:user@example.com;gr=hha9s8d</gruu>",
    );
    assert_eq!(
        RegInfo::parse(old.as_bytes()),
        RegInfo::parse(EXAMPLE.replace("created", "shortened").as_bytes())
    );
    assert!(
        !RegInfo::parse(EXAMPLE.replace("active", "closed").as_bytes()).unwrap().registrations[0]
            .is_active
    );
}

#[test]
fn a_faulty_document_is_refused_whole() {
    for (text, error) in [
        (EXAMPLE.replace("</reginfo>", ""), DocumentError::Xml),
        (EXAMPLE.replace("</uri>", "</url>"), DocumentError::Xml),
        (format!("{EXAMPLE}<reginfo/>"), DocumentError::Xml),
        (
            EXAMPLE.replace("<reginfo", "<!DOCTYPE r [<!ENTITY a \"aaaa\">]><reginfo"),
            DocumentError::Entity,
        ),
        (EXAMPLE.replace("&lt;", "&xxe;"), DocumentError::Entity),
        (EXAMPLE.replace("as9", "&xxe;"), DocumentError::Entity),
        (EXAMPLE.replace("<uri>", &"<a>".repeat(1000)), DocumentError::TooLarge),
        (EXAMPLE.replace("<uri>", &" ".repeat(RegInfo::MAX_SIZE)), DocumentError::TooLarge),
        (EXAMPLE.replace("created", "exploded"), DocumentError::Invalid("event")),
        (EXAMPLE.replace("\"3\"", "\"-1\""), DocumentError::Invalid("version")),
        (EXAMPLE.replace("reginfo", "presence"), DocumentError::Invalid("root element")),
    ] {
        assert_eq!(RegInfo::parse(text.as_bytes()), Err(error));
    }
}

proptest! {
    #[test]
    fn any_text_stays_text(text in "[a<>&\"'\\]é][a <>&\"';#\\]é]{0,12}[a<>&]") {
        let mut contact = Contact::new(text.clone(), text.clone(), ContactEvent::Registered);
        (contact.display_name, contact.call_id) = (Some(text.clone()), Some(text.clone()));
        contact.params.push((text.clone(), text.clone()));
        let (mut document, mut registration) = (RegInfo::default(), Registration::default());
        (registration.aor, registration.wildcard, registration.contacts) = (text.clone(), Some(text), vec![contact]);
        document.registrations.push(registration);
        prop_assert_eq!(RegInfo::parse(&document.to_xml()), Ok(document));
    }

    #[test]
    fn a_damaged_document_is_refused_or_can_be_written_again(at in 0..EXAMPLE.len() - 9, cut in 0..9_usize, marks in "[<>/&;\"=:!\\[\\x00]{0,3}") {
        if let Ok(document) = RegInfo::parse([&EXAMPLE[..at], &marks, &EXAMPLE[at + cut..]].concat().as_bytes()) {
            prop_assert!(RegInfo::parse(&document.to_xml()).is_ok());
        }
    }
}
