//! Reads the body of a NOTIFY as plain text.

use super::Sip;

/// Each identity with `state: contact state event, …`.
pub(crate) fn reginfo(notify: &Sip) -> Vec<(String, String)> {
    let body = String::from_utf8(notify.body.clone()).unwrap();
    let contact = |text: &str| {
        let uri = text.split("<uri>").nth(1).unwrap().split('<').next().unwrap();
        format!("{uri} {} {}", first(text, "state"), first(text, "event"))
    };
    let registration = |text: &str| {
        let contacts: Vec<_> = text.split("<contact").skip(1).map(contact).collect();
        (
            first(text, "aor").replace("@ims.example.org", ""),
            format!("{}: {}", first(text, "state"), contacts.join(", ")),
        )
    };
    body.split("<registration").skip(1).map(registration).collect()
}

/// An attribute of the first such element.
pub(crate) fn attribute(notify: &Sip, element: &str, name: &str) -> String {
    first(String::from_utf8_lossy(&notify.body).split_once(&format!("<{element}")).unwrap().1, name)
        .into()
}

fn first<'a>(text: &'a str, name: &str) -> &'a str {
    text.split_once(&format!(" {name}=\"")).unwrap().1.split('"').next().unwrap()
}
