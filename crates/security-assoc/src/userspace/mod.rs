//! ESP in this process, for hosts whose kernel has none.

mod channel;
mod channels;
#[cfg(fuzzing)]
pub(crate) mod fuzz;
mod outlet;
mod transform;
mod tun;
mod window;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, UdpSocket};
use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use etherparse::{IpNumber, UdpSlice};
use parking_lot::Mutex;
use sip_core::{Discard, Flow, Malformed, Message, Protocol, Receiver, Transport};
use sip_net::{Readable, Sockets};
use tokio::task::JoinSet;

use self::channel::{Channel, Envelope, Segment};
use self::channels::Channels;
use self::outlet::{KEEP_ALIVE, Outlet};
use self::tun::Tun;
use crate::backend::bind;
use crate::fault::Fault;
use crate::set::ENCAPSULATION_PORT;
use crate::{BackendError, BackendOptions, Mode, Progress, SaBackend, SaSet};

const LARGEST_SEGMENT: usize = 2048;
/// More than the UEs at one address have ports for.
const CONNECTIONS_OF_UES: usize = 1 << 18;

pub(crate) struct Userspace {
    this: Weak<Self>,
    side: Side,
    channels: Mutex<Channels>,
    outlets: Vec<Arc<Outlet>>,
    /// The device for TCP, or why there is none.
    tun: Result<Arc<Tun>, BackendError>,
    receiver: OnceLock<Weak<dyn Receiver>>,
    tasks: Mutex<JoinSet<()>>,
}

enum Side {
    /// It holds the real protected ports. What comes to them is not protected.
    PCscf { sinks: Mutex<Vec<UdpSocket>> },
    /// It takes the port for a tunnel only when it meets a NAT, since a P-CSCF may share the host.
    Ue { ip: IpAddr, tunnel: OnceLock<Arc<Outlet>> },
}

impl Userspace {
    pub(crate) fn open(options: &BackendOptions) -> Result<Arc<Self>, BackendError> {
        let (sinks, mut outlets) = (options.bind_protected()?, Vec::new());
        for &ip in &options.addresses {
            outlets.push(Arc::new(Outlet::raw(ip)?));
            if let Some(socket) = options.bind_encapsulation(ip)? {
                outlets.push(Arc::new(Outlet::new(ip, Mode::UdpTunnel, socket)?));
            }
        }
        let tun = Tun::open(options.max_connections)?;
        Ok(Self::new(Side::PCscf { sinks: Mutex::new(sinks) }, outlets, Ok(tun)))
    }

    pub(crate) fn for_ues(ip: IpAddr) -> Result<Arc<Self>, BackendError> {
        let (side, raw) = (Side::Ue { ip, tunnel: OnceLock::new() }, Outlet::raw(ip)?);
        Ok(Self::new(side, vec![Arc::new(raw)], Tun::open(CONNECTIONS_OF_UES)))
    }

    fn new(side: Side, outlets: Vec<Arc<Outlet>>, tun: Result<Tun, BackendError>) -> Arc<Self> {
        let (link, ports) = tun.as_ref().map(|tun| (tun.link, tun.ports())).unwrap_or_default();
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            side,
            channels: Mutex::new(Channels::new(link, ports)),
            outlets,
            tun: tun.map(Arc::new),
            receiver: OnceLock::new(),
            tasks: Mutex::default(),
        })
    }

    fn take_packet(&self, mut envelope: Envelope, packet: &mut [u8]) {
        let is_ue = matches!(self.side, Side::Ue { .. });
        let (spi, mut user) = (channel::header(packet).map(|(spi, _)| spi), None);
        let opened = spi.and_then(|spi| {
            let mut channels = self.channels.lock();
            let Some(channel) = channels.by_spi(spi) else {
                // The raw socket hears all ESP to its address, that for other processes too.
                return if is_ue || channels.is_echo(spi) {
                    Ok(None)
                } else {
                    Err(Fault::UnknownSpi)
                };
            };
            user = Some((channel.set.user.clone(), channel.set.algorithms));
            // TS 33.203 §M.7.1: a UE's set has its public address, which the NAT has replaced.
            if is_ue && envelope.outer_port.is_some() {
                envelope.destination = channel.set.local.ip;
            }
            channel.open(envelope, packet)
        });
        let Err(fault) =
            opened.and_then(|segment| segment.map_or(Ok(()), |segment| self.take_segment(segment)))
        else {
            return;
        };
        let spi = spi.map(|spi| format!(", SPI {spi}")).unwrap_or_default();
        let set = user.as_ref().map(|(user, algorithms)| format!(" of {user}, {algorithms}"));
        let (source, set) = (envelope.source, set.unwrap_or_default());
        let mut discard = fault.discard(format_args!("from {source}{spi}{set}")).sent_by(source);
        discard.user = user.map(|(user, _)| user.to_string());
        self.discarded(discard);
    }

    /// The checksum is not looked at: ESP has checked more than it does.
    fn take_segment(&self, Segment { pair, protocol, bytes }: Segment<'_>) -> Result<(), Fault> {
        if protocol == IpNumber::TCP {
            let inside = self.inside(Flow::new(Protocol::Tcp, pair.local, pair.remote));
            let (Ok(tun), Ok(inside)) = (&self.tun, inside) else { return Ok(()) };
            return tun.inject(inside, &bytes).map_err(|_| Fault::Malformed);
        }
        let (datagram, flow) = (
            UdpSlice::from_slice(&bytes).map_err(|_| Fault::Malformed)?,
            Flow::new(Protocol::Udp, pair.local, pair.remote),
        );
        if let Some(receiver) = self.receiver() {
            sip_net::take_datagram(datagram.payload(), flow, &*receiver, |answer| {
                drop(self.send_datagram(flow, answer))
            });
        }
        Ok(())
    }

    fn send_datagram(&self, flow: Flow, payload: &[u8]) -> io::Result<()> {
        let mut channels = self.channels.lock();
        let channel = channels.by_flow(flow).ok_or_else(no_set)?;
        let packet = channel.seal_datagram(flow.local.port(), payload)?;
        self.transmit(channel, packet)
    }

    /// Sends what the kernel has written to the TUN device.
    fn send_segment(&self, packet: &[u8]) -> io::Result<()> {
        let (inside, segment) = tun::segment_in(packet).ok_or(ErrorKind::InvalidData)?;
        let mut channels = self.channels.lock();
        let flow = channels.outside(inside).ok_or_else(no_set)?;
        let channel = channels.by_flow(flow).ok_or_else(no_set)?;
        let (header, payload) = tun::readdress(segment, flow.local, flow.remote)?;
        let packet =
            channel.seal(header.source_port, IpNumber::TCP, [&header.to_bytes(), payload])?;
        self.transmit(channel, packet)
    }

    fn transmit(&self, channel: &Channel, packet: Vec<u8>) -> io::Result<()> {
        self.outlet(&channel.set)?.send(channel.set.remote.ip, channel.outer_port, packet)
    }

    fn outlet(&self, set: &SaSet) -> io::Result<&Outlet> {
        if let (Side::Ue { ip, tunnel }, Mode::UdpTunnel) = (&self.side, set.mode) {
            return self.tunnel_of_ues(*ip, tunnel);
        }
        let outlet =
            self.outlets.iter().find(|outlet| (outlet.ip, outlet.mode) == (set.local.ip, set.mode));
        Ok(outlet.ok_or(ErrorKind::AddrNotAvailable)?)
    }

    fn tunnel_of_ues<'a>(
        &self,
        ip: IpAddr,
        tunnel: &'a OnceLock<Arc<Outlet>>,
    ) -> io::Result<&'a Outlet> {
        if let Some(outlet) = tunnel.get() {
            return Ok(outlet);
        }
        // The NAT changes the port anyway, so any serves if another program has the usual one.
        let socket = bind((ip, ENCAPSULATION_PORT).into()).or_else(|_| bind((ip, 0).into()));
        let outlet = Arc::new(Outlet::new(ip, Mode::UdpTunnel, socket.map_err(io::Error::other)?)?);
        self.tasks.lock().spawn(serve_outlet(self.this.clone(), outlet.clone()));
        Ok(tunnel.get_or_init(|| outlet))
    }

    fn streams(&self) -> io::Result<&Sockets> {
        Ok(&self.tun.as_ref().map_err(|lack| io::Error::other(lack.to_string()))?.streams)
    }

    fn inside(&self, flow: Flow) -> io::Result<Flow> {
        self.channels.lock().inside(flow).ok_or_else(no_set)
    }

    fn receiver(&self) -> Option<Arc<dyn Receiver>> {
        self.receiver.get()?.upgrade()
    }
}

impl SaBackend for Userspace {
    fn install(&self, set: &SaSet) -> io::Result<()> {
        self.install_shared(&Arc::new(set.clone()), None)
    }

    fn resume(&self, set: &SaSet, progress: Progress) -> io::Result<()> {
        self.install_shared(&Arc::new(set.clone()), Some(progress))
    }

    fn install_shared(&self, set: &Arc<SaSet>, progress: Option<Progress>) -> io::Result<()> {
        self.outlet(set).map(|_| self.channels.lock().insert(set, progress))
    }

    fn progress(&self, set: &SaSet) -> io::Result<Progress> {
        self.channels.lock().by_spi(set.spi()).map(|own| own.progress()).ok_or_else(no_set)
    }

    fn remove(&self, set: &SaSet) {
        let flows = set.pairs().map(|pair| Flow::new(Protocol::Tcp, pair.local, pair.remote));
        if let Ok(tun) = &self.tun
            && self.channels.lock().by_flow(flows[0]).is_some_and(|channel| channel.alias.is_some())
        {
            flows
                .into_iter()
                .flat_map(|flow| self.inside(flow))
                .for_each(|flow| tun.streams.abort(flow));
            // The last segments and the resets must leave while the set stands.
            let mut buffer = [0; LARGEST_SEGMENT];
            while let Ok(length) = tun.device.get().recv(&mut buffer) {
                let _ = self.send_segment(&buffer[..length]);
            }
        }
        self.channels.lock().remove(set);
    }

    fn serve(&self, receiver: Weak<dyn Receiver>) {
        if self.receiver.set(receiver).is_err() {
            return;
        }
        let mut tasks = self.tasks.lock();
        if let Ok(tun) = &self.tun {
            tun.streams.serve(self.this.clone());
            tasks.spawn(serve_tun(self.this.clone(), tun.clone()));
        }
        for outlet in &self.outlets {
            tasks.spawn(serve_outlet(self.this.clone(), outlet.clone()));
        }
        let Side::PCscf { sinks } = &self.side else { return };
        for sink in sinks.lock().drain(..).flat_map(Readable::new) {
            tasks.spawn(serve_sink(self.this.clone(), sink));
        }
    }

    fn keep_alive(&self, set: &SaSet) {
        if set.mode == Mode::UdpTunnel
            && let Ok(outlet) = self.outlet(set)
        {
            // The next one makes up for one that is lost.
            let _ = outlet.send(set.remote.ip, ENCAPSULATION_PORT, KEEP_ALIVE.into());
        }
    }
}

#[async_trait]
impl Transport for Userspace {
    fn send(&self, flow: Flow, message: Bytes) -> io::Result<()> {
        if flow.protocol.is_reliable() {
            self.streams()?.send(self.inside(flow)?, message)
        } else {
            self.send_datagram(flow, &message)
        }
    }

    async fn connect(&self, flow: Flow, _server: Option<&str>) -> io::Result<()> {
        if flow.protocol.is_reliable() {
            self.streams()?.connect(self.inside(flow)?, None).await
        } else {
            Ok(())
        }
    }

    async fn closed(&self, flow: Flow) {
        if let (Ok(streams), Ok(inside)) = (self.streams(), self.inside(flow)) {
            streams.closed(inside).await;
        }
    }
}

/// Takes what comes over TCP on the TUN device, and passes it on under its real addresses.
impl Receiver for Userspace {
    fn receive(&self, inside: Flow, message: Result<Message, Malformed>) {
        let flow = self.channels.lock().outside(inside);
        if let Some((receiver, flow)) = self.receiver().zip(flow) {
            receiver.receive(flow, message);
        }
    }

    fn discarded(&self, discard: Discard) {
        self.receiver().into_iter().for_each(|receiver| receiver.discarded(discard.clone()));
    }

    fn needs(&self, inside: Flow) -> bool {
        let flow = self.channels.lock().outside(inside);
        self.receiver().zip(flow).is_some_and(|(receiver, flow)| receiver.needs(flow))
    }
}

async fn serve_outlet(backend: Weak<Userspace>, outlet: Arc<Outlet>) {
    let take = |envelope, packet: &mut [u8], wait| {
        let Some(backend) = backend.upgrade() else { return };
        backend.receiver().inspect(|receiver| receiver.delayed(wait));
        backend.take_packet(envelope, packet);
    };
    while backend.strong_count() > 0 {
        outlet.receive(take).await;
    }
}

async fn serve_tun(backend: Weak<Userspace>, tun: Arc<Tun>) {
    let mut buffer = vec![0; LARGEST_SEGMENT];
    loop {
        let length = match tun.device.read(|device| device.recv(&mut buffer)).await {
            Ok(length) => length,
            Err(cause) => {
                return tracing::error!(device = tun.name, %cause, "the TUN device has failed, so TCP inside ESP has ended; restart the node");
            }
        };
        let Some(backend) = backend.upgrade() else { return };
        // TCP repeats a segment that is lost.
        let _ = backend.send_segment(&buffer[..length]);
    }
}

async fn serve_sink(backend: Weak<Userspace>, sink: Readable<UdpSocket>) {
    loop {
        let Ok((_, source)) = sink.read(|socket| socket.recv_from(&mut [0])).await else {
            continue;
        };
        let Some(backend) = backend.upgrade() else { return };
        backend.discarded(
            Fault::Unprotected.discard(format_args!("from {source}")).sent_by(source.ip()),
        );
    }
}

fn no_set() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "no security association covers the flow")
}
