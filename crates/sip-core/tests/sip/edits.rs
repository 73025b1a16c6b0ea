//! Any series of edits leaves the headers as it would leave a plain list of names and values.

use proptest::collection::vec;
use proptest::prelude::*;
use sip_core::header::{
    CONTACT, HeaderName, Headers, MAX_FORWARDS, ROUTE, TO, VIA, long_form, values_of,
};

use crate::{message_with, request};

/// Names that have a number, and names that share one.
const NAMES: [HeaderName; 5] =
    [ROUTE, CONTACT, HeaderName::new("Subject"), HeaderName::new("X-A"), HeaderName::new("X-B")];
const RECEIVED: &str = "Route: a, b,c\r\nx-a: d\r\nm: e\r\ns: f, g\r\nROUTE: h\r\nX-B: i\r\n\
    Subject: j\r\nX-A: k,  l \r\nContact: m\r\n";

type Model = Vec<(String, String)>;

fn is(line: &(String, String), name: HeaderName) -> bool {
    line.0.eq_ignore_ascii_case(name.as_str())
}

fn listed(headers: &Headers) -> Model {
    let line = |(name, value): (&str, &str)| {
        (long_form(name).to_lowercase(), values_of(value).collect::<Vec<_>>().join(","))
    };
    headers.iter().map(line).filter(|line| line.0 != "content-length").collect()
}

fn pop_first(model: &mut Model, first: Option<usize>) {
    let Some(at) = first else { return };
    match model[at].1.split_once(',') {
        Some((_, rest)) => model[at].1 = rest.into(),
        None => drop(model.remove(at)),
    }
}

fn edit(headers: &mut Headers, model: &mut Model, (kind, name, values): (u8, usize, Vec<String>)) {
    let (name, value) = (NAMES[name], values.join(","));
    let line = |value: &str| (name.as_str().to_lowercase(), value.to_owned());
    let (first, end) = (model.iter().position(|line| is(line, name)), model.len());
    let mut replace = |lines: &[String]| {
        model.retain(|line| !is(line, name));
        let at = first.unwrap_or(end);
        model.splice(at..at, lines.iter().map(|value| line(value)));
    };
    match kind {
        0 => (headers.remove(name), replace(&[])),
        1 => (headers.set(name, &value), replace(&[value])),
        2 => (headers.set_lines(name, &values[1..]), replace(&values[1..])),
        3 => (headers.append(name, &value), model.push(line(&value))),
        4 => (headers.prepend(name, &value), model.insert(first.unwrap_or(0), line(&value))),
        5 => {
            pop_first(model, first);
            (headers.replace_first(name, &value), model.insert(first.unwrap_or(0), line(&value)))
        }
        _ => (headers.pop_first(name), pop_first(model, first)),
    };
}

proptest! {
    #[test]
    fn each_name_is_found_where_a_list_has_it(
        edits in vec((0..8_u8, 0..NAMES.len(), vec("[n-z]", 1..4)), 0..30),
    ) {
        let mut message = request(message_with(RECEIVED));
        let mut model = listed(&message.headers);
        for step in edits {
            message = message.clone();
            edit(&mut message.headers, &mut model, step);
            prop_assert_eq!(&listed(&message.headers), &model);
            for name in NAMES.into_iter().chain([VIA, TO, MAX_FORWARDS]) {
                let lines = model.iter().filter(|line| is(line, name));
                let values: Vec<_> = lines.flat_map(|line| line.1.split(',')).collect();
                prop_assert_eq!(message.headers.values(name).collect::<Vec<_>>(), values);
            }
        }
        prop_assert_eq!(listed(&request(message.to_bytes()).headers), model);
    }
}

#[test]
fn the_top_via_follows_each_edit() {
    let mut headers =
        request(message_with("Via: SIP/2.0/TCP b;branch=2, SIP/2.0/TLS c;branch=3\r\n")).headers;
    let branch = |headers: &Headers| headers.top_via().unwrap().branch().unwrap().to_owned();
    assert_eq!(branch(&headers), "z9hG4bK1");
    headers.replace_first(VIA, "SIP/2.0/UDP a;branch=1");
    for expected in ["1", "2", "3"] {
        assert_eq!(branch(&headers), expected);
        headers.pop_first(VIA);
    }
    assert!(headers.top_via().is_err());
}
