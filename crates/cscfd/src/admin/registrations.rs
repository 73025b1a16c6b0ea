//! `/api/v1/registrations`.

use std::sync::Arc;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::response::Response;
use cscf_proxy::Registration;
use cscfd::Core;
use ims_types::{PrivateUserIdentity, PublicUserIdentity};
use registrar::{ContactEvent, Order, Scheme};
use serde::{Deserialize, Serialize};
use sip_core::UriBuf;

use super::identity::readings;
use super::{Page, Paging, Problem};

/// How long a UE gets to authenticate again. It refreshes at half of that (TS 24.229 §5.1.1.4).
const REAUTHENTICATION_TIME: u32 = 60;

#[derive(Serialize)]
struct Item {
    impi: PrivateUserIdentity,
    impus: Vec<PublicUserIdentity>,
    contact: UriBuf,
    expires_in: u32,
    security: &'static str,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    emergency: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    other_network: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    icid: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Deregistration {
    event: Option<ContactEvent>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Reauthentication {
    expires: Option<std::num::NonZeroU32>,
}

pub(super) async fn list(
    State(core): State<Arc<Core>>,
    query: Result<Query<Paging>, QueryRejection>,
) -> Result<Response, Problem> {
    let page = Page::read(query, &core)?;
    let item = |one: Registration| Item {
        security: security(&one),
        emergency: registrar::is_for_emergency(one.contact.as_uri()),
        impi: one.private,
        impus: one.identities,
        contact: one.contact,
        expires_in: one.expires_in,
        other_network: one.other_network,
        icid: one.icid,
    };
    let mut items: Vec<_> = core
        .node()
        .search_registrations(page.after.as_ref(), page.span(), &|text| page.search.is_in([text]))
        .await?
        .into_iter()
        .map(item)
        .collect();
    items.sort_by(|a, b| {
        (&a.impi, a.contact.as_uri().as_str(), &a.impus).cmp(&(
            &b.impi,
            b.contact.as_uri().as_str(),
            &b.impus,
        ))
    });
    Ok(page.of("registrations", &items, |item| &item.impi))
}

pub(super) async fn deregister(
    State(core): State<Arc<Core>>,
    identity: Result<Path<String>, PathRejection>,
    query: Result<Query<Deregistration>, QueryRejection>,
) -> Result<StatusCode, Problem> {
    let event = query?.event.unwrap_or(ContactEvent::Deactivated);
    if ![ContactEvent::Deactivated, ContactEvent::Rejected, ContactEvent::Unregistered]
        .contains(&event)
    {
        return Err(Problem::new(
            StatusCode::BAD_REQUEST,
            "event must be deactivated, rejected or unregistered",
        ));
    }
    order(&core, Order::Deregister(event), &identity?).await
}

pub(super) async fn reauthenticate(
    State(core): State<Arc<Core>>,
    identity: Result<Path<String>, PathRejection>,
    query: Result<Query<Reauthentication>, QueryRejection>,
) -> Result<StatusCode, Problem> {
    order(
        &core,
        Order::Reauthenticate(query?.expires.map_or(REAUTHENTICATION_TIME, Into::into)),
        &identity?,
    )
    .await
}

async fn order(core: &Core, order: Order, identity: &str) -> Result<StatusCode, Problem> {
    for selection in readings(identity, core) {
        if core.node().order(order, &selection).await? {
            return Ok(StatusCode::NO_CONTENT);
        }
    }
    Err(Problem::new(StatusCode::NOT_FOUND, "nobody is registered with that identity"))
}

fn security(registration: &Registration) -> &'static str {
    match registration.scheme {
        Scheme::Aka if registration.has_ipsec => "ipsec-3gpp",
        Scheme::Aka => "aka",
        Scheme::Digest => "digest",
        Scheme::DigestOverTls | Scheme::AkaOverTls => "tls",
        Scheme::GprsBundled => "gprs-bundled",
        Scheme::NassBundled => "nass-bundled",
        _ => "trusted-node",
    }
}
