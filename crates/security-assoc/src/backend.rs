use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Weak};

use serde::Deserialize;
use sip_core::{Protocol, Receiver, Transport};
use sip_net::BindError;

use crate::kernel::Kernel;
use crate::set::ENCAPSULATION_PORT;
use crate::userspace::Userspace;
use crate::{Algorithms, Ports, Progress, SaSet};

/// ESP for the protected ports. As a [`Transport`] it sends only inside an installed set, and
/// its receiver gets only what came inside the set of that very flow.
pub trait SaBackend: Transport {
    /// Adds the four associations of `set`, or none of them.
    fn install(&self, set: &SaSet) -> io::Result<()>;

    /// Adds a set of an earlier run. It takes no packet up to those that it has `received`, and goes
    /// on from those that it has `sent`.
    fn resume(&self, set: &SaSet, _progress: Progress) -> io::Result<()> {
        self.install(set)
    }

    /// Installs `set`, or with `progress` resumes it. A back end that keeps it needs no copy.
    fn install_shared(&self, set: &Arc<SaSet>, progress: Option<Progress>) -> io::Result<()> {
        progress.map_or_else(|| self.install(set), |progress| self.resume(set, progress))
    }

    /// How far an installed set has come.
    fn progress(&self, _set: &SaSet) -> io::Result<Progress> {
        Ok(Progress::default())
    }

    /// Resets the connections inside `set`, and removes it.
    fn remove(&self, set: &SaSet);

    /// Starts to hand messages to `receiver`.
    fn serve(&self, receiver: Weak<dyn Receiver>);

    /// Holds a NAT's mapping for the tunnel of `set` open (RFC 3948 §4). Only a UE has to.
    fn keep_alive(&self, _set: &SaSet) {}

    /// Removes all that it has put in the system.
    fn close(&self) {}
}

/// Where ESP is done.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum BackendKind {
    /// In the kernel if that can do every algorithm at every address, else in user space.
    #[default]
    Auto,
    /// In the kernel, through XFRM.
    Kernel,
    /// In this process.
    Userspace,
}

/// The settings of a back end.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BackendOptions {
    /// Which one.
    pub kind: BackendKind,
    /// Our addresses.
    pub addresses: Vec<IpAddr>,
    /// The protected ports on each of them.
    pub ports: Ports,
    /// What it must be able to do.
    pub algorithms: Vec<Algorithms>,
    /// Whether it takes ESP inside UDP, on port 4500.
    pub nat_traversal: bool,
    /// How many TCP connections it holds at most.
    pub max_connections: usize,
}

/// Why there is no back end, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackendError {
    /// The process lacks a capability.
    #[error(
        "IPsec needs CAP_{0}, for {1}; run as root, or grant it: `setcap cap_net_raw,cap_net_admin=ep` on the binary, \
         `AmbientCapabilities=CAP_{0}` under systemd, or `--cap-add {0}` in a container"
    )]
    Capability(&'static str, &'static str),
    /// There is no TUN device.
    #[error(
        "ESP in user space needs /dev/net/tun for TCP ({0}); run `modprobe tun`, or give a container `--device /dev/net/tun`"
    )]
    Tun(io::Error),
    /// The kernel cannot do it.
    #[error("the kernel has no {0}; load its modules, or set backend = \"userspace\"")]
    Kernel(String),
    /// The kernel would pass clear text at this address, until these settings are made.
    #[error("the kernel applies no IPsec at {0}; run `sysctl {1}`, or set backend = \"userspace\"")]
    Exempt(IpAddr, String),
    /// A protected port cannot be bound.
    #[error(transparent)]
    Port(#[from] BindError),
    /// Port 4500 cannot be bound.
    #[error(
        "{0}; IPsec needs that port only for phones behind a NAT, so `nat_traversal = false` does without it"
    )]
    Encapsulation(BindError),
    /// Anything else.
    #[error("cannot set up IPsec: {0}")]
    System(#[from] io::Error),
}

/// Clears what a crash has left, starts a back end, and logs which. Needs a tokio runtime.
pub fn open_backend(options: &BackendOptions) -> Result<Arc<dyn SaBackend>, BackendError> {
    let kernel = Kernel::prepare().and_then(|xfrm| match options.kind {
        BackendKind::Userspace => Ok(None),
        _ => Kernel::probe(&xfrm, options).map(|()| Some(xfrm)),
    });
    let why = match (options.kind, kernel) {
        (_, Ok(Some(xfrm))) => {
            let backend = Kernel::open(xfrm, options)?;
            tracing::info!(backend = %"kernel", "ESP is done in the kernel");
            return Ok(backend);
        }
        (BackendKind::Kernel, Err(error)) => return Err(error),
        (BackendKind::Auto, Err(BackendError::Kernel(lacking))) => {
            format!(", because the kernel has no {lacking}")
        }
        (BackendKind::Auto, Err(BackendError::Exempt(ip, _))) => {
            format!(", because the kernel applies no IPsec at {ip}")
        }
        (BackendKind::Auto, Err(error)) => format!(", because XFRM cannot be used ({error})"),
        _ => String::new(),
    };
    let backend = Userspace::open(options)?;
    tracing::info!(backend = %"userspace", "ESP is done in user space{why}");
    Ok(backend)
}

/// ESP in user space for any number of UEs at `ip`, whose sets may have any ports. Without a TUN
/// device it carries only UDP. Needs a tokio runtime.
pub fn open_ue_backend(ip: IpAddr) -> Result<Arc<dyn SaBackend>, BackendError> {
    Ok(Userspace::for_ues(ip)?)
}

impl BackendOptions {
    /// Whichever back end works, with every algorithm, on `ports` at `addresses`.
    pub fn new(addresses: Vec<IpAddr>, ports: Ports) -> Self {
        Self {
            kind: BackendKind::Auto,
            addresses,
            ports,
            algorithms: Algorithms::ALL.into(),
            nat_traversal: true,
            max_connections: 1024,
        }
    }

    /// Each protected port at each address.
    pub fn protected(&self) -> impl Iterator<Item = SocketAddr> {
        self.addresses.iter().flat_map(|&ip| self.ports.iter().map(move |port| (ip, port).into()))
    }

    /// Takes the protected ports for UDP, which keeps them from any other program.
    pub(crate) fn bind_protected(&self) -> Result<Vec<UdpSocket>, BindError> {
        self.protected().map(bind).collect()
    }

    pub(crate) fn bind_encapsulation(&self, ip: IpAddr) -> Result<Option<UdpSocket>, BackendError> {
        let socket = self.nat_traversal.then(|| bind((ip, ENCAPSULATION_PORT).into()));
        socket.transpose().map_err(BackendError::Encapsulation)
    }
}

impl BackendError {
    /// Reads a refusal by the system as the lack of `capability`, which `purpose` needs.
    pub(crate) fn needing(
        capability: &'static str,
        purpose: &'static str,
    ) -> impl Fn(io::Error) -> Self {
        move |cause| match cause.kind() {
            ErrorKind::PermissionDenied => Self::Capability(capability, purpose),
            _ => cause.into(),
        }
    }
}

pub(crate) fn bind(address: SocketAddr) -> Result<UdpSocket, BindError> {
    let socket =
        UdpSocket::bind(address).and_then(|socket| socket.set_nonblocking(true).map(|()| socket));
    socket.map_err(|cause| BindError::new(Protocol::Udp, address, cause))
}
