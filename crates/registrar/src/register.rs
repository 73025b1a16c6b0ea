//! What a REGISTER asks for.

use std::sync::Arc;

use ims_types::header::{P_VISITED_NETWORK, P_VISITED_NETWORK_ID};
use ims_types::{
    ChargingVector, Domain, IntegrityProtected, Registrant, Rejection, UserIdentities,
};
use sip_core::header::{
    AuthParams, CONTACT, Headers, NameAddr, PATH, REQUIRE, SUPPORTED, UNSUPPORTED, delta_seconds,
};
use sip_core::{ParseError, Request, Scheme, StatusCode};

use crate::{Binding, binding};

/// The expiry of a contact that names none, or a malformed one (RFC 3261 §10.2.1.1).
const DEFAULT_EXPIRES: u32 = 3600;
/// The most text that one binding keeps from each of Contact, Path and Call-ID.
const LONGEST_VALUE: usize = 2048;
/// The most that it keeps of the ICID and of the visited network's name.
const LONGEST_NAME: usize = 256;
pub(crate) const MAX_BINDINGS: usize = 16;
/// `sec-agree` is the P-CSCF's to meet, but not every P-CSCF removes it.
const EXTENSIONS: [&str; 5] = ["path", "outbound", "gruu", "pref", "sec-agree"];

pub(crate) struct Register<'a> {
    pub(crate) request: &'a Request,
    pub(crate) user: UserIdentities,
    pub(crate) credentials: Option<AuthParams<'a>>,
    pub(crate) mark: Option<IntegrityProtected>,
    pub(crate) cseq: u32,
    pub(crate) icid: Option<&'a str>,
    /// The network of the P-CSCF, unless that is the home network.
    pub(crate) visited_network: Option<&'a str>,
    pub(crate) path: String,
    /// Whether the first hop keeps flows (RFC 5626 §5.1).
    pub(crate) has_outbound_path: bool,
    pub(crate) wish: Wish<'a>,
}

pub(crate) enum Wish<'a> {
    Query,
    RemoveAll,
    Bind(Vec<Offer<'a>>),
}

/// One value of Contact.
pub(crate) struct Offer<'a> {
    pub(crate) contact: NameAddr<'a>,
    pub(crate) expires: u32,
    pub(crate) instance: Option<&'a str>,
    /// Set if the UE asks for a flow of RFC 5626.
    pub(crate) reg_id: Option<u32>,
}

impl<'a> Register<'a> {
    pub(crate) fn read(request: &'a Request, domain: &Domain) -> Result<Self, Rejection> {
        let headers = &request.headers;
        let is_unknown =
            |tag: &&str| !EXTENSIONS.iter().any(|known| tag.eq_ignore_ascii_case(known));
        let unknown: Vec<_> = headers.values(REQUIRE).filter(is_unknown).collect();
        if !unknown.is_empty() {
            let reason = "Require names an extension that the registrar lacks";
            return Err(Rejection::new(StatusCode::BAD_EXTENSION, "RFC 3261 §10.3", reason)
                .with(UNSUPPORTED, unknown.join(", ")));
        }
        let Registrant { user, credentials, .. } = Registrant::of(headers, domain)?;
        // RFC 5626 speaks of the first URI, and means the first hop's, which others stand above.
        let has_outbound_path = headers.addresses(PATH).try_fold(false, |found, hop| {
            hop.map(|hop| found || hop.uri.params().contains("ob"))
        })?;
        let path = headers.values(PATH).collect::<Vec<_>>().join(", ");
        if [&path, headers.call_id()]
            .into_iter()
            .chain(headers.values(CONTACT))
            .any(|value| value.len() > LONGEST_VALUE)
        {
            return Err(bad("Contact, Path or Call-ID is longer than 2048 bytes"));
        }
        Ok(Self {
            request,
            user,
            mark: credentials.as_ref().and_then(IntegrityProtected::of),
            credentials,
            cseq: headers.cseq()?.number,
            icid: ChargingVector::of(headers)
                .map(|vector| vector.icid)
                .filter(|icid| icid.len() <= LONGEST_NAME),
            visited_network: visited_network(headers, domain),
            path,
            has_outbound_path,
            wish: Wish::read(request, has_outbound_path)?,
        })
    }

    /// Whether it is about an emergency registration: by its mark, or by an emergency identity that
    /// one of `current` has.
    pub(crate) fn is_emergency(&self, current: &[Arc<Binding>]) -> bool {
        let offers = if let Wish::Bind(offers) = &self.wish { &offers[..] } else { &[] };
        offers.iter().any(|offer| binding::is_for_emergency(offer.contact.uri))
            || current
                .iter()
                .any(|own| own.profile.is_for_emergency && own.covers(&self.user.public))
    }

    pub(crate) fn call_id(&self) -> &'a str {
        self.request.headers.call_id()
    }

    /// The contacts that it wants to add or refresh.
    pub(crate) fn additions(&self) -> impl Iterator<Item = &Offer<'a>> {
        let offers = if let Wish::Bind(offers) = &self.wish { &offers[..] } else { &[] };
        offers.iter().filter(|offer| offer.expires > 0)
    }
}

impl<'a> Wish<'a> {
    fn read(request: &'a Request, has_outbound_path: bool) -> Result<Self, Rejection> {
        let headers = &request.headers;
        let expires = headers.expires().ok().flatten();
        let count = headers.values(CONTACT).count();
        if headers.values(CONTACT).any(|contact| contact == "*") {
            let is_alone = count == 1 && expires == Some(0);
            return is_alone
                .then_some(Self::RemoveAll)
                .ok_or_else(|| bad("Contact: * must stand alone, with Expires: 0"));
        }
        if count > MAX_BINDINGS {
            return Err(bad("the REGISTER has more than 16 contacts"));
        }
        let heeds_reg_id = has_outbound_path || headers.has_token(SUPPORTED, "outbound");
        let offers =
            headers.addresses(CONTACT).map(|contact| Offer::read(contact?, expires, heeds_reg_id));
        let mut offers = offers.collect::<Result<Vec<_>, _>>()?;

        let additions = || offers.iter().filter(|offer| offer.expires > 0);
        if additions().count() > 1 && additions().any(|offer| offer.reg_id.is_some()) {
            return Err(bad("a contact with reg-id must be the only one that is added"));
        }
        // TS 24.229 §5.4.1.2.3: of different addresses only the most preferred one is kept.
        if let Some(best) =
            additions().rev().max_by_key(|offer| binding::preference(offer.contact.params))
        {
            let best = best.contact.uri;
            offers.retain(|offer| {
                offer.expires == 0 || binding::is_same_address(offer.contact.uri, best)
            });
        }
        Ok(if offers.is_empty() { Self::Query } else { Self::Bind(offers) })
    }
}

impl<'a> Offer<'a> {
    fn read(
        contact: NameAddr<'a>,
        expires: Option<u32>,
        heeds_reg_id: bool,
    ) -> Result<Self, Rejection> {
        if !matches!(contact.uri.scheme(), Scheme::Sip | Scheme::Sips) {
            return Err(bad("Contact is not a SIP URI"));
        }
        let instance = binding::instance(contact.params);
        // RFC 5626 §6: without an instance, reg-id is ignored.
        let reg_id = contact.params.get("reg-id").filter(|_| heeds_reg_id && instance.is_some());
        let reg_id = reg_id
            .map(|id| delta_seconds(id).filter(|&id| id > 0).ok_or(ParseError::Invalid(CONTACT)));
        let expires = contact.params.text("expires").map_or(expires, |text| delta_seconds(&text));
        Ok(Self {
            contact,
            expires: expires.unwrap_or(DEFAULT_EXPIRES),
            instance,
            reg_id: reg_id.transpose()?,
        })
    }
}

fn visited_network<'a>(headers: &'a Headers, home: &Domain) -> Option<&'a str> {
    let written =
        headers.values(P_VISITED_NETWORK_ID).chain(headers.values(P_VISITED_NETWORK)).next()?;
    let name = written.split(';').next()?.trim_matches(['"', ' ']);
    (!name.eq_ignore_ascii_case(home.as_str()))
        .then(|| &name[..name.floor_char_boundary(LONGEST_NAME)])
}

fn bad(reason: &'static str) -> Rejection {
    Rejection::new(StatusCode::BAD_REQUEST, "RFC 3261 §10.3", reason)
}
