//! What a second worker adds. Each plays its own phones against one core, with no socket and with
//! the store in memory. Two cores that share nothing show what the machine's second processor can add.

use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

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

/// How many users a worker has. They take turns.
const USERS: u32 = 1 << 13;
/// The machine's speed varies by the second, so the teams take short turns, and many.
const TURN: Duration = Duration::from_millis(50);
const ROUNDS: usize = 200;
/// After so long, as many transactions end as begin, and every user has registered.
const WARM_UP: Duration = Duration::from_secs(33);
/// How many tasks a worker has under way.
const WINDOW: usize = 8;

/// What the core has sent to each worker's phones.
#[derive(Default)]
struct Inboxes([Inbox; 2]);

#[derive(Default)]
#[repr(align(128))]
struct Inbox(Mutex<Vec<Bytes>>);

/// Workers, and the cores that they serve.
struct Team {
    cores: Vec<Core>,
    workers: Vec<Worker>,
    inboxes: Arc<Inboxes>,
    local: SocketAddr,
}

#[repr(align(128))]
struct Worker {
    runtime: Runtime,
    swarm: Swarm,
    /// How many tasks it has begun.
    begun: u32,
}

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

    let mut teams = [Team::new(&path, 1, 1)?, Team::new(&path, 2, 1)?, Team::new(&path, 2, 2)?];
    let call = |user| Task::Call(user, user ^ 1);
    for (name, task) in [("re-registrations", Task::Register as fn(_) -> _), ("calls", call)] {
        let (start, mut round) = (Instant::now(), || teams.each_mut().map(|team| team.rate(task)));
        while start.elapsed() < WARM_UP {
            round();
        }
        let rounds = Vec::from_iter((0..ROUNDS).map(|_| round()));
        let one = median(rounds.iter().map(|rates| rates[0]));
        let [two, apart] = [1, 2].map(|at| median(rounds.iter().map(|rates| rates[at] / rates[0])));
        println!(
            "{name}: {one:.0} a second with one worker, {two:.2} times as many with two, {apart:.2} with two that share nothing"
        );
    }
    Ok(())
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

impl Team {
    fn new(path: &Path, workers: usize, cores: usize) -> Result<Self, Box<dyn Error>> {
        let listener = Config::load(path, &[])?.settings.listeners().next();
        let (_, local) = listener.ok_or("no listener")?;
        let hire = |_| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            Ok(Worker { runtime, swarm: Swarm::new(Security::Digest), begun: 0 })
        };
        let workers = (0..workers).map(hire).collect::<io::Result<Vec<_>>>()?;
        let inboxes = Arc::new(Inboxes::default());
        let start = |worker: &Worker| {
            worker.runtime.block_on(async {
                let (dns, store) = (Arc::new(Dns::new(&[local])), Arc::new(MemoryStore::default()));
                let surroundings = Surroundings::new(inboxes.clone(), dns, store);
                Ok(Core::start(Config::load(path, &[])?, surroundings).await?)
            })
        };
        let cores = workers[..cores].iter().map(start).collect::<Result<_, Box<dyn Error>>>()?;
        Ok(Self { cores, workers, inboxes, local })
    }

    /// How many of `task` all its workers do a second, in one turn.
    fn rate(&mut self, task: fn(u32) -> Task) -> f64 {
        let (Self { cores, workers, inboxes, local }, start) = (self, Instant::now());
        let all_done = AtomicU32::new(0);
        let work = |(number, Worker { runtime, swarm, begun }): (usize, &mut Worker)| {
            let (node, inbox) = (cores[number % cores.len()].node(), &inboxes.0[number]);
            let tasks = (*begun..).map(|count| task(number as u32 * USERS + count % USERS));
            let tasks = tasks.take_while(|_| start.elapsed() < TURN);
            let done = runtime.block_on(play(swarm, tasks.fuse(), &**node, *local, inbox));
            all_done.fetch_add(done, Ordering::Relaxed);
            *begun += done;
        };
        std::thread::scope(|scope| {
            let mut workers = workers.iter_mut().enumerate();
            let first = workers.next();
            workers.for_each(|other| drop(scope.spawn(move || work(other))));
            first.map(work)
        });
        f64::from(all_done.into_inner()) / start.elapsed().as_secs_f64()
    }
}

/// Does all `tasks`, and says how many they were.
async fn play(
    swarm: &mut Swarm,
    mut tasks: impl Iterator<Item = Task>,
    node: &dyn Receiver,
    local: SocketAddr,
    inbox: &Inbox,
) -> u32 {
    loop {
        let now = Instant::now();
        tasks.by_ref().take(WINDOW - swarm.open()).for_each(|task| swarm.start(task, now));
        if swarm.open() == 0 {
            return std::mem::take(&mut swarm.tally).done;
        }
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
