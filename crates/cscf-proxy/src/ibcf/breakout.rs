//! The BGCF (TS 24.229 §5.6.2): the ways to a domain or a number that is not ours.

use std::cmp::Reverse;

use ims_types::{PublicUserIdentity, Rejection};
use sip_core::{Method, Request, Scheme, StatusCode, Uri, UriBuf};

use super::Peering;
use super::partner::Partner;
use crate::proxy::Hop;

pub(super) enum Way<'a> {
    /// It has turned out to be ours.
    Home(UriBuf),
    /// With the Request-URI `target`, to the servers of `next`.
    Out { target: UriBuf, next: UriBuf, partner: Option<&'a Partner> },
}

impl<'a> Way<'a> {
    pub(super) fn direct(target: UriBuf) -> Self {
        Self::Out { next: target.clone(), target, partner: None }
    }

    fn through(partner: &'a Partner, target: UriBuf) -> Self {
        Self::Out { target, next: partner.uri().into(), partner: Some(partner) }
    }
}

impl Peering {
    /// The best first, but peers that are down last. None leads back to the peer that is the `source`.
    pub(super) async fn ways(
        &self,
        request: &Request,
        source: Option<&Partner>,
        hop: &Hop<'_>,
    ) -> Result<Vec<Way<'_>>, Rejection> {
        let (target, domain) = (request.uri.as_uri(), &hop.proxy.domain);
        let number = PublicUserIdentity::of(target).filter(|own| {
            own.is_tel() && (target.scheme() == Scheme::Tel || domain.is_host_of(target))
        });
        let mut ways = match number {
            _ if request.method == Method::REGISTER => self.ways_home(request, hop)?,
            Some(number) => self.ways_to_number(number.user(), target, hop).await,
            // A local number means nothing elsewhere.
            None if target.host().is_none() => Vec::new(),
            None => self.ways_to_domain(target, hop),
        };
        let partner = |way: &Way<'_>| {
            if let Way::Out { partner, .. } = way { partner.map(std::ptr::from_ref) } else { None }
        };
        ways.retain(|way| source.is_none() || partner(way) != source.map(std::ptr::from_ref));
        ways.sort_by_cached_key(
            |way| matches!(way, Way::Out { partner: Some(own), .. } if own.is_down()),
        );
        Ok(ways)
    }

    /// Whether the users of the network of `uri` may roam here.
    pub(crate) fn has_roaming_with(&self, uri: Uri<'_>) -> bool {
        self.partners.iter().any(|own| own.settings.trusted && own.has_domain(uri))
    }

    /// Whether it can lead to any number.
    pub(crate) fn has_number_routes(&self) -> bool {
        !self.enum_trees.is_empty()
            || self.partners.iter().any(|own| !own.settings.prefixes.is_empty())
    }

    fn ways_home(&self, request: &Request, hop: &Hop<'_>) -> Result<Vec<Way<'_>>, Rejection> {
        let target = request.uri.as_uri();
        if self.has_roaming_with(target) {
            let homes =
                self.partners.iter().filter(|own| own.settings.trusted && own.has_domain(target));
            return Ok(homes.map(|own| Way::through(own, target.into())).collect());
        }
        let reason = "the REGISTER is for a domain that no `trusted` peer has";
        crate::i_cscf::require_home_domain(request, hop)
            .map(|()| vec![Way::Home(target.into())])
            .map_err(|_| {
                Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.10.2.1", reason).because(target)
            })
    }

    fn ways_to_domain(&self, target: Uri<'_>, hop: &Hop<'_>) -> Vec<Way<'_>> {
        let partners = self.partners.iter().filter(|own| own.has_domain(target));
        let mut ways: Vec<_> = partners.map(|own| Way::through(own, target.into())).collect();
        if ways.is_empty() {
            ways.push(if hop.proxy.domain.is_host_of(target) {
                Way::Home(target.into())
            } else {
                Way::direct(target.into())
            });
        }
        ways
    }

    async fn ways_to_number(&self, number: &str, dialled: Uri<'_>, hop: &Hop<'_>) -> Vec<Way<'_>> {
        let (found, mut ways) = (self.translate(number, hop).await, Vec::new());
        for uri in found.iter().map(UriBuf::as_uri).filter(|uri| uri.scheme() == Scheme::Sip) {
            ways.extend(self.ways_to_domain(uri, hop));
        }
        // RFC 4694: a number that has been ported goes by its routing number.
        let tel = found
            .iter()
            .map(UriBuf::as_uri)
            .chain([dialled])
            .find(|uri| uri.scheme() == Scheme::Tel && uri.params().contains("npdi"));
        let subscriber = tel.map_or(number, |tel| &tel.as_str()["tel:".len()..]);
        let routing = tel
            .and_then(|tel| tel.params().get("rn"))
            .filter(|rn| rn.starts_with('+'))
            .unwrap_or(number)
            .replace(['-', '.'], "");

        let mut partners: Vec<_> =
            self.partners.iter().filter_map(|own| Some((own.prefix_of(&routing)?, own))).collect();
        partners.sort_by_key(|&(length, _)| Reverse(length));
        for (_, partner) in partners {
            let target = match partner.uri().host().filter(|_| partner.settings.sip_numbers) {
                Some(host) => format!(
                    "sip:{subscriber}@{host}{};user=phone",
                    partner.uri().port().map(|port| format!(":{port}")).unwrap_or_default()
                ),
                None => format!("tel:{subscriber}"),
            };
            ways.extend(target.parse().map(|target| Way::through(partner, target)));
        }
        ways
    }

    /// What the first ENUM tree that knows `number` has for it.
    async fn translate(&self, number: &str, hop: &Hop<'_>) -> Vec<UriBuf> {
        for tree in &self.enum_trees {
            match hop.proxy.resolver.translate(number, tree.as_str()).await {
                Ok(found) if found.is_empty() => {}
                Ok(found) => return found,
                Err(error) => hop.proxy.refusals.setback(
                    &Rejection::silent(
                        "RFC 6116",
                        "ENUM has failed, and a number goes by its prefix",
                    )
                    .because(error),
                ),
            }
        }
        Vec::new()
    }
}
