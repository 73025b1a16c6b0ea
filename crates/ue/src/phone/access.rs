//! What the phones at one address share: ESP, its ports, and one unprotected port.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use security_assoc::{SaBackend, open_ue_backend};
use sip_core::{DEFAULT_PORT, Discard, Flow, Malformed, Message, Receiver};
use sip_net::{SocketOptions, Sockets, TlsClient};

use super::Phone;
use super::runner::Runner;
use crate::way::Ports;
use crate::{Credentials, Failure, Security, Settings, Step};

/// Of one phone, or of all that share a port. Only their P-CSCFs have a reason to open any.
const MAX_CONNECTIONS: usize = 64;

/// One address of this host, with the phones that have it.
#[derive(Clone)]
pub struct Access {
    address: SocketAddr,
    ipsec: Arc<Mutex<Option<Arc<Ipsec>>>>,
}

/// What phones with IPsec share. They leave the unprotected port after their first REGISTER, so
/// one serves them all, and such a phone needs no descriptor of its own.
pub(super) struct Ipsec {
    pub(super) backend: Arc<dyn SaBackend>,
    pub(super) ports: Ports,
    unprotected: Mutex<Option<Arc<Sockets>>>,
    /// Whose each pair of protected ports is.
    pub(super) by_ports: Mutex<HashMap<(SocketAddr, SocketAddr), Weak<Runner>>>,
    /// Whose each response on the unprotected port is.
    pub(super) by_call_id: Mutex<HashMap<Box<str>, Weak<Runner>>>,
}

impl Access {
    /// Phones at `address`. With port 0 the system chooses, and there can be any number of them.
    pub fn at(address: SocketAddr) -> Self {
        Self { address, ipsec: Arc::default() }
    }

    /// The address from which this host reaches `proxy`. Nothing is sent to find it.
    pub fn address_towards(proxy: SocketAddr) -> Result<IpAddr, Failure> {
        let any = if proxy.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0; 16]) };
        let probe = UdpSocket::bind((any, 0))
            .and_then(|socket| socket.connect(proxy).and_then(|()| socket.local_addr()));
        probe
            .map(|own| own.ip())
            .map_err(|cause| failure(format_args!("this host has no route to {proxy}: {cause}")))
    }

    /// Starts a phone, which is not yet registered. Needs a tokio runtime, and for IPsec CAP_NET_RAW.
    pub fn phone(&self, settings: Settings) -> Result<Phone, Failure> {
        let ip = self.address.ip();
        if ip.is_unspecified()
            || settings.proxies.iter().any(|proxy| proxy.is_ipv4() != ip.is_ipv4())
        {
            return Err(failure(format_args!(
                "{ip} is no address from which each P-CSCF can be reached"
            )));
        }
        let ipsec = match (settings.security, &settings.credentials) {
            (Security::Ipsec, Credentials::Sim(_)) => Some(self.ipsec()?),
            (Security::Ipsec, _) => return Err(failure("IPsec needs a SIM")),
            _ => None,
        };
        let sockets = match ipsec.as_ref().filter(|_| !settings.gprs_fallback) {
            Some(ipsec) => self.shared_port(ipsec, &settings)?,
            None => bind(self.address, &settings)?,
        };
        Ok(Phone::start(settings, sockets, ipsec))
    }

    fn ipsec(&self) -> Result<Arc<Ipsec>, Failure> {
        let mut known = self.ipsec.lock();
        if let Some(ipsec) = &*known {
            return Ok(ipsec.clone());
        }
        let backend = open_ue_backend(self.address.ip()).map_err(|cause| {
            failure(format_args!(
                "at {}, {cause}; a lab may also let a SIM register without security",
                self.address.ip()
            ))
        })?;
        let (ports, unprotected, by_ports, by_call_id) = Default::default();
        let ipsec = Arc::new(Ipsec { backend, ports, unprotected, by_ports, by_call_id });
        ipsec.backend.serve(Arc::downgrade(&ipsec) as _);
        Ok(known.insert(ipsec).clone())
    }

    fn shared_port(
        &self,
        ipsec: &Arc<Ipsec>,
        settings: &Settings,
    ) -> Result<Arc<Sockets>, Failure> {
        let mut known = ipsec.unprotected.lock();
        // Handsets have the usual port, and Kamailio's P-CSCF knows an initial REGISTER by that.
        // At the P-CSCF's own address, it is left to the P-CSCF.
        let ip = self.address.ip();
        let may_be_usual =
            self.address.port() == 0 && settings.proxies.iter().all(|proxy| proxy.ip() != ip);
        let usual = || may_be_usual.then(|| bind((ip, DEFAULT_PORT).into(), settings).ok())?;
        let sockets =
            known.take().or_else(usual).map_or_else(|| bind(self.address, settings), Ok)?;
        sockets.serve(Arc::downgrade(ipsec) as _);
        Ok(known.insert(sockets).clone())
    }
}

fn bind(address: SocketAddr, settings: &Settings) -> Result<Arc<Sockets>, Failure> {
    let mut options = SocketOptions::new(MAX_CONNECTIONS);
    // A P-CSCF knows a UE without IPsec by its address and port, over any transport.
    options.keeps_port = true;
    if matches!(settings.security, Security::Tls | Security::AgreedTls(_)) {
        let client = settings.tls.clone().map_or_else(|| TlsClient::load(None), Ok);
        options.tls_client = Some(client.map_err(failure)?);
    }
    Sockets::bind(&[address], options).map_err(failure)
}

impl Receiver for Ipsec {
    fn receive(&self, flow: Flow, message: Result<Message, Malformed>) {
        let protected = self.by_ports.lock().get(&(flow.local, flow.remote)).cloned();
        let owners: Vec<_> = match (protected, &message) {
            (Some(owner), _) => vec![owner],
            (None, Ok(message)) => self
                .by_call_id
                .lock()
                .get(message.headers().call_id())
                .cloned()
                .into_iter()
                .collect(),
            // It may be meant for any of those that await an answer. A few are enough to tell.
            (None, Err(_)) => self.by_call_id.lock().values().take(8).cloned().collect(),
        };
        for owner in owners.iter().filter_map(Weak::upgrade) {
            owner.receive(flow, message.clone());
        }
    }

    fn discarded(&self, Discard { cause, detail, .. }: Discard) {
        tracing::debug!("{cause}: {detail}");
    }

    fn needs(&self, flow: Flow) -> bool {
        self.by_ports.lock().contains_key(&(flow.local, flow.remote))
    }
}

fn failure(cause: impl std::fmt::Display) -> Failure {
    Failure::new(Step::Start, cause)
}
