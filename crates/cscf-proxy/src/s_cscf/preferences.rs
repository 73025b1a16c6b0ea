//! Which of a user's devices get a request, and in what order (RFC 3841 §7.2, §9.1).

use std::borrow::Cow;
use std::cmp::Reverse;
use std::sync::Arc;

use ims_types::Rejection;
use percent_encoding::percent_decode_str;
use registrar::Binding;
use sip_core::header::{
    ACCEPT_CONTACT, EVENT, HeaderName, Headers, REJECT_CONTACT, REQUEST_DISPOSITION,
};
use sip_core::{Method, Params, Request, StatusCode};

/// §11: more are refused.
const MAX_RULES: usize = 20;
/// How many features of one rule or contact are read, and how many values of each.
const MAX_TERMS: usize = 32;
const BASE_TAGS: [&str; 20] = [
    "actor",
    "application",
    "audio",
    "automata",
    "class",
    "control",
    "data",
    "description",
    "duplex",
    "events",
    "extensions",
    "isfocus",
    "language",
    "methods",
    "mobility",
    "priority",
    "schemes",
    "text",
    "type",
    "video",
];
/// A score of 1.
const FULL: usize = 1000;

/// The flows of one device, the latest first.
pub(super) type Device<'a> = Vec<&'a Arc<Binding>>;

/// One value of Accept-Contact or Reject-Contact.
struct Rule<'a> {
    features: Features<'a>,
    is_required: bool,
    is_explicit: bool,
}

/// Feature tags, each with the values that it may have (RFC 3840 §9).
struct Features<'a>(Vec<(&'a str, Vec<Term<'a>>)>);

struct Term<'a> {
    is_negated: bool,
    value: Value<'a>,
}

enum Value<'a> {
    Token(Cow<'a, str>),
    Text(&'a str),
    Range(f64, f64),
}

pub(super) fn are_explicit(headers: &Headers) -> bool {
    headers.contains(ACCEPT_CONTACT) || headers.contains(REJECT_CONTACT)
}

/// The devices that are to be tried, in groups that ring together.
pub(super) fn rank<'a>(
    request: &Request,
    bindings: &'a [Arc<Binding>],
) -> Result<Vec<Vec<Device<'a>>>, Rejection> {
    let headers = &request.headers;
    let (mut accepted, rejected) =
        (rules(headers, ACCEPT_CONTACT)?, rules(headers, REJECT_CONTACT)?);
    accepted.extend((!are_explicit(headers)).then(|| implied(request)));
    let scored = bindings.iter().filter_map(|binding| {
        Some((binding, score(&Features::of(binding.params()), &accepted, &rejected)?))
    });
    let mut scored: Vec<_> = scored.collect();
    // What is only implied must not hide the callee's own refusal from the caller.
    if scored.is_empty() && !are_explicit(headers) {
        scored.extend(bindings.iter().map(|binding| (binding, Default::default())));
    }
    scored.sort_by_key(|&(binding, score)| {
        Reverse((binding.preference(), score, binding.refreshed_at))
    });

    let mut devices: Vec<Device<'a>> = Vec::new();
    for (binding, _) in scored {
        match devices.iter_mut().find(|flows| flows[0].is_same_device(binding)) {
            Some(flows) => flows.push(binding),
            None => devices.push(vec![binding]),
        }
    }
    let asks_for = |directive| headers.has_token(REQUEST_DISPOSITION, directive);
    devices.truncate(if asks_for("no-fork") { 1 } else { usize::MAX });
    let (is_parallel, is_sequential) = (asks_for("parallel"), asks_for("sequential"));
    let ranks = devices
        .chunk_by(|a, b| is_parallel || !is_sequential && a[0].preference() == b[0].preference());
    Ok(ranks.map(<[_]>::to_vec).collect())
}

fn rules(headers: &Headers, name: HeaderName) -> Result<Vec<Rule<'_>>, Rejection> {
    if headers.values(name).nth(MAX_RULES).is_some() {
        return Err(Rejection::new(
            StatusCode::BAD_REQUEST,
            "RFC 3841 §11",
            "the request has more than 20 caller preferences of one kind",
        ));
    }
    let rules = headers
        .values(name)
        .map(|value| Params::new(value.trim_start_matches('*').trim_start()))
        .map(|params| Rule {
            features: Features::of(params),
            is_required: params.contains("require"),
            is_explicit: params.contains("explicit"),
        });
    Ok(rules.filter(|rule| !rule.features.0.is_empty()).collect())
}

/// §7.2.2.
fn implied(request: &Request) -> Rule<'_> {
    let event = request.headers.word(EVENT).filter(|_| request.method == Method::SUBSCRIBE);
    let wanted = [("methods", request.method.as_str())]
        .into_iter()
        .chain(event.map(|(event, _)| ("events", event)));
    let features = wanted.map(|(tag, value)| {
        (tag, vec![Term { is_negated: false, value: Value::Token(value.into()) }])
    });
    Rule { features: Features(features.collect()), is_required: true, is_explicit: false }
}

/// §7.2.4: Qa, unless the contact is to be left out. Of two with the same, one that has stated its
/// features comes before one that is immune.
fn score(
    contact: &Features<'_>,
    accepted: &[Rule<'_>],
    rejected: &[Rule<'_>],
) -> Option<(usize, bool)> {
    if contact.0.is_empty() {
        return Some((FULL, false));
    }
    if rejected.iter().any(|rule| contact.compare(&rule.features) == Some(FULL)) {
        return None;
    }
    let mut scores = Vec::new();
    for rule in accepted {
        match contact.compare(&rule.features) {
            None if rule.is_required => return None,
            None => {}
            Some(..FULL) if rule.is_explicit && rule.is_required => return None,
            Some(..FULL) if rule.is_explicit => scores.push(0),
            Some(score) => scores.push(score),
        }
    }
    Some((scores.iter().sum::<usize>() / scores.len().max(1), true))
}

impl<'a> Features<'a> {
    fn of(params: Params<'a>) -> Self {
        let feature = |(name, value): (&'a str, &'a str)| {
            let is_base = || BASE_TAGS.iter().any(|base| base.eq_ignore_ascii_case(name));
            let tag = name
                .strip_prefix("+sip.")
                .or(name.strip_prefix('+'))
                .or_else(|| is_base().then_some(name))?;
            let terms = match value.trim_matches('"') {
                "" => vec![Term::of("TRUE")],
                text if text.starts_with('<') => {
                    vec![Term { is_negated: false, value: Value::Text(text) }]
                }
                list => list.split(',').take(MAX_TERMS).map(Term::of).collect(),
            };
            Some((tag, terms))
        };
        Self(params.iter().filter_map(feature).take(MAX_TERMS).collect())
    }

    /// The share of the tags of `wanted` that these have, unless one of them has no wanted value.
    fn compare(&self, wanted: &Self) -> Option<usize> {
        let mut stated = 0;
        for (tag, terms) in &wanted.0 {
            if let Some((_, own)) = self.0.iter().find(|(own, _)| own.eq_ignore_ascii_case(tag)) {
                terms.iter().find(|term| own.iter().any(|own| own.meets(term)))?;
                stated += 1;
            }
        }
        Some(FULL * stated / wanted.0.len())
    }
}

impl<'a> Term<'a> {
    fn of(text: &'a str) -> Self {
        let (is_negated, text) =
            text.trim().strip_prefix('!').map_or((false, text.trim()), |rest| (true, rest));
        let range = |relation: &str| {
            let bound = |prefix| relation.strip_prefix(prefix)?.parse().ok();
            let between = || {
                relation
                    .split_once(':')
                    .and_then(|(low, high)| low.parse().ok().zip(high.parse().ok()))
            };
            let open = bound(">=")
                .map(|low| (low, f64::INFINITY))
                .or(bound("<=").map(|high| (f64::NEG_INFINITY, high)));
            open.or(bound("=").map(|only| (only, only))).or_else(between)
        };
        let value = match text.strip_prefix('#').and_then(range) {
            Some((low, high)) => Value::Range(low, high),
            // Phones differ in how much of an ICSI they escape.
            None => Value::Token(percent_decode_str(text).decode_utf8_lossy()),
        };
        Self { is_negated, value }
    }

    /// Whether some value satisfies both.
    fn meets(&self, other: &Self) -> bool {
        match (self.is_negated, other.is_negated, &self.value, &other.value) {
            (true, true, ..) => true,
            (true, false, excluded, value) | (false, true, value, excluded) => {
                !excluded.holds(value)
            }
            (_, _, Value::Range(low, high), Value::Range(start, end)) => {
                low <= end && start <= high
            }
            (_, _, own, other) => own.holds(other),
        }
    }
}

impl Value<'_> {
    fn holds(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Token(own), Self::Token(other)) => own.eq_ignore_ascii_case(other),
            (Self::Text(own), Self::Text(other)) => own == other,
            (Self::Range(low, high), Self::Range(start, end)) => low <= start && end <= high,
            _ => false,
        }
    }
}
