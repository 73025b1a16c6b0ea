//! A swarm of phones on real sockets.

use std::io::IoSlice;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use nix::libc::{IPPROTO_ESP, in_addr, in_pktinfo};
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrIn, sendmsg, setsockopt, sockopt};
use scripted::{Packet, Security, Swarm, Tally, Task};
use socket2::{Domain, Socket, Type};

const IP_HEADER: usize = 20;
/// How many tasks are under way while a server is given all that it takes.
const WINDOW: usize = 64;
/// Two slow syncs of the disk within a second then pass for an overload.
const RETRIES: u32 = 1000;

/// The sockets that all phones share: one for UDP, and one for ESP.
pub(crate) struct Sockets([UdpSocket; 2]);

pub(crate) struct Load<'a> {
    sockets: &'a Sockets,
    server: SocketAddrV4,
    swarm: Swarm,
}

impl Sockets {
    pub(crate) fn open() -> Self {
        let raw = Socket::new(Domain::IPV4, Type::RAW, Some(IPPROTO_ESP.into())).unwrap();
        let both = [UdpSocket::bind((Ipv4Addr::UNSPECIFIED, Swarm::PORT)).unwrap(), raw.into()];
        for socket in &both {
            socket.set_nonblocking(true).unwrap();
            setsockopt(socket, sockopt::RcvBufForce, &(32 << 20)).unwrap();
        }
        Self(both)
    }

    fn send(&self, Packet { from, is_esp, bytes }: Packet, to: SocketAddrV4) {
        let source = in_addr { s_addr: from.ip().to_bits().to_be() };
        let info = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: source, ipi_addr: source };
        let (socket, to) = (self.0[usize::from(is_esp)].as_raw_fd(), SockaddrIn::from(to));
        let control = [ControlMessage::Ipv4PacketInfo(&info)];
        sendmsg(socket, &[IoSlice::new(&bytes)], &control, MsgFlags::empty(), Some(&to)).unwrap();
    }

    /// Says which of them have something to read.
    fn wait(&self, longest: Duration) -> [bool; 2] {
        let mut both = self.0.each_ref().map(|own| PollFd::new(own.as_fd(), PollFlags::POLLIN));
        let _ = ppoll(&mut both, Some(longest.into()), None);
        both.map(|own| own.any() == Some(true))
    }
}

impl<'a> Load<'a> {
    pub(crate) fn new(sockets: &'a Sockets, server: SocketAddrV4, security: Security) -> Self {
        Self { sockets, server, swarm: Swarm::new(security) }
    }

    /// Starts `rate` tasks a second, whatever becomes of them. The phones take their time.
    pub(crate) fn offer(&mut self, rate: u32, tasks: impl Iterator<Item = Task>) -> Tally {
        (self.swarm.pauses, self.swarm.retries) = (true, 0);
        self.run(rate, usize::MAX, tasks)
    }

    /// Starts up to `rate` tasks a second, as fast as the server takes them. All must succeed.
    pub(crate) fn fill(&mut self, rate: u32, tasks: impl Iterator<Item = Task>) {
        (self.swarm.pauses, self.swarm.retries) = (false, RETRIES);
        let tally = self.run(rate, WINDOW, tasks);
        assert_eq!(tally.failed, 0, "{} have worked", tally.done);
        if tally.put_off > 0 {
            println!("  {} were put off with 503, and tried again", tally.put_off);
        }
    }

    fn run(&mut self, rate: u32, window: usize, tasks: impl Iterator<Item = Task>) -> Tally {
        let (start, mut buffer, swarm) = (Instant::now(), vec![0; 1 << 16], &mut self.swarm);
        let times = (0..).map(|count| start + Duration::from_secs(count) / rate);
        let mut tasks = times.zip(tasks).peekable();
        while tasks.peek().is_some() || swarm.open() > 0 {
            let now = Instant::now();
            while let Some((_, task)) = tasks.next_if(|own| own.0 <= now && swarm.open() < window) {
                swarm.start(task, now);
            }
            let next_task = tasks.peek().filter(|_| swarm.open() < window).map(|own| own.0);
            let due = swarm.tick(now).into_iter().chain(next_task).min().unwrap_or(now);
            swarm.outbox.drain(..).for_each(|packet| self.sockets.send(packet, self.server));

            let ready = self.sockets.wait(due.saturating_duration_since(Instant::now()));
            let [udp, raw] = &self.sockets.0;
            while let Some(Ok(length)) = ready[0].then(|| udp.recv(&mut buffer)) {
                swarm.take(&buffer[..length], Instant::now());
            }
            // The raw socket hears what the phones send too.
            while let Some(Ok((length, source))) = ready[1].then(|| raw.recv_from(&mut buffer)) {
                if source.ip() == *self.server.ip() {
                    swarm.take_esp(&mut buffer[IP_HEADER..length], Instant::now());
                }
            }
        }
        swarm.outbox.drain(..).for_each(|packet| self.sockets.send(packet, self.server));
        std::mem::take(&mut swarm.tally)
    }
}
