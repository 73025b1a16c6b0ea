//! What the 200 to a REGISTER grants (TS 24.229 §5.1.1.2.1).

use std::time::{Duration, Instant};

use ims_types::header::{P_ASSOCIATED_URI, P_SERVICE_ROUTE};
use sip_core::header::{CONTACT, Headers, NameAddr, SERVICE_ROUTE, delta_seconds};
use sip_core::{Protocol, Uri, UriBuf};

use super::attempt::Series;
use crate::agent::{Agent, Outcome};
use crate::bindings::MAX_IDENTITIES;
use crate::identity::names;
use crate::{Credentials, Mechanism, RegisteredIdentity, Registration};

/// The most that is taken for granted if a 200 names no time (RFC 3261 §10.2.1.1).
const USUAL_EXPIRY: u32 = 3600;

/// Reads the `headers` of a 200, or says why they register nothing.
pub(super) fn read(
    headers: &Headers,
    outcome: &Outcome,
    series: &Series,
    mechanism: Mechanism,
    agent: &Agent,
) -> Result<Registration, String> {
    let contact = agent.contact_uri(outcome.flow);
    let own = own_contact(headers, &contact, &agent.settings.instance);
    let stated = headers.expires().map_err(|error| error.to_string())?;
    let expires = match own.and_then(|own| own.params.text("expires")) {
        Some(text) => delta_seconds(&text).ok_or("the expiry of our contact is no number")?,
        None if own.is_none() && stated.is_none() && headers.contains(CONTACT) => {
            return Err("the 200 lists contacts, but not ours".into());
        }
        None => stated.unwrap_or(series.expires.min(USUAL_EXPIRY)),
    };
    if expires == 0 {
        return Err("the 200 grants no time".into());
    }

    // A registrar that is not of IMS lists nothing, and bars nothing.
    let listed = headers.addresses(P_ASSOCIATED_URI).flatten().map(|address| address.uri);
    let mut identities: Vec<_> = listed.take(MAX_IDENTITIES).map(RegisteredIdentity::new).collect();
    if identities.is_empty() {
        identities.extend(Uri::parse(series.identity.as_str()).map(RegisteredIdentity::new));
    }
    let position = identities.iter().position(|entry| names(entry.uri.as_uri(), &series.identity));
    // §5.4.7A.2: for a barred identity, the GRUUs are those of the default one.
    if let Some((entry, own)) = identities.get_mut(position.unwrap_or(0)).zip(own) {
        let public = own.params.text("pub-gruu").or_else(|| own.params.text("gruu"));
        entry.take_gruus(public.as_deref(), own.params.text("temp-gruu").as_deref());
    }

    let name = if headers.contains(SERVICE_ROUTE) { SERVICE_ROUTE } else { P_SERVICE_ROUTE };
    headers.addresses(name).try_for_each(|hop| hop.map(drop)).map_err(|error| error.to_string())?;
    Ok(Registration {
        identity: series.identity.clone(),
        is_barred: position.is_none(),
        identities,
        contact,
        expires,
        expires_at: agent.now + Duration::from_secs(expires.into()),
        service_route: headers.values(name).map(Into::into).collect(),
        mechanism,
    })
}

/// §5.1.1.4.1: 600 seconds before the end, or at half time if there are 1200 or fewer.
pub(super) fn refresh_time(seconds: u32, now: Instant) -> Instant {
    let all = Duration::from_secs(seconds.into());
    now + if seconds > 1200 { all - Duration::from_secs(600) } else { all / 2 }
}

/// The mechanism of a registration that went as `outcome`, after a challenge or without.
pub(super) fn mechanism(outcome: &Outcome, is_challenged: bool, agent: &Agent) -> Mechanism {
    let set = agent.way.sets.temporary().or(agent.way.sets.established()).map(|held| &held.set);
    let has_tls = outcome.flow.protocol == Protocol::Tls;
    match (&agent.settings.credentials, set) {
        (_, Some(set)) => Mechanism::AkaWithIpsec(set.algorithms, set.mode),
        (Credentials::Address, _) => Mechanism::GprsBundled,
        (Credentials::Line, _) => Mechanism::NassBundled,
        _ if !is_challenged => Mechanism::Unchallenged,
        (Credentials::Sim(_), _) if has_tls => Mechanism::AkaWithTls,
        (Credentials::Sim(_), _) => Mechanism::Aka,
        (Credentials::Password(_), _) if has_tls => Mechanism::DigestWithTls,
        (Credentials::Password(_), _) => Mechanism::Digest,
    }
}

/// A node that mends NATs changes the host of our URI, but not its user part or our instance.
fn own_contact<'a>(headers: &'a Headers, contact: &UriBuf, instance: &str) -> Option<NameAddr<'a>> {
    let (contact, all) = (contact.as_uri(), || headers.addresses(CONTACT).flatten());
    let has_instance = |listed: &NameAddr<'_>| {
        listed
            .params
            .text("+sip.instance")
            .is_some_and(|urn| urn.trim_matches(['<', '>']) == instance)
    };
    all()
        .find(|listed| listed.uri.is_equivalent(contact))
        .or_else(|| all().find(|listed| listed.uri.user() == contact.user()))
        .or_else(|| all().find(has_instance))
}
