//! The 200 to a REGISTER (TS 24.229 §5.4.1.2.2F).

use std::fmt;

use ims_types::Timestamp;
use ims_types::header::{P_ASSOCIATED_URI, P_CHARGING_FUNCTION_ADDRESSES};
use sip_core::header::{
    AUTHENTICATION_INFO, CONTACT, EXPIRES, PATH, REQUIRE, SERVICE_ROUTE, SUPPORTED,
};
use sip_core::{Response, StatusCode};

use crate::bindings::List;
use crate::challenge::Authenticated;
use crate::register::Register;
use crate::update::Outcome;
use crate::{Binding, HomeRegistrar};

impl HomeRegistrar {
    pub(crate) fn accept(
        &self,
        register: &Register<'_>,
        user: Authenticated,
        outcome: &Outcome,
        now: Timestamp,
    ) -> Response {
        let mut response = Response::to(register.request, StatusCode::OK);
        let (headers, bound) = (&mut response.headers, &outcome.change.renewed);
        let mut listed: List = self.bindings.of_public(&register.user.public, now).collect();
        // §5.4.8.2: an emergency contact is listed alone, and has no Service-Route.
        match bound.first().filter(|own| own.is_emergency()) {
            Some(own) => listed.retain(|binding| binding.id == own.id),
            None => listed.retain(|binding| !binding.is_emergency()),
        }
        // The P-CSCF looks for its UE's contact, and a sharer behind another NAT can have the same.
        listed.sort_by_key(|binding| !bound.iter().any(|bound| bound.id == binding.id));
        for binding in &outcome.removed {
            headers.append(
                CONTACT,
                format_args!("<{}>{};expires=0", binding.contact, binding.params()),
            );
        }
        for binding in &listed {
            let (expires, gruus) =
                (binding.expires_at.seconds_left(now), self.gruu_params(register, binding));
            headers.append(
                CONTACT,
                format_args!("<{}>{}{gruus};expires={expires}", binding.contact, binding.params()),
            );
        }

        headers.set_lines(PATH, register.request.headers.lines(PATH));
        if let Some(binding) = bound.first() {
            if !binding.is_emergency() {
                headers.append(SERVICE_ROUTE, binding.service_route(self.options.server.as_uri()));
            }
            headers.append(EXPIRES, binding.expires_at.seconds_left(now));
            if binding.reg_id.is_some() {
                headers.append(REQUIRE, "outbound");
            }
        } else if !outcome.removed.is_empty() {
            headers.append(EXPIRES, 0);
        }
        if let Some(Binding { profile, .. }) = listed
            .iter()
            .chain(&outcome.removed)
            .find(|own| own.private == user.private)
            .map(|own| &**own)
        {
            let identities = fmt::from_fn(|f| {
                let mut entries =
                    std::iter::once("").chain(std::iter::repeat(", ")).zip(profile.distinct());
                entries.try_for_each(|(comma, entry)| write!(f, "{comma}{entry}"))
            });
            headers.append(P_ASSOCIATED_URI, identities);
            if register.visited_network.is_none() {
                headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, &profile.charging_functions);
            }
        }
        headers.set_lines(AUTHENTICATION_INFO, user.info);
        response
    }

    fn gruu_params(&self, register: &Register<'_>, binding: &Binding) -> String {
        let wants_gruus = || {
            [SUPPORTED, REQUIRE]
                .into_iter()
                .any(|name| register.request.headers.has_token(name, "gruu"))
        };
        let gruus = (binding.series.is_some() && wants_gruus())
            .then(|| self.mint.gruus(binding, &register.user.public));
        gruus.flatten().map_or_else(String::new, |gruus| {
            format!(";pub-gruu=\"{}\";temp-gruu=\"{}\"", gruus.public, gruus.temporary)
        })
    }
}
