//! Which PSAPs a call is offered to, and in which order (TS 24.229 §5.11.2 step 6, §5.11.3).

use std::cmp::Reverse;

use percent_encoding::percent_decode_str;
use sip_core::header::{CONTACT, NameAddr};
use sip_core::{Request, Response, Scheme, Uri, UriBuf};

use super::ECscf;
use super::location::Location;
use crate::proxy::{Hop, Next, Upstream, route_by};
use crate::settings::{EmergencyService, Psap};

const MAX_CONTACTS: usize = 8;

pub(super) struct Choice {
    pub(super) uri: UriBuf,
    pub(super) is_beyond_border: bool,
    /// What the LRF wants asserted, so that the PSAP can ask it about the call.
    pub(super) reference: Option<UriBuf>,
}

/// How closely a PSAP fits a place.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Fit {
    Anywhere,
    /// By a prefix of this length.
    Cell(usize),
    /// By an area of this size.
    Area(Reverse<f64>),
}

/// Only the LRF's redirection counts, so nothing else of it reaches the caller.
struct Unheard;

impl Upstream for Unheard {
    fn relay(&self, _response: Response) {}
}

impl ECscf {
    /// The most specific PSAP that matches, then the others that do, in their order.
    pub(super) fn choices(
        psaps: &[Psap],
        service: &EmergencyService,
        location: &Location,
    ) -> Vec<Choice> {
        let serving = || psaps.iter().filter(|psap| psap.service.covers(service));
        let mut matches: Vec<_> =
            serving().filter_map(|psap| Some((psap, fit(psap, location)?))).collect();
        // Where nothing says that a PSAP is the wrong one, it is better than none.
        let is_unknown = |psap: &&Psap| {
            (psap.cells.is_empty() || location.cell.is_none())
                && (psap.area.is_none() || location.point.is_none())
        };
        if matches.is_empty() {
            matches.extend(serving().filter(is_unknown).map(|psap| (psap, Fit::Anywhere)));
        }
        let rank = |at: usize| {
            let (depth, fit) = (matches[at].0.service.depth(), matches[at].1);
            (usize::from(depth > 0) + usize::from(fit > Fit::Anywhere), depth, fit)
        };
        if let Some(best) =
            (0..matches.len()).reduce(|best, at| if rank(at) > rank(best) { at } else { best })
        {
            matches[..=best].rotate_right(1);
        }
        let choice = |(psap, _): (&Psap, _)| Choice {
            uri: psap.uri.0.clone(),
            is_beyond_border: psap.is_beyond_border(),
            reference: None,
        };
        matches.into_iter().map(choice).collect()
    }

    /// The PSAPs that the LRF redirects to, if there is one and it does so in time.
    pub(super) async fn ask_lrf(&self, request: &Request, hop: &Hop<'_>) -> Vec<Choice> {
        let Some(lrf) = &hop.routes().e_cscf.lrf else { return Vec::new() };
        let (mut request, hop) = (Box::new(request.clone()), hop.through(&Unheard, None));
        route_by(&mut request, &lrf.0);
        let outcome =
            tokio::time::timeout(self.patience, hop.forward(request, Next::Route, |_| {})).await;
        let Some(redirection) =
            outcome.ok().and_then(Result::ok).flatten().filter(|own| own.status().class() == 3)
        else {
            tracing::warn!(lrf = %lrf.0, "the LRF names no PSAP for an emergency call");
            return Vec::new();
        };
        let mut contacts: Vec<_> =
            redirection.headers.addresses(CONTACT).flatten().take(MAX_CONTACTS).collect();
        let preference = |contact: &NameAddr<'_>| {
            contact.params.get("q").and_then(|q| q.parse().ok()).unwrap_or(1.0_f32)
        };
        contacts.sort_by(|a, b| preference(b).total_cmp(&preference(a)));
        let choice = |NameAddr { uri, .. }: NameAddr<'_>| Choice {
            uri: uri.without_headers().into(),
            is_beyond_border: uri.scheme() == Scheme::Tel,
            reference: reference_in(uri),
        };
        contacts.into_iter().map(choice).collect()
    }
}

fn fit(psap: &Psap, location: &Location) -> Option<Fit> {
    let area =
        psap.area.as_ref().filter(|area| location.point.is_some_and(|point| area.contains(point)));
    let is_of_cell = |prefix: &&String| {
        location.cell.as_ref().is_some_and(|cell| cell.starts_with(&prefix.to_ascii_lowercase()))
    };
    area.map(|area| Fit::Area(Reverse(area.size())))
        .or(psap.cells.iter().filter(is_of_cell).map(String::len).max().map(Fit::Cell))
        .or((!psap.is_local()).then_some(Fit::Anywhere))
}

fn reference_in(contact: Uri<'_>) -> Option<UriBuf> {
    let mut headers =
        contact.as_str().split_once('?')?.1.split('&').filter_map(|header| header.split_once('='));
    let (_, value) = headers.find(|(name, _)| name.eq_ignore_ascii_case("P-Asserted-Identity"))?;
    Some(NameAddr::parse(&percent_decode_str(value).decode_utf8().ok()?)?.uri.into())
}
