//! Tells application servers of registrations (TS 24.229 §5.4.1.7, §5.4.1.7A).

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use ims_types::header::{
    P_ACCESS_NETWORK_INFO, P_CHARGING_FUNCTION_ADDRESSES, P_CHARGING_VECTOR, P_VISITED_NETWORK_ID,
};
use ims_types::service::{
    DefaultHandling, FilterCriteria, RegistrationType, ServiceProfile, SessionCase, Situation,
};
use ims_types::{ChargingVector, IMS_XML, PublicUserIdentity, Rejection};
use registrar::{Binding, Change, ContactEvent, Order};
use sip_core::header::{
    AUTHENTICATION_INFO, AUTHORIZATION, CALL_ID, CONTACT, CONTENT_TYPE, CSEQ, EXPIRES, FROM,
    MAX_FORWARDS, TO,
};
use sip_core::{Method, Request, Response, StatusCode};

use super::SCscf;
use super::chain::services_of;
use crate::boundary;
use crate::proxy::{Next, Proxy};
use crate::settings::RoleKind;

/// The user's REGISTER and its 200.
pub(super) type Transaction = Arc<(Request, Response)>;

/// One third-party REGISTER that is to be sent.
struct Notice {
    criteria: Arc<FilterCriteria>,
    identity: PublicUserIdentity,
    binding: Arc<Binding>,
    expires: u32,
    transaction: Option<Transaction>,
}

impl SCscf {
    /// Without a transaction the network has made the change, and only an end is told.
    pub(super) fn tell_servers(
        &self,
        change: &Change,
        transaction: Option<&Transaction>,
        proxy: &Arc<Proxy>,
    ) {
        let renewed = change.renewed.first().filter(|_| transaction.is_some());
        // A contact that another has replaced is no de-registration.
        let is_replaced = |ended: &Binding| {
            renewed.is_some_and(|new| new.profile.entry(&ended.registered).is_some())
        };
        let mut ended: Vec<_> = change
            .ended
            .iter()
            .filter(|ended| ended.survivor.is_none() && !is_replaced(&ended.binding))
            .collect();
        ended.dedup_by_key(|ended| &ended.binding.profile);
        for ended in ended {
            let own = transaction.filter(|_| renewed.is_none());
            self.tell_of(&ended.binding, RegistrationType::End, own, proxy);
        }
        if let Some(binding) = renewed {
            let is_refresh = binding.event == ContactEvent::Refreshed;
            self.tell_of(
                binding,
                if is_refresh { RegistrationType::Refresh } else { RegistrationType::Initial },
                transaction,
                proxy,
            );
        }
    }

    fn tell_of(
        &self,
        binding: &Arc<Binding>,
        kind: RegistrationType,
        transaction: Option<&Transaction>,
        proxy: &Arc<Proxy>,
    ) {
        let profiles = service_profiles(binding);
        let Some(domain) =
            format!("sip:{}", proxy.domain).parse().ok().filter(|_| !profiles.is_empty())
        else {
            return;
        };
        let mut stand_in = Request::new(Method::REGISTER, domain);
        for name in [FROM, TO] {
            stand_in.headers.append(name, format_args!("<{}>", binding.registered));
        }
        stand_in.headers.append(CONTACT, format_args!("<{}>{}", binding.contact, binding.params()));
        let mut situation = Situation::new(
            transaction.map_or(&stand_in, |own| &own.0),
            SessionCase::Originating,
            true,
        );
        situation.registration = Some(kind);

        let expires = if kind == RegistrationType::End {
            0
        } else {
            binding.expires_at.seconds_left(binding.refreshed_at)
        };
        for (services, identity) in profiles {
            for criteria in self
                .criteria_of(&services)
                .into_iter()
                .filter(|criteria| criteria.matches(&situation))
            {
                let notice = Notice {
                    criteria,
                    identity: identity.clone(),
                    binding: binding.clone(),
                    expires,
                    transaction: transaction.cloned(),
                };
                proxy.spawn(async move |proxy| {
                    if let Some(own) = &proxy.roles.s_cscf {
                        own.send_notice(&notice, &proxy).await;
                    }
                });
            }
        }
    }

    async fn send_notice(&self, notice: &Notice, proxy: &Arc<Proxy>) {
        let Notice { criteria, binding, .. } = notice;
        let mut request = self.register_of(notice, proxy);
        let parts = notice.parts(proxy.is_inside(criteria.server.as_uri()).await);
        attach(&parts, &mut request);
        let cause = match proxy.send(RoleKind::SCscf, request, Next::RouteAnywhere).await {
            Ok(Some(response))
                if response.status() == StatusCode::REQUEST_TIMEOUT
                    || response.status().class() == 5 =>
            {
                format!("it answered {}", response.status())
            }
            Ok(_) => return,
            Err(rejection) => rejection.to_string(),
        };
        let failure = Rejection::silent(
            "TS 24.229 §5.4.1.7",
            "an application server has not taken a third-party REGISTER",
        );
        proxy.refusals.setback(
            &failure.because(format_args!("{} for {}: {cause}", criteria.server, binding.private)),
        );
        if criteria.default_handling == DefaultHandling::SessionTerminated && notice.expires > 0 {
            let order = Order::DeregisterContact(binding.id, ContactEvent::Rejected);
            match self.registrar.order(order, &binding.private, None, proxy.clock.now()).await {
                Ok(change) => self.announce(&change, None, proxy).await,
                Err(rejection) => proxy.refusals.setback(&rejection),
            }
        }
    }

    /// Those for one identity share a Call-ID, so that a server can tell which is the latest.
    fn register_of(
        &self,
        Notice { criteria, identity, binding, expires, transaction }: &Notice,
        proxy: &Proxy,
    ) -> Request {
        let mut request = Request::new(Method::REGISTER, criteria.server.clone());
        let (headers, own) = (&mut request.headers, proxy.sites.contact(RoleKind::SCscf, ""));
        let serial = self.third_party_serial.fetch_add(1, Ordering::Relaxed);
        let (epoch, cseq) = (serial >> 30, serial % (1 << 30) + 1);
        let call_id = proxy
            .signer
            .seal("third party")
            .number(epoch)
            .text(identity.as_str())
            .number(criteria.priority.into())
            .finish();
        headers.append(MAX_FORWARDS, Request::INITIAL_MAX_FORWARDS);
        headers.append(FROM, format_args!("<{own}>;tag={:x}", rand::random::<u64>()));
        headers.append(TO, format_args!("<{identity}>"));
        headers.append(CALL_ID, call_id);
        headers.append(CSEQ, format_args!("{cseq} REGISTER"));
        headers.append(CONTACT, format_args!("<{own}>"));
        headers.append(EXPIRES, expires);
        let received = transaction.as_ref().map(|transaction| &transaction.0.headers);
        let icid = received
            .and_then(ChargingVector::of)
            .map_or_else(ChargingVector::new_icid, |vector| vector.icid.into());
        headers.append(P_CHARGING_VECTOR, ChargingVector::new(&icid, &self.network));
        headers.set_lines(P_CHARGING_FUNCTION_ADDRESSES, &binding.profile.charging_functions);
        for name in [P_ACCESS_NETWORK_INFO, P_VISITED_NETWORK_ID] {
            headers.set_lines(name, received.iter().flat_map(|received| received.lines(name)));
        }
        request
    }
}

/// Each service profile of an implicit set, with the first identity of it that is not barred.
fn service_profiles(binding: &Binding) -> Vec<(Arc<ServiceProfile>, &PublicUserIdentity)> {
    let (set, mut found) = (&binding.profile, Vec::new());
    let registered =
        set.entry(&binding.registered).filter(|entry| !entry.is_barred && !entry.identity.is_tel());
    for entry in registered.into_iter().chain(set.distinct()) {
        let is_new = |services: &Arc<ServiceProfile>| {
            found.iter().all(|(known, _)| !Arc::ptr_eq(known, services))
        };
        found.extend(
            services_of(set, &entry.identity)
                .filter(is_new)
                .map(|services| (services, &entry.identity)),
        );
    }
    found
}

impl Notice {
    /// A server outside the trust domain sees no more of the messages than it would of any other.
    fn parts(&self, is_trusted: bool) -> Vec<(&'static str, Bytes)> {
        let mut parts = Vec::new();
        if let Some(info) = self.criteria.service_info.as_ref().filter(|_| self.expires > 0) {
            let info = quick_xml::escape::escape(info);
            let xml = format!(
                r#"<?xml version="1.0" encoding="UTF-8"?><ims-3gpp version="1"><service-info>{info}</service-info></ims-3gpp>"#
            );
            parts.push((IMS_XML, xml.into()));
        }
        let Some((mut request, mut response)) = self.transaction.as_deref().cloned() else {
            return parts;
        };
        for headers in
            [&mut request.headers, &mut response.headers].into_iter().filter(|_| !is_trusted)
        {
            boundary::leaving(headers);
            headers.remove_all(&[AUTHORIZATION, AUTHENTICATION_INFO]);
        }
        parts.extend(self.criteria.includes_request.then(|| ("message/sip", request.to_bytes())));
        parts.extend(self.criteria.includes_response.then(|| ("message/sip", response.to_bytes())));
        parts
    }
}

fn attach(parts: &[(&str, Bytes)], request: &mut Request) {
    let headers = &mut request.headers;
    request.body = match parts {
        [] => Bytes::new(),
        [(content_type, body)] => {
            headers.append(CONTENT_TYPE, content_type);
            body.clone()
        }
        _ => {
            let (boundary, mut body) = (format!("{:032x}", rand::random::<u128>()), Vec::new());
            for (content_type, part) in parts {
                body.extend(
                    [
                        format!("--{boundary}\r\nContent-Type: {content_type}\r\n\r\n").as_bytes(),
                        part,
                        b"\r\n",
                    ]
                    .concat(),
                );
            }
            body.extend(format!("--{boundary}--\r\n").bytes());
            headers.append(CONTENT_TYPE, format_args!("multipart/mixed;boundary={boundary}"));
            body.into()
        }
    };
}
