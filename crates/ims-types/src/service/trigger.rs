//! Whether a request meets a trigger point (TS 29.228 §B.2.3, annex F).

use sip_core::header::{long_form, values_of};
use sip_core::sdp::sdp_in;
use sip_core::{Request, Uri};

use super::pattern::Pattern;
use crate::PublicUserIdentity;

/// On whose behalf an S-CSCF handles a request.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum SessionCase {
    /// A sender who is registered.
    Originating,
    /// A recipient who is registered.
    TerminatingRegistered,
    /// A recipient who is not.
    TerminatingUnregistered,
    /// A sender who is not.
    OriginatingUnregistered,
    /// A recipient whose server has diverted it.
    OriginatingDiverted,
}

/// What a REGISTER does.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum RegistrationType {
    /// It makes a binding.
    Initial,
    /// It refreshes one.
    Refresh,
    /// It ends one.
    End,
}

/// All that criteria are matched against.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Situation<'a> {
    /// The request, with its number normalised.
    pub request: &'a Request,
    /// On whose behalf it is handled.
    pub case: SessionCase,
    /// Whether that user is registered.
    pub is_registered: bool,
    /// What it does, if it is a REGISTER.
    pub registration: Option<RegistrationType>,
}

/// The default has no condition, and so matches every request.
#[derive(Debug, Default)]
pub(super) struct TriggerPoint {
    /// Whether it is an OR of groups that are ANDs, and not the other way round.
    pub(super) is_disjunctive: bool,
    pub(super) triggers: Vec<Trigger>,
    /// Each lists its triggers by position.
    pub(super) groups: Vec<Vec<usize>>,
}

#[derive(Debug)]
pub(super) struct Trigger {
    pub(super) is_negated: bool,
    pub(super) condition: Condition,
}

#[derive(Debug)]
pub(super) enum Condition {
    RequestUri(Pattern),
    /// With no type, a REGISTER of any type.
    Method(String, Vec<RegistrationType>),
    Header(Field),
    SessionCase(SessionCase),
    SessionDescription(Field),
}

/// A header, or a line of SDP.
#[derive(Debug)]
pub(super) struct Field {
    pub(super) name: Pattern,
    pub(super) content: Option<Pattern>,
}

impl SessionCase {
    /// In the order of their numbers in a profile.
    pub(super) const ALL: [Self; 5] = [
        Self::Originating,
        Self::TerminatingRegistered,
        Self::TerminatingUnregistered,
        Self::OriginatingUnregistered,
        Self::OriginatingDiverted,
    ];

    /// Whether the request is on its way to the served user.
    pub fn is_terminating(self) -> bool {
        matches!(self, Self::TerminatingRegistered | Self::TerminatingUnregistered)
    }
}

impl<'a> Situation<'a> {
    /// That of a request that is no REGISTER.
    pub fn new(request: &'a Request, case: SessionCase, is_registered: bool) -> Self {
        Self { request, case, is_registered, registration: None }
    }
}

impl TriggerPoint {
    pub(super) fn matches(&self, situation: &Situation<'_>) -> bool {
        let holds = |&at: &usize| {
            let Trigger { is_negated, condition } = &self.triggers[at];
            condition.holds(situation) != *is_negated
        };
        if self.is_disjunctive {
            self.groups.iter().any(|group| group.iter().all(holds))
        } else {
            self.groups.iter().all(|group| group.iter().any(holds))
        }
    }

    pub(super) fn names(&self, case: SessionCase) -> bool {
        self.triggers.iter().any(|trigger| matches!(trigger, Trigger { is_negated: false, condition: Condition::SessionCase(own) } if *own == case))
    }
}

impl Condition {
    fn holds(&self, &Situation { request, case, registration, .. }: &Situation<'_>) -> bool {
        match self {
            Self::RequestUri(pattern) => matches_uri(pattern, request.uri.as_uri()),
            Self::Method(method, types) => {
                method.eq_ignore_ascii_case(request.method.as_str())
                    && registration.is_none_or(|own| types.is_empty() || types.contains(&own))
            }
            Self::Header(Field { name, content }) => {
                request.headers.iter().any(|(written, line)| {
                    (name.matches(long_form(written)) || name.matches(written))
                        && content.as_ref().is_none_or(|content| matches_line(content, line))
                })
            }
            Self::SessionCase(wanted) => *wanted == case,
            Self::SessionDescription(Field { name, content }) => {
                let sdp = sdp_in(&request.headers, &request.body).unwrap_or_default();
                sdp.split(|&byte| byte == b'\n').any(|line| match line.trim_ascii() {
                    [kind, b'=', value @ ..] => {
                        name.matches([*kind])
                            && content.as_ref().is_none_or(|content| content.matches(value))
                    }
                    _ => false,
                })
            }
        }
    }
}

/// Annex F has only the host and port of a SIP URI, or the number of a tel URI. Profiles that were
/// written for other S-CSCFs expect the whole URI, so that counts too, and so does a number's one
/// spelling.
fn matches_uri(pattern: &Pattern, uri: Uri<'_>) -> bool {
    let rest = uri.as_str().split_once(':').map_or("", |(_, rest)| rest);
    let part = match uri.host() {
        Some(_) => {
            let host = &rest[memchr::memrchr(b'@', rest.as_bytes()).map_or(0, |at| at + 1)..];
            host.get(..memchr::memchr2(b';', b'?', host.as_bytes()).unwrap_or(host.len()))
        }
        None => Some(rest),
    };
    let number =
        uri.user().filter(|user| user.starts_with(['+', '%'])).and_then(PublicUserIdentity::number);
    let spellings = number.iter().flat_map(|number| [number.as_str(), number.user()]);
    [uri.as_str()].into_iter().chain(part).chain(spellings).any(|text| pattern.matches(text))
}

/// Each value counts by itself, as it is written and without the space that means nothing.
fn matches_line(content: &Pattern, line: &str) -> bool {
    const MARKS: [char; 9] = [';', '=', '/', ',', ':', '<', '>', '(', ')'];
    let compact = |value: &str| {
        value.split_ascii_whitespace().fold(String::new(), |text, word| {
            let is_apart = !text.is_empty() && !text.ends_with(MARKS) && !word.starts_with(MARKS);
            text + if is_apart { " " } else { "" } + word
        })
    };
    content.matches(line)
        || values_of(line).any(|value| content.matches(value) || content.matches(compact(value)))
}
