//! TS 24.229 §5.2.3: the life of the P-CSCF's subscription to a user's reg event. With the S-CSCF
//! in this process there is none: that tells us each change by a call.

use std::sync::Arc;
use std::time::Duration;

use ims_types::header::{P_ASSERTED_IDENTITY, P_CHARGING_VECTOR};
use ims_types::{ChargingVector, PrivateUserIdentity, Rejection, Timestamp};
use reg_event::{Standing, Subscriber};
use sip_core::header::NameAddr;
use sip_core::{Request, Response, StatusCode};
use store::StoreError;

use super::PCscf;
use super::association::Association;
use super::token::FlowId;
use super::watches::Watch;
use crate::proxy::{Hop, Hunt, Next, Outcome, Proxy};
use crate::seal::Seal;
use crate::settings::RoleKind;

/// By how much a subscription outlasts the registration, so that its refresh comes after that.
const MARGIN: u32 = 1800;
const FALSE_START: Duration = Duration::from_secs(30);
const MAX_FALSE_STARTS: u8 = 3;

impl PCscf {
    /// Subscribes for the association `id`, unless its user has a subscription already.
    pub(super) async fn watch(&self, id: FlowId, proxy: &Arc<Proxy>) -> Result<(), StoreError> {
        let Some(association) = self
            .associations
            .of_dialog(id)
            .filter(|own| !own.is_emergency() && !is_served_here(own, proxy))
        else {
            return Ok(());
        };
        let _turn = self.watches.turn().await;
        match self
            .watches
            .get(key_of(&association.private, proxy))
            .filter(|watch| !watch.subscriber.is_ending())
        {
            // The S-CSCF that has the subscription no longer serves the user.
            Some(mut watch) if watch.server != server_of(&association, proxy) => {
                watch.flows.retain(|&flow| flow != id);
                watch.flows.push(id);
                self.subscribe(&association, watch.flows, 0, proxy).await
            }
            Some(watch) if watch.flows.contains(&id) => Ok(()),
            Some(mut watch) => {
                watch.flows.retain(|&flow| {
                    self.associations.of_dialog(flow).is_some_and(|known| known.id == flow)
                });
                watch.flows.push(id);
                self.watches.put(watch).await
            }
            None => self.subscribe(&association, vec![id], 0, proxy).await,
        }
    }

    /// Ends the subscription of a user whose last association has gone.
    pub(super) async fn unwatch(
        &self,
        gone: &Association,
        proxy: &Arc<Proxy>,
    ) -> Result<(), StoreError> {
        let _turn = self.watches.turn().await;
        let Some(mut watch) = self.watches.get(key_of(&gone.private, proxy)) else { return Ok(()) };
        if watch.subscriber.is_ending()
            || watch.flows.iter().any(|&flow| self.associations.of_dialog(flow).is_some())
        {
            return Ok(());
        }
        let request = watch.subscriber.unsubscribe(proxy.clock.now());
        self.settle(watch, Standing::Alive, request, proxy).await
    }

    /// Refreshes or ends one subscription whose time has come, and says whether there was one.
    pub(super) async fn tend_watch(&self, proxy: &Arc<Proxy>) -> Result<bool, StoreError> {
        let (_turn, now) = (self.watches.turn().await, proxy.clock.now());
        let Some(mut watch) =
            self.watches.agenda.pop_due(now).and_then(|key| self.watches.get(key))
        else {
            return Ok(false);
        };
        let (standing, refresh) = watch.subscriber.handle_timeout(now);
        let is_wanted = refresh.is_none() || self.registered(&watch, now).next().is_some();
        let request = if is_wanted { refresh } else { watch.subscriber.unsubscribe(now) };
        self.settle(watch, standing, request, proxy).await.map(|()| true)
    }

    /// §5.2.4: a NOTIFY for the P-CSCF itself.
    pub(super) async fn notified(&self, request: &Request, hop: &Hop<'_>) -> Outcome {
        hop.admit();
        let _turn = self.watches.turn().await;
        let unknown = || {
            Rejection::new(
                StatusCode::CALL_DOES_NOT_EXIST,
                "RFC 6665 §4.1.3",
                "the NOTIFY matches no subscription",
            )
        };
        let mut watch = self.watches.of_call(request.headers.call_id()).ok_or_else(unknown)?;
        let (standing, document) = watch.subscriber.handle_notify(request, hop.now())?;
        if let Some(document) = document {
            self.follow_document(&watch.flows, &document, hop.now()).await?;
        }

        let mut response = Response::to(request, StatusCode::OK);
        let mut charging = ChargingVector::new(&watch.icid, "").answered_by(&self.network);
        charging.orig_ioi = ChargingVector::of(&request.headers).and_then(|vector| vector.orig_ioi);
        response.headers.append(P_CHARGING_VECTOR, charging);
        self.settle(watch, standing, None, hop.proxy).await?;
        Ok(Some(response))
    }

    async fn subscribe(
        &self,
        association: &Association,
        flows: Vec<FlowId>,
        false_starts: u8,
        proxy: &Arc<Proxy>,
    ) -> Result<(), StoreError> {
        let (key, now) = (key_of(&association.private, proxy), proxy.clock.now());
        // A number would not lead to the home network.
        let resource = association
            .profile
            .distinct()
            .min_by_key(|entry| entry.uri().starts_with("tel:"))
            .map_or(association.registered.as_str(), |entry| entry.uri());
        let (own, call_id) =
            (format!("sip:{}", self.authority), format!("{key}{}", Seal(rand::random())));
        let seconds = association.expires_at.seconds_left(now).saturating_add(MARGIN);
        let outer = association.outer_path.as_deref().and_then(NameAddr::parse);
        let Ok((subscriber, request)) = Subscriber::start(
            resource,
            outer.map_or(&own, |outer| outer.uri.as_str()),
            &own,
            &call_id,
            seconds,
            now,
        ) else {
            return Ok(());
        };
        let watch = Watch {
            key,
            subscriber,
            server: server_of(association, proxy),
            flows,
            icid: ChargingVector::new_icid().into(),
            started_at: now,
            false_starts,
        };
        self.send_subscribe(&watch, request, association.id, proxy);
        self.watches.put(watch).await
    }

    /// Stores a watch as it stands and sends its `request`, or replaces or removes it.
    async fn settle(
        &self,
        watch: Watch,
        standing: Standing,
        request: Option<Request>,
        proxy: &Arc<Proxy>,
    ) -> Result<(), StoreError> {
        let now = proxy.clock.now();
        if standing == Standing::Alive {
            if let (Some(request), Some(&flow)) = (request, watch.flows.last()) {
                self.send_subscribe(&watch, request, flow, proxy);
            }
            return self.watches.put(watch).await;
        }
        let false_starts =
            if now.remaining(watch.started_at) < FALSE_START { watch.false_starts + 1 } else { 0 };
        // A user may have registered again while the end of the subscription was on its way.
        let heir = self
            .registered(&watch, now)
            .find(|own| standing == Standing::Lost || own.confirmed_at > watch.started_at);
        match heir.filter(|_| false_starts < MAX_FALSE_STARTS) {
            Some(heir) => self.subscribe(&heir, watch.flows, false_starts, proxy).await,
            None => self.watches.remove(watch.key).await,
        }
    }

    fn send_subscribe(
        &self,
        watch: &Watch,
        mut request: Request,
        flow: FlowId,
        proxy: &Arc<Proxy>,
    ) {
        let association = self.associations.of_dialog(flow);
        let path = self.facing_core(association.as_ref().map_or(flow, |own| own.id), true);
        let outer = association.as_ref().and_then(|own| own.outer_path.as_deref());
        request.headers.append(P_ASSERTED_IDENTITY, outer.unwrap_or(&path));
        request.headers.append(P_CHARGING_VECTOR, ChargingVector::new(&watch.icid, &self.network));
        proxy.spawn(async move |proxy| {
            let Some(own) = &proxy.roles.p_cscf else { return };
            let routes = proxy.routes();
            let (call_id, hunt) = (
                request.headers.call_id().to_owned(),
                Hunt::for_registration(
                    own.border_to(request.uri.as_uri(), &routes).unwrap_or(&routes.p_cscf.way_home),
                ),
            );
            let next = if request.is_in_dialog() { Next::Route } else { Next::Hunt(&hunt) };
            let response = proxy.send(RoleKind::PCscf, request, next).await.ok().flatten();
            if let Err(error) = own.subscribe_answered(&call_id, response.as_ref(), &proxy).await {
                tracing::warn!(%error, "a reg event subscription is not in the store");
            }
        });
    }

    async fn subscribe_answered(
        &self,
        call_id: &str,
        response: Option<&Response>,
        proxy: &Arc<Proxy>,
    ) -> Result<(), StoreError> {
        let _turn = self.watches.turn().await;
        let Some(mut watch) = self.watches.of_call(call_id) else { return Ok(()) };
        let standing = watch.subscriber.handle_response(response, proxy.clock.now());
        self.settle(watch, standing, None, proxy).await
    }

    fn registered(&self, watch: &Watch, now: Timestamp) -> impl Iterator<Item = Arc<Association>> {
        watch.flows.iter().rev().filter_map(move |&flow| self.associations.get(flow, now))
    }
}

fn key_of(private: &PrivateUserIdentity, proxy: &Proxy) -> Seal {
    proxy.signer.seal("watch").text(private.as_str()).finish()
}

fn server_of(association: &Association, proxy: &Proxy) -> Seal {
    let last = association.service_route.rsplit(", ").next().and_then(NameAddr::parse);
    let server = last.map(|last| (last.uri.host().map(|host| host.to_string()), last.uri.port()));
    let (host, port) = server.unwrap_or_default();
    proxy
        .signer
        .seal("server")
        .text(&host.unwrap_or_default())
        .number(port.unwrap_or(0).into())
        .finish()
}

fn is_served_here(association: &Association, proxy: &Proxy) -> bool {
    NameAddr::parse(&association.service_route)
        .is_some_and(|only| proxy.sites.role_of(only.uri) == Some(RoleKind::SCscf))
}
