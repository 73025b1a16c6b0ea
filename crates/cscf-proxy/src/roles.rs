use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::OptionFuture;
use ims_types::Rejection;
use security_assoc::SaTable;
use sip_core::{Flow, Request};
use store::StoreError;

use crate::Services;
use crate::calls::Calls;
use crate::e_cscf::ECscf;
use crate::i_cscf::ICscf;
use crate::ibcf::Ibcf;
use crate::p_cscf::PCscf;
use crate::proxy::{Hop, Procedure, Proxy};
use crate::s_cscf::SCscf;
use crate::settings::{RoleKind, Settings};
use crate::sites::Sites;

/// A function of the IMS core. It does not know whether its neighbours are in this process.
#[async_trait]
pub(crate) trait Role: Send + Sync {
    /// Chooses the procedure that answers or forwards one request.
    fn serve<'a>(
        &'a self,
        request: Box<Request>,
        hop: &'a Hop<'a>,
    ) -> Result<Procedure<'a>, Rejection>;

    /// Whether `flow` is that of a user who is registered, or of a peer.
    fn knows(&self, _flow: Flow, _proxy: &Proxy) -> bool {
        false
    }

    /// Ends what has run out.
    async fn expire(&self, _proxy: &Arc<Proxy>) {}

    /// How many entries it holds in memory.
    fn footprint(&self) -> usize {
        0
    }
}

/// The roles of one node.
#[derive(Default)]
pub(crate) struct Roles {
    pub(crate) p_cscf: Option<PCscf>,
    i_cscf: Option<ICscf>,
    pub(crate) s_cscf: Option<SCscf>,
    pub(crate) e_cscf: Option<ECscf>,
    pub(crate) ibcf: Option<Ibcf>,
}

impl Roles {
    pub(crate) async fn open(
        settings: &Settings,
        sites: &Sites,
        services: &Services,
        sets: Option<&Arc<SaTable>>,
    ) -> Result<Self, StoreError> {
        let p_cscf =
            settings.p_cscf.as_ref().map(|own| PCscf::open(own, settings, sites, services, sets));
        let s_cscf =
            settings.s_cscf.as_ref().map(|own| SCscf::open(own, settings, sites, services));
        // The P-CSCF reads its records on another thread, so both are done in the time of one.
        let (p_cscf, s_cscf) =
            tokio::join!(biased; OptionFuture::from(p_cscf), OptionFuture::from(s_cscf));
        let mut roles =
            Self { p_cscf: p_cscf.transpose()?, s_cscf: s_cscf.transpose()?, ..Self::default() };
        if settings.i_cscf.is_some() {
            roles.i_cscf = Some(ICscf::new(services.hss.clone()));
        }
        if let Some(own) = &settings.e_cscf {
            roles.e_cscf = Some(ECscf::open(own, settings.domain.as_value(), services).await?);
        }
        if let Some(own) = &settings.ibcf {
            roles.ibcf = Some(Ibcf::open(own, settings, services).await?);
        }
        Ok(roles)
    }

    pub(crate) fn get(&self, kind: RoleKind) -> Option<&dyn Role> {
        match kind {
            RoleKind::PCscf => self.p_cscf.as_ref().map(|role| role as _),
            RoleKind::ICscf => self.i_cscf.as_ref().map(|role| role as _),
            RoleKind::SCscf => self.s_cscf.as_ref().map(|role| role as _),
            RoleKind::ECscf => self.e_cscf.as_ref().map(|role| role as _),
            RoleKind::Ibcf => self.ibcf.as_ref().map(|role| role as _),
        }
    }

    /// The tables whose calls are listed. Beside an S-CSCF, the P-CSCF's would only repeat some.
    pub(crate) fn calls(&self) -> impl Iterator<Item = &Calls> {
        [
            self.s_cscf
                .as_ref()
                .map(|own| &own.calls)
                .or(self.p_cscf.as_ref().map(|own| &own.calls)),
            self.e_cscf.as_ref().map(|own| &own.calls),
            self.ibcf.as_ref().map(|own| &own.calls),
        ]
        .into_iter()
        .flatten()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &dyn Role> {
        use RoleKind::{ECscf, ICscf, Ibcf, PCscf, SCscf};
        [PCscf, ICscf, SCscf, ECscf, Ibcf].into_iter().filter_map(|kind| self.get(kind))
    }
}
