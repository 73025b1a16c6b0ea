//! Reads the XML of TS 29.228 annex E. What is in another namespace is passed over, and so is what
//! later releases put into an `Extension`. Any other element that is unknown is a fault.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use sip_core::{Method, Scheme, Uri, UriBuf};

use super::pattern::Pattern;
use super::trigger::{Condition, Field, Trigger, TriggerPoint};
use super::{
    DefaultHandling, FilterCriteria, Listed, RegistrationType, ServiceProfile, SessionCase,
    Subscription,
};
use crate::xml::{Element, XmlError};
use crate::{ProfileEntry, PublicUserIdentity, Wildcard};

const LARGEST_FILE: usize = 1 << 20;
/// Every request may be matched against all of them.
const MAX_TRIGGERS: usize = 1000;

/// Why a profile is refused.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {text}")]
#[non_exhaustive]
pub struct ProfileError {
    /// The line, counted from 1.
    pub line: usize,
    /// The element, what is wrong with it, and what to do.
    pub text: String,
}

type Outcome<T> = Result<T, ProfileError>;

impl Subscription {
    /// Reads an `IMSSubscription`, or one `ServiceProfile` by itself.
    pub fn parse(bytes: &[u8]) -> Outcome<Self> {
        let mut root = Element::parse(&decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n"))?;
        tidy(&mut root)?;
        if memberships(&root) > MAX_TRIGGERS {
            return Err(fault(
                &root,
                format!("it has more than {MAX_TRIGGERS} triggers and wildcards"),
            ));
        }
        let profiles = match root.name.as_str() {
            "ServiceProfile" => vec![service_profile(&root)?],
            "IMSSubscription" => {
                known(&root, &["PrivateID", "ServiceProfile"])?;
                some(&root, "ServiceProfile")?.map(service_profile).collect::<Outcome<_>>()?
            }
            _ => return Err(fault(&root, "the root must be <IMSSubscription>")),
        };
        Ok(Self { profiles })
    }
}

fn decode(bytes: &[u8]) -> Outcome<String> {
    let declared = || {
        let start = String::from_utf8_lossy(bytes.split(|&byte| byte == b'>').next()?).into_owned();
        let label = start.split_once("encoding")?.1.split(['"', '\'']).nth(1)?.to_owned();
        Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding)
    };
    let encoding = match bytes {
        _ if bytes.len() > LARGEST_FILE => {
            return Err(ProfileError { line: 1, text: "the profile is over 1 MiB".into() });
        }
        [_, 0, ..] => UTF_16LE,
        [0, _, ..] => UTF_16BE,
        _ => declared().unwrap_or(UTF_8),
    };
    match encoding.decode(bytes) {
        (text, _, false) => Ok(text.into_owned()),
        (text, ..) => Err(ProfileError {
            line: text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1,
            text: "the text is not in the encoding that it declares; save it as UTF-8".into(),
        }),
    }
}

/// Drops what is in another namespace, and finds the slips that would change a profile unnoticed.
fn tidy(element: &mut Element) -> Outcome<()> {
    const EXTENSIONS: [&str; 7] = [
        "IdentityType",
        "IncludeRegisterRequest",
        "IncludeRegisterResponse",
        "ListOfServiceIds",
        "RegistrationType",
        "SharedIFCSetID",
        "WildcardedPSI",
    ];
    let has_prefix = element.has_prefix;
    element.children.retain(|child| {
        child.has_prefix == has_prefix && child.attribute("xmlns").is_none_or(str::is_empty)
    });
    match (element.name.as_str(), element.children.first()) {
        ("RequestURI" | "Content" | "Header" | "Line", Some(child)) => {
            return Err(fault(child, format!("<{}> holds only text", element.name)));
        }
        ("SIPHeader" | "SessionDescription", Some(_)) if !text(element).is_empty() => {
            return Err(fault(element, "its text belongs in <Content>"));
        }
        ("Extension", _) => {
            for child in
                element.children.iter().filter(|own| !EXTENSIONS.contains(&own.name.as_str()))
            {
                let is_near = |known: &&str| {
                    strsim::levenshtein(
                        &known.to_lowercase(),
                        &format!("{:.60}", child.name.to_lowercase()),
                    ) <= 2
                };
                if let Some(meant) = EXTENSIONS.into_iter().find(is_near) {
                    return Err(fault(child, format!("it is unknown; write <{meant}>")));
                }
            }
        }
        _ => {}
    }
    element.children.iter_mut().try_for_each(tidy)
}

/// How many wildcards and triggers there are, each of these once for every group that it is in.
fn memberships(element: &Element) -> usize {
    let is_wildcard =
        matches!(element.name.as_str(), "Identity" | "WildcardedPSI") && element.text.contains('!');
    usize::from(element.name == "Group" || is_wildcard)
        + element.children.iter().map(memberships).sum::<usize>()
}

fn service_profile(element: &Element) -> Outcome<Arc<ServiceProfile>> {
    known(
        element,
        &["PublicIdentity", "CoreNetworkServicesAuthorization", "InitialFilterCriteria"],
    )?;
    let mut criteria: Vec<_> =
        element.all("InitialFilterCriteria").map(filter_criteria).collect::<Outcome<_>>()?;
    criteria.sort_by_key(|criteria| criteria.priority);
    let list = element
        .all("CoreNetworkServicesAuthorization")
        .flat_map(|own| extended(own, "ListOfServiceIds"))
        .next();
    Ok(Arc::new(ServiceProfile {
        criteria,
        shared_sets: extended(element, "SharedIFCSetID")
            .map(|id| Ok((number(id)?, id.line)))
            .collect::<Outcome<_>>()?,
        service_ids: list.map(|list| list.all("ServiceId").map(|id| text(id).into()).collect()),
        identities: element.all("PublicIdentity").map(listed).collect::<Outcome<_>>()?,
    }))
}

fn listed(element: &Element) -> Outcome<Listed> {
    known(element, &["BarringIndication", "Identity"])?;
    let is_barred = flag(element, "BarringIndication")?;
    let kinds = extended(element, "IdentityType")
        .map(|kind| choice(kind, &[false, true, true, false, false]));
    let is_service = kinds.last().transpose()?.unwrap_or(false);
    let written = extended(element, "WildcardedPSI")
        .next()
        .map_or_else(|| required(element, "Identity"), Ok)?;
    // Lab HSSs leave out the plus, or write a number where the host should be.
    let bare_number =
        || PublicUserIdentity::number(&format!("+{}", text(written).split_once(':')?.1));
    let identity = PublicUserIdentity::parse(text(written)).or_else(bare_number);
    let identity = identity.ok_or_else(|| fault(written, "expected a SIP or tel URI"))?;
    let range = identity.is_wildcard().then(|| {
        Wildcard::new(&identity)
            .ok_or_else(|| fault(written, "the regular expression between the two ! is not valid"))
    });
    let (mut entry, later) =
        (ProfileEntry::new(identity.clone()), extended(element, "Extension").next());
    let name = later.and_then(|own| own.text_of("DisplayName"));
    entry.display_name = name
        .filter(|name| (1..=128).contains(&name.len()) && !name.contains(char::is_control))
        .map(Into::into);
    entry.is_barred = is_barred;
    Ok(Listed { entry, range: range.transpose()?, identity, is_service: is_service && !is_barred })
}

fn filter_criteria(element: &Element) -> Outcome<Arc<FilterCriteria>> {
    use DefaultHandling::{SessionContinued, SessionTerminated};

    known(element, &["Priority", "TriggerPoint", "ApplicationServer", "ProfilePartIndicator"])?;
    let server = required(element, "ApplicationServer")?;
    known(server, &["ServerName", "DefaultHandling", "ServiceInfo"])?;
    let handling = optional(server, "DefaultHandling")?
        .map(|own| choice(own, &[SessionContinued, SessionTerminated]));
    Ok(Arc::new(FilterCriteria {
        xml: super::write::to_xml(element).into(),
        priority: number(required(element, "Priority")?)?,
        trigger: optional(element, "TriggerPoint")?
            .map(trigger_point)
            .transpose()?
            .unwrap_or_default(),
        server: server_name(required(server, "ServerName")?)?,
        default_handling: handling.transpose()?.unwrap_or(SessionContinued),
        service_info: optional(server, "ServiceInfo")?
            .map(|info| info.text.clone())
            .filter(|info| !info.is_empty()),
        includes_request: extended(server, "IncludeRegisterRequest").next().is_some(),
        includes_response: extended(server, "IncludeRegisterResponse").next().is_some(),
        is_for_registered: optional(element, "ProfilePartIndicator")?
            .map(|own| choice(own, &[true, false]))
            .transpose()?,
    }))
}

fn server_name(element: &Element) -> Outcome<UriBuf> {
    let uri = Uri::parse(text(element))
        .ok()
        .filter(|uri| matches!(uri.scheme(), Scheme::Sip | Scheme::Sips) && !uri.has_headers());
    uri.map(Into::into)
        .ok_or_else(|| fault(element, "expected a SIP URI, such as sip:192.0.2.9:5060"))
}

fn trigger_point(element: &Element) -> Outcome<TriggerPoint> {
    known(element, &["ConditionTypeCNF", "SPT"])?;
    required(element, "ConditionTypeCNF")?;
    let (mut triggers, mut groups) = (Vec::new(), BTreeMap::<_, BTreeSet<_>>::new());
    for own in some(element, "SPT")? {
        let trigger =
            Trigger { condition: condition(own)?, is_negated: flag(own, "ConditionNegated")? };
        for group in some(own, "Group")? {
            groups.entry(number(group)?).or_default().insert(triggers.len());
        }
        triggers.push(trigger);
    }
    Ok(TriggerPoint {
        is_disjunctive: !flag(element, "ConditionTypeCNF")?,
        triggers,
        groups: groups.into_values().map(Vec::from_iter).collect(),
    })
}

fn condition(trigger: &Element) -> Outcome<Condition> {
    use RegistrationType::{End, Initial, Refresh};
    const KINDS: [&str; 5] =
        ["RequestURI", "Method", "SIPHeader", "SessionCase", "SessionDescription"];

    known(trigger, &[&["ConditionNegated", "Group"], &KINDS[..]].concat())?;
    let conditions: Vec<_> = KINDS.iter().flat_map(|kind| trigger.all(kind)).collect();
    let [element] = conditions[..] else {
        return Err(fault(trigger, format!("it needs exactly one of {}", KINDS.join(", "))));
    };
    Ok(match element.name.as_str() {
        "RequestURI" => Condition::RequestUri(pattern(element, Pattern::anywhere)?),
        "Method" => {
            let method = Method::parse(unquoted(element))
                .ok_or_else(|| fault(element, "expected one method, such as INVITE"))?;
            let types = extended(trigger, "RegistrationType")
                .map(|own| choice(own, &[Initial, Refresh, End]));
            Condition::Method(method.as_str().into(), types.collect::<Outcome<_>>()?)
        }
        "SIPHeader" => Condition::Header(field(element, "Header")?),
        "SessionCase" => Condition::SessionCase(choice(element, &SessionCase::ALL)?),
        _ => Condition::SessionDescription(field(element, "Line")?),
    })
}

fn field(element: &Element, name: &str) -> Outcome<Field> {
    known(element, &[name, "Content"])?;
    Ok(Field {
        name: pattern(required(element, name)?, Pattern::name)?,
        content: optional(element, "Content")?
            .map(|own| pattern(own, Pattern::anywhere))
            .transpose()?,
    })
}

fn pattern(element: &Element, compile: fn(&str) -> Result<Pattern, String>) -> Outcome<Pattern> {
    compile(unquoted(element)).map_err(|text| fault(element, text))
}

fn known(element: &Element, names: &[&str]) -> Outcome<()> {
    let is_known =
        |child: &&Element| child.name == "Extension" || names.contains(&child.name.as_str());
    element.children.iter().find(|child| !is_known(child)).map_or(Ok(()), |stranger| {
        Err(fault(
            stranger,
            format!(
                "it does not belong in <{}>, which may have {} and Extension",
                element.name,
                names.join(", ")
            ),
        ))
    })
}

fn optional<'a>(parent: &'a Element, name: &'a str) -> Outcome<Option<&'a Element>> {
    match parent.all(name).nth(1) {
        Some(second) => Err(fault(second, format!("<{}> has one already", parent.name))),
        None => Ok(parent.all(name).next()),
    }
}

fn required<'a>(parent: &'a Element, name: &'a str) -> Outcome<&'a Element> {
    optional(parent, name)?.ok_or_else(|| missing(parent, name))
}

fn some<'a>(parent: &'a Element, name: &'a str) -> Outcome<impl Iterator<Item = &'a Element>> {
    parent.all(name).next().map(|_| parent.all(name)).ok_or_else(|| missing(parent, name))
}

fn extended<'a>(parent: &'a Element, name: &'a str) -> impl Iterator<Item = &'a Element> {
    parent.all("Extension").flat_map(move |extension| extension.all(name))
}

/// One that is empty is false: some HSSs write it so.
fn flag(parent: &Element, name: &str) -> Outcome<bool> {
    optional(parent, name)?.map_or(Ok(false), |element| match text(element) {
        "" | "0" | "false" => Ok(false),
        "1" | "true" => Ok(true),
        _ => Err(fault(element, "expected 0 or 1")),
    })
}

fn choice<T: Copy>(element: &Element, choices: &[T]) -> Outcome<T> {
    let chosen = text(element).parse().ok().and_then(|at: usize| choices.get(at));
    chosen
        .copied()
        .ok_or_else(|| fault(element, format!("expected a number from 0 to {}", choices.len() - 1)))
}

fn number(element: &Element) -> Outcome<u32> {
    text(element).parse().map_err(|_| fault(element, "expected a whole number, 0 or more"))
}

fn text(element: &Element) -> &str {
    element.text.trim()
}

/// Annex C, and PyHSS after it, put quotes around a text that has none in a message.
fn unquoted(element: &Element) -> &str {
    let inner = text(element).strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    inner.filter(|inner| !inner.contains('"')).unwrap_or(text(element))
}

fn missing(parent: &Element, name: &str) -> ProfileError {
    fault(parent, format!("<{name}> is missing"))
}

fn fault(element: &Element, text: impl AsRef<str>) -> ProfileError {
    ProfileError { line: element.line, text: format!("<{:.60}>: {}", element.name, text.as_ref()) }
}

impl From<XmlError> for ProfileError {
    fn from(XmlError { line, element, fault }: XmlError) -> Self {
        let text = if element.is_empty() {
            fault.to_string()
        } else {
            format!("<{element:.60}>: {fault}")
        };
        Self { line, text }
    }
}
