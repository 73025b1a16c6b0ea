//! ESP in the kernel, through XFRM. The protected ports are then ordinary sockets.

mod entries;
mod exemptions;
mod netlink;
mod statistics;
mod tunnels;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use ims_types::PrivateUserIdentity;
use netlink_packet_xfrm::{XfrmMessage, policy, state};
use parking_lot::Mutex;
use sip_core::{Flow, Protocol, Receiver, Transport};
use sip_net::{SocketOptions, Sockets};
use tokio::task::JoinSet;

use self::exemptions::Host;
use self::netlink::Xfrm;
use self::tunnels::Tunnels;

use crate::{
    BackendError, BackendOptions, End, Mode, Progress, SaBackend, SaSet, SessionKeys, Spi,
};

pub(crate) struct Kernel {
    host: Host,
    entries: Arc<Entries>,
    tunnels: Arc<Tunnels>,
    sockets: Arc<Sockets>,
    tasks: Mutex<JoinSet<()>>,
}

/// This node's states and policies. They go when it is dropped.
struct Entries {
    xfrm: Xfrm,
    tag: Tag,
    addresses: Vec<IpAddr>,
}

/// Marks a state or policy as that of the node with this protected server port.
#[derive(Clone, Copy, Eq, PartialEq)]
struct Tag(u16);

impl Tag {
    const MARK: u32 = 0xc5cf;

    fn of(reqid: u32) -> Option<Self> {
        (reqid >> 16 == Self::MARK).then_some(Self(reqid as u16))
    }

    fn reqid(self) -> u32 {
        Self::MARK << 16 | u32::from(self.0)
    }
}

impl Kernel {
    /// Opens XFRM, and removes the entries of nodes that have died: nobody has their port.
    pub(crate) fn prepare() -> Result<Xfrm, BackendError> {
        let xfrm = Xfrm::open().map_err(|cause| BackendError::Kernel(format!("XFRM ({cause})")))?;
        let is_dead = |Tag(port), addresses: [IpAddr; 2]| {
            let is_taken = |ip: IpAddr| {
                !ip.is_unspecified()
                    && UdpSocket::bind((ip, port))
                        .is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
            };
            !addresses.into_iter().any(is_taken)
        };
        let count = sweep(&xfrm, is_dead)
            .map_err(BackendError::needing("NET_ADMIN", "the kernel's security associations"))?;
        if count > 0 {
            tracing::info!(count, "removed XFRM states and policies that an earlier run has left");
        }
        Ok(xfrm)
    }

    /// XFRM answers even where there is no ESP, so the only way to know is to add a state.
    pub(crate) fn probe(xfrm: &Xfrm, options: &BackendOptions) -> Result<(), BackendError> {
        let user = "invalid"
            .parse()
            .ok()
            .and_then(|domain| PrivateUserIdentity::new("probe", &domain))
            .expect("it is a valid name");
        for (&ip, &algorithms) in options
            .addresses
            .iter()
            .flat_map(|ip| options.algorithms.iter().map(move |one| (ip, one)))
        {
            let (port, spi) = (options.ports.server, Spi(rand::random_range(256..u32::MAX)));
            let end =
                End { ip, client_port: port, server_port: port, client_spi: spi, server_spi: spi };
            let keys = SessionKeys::new(rand::random(), rand::random());
            let set = SaSet {
                user: user.clone(),
                local: end,
                remote: end,
                algorithms,
                mode: Mode::Transport,
                keys,
            };
            let state: Vec<_> = entries_of(&set, Progress::default()).take(1).collect();
            add(xfrm, &state).map_err(|cause| {
                BackendError::Kernel(format!("ESP with {algorithms} at {ip} ({cause})"))
            })?;
            remove(xfrm, &state);
        }
        let host = Host::read()?;
        options.addresses.iter().try_for_each(|&ip| host.check_own(ip))
    }

    pub(crate) fn open(xfrm: Xfrm, options: &BackendOptions) -> Result<Arc<Self>, BackendError> {
        // The ports are ours before they are blocked, and blocked before any socket that we read
        // from exists.
        let (held, tag) = (options.bind_protected()?, Tag(options.ports.server));
        let entries = Arc::new(Entries { xfrm, tag, addresses: options.addresses.clone() });
        let blocks: Vec<_> = options
            .protected()
            .flat_map(|own| entries::blocks(own, tag))
            .map(XfrmMessage::AddPolicy)
            .collect();
        add(&entries.xfrm, &blocks)?;
        drop(held);

        let mut settings = SocketOptions::new(options.max_connections);
        settings.keeps_port = true;
        let sockets = Sockets::bind(&options.protected().collect::<Vec<_>>(), settings)?;
        Ok(Arc::new(Self {
            host: Host::read()?,
            entries,
            tunnels: Arc::new(Tunnels::open(options)?),
            sockets,
            tasks: Mutex::default(),
        }))
    }
}

impl SaBackend for Kernel {
    fn install(&self, set: &SaSet) -> io::Result<()> {
        self.resume(set, Progress::default())
    }

    fn resume(&self, set: &SaSet, progress: Progress) -> io::Result<()> {
        self.host.check_peer(set.remote.ip)?;
        add(&self.entries.xfrm, &entries_of(set, progress).collect::<Vec<_>>())
            .map(|()| self.tunnels.insert(set))
    }

    fn progress(&self, set: &SaSet) -> io::Result<Progress> {
        let (xfrm, mut progress) = (&self.entries.xfrm, Progress::default());
        self.tunnels.catch_up(xfrm);
        for one in entries::associations(set) {
            xfrm.ask(one.question(), |answer| one.note(answer, &mut progress))?;
        }
        Ok(progress)
    }

    fn remove(&self, set: &SaSet) {
        for pair in set.pairs() {
            self.sockets.abort(Flow::new(Protocol::Tcp, pair.local, pair.remote));
        }
        self.tunnels.remove(set);
        remove(&self.entries.xfrm, &entries_of(set, Progress::default()).collect::<Vec<_>>());
    }

    fn serve(&self, receiver: Weak<dyn Receiver>) {
        self.sockets.serve(receiver.clone());
        let (mut tasks, entries, tunnels) =
            (self.tasks.lock(), self.entries.clone(), self.tunnels.clone());
        tasks.spawn(statistics::report(receiver));
        tasks.spawn(async move { tunnels.watch(&entries.xfrm).await });
    }

    /// The connections end first: once the policies are gone, they would speak in the clear.
    fn close(&self) {
        self.sockets.abort_all();
        self.entries.clear();
    }
}

#[async_trait]
impl Transport for Kernel {
    fn send(&self, flow: Flow, message: Bytes) -> io::Result<()> {
        self.tunnels.catch_up(&self.entries.xfrm);
        self.sockets.send(flow, message)
    }

    async fn connect(&self, flow: Flow, _server: Option<&str>) -> io::Result<()> {
        self.sockets.connect(flow, None).await
    }

    async fn closed(&self, flow: Flow) {
        self.sockets.closed(flow).await;
    }
}

impl Entries {
    fn clear(&self) {
        let is_ours = |tag, addresses: [IpAddr; 2]| {
            tag == self.tag && addresses.iter().any(|ip| self.addresses.contains(ip))
        };
        if let Err(cause) = sweep(&self.xfrm, is_ours) {
            tracing::warn!(%cause, "XFRM states or policies stay until the next start");
        }
    }
}

impl Drop for Entries {
    fn drop(&mut self) {
        self.clear();
    }
}

/// The states, then the policies that use them.
fn entries_of(set: &SaSet, progress: Progress) -> impl Iterator<Item = XfrmMessage> {
    let states =
        entries::associations(set).map(move |one| XfrmMessage::AddSa(one.resumed(progress)));
    states.chain(entries::associations(set).map(|one| XfrmMessage::AddPolicy(one.policy())))
}

/// Adds all or none. An entry that exists already is someone else's, and stays.
fn add(xfrm: &Xfrm, entries: &[XfrmMessage]) -> io::Result<()> {
    for (done, entry) in entries.iter().enumerate() {
        xfrm.request(entry.clone()).inspect_err(|_| remove(xfrm, &entries[..done]))?;
    }
    Ok(())
}

fn remove(xfrm: &Xfrm, entries: &[XfrmMessage]) {
    for removal in entries.iter().rev().filter_map(entries::removal) {
        if let Err(cause) = xfrm.request(removal) {
            tracing::debug!(%cause, "an XFRM state or policy was gone already");
        }
    }
}

/// Removes the entries whose tag and addresses `is_void`, and says how many there were.
fn sweep(xfrm: &Xfrm, is_void: impl Fn(Tag, [IpAddr; 2]) -> bool) -> io::Result<usize> {
    let mut removals = Vec::new();
    for all in [
        XfrmMessage::GetPolicy(policy::DelGetMessage::default()),
        XfrmMessage::GetDumpSa(state::GetDumpMessage::default()),
    ] {
        xfrm.dump(all, |entry| {
            if entries::owner(&entry).is_some_and(|(tag, addresses)| is_void(tag, addresses)) {
                removals.extend(entries::removal(&entry));
            }
        })?;
    }
    Ok(removals.into_iter().filter(|removal| xfrm.request(removal.clone()).is_ok()).count())
}
