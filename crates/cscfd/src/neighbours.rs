//! The HSS, the policy function and the CDF that a node is connected to, and the Cx that it serves.

use std::io;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use charging::{CallRecord, Charging, Moment, Rf};
use cscf_proxy::{Node, Services};
use diameter::{Client, Endpoint};
use hss::{CxClient, CxServer, Demands, EmbeddedHss, Termination};
use ims_types::{PrivateUserIdentity, PublicUserIdentity, Timestamp};
use policy::{N5, Policy, Rx};
use registrar::ContactEvent;

use store::StoreError;

use crate::config::Peers;

pub(crate) struct Neighbours {
    pub(crate) diameter: Arc<diameter::Node>,
    /// The Diameter peers that the configuration names.
    named: Vec<(PeerKind, Endpoint)>,
    pcf: Option<String>,
    hss: Option<(Arc<CxClient>, Client)>,
    pub(crate) cx_server: Option<Arc<CxServer>>,
    policy: Option<Arc<dyn Policy>>,
    pub(crate) rf: Option<(Arc<Rf>, Client)>,
}

/// A node that this one depends on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerState {
    /// What it is.
    pub kind: PeerKind,
    /// Where it is.
    pub name: String,
    /// Whether it is connected, or answers.
    pub is_up: bool,
}

/// What a peer is.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum PeerKind {
    /// An HSS, over Cx.
    Hss,
    /// A PCRF, over Rx.
    Pcrf,
    /// A PCF, over N5.
    Pcf,
    /// A CDF, over Rf.
    Cdf,
    /// The shared store.
    Redis,
    /// Another network, at the IBCF.
    Sip,
}

/// Carries out what the HSS asks.
struct Registrations(Weak<Node>);

struct Both([Arc<dyn Charging>; 2]);

impl PeerKind {
    /// Its name, in lower case.
    pub fn as_str(self) -> &'static str {
        ["hss", "pcrf", "pcf", "cdf", "redis", "sip"][self as usize]
    }
}

impl Neighbours {
    /// Starts to connect, and puts each neighbour into `services`.
    pub(crate) async fn start(
        peers: Peers,
        settings: &cscf_proxy::settings::Settings,
        embedded: &Arc<EmbeddedHss>,
        services: &mut Services,
    ) -> Result<Self, StoreError> {
        let diameter = diameter::Node::new(peers.node);
        let groups =
            [(PeerKind::Hss, &peers.cx), (PeerKind::Pcrf, &peers.rx), (PeerKind::Cdf, &peers.rf)];
        let mut own = Self {
            diameter: diameter.clone(),
            named: groups
                .iter()
                .flat_map(|(kind, group)| group.peers.iter().map(|own| (*kind, own.clone())))
                .collect(),
            pcf: peers
                .n5
                .as_ref()
                .filter(|_| peers.rx.peers.is_empty())
                .map(|own| own.0.to_string()),
            hss: None,
            cx_server: None,
            policy: services.policy.clone(),
            rf: None,
        };
        let client = |group: crate::config::Group| {
            (!group.peers.is_empty()).then(|| diameter.client(&group.peers, group.realm))
        };
        if let Some(endpoint) = peers.cx_listener {
            own.cx_server =
                Some(CxServer::open(embedded.clone(), &diameter, &services.store).await?);
            diameter
                .listen(endpoint.clone(), move |ip| peers.cx_clients.contains(ip))
                .map_err(|cause| unbound(&endpoint, &cause))?;
            tracing::info!("the HSS serves Cx on {endpoint}");
        }
        if let Some(client) = client(peers.cx) {
            let hss = CxClient::open(
                client.clone(),
                settings.domain.clone(),
                peers.asks_by_imsi,
                &services.store,
            )
            .await?;
            (services.hss, own.hss) = (hss.clone(), Some((hss, client)));
        }
        if let Some(client) = client(peers.rx) {
            own.policy = Some(Rx::new(client));
        } else if let Some((authority, listen)) = peers.n5 {
            own.policy = Some(Arc::new(
                N5::open(&authority, listen).await.map_err(|cause| unbound(&listen, &cause))?,
            ));
        }
        services.policy.clone_from(&own.policy);
        if let Some(client) = client(peers.rf) {
            let rf = Arc::new(Rf::open(client.clone(), &services.store).await?);
            let both = |file| Arc::new(Both([file, rf.clone()])) as Arc<dyn Charging>;
            services.charging =
                Some(services.charging.take().map_or_else(|| rf.clone() as _, both));
            own.rf = Some((rf, client));
        }
        Ok(own)
    }

    pub(crate) fn serve(&self, node: &Arc<Node>) {
        self.hss
            .iter()
            .for_each(|(hss, _)| hss.obey(Box::new(Registrations(Arc::downgrade(node)))));
    }

    pub(crate) fn has_hss(&self) -> bool {
        self.hss.is_some()
    }

    pub(crate) fn states(&self) -> Vec<PeerState> {
        let links = self.diameter.peers();
        let of_diameter = self.named.iter().map(|(kind, endpoint)| PeerState {
            kind: *kind,
            name: endpoint.to_string(),
            is_up: links.iter().any(|(own, is_up)| own == endpoint && *is_up),
        });
        let pcf = self.pcf.clone().zip(self.policy.as_ref());
        of_diameter
            .chain(pcf.map(|(name, own)| PeerState {
                kind: PeerKind::Pcf,
                name,
                is_up: own.is_connected(),
            }))
            .collect()
    }

    /// What is wrong, a sentence for each kind of neighbour of which none is connected.
    pub(crate) fn faults(&self) -> impl Iterator<Item = &'static str> {
        let states = [
            (self.hss.as_ref().map(|own| own.1.is_connected()), "no HSS is connected"),
            (self.policy.as_ref().map(|own| own.is_connected()), "no PCRF or PCF is connected"),
            (self.rf.as_ref().map(|own| own.1.is_connected()), "no CDF is connected"),
        ];
        states
            .into_iter()
            .filter(|(is_connected, _)| *is_connected == Some(false))
            .map(|(_, fault)| fault)
    }
}

impl Drop for Neighbours {
    fn drop(&mut self) {
        self.diameter.stop();
    }
}

fn unbound(address: &impl std::fmt::Display, cause: &io::Error) -> StoreError {
    StoreError::Start(format!("cannot listen on {address}: {cause}"))
}

#[async_trait]
impl Demands for Registrations {
    async fn terminate(
        &self,
        private: &PrivateUserIdentity,
        only: Option<&PublicUserIdentity>,
        reason: Termination,
    ) {
        let event = match reason {
            Termination::Moved => ContactEvent::Unregistered,
            Termination::ServerChange => ContactEvent::Deactivated,
            _ => ContactEvent::Rejected,
        };
        let Some(node) = self.0.upgrade() else { return };
        let selection = only.map_or_else(
            || cscf_proxy::Selection::Private(private.clone()),
            |only| cscf_proxy::Selection::Set(private.clone(), only.clone()),
        );
        if let Err(error) = node.order(registrar::Order::Deregister(event), &selection).await {
            tracing::warn!(user = %private, "a registration that the HSS has ended goes on: {error}");
        }
    }

    async fn follow(&self, private: &PrivateUserIdentity) {
        let Some(node) = self.0.upgrade() else { return };
        if let Err(error) = node.subscriber_changed(private).await {
            tracing::warn!(user = %private, "a registration does not follow its new profile: {error}");
        }
    }
}

impl Charging for Both {
    fn record(&self, record: &CallRecord) {
        self.0.iter().for_each(|own| own.record(record));
    }

    fn takes_notes(&self) -> bool {
        self.0.iter().any(|own| own.takes_notes())
    }

    fn note(&self, record: &CallRecord, moment: Moment<'_>, at: Timestamp) {
        self.0.iter().for_each(|own| own.note(record, moment, at));
    }
}
