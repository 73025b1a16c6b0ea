//! What a second worker adds. Each plays its own phones against one core, with no socket and with
//! the store in memory. Two cores that share nothing show what the machine's second processor can add.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Barrier};
use std::time::Instant;

use bytes::Bytes;
use cscfd::{Config, Core, Surroundings};
use parking_lot::Mutex;
use scripted::{Security, Swarm, Task};
use sip_core::{Flow, Message, Protocol, Receiver, Transport};
use sip_net::Dns;
use store::MemoryStore;
use tokio::runtime::{Builder, Runtime};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// How many users a worker has, each of whom registers once and calls once.
const USERS: u32 = 1 << 13;
const ROUNDS: usize = 15;
/// How many tasks a worker has under way.
const WINDOW: usize = 8;

/// What the core has sent to each worker's phones.
#[derive(Default)]
struct Inboxes([Inbox; 2]);

#[derive(Default)]
#[repr(align(128))]
struct Inbox(Mutex<Vec<Bytes>>);

fn main() -> Result<(), Box<dyn Error>> {
    // `cargo test --all-targets` runs it too, without this flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return Ok(());
    }
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("core.toml");
    let text = format!(
        "domain = '{}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\nhss.subscribers = 'users.csv'",
        Swarm::DOMAIN
    );
    std::fs::write(&path, text)?;
    std::fs::write(
        folder.path().join("users.csv"),
        Swarm::subscribers(Security::Digest, 2 * USERS),
    )?;

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let [one, two, apart] = [rates(&path, 1, 1)?, rates(&path, 2, 1)?, rates(&path, 2, 2)?];
        println!(
            "registrations and calls a second: {one:.0?} with one worker, {two:.0?} with two, {apart:.0?} with two that share nothing"
        );
        rounds.push([one, two, apart]);
    }
    for (kind, name) in ["registrations", "calls"].into_iter().enumerate() {
        let [two, apart] = [1, 2].map(|at| {
            let mut gains = Vec::from_iter(rounds.iter().map(|own| own[at][kind] / own[0][kind]));
            gains.sort_by(f64::total_cmp);
            gains[ROUNDS / 2]
        });
        println!(
            "{name}, in the median: {two:.2} times as many with two workers, {apart:.2} with two that share nothing"
        );
    }
    Ok(())
}

/// Registrations a second, and calls.
fn rates(path: &Path, workers: u32, cores: usize) -> Result<[f64; 2], Box<dyn Error>> {
    let (_, local) = Config::load(path, &[])?.settings.listeners().next().ok_or("no listener")?;
    let runtime = |_| Builder::new_current_thread().enable_all().build();
    let runtimes: Vec<Runtime> = (0..workers).map(runtime).collect::<Result<_, _>>()?;
    let inboxes = Arc::new(Inboxes::default());
    let start = |runtime: &Runtime| {
        runtime.block_on(async {
            let (dns, store) = (Arc::new(Dns::new(&[local])), Arc::new(MemoryStore::default()));
            let surroundings = Surroundings::new(inboxes.clone(), dns, store);
            Ok(Core::start(Config::load(path, &[])?, surroundings).await?)
        })
    };
    let cores = runtimes[..cores].iter().map(start).collect::<Result<Vec<_>, Box<dyn Error>>>()?;
    let (together, call) = (Barrier::new(runtimes.len()), |user| Task::Call(user, user ^ 1));
    let work = |worker: usize| {
        let (node, inbox) = (cores[worker % cores.len()].node(), &inboxes.0[worker]);
        [Task::Register, call].map(|task: fn(u32) -> Task| {
            let tasks = (worker as u32 * USERS..).take(USERS as usize).map(task);
            together.wait();
            let start = Instant::now();
            runtimes[worker].block_on(play(tasks, &**node, local, inbox));
            together.wait();
            f64::from(workers * USERS) / start.elapsed().as_secs_f64()
        })
    };
    Ok(std::thread::scope(|scope| {
        (1..runtimes.len()).for_each(|other| drop(scope.spawn(move || work(other))));
        work(0)
    }))
}

async fn play(
    mut tasks: impl Iterator<Item = Task>,
    node: &dyn Receiver,
    local: SocketAddr,
    inbox: &Inbox,
) {
    let mut swarm = Swarm::new(Security::Digest);
    while swarm.tally.done < USERS {
        let now = Instant::now();
        tasks.by_ref().take(WINDOW - swarm.open()).for_each(|task| swarm.start(task, now));
        swarm.tick(now);
        for packet in swarm.outbox.drain(..) {
            let flow = Flow::new(Protocol::Udp, local, packet.from.into());
            node.receive(flow, Message::parse(packet.bytes.into()));
        }
        let received = std::mem::take(&mut *inbox.0.lock());
        received.iter().for_each(|datagram| swarm.take(datagram, now));
        assert_eq!(swarm.tally.failed, 0);
        tokio::task::yield_now().await;
    }
}

#[async_trait::async_trait]
impl Transport for Inboxes {
    fn send(&self, flow: Flow, message: Bytes) -> io::Result<()> {
        let IpAddr::V4(phone) = flow.remote.ip() else {
            return Err(io::ErrorKind::NotFound.into());
        };
        self.0[(phone.to_bits() / USERS) as usize % 2].0.lock().push(message);
        Ok(())
    }

    async fn connect(&self, _flow: Flow, _server: Option<&str>) -> io::Result<()> {
        Err(io::ErrorKind::ConnectionRefused.into())
    }

    async fn closed(&self, _flow: Flow) {}
}
