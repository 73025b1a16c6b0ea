use sip_core::Quoted;
use sip_core::header::{CONTACT, HeaderName, NameAddr, ROUTE, SUPPORTED, Via};

use crate::{message_with, request};

#[test]
fn commas_inside_quotes_and_brackets_do_not_split_a_list() {
    let lines = "m: \"Doe, J\" <sip:a,b@h>;q=0.5 , sip:c@h;expires=3\r\nCONTACT:<tel:+1>\r\n";
    let headers = request(message_with(lines)).headers;
    let contacts: Vec<_> = headers.addresses(CONTACT).map(Result::unwrap).collect();
    let uris: Vec<_> = contacts.iter().map(|contact| contact.uri.as_str()).collect();
    assert_eq!(uris, ["sip:a,b@h", "sip:c@h", "tel:+1"]);
    assert_eq!(contacts[0].display_name().unwrap(), "Doe, J");
    assert_eq!(contacts[1].params.get("expires"), Some("3"));
}

#[test]
fn edits_keep_the_order_and_leave_other_lines_as_they_came() {
    let lines =
        "Route: <sip:1>, <sip:2>\r\nX-odd  :\tkept\r\n folded\r\nRoute: <sip:3>\r\nk: a, b\r\n";
    let mut request = request(message_with(lines));
    request.headers.pop_first(ROUTE);
    request.headers.prepend(ROUTE, "<sip:0>");
    request.headers.retain_values(SUPPORTED, |tag| tag != "a");

    let edited = "Route: <sip:0>\r\nRoute: <sip:2>\r\nX-odd  :\tkept\r\n folded\r\n\
                  Route: <sip:3>\r\nSupported: b\r\nContent-Length: 0\r\n";
    assert_eq!(request.to_bytes(), message_with(edited));
    assert_eq!(request.headers.get(HeaderName::new("X-Odd")), Some("kept   folded"));
}

#[test]
fn empty_items_are_passed_in_one_step() {
    let mut request =
        request(message_with(&format!("Route: {}<sip:1>, <sip:2>\r\n", ", ".repeat(30_000))));
    request.headers.pop_first(ROUTE);
    assert_eq!(request.headers.lines(ROUTE).collect::<Vec<_>>(), ["<sip:2>"]);
}

#[test]
fn text_cannot_start_a_header_or_leave_its_quotes() {
    let mut original = request(message_with(""));
    let name = Quoted("x\" <sip:evil>\r\nRoute: <sip:evil>");
    original.headers.append(CONTACT, format_args!("{name} <sip:good>"));
    original.headers.append(SUPPORTED, "a\r\nRoute: <sip:evil>");

    let headers = request(original.to_bytes()).headers;
    assert!(!headers.contains(ROUTE));
    assert_eq!(headers.first_address(CONTACT).unwrap().unwrap().uri.as_str(), "sip:good");
}

#[test]
fn via_is_read_with_any_legal_spacing() {
    let via =
        Via::parse("SIP / 2.0 / TCP  [2001:db8::9] : 5070 ; Branch = z9hG4bK3 ;rport").unwrap();
    assert_eq!((via.transport, via.branch()), ("TCP", Some("z9hG4bK3")));
    assert_eq!(via.sent_by(), "[2001:db8::9]:5070".parse().ok());
    assert_eq!(via.params.get("rport"), Some(""));
}

#[test]
fn parameters_of_a_bare_address_belong_to_the_header() {
    let bare = NameAddr::parse("sip:a@h;tag=7").unwrap();
    assert_eq!((bare.uri.as_str(), bare.tag()), ("sip:a@h", Some("7")));
    assert_eq!(NameAddr::parse("<sip:a@h;tag=7>").unwrap().tag(), None);
    assert!(NameAddr::parse("sip:a@h?Route=x").is_none());
}
