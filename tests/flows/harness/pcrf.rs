//! A scripted PCRF, for each P-CSCF whose configuration has `without_bearer`.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use policy::{Kind, Losses, Policy, PolicyError, Service, Session};

use super::Network;

#[derive(Default)]
pub(crate) struct Pcrf {
    commands: Mutex<Vec<String>>,
    pub(crate) granted: Mutex<Vec<Service>>,
    pub(crate) refused: Mutex<Option<Kind>>,
    pub(crate) is_down: AtomicBool,
    listener: OnceLock<Box<dyn Losses>>,
}

impl Pcrf {
    async fn reach(&self) -> Result<(), PolicyError> {
        tokio::time::sleep(Duration::from_millis(20)).await;
        self.is_connected().then_some(()).ok_or(PolicyError::Unreachable("it is down".into()))
    }
}

#[async_trait]
impl Policy for Pcrf {
    async fn authorize(
        &self,
        service: &Service,
        session: Option<&Session>,
    ) -> Result<Session, PolicyError> {
        self.reach().await?;
        if service.streams.iter().any(|own| Some(own.kind) == *self.refused.lock()) {
            return Err(PolicyError::Refused("there is no rule".into()));
        }
        let streams: String =
            service.streams.iter().map(|own| format!(" {:?} {:?}", own.kind, own.gate)).collect();
        self.commands.lock().push(format!("{}{streams}", session.map_or("new", |_| "change")));
        self.granted.lock().push(service.clone());
        Ok(Session(String::new()))
    }

    async fn end(&self, _: &Session) -> Result<(), PolicyError> {
        self.reach().await.map(|()| self.commands.lock().push("end".into()))
    }

    fn is_connected(&self) -> bool {
        !self.is_down.load(Ordering::Relaxed)
    }

    fn report_to(&self, listener: Box<dyn Losses>) {
        let _ = self.listener.set(listener);
    }
}

impl Network {
    /// What the PCRF has done since the last look.
    pub(crate) fn policed(&self) -> Vec<String> {
        self.advance(1);
        std::mem::take(&mut self.pcrf.commands.lock())
    }

    /// Takes the bearers of `streams` from the latest service.
    pub(crate) fn lose_bearers(&self, streams: &[u32]) {
        let (key, _context) = (self.pcrf.granted.lock().last().unwrap().key, self.runtime.enter());
        assert!(self.pcrf.listener.get().unwrap().lost(key, streams));
    }
}
