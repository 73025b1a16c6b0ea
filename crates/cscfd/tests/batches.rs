//! Messages that have waited in the socket, and so are taken as one batch.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use cscfd::{Config, Core, Surroundings};
use parking_lot::Mutex;
use scripted::{Security, Sip, Swarm, Task};
use sip_net::{Dns, SocketOptions, Sockets};
use store::{MemoryStore, Store, StoreError, Visitor};

const USERS: u32 = 20;

/// Notes each write of staged records: how many they were, and how many answers had left by then.
struct Spy {
    kept: MemoryStore,
    phones: UdpSocket,
    is_full: bool,
    staged: AtomicUsize,
    writes: Mutex<Vec<(usize, usize)>>,
    answers: Mutex<Vec<Vec<u8>>>,
}

impl Spy {
    fn count_answers(&self) -> usize {
        let (mut answers, mut buffer) = (self.answers.lock(), [0; 2048]);
        while let Ok(length) = self.phones.recv(&mut buffer) {
            answers.push(buffer[..length].into());
        }
        answers.len()
    }
}

#[async_trait::async_trait]
impl Store for Spy {
    async fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        self.kept.get(table, key).await
    }

    async fn put(&self, table: &str, key: &[u8], value: Vec<u8>) -> Result<(), StoreError> {
        self.kept.put(table, key, value).await
    }

    async fn remove(&self, table: &str, key: &[u8]) -> Result<(), StoreError> {
        self.kept.remove(table, key).await
    }

    async fn stage(&self, _: &str, _: &[u8], _: Option<Vec<u8>>) -> Result<(), StoreError> {
        self.staged.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    async fn flush(&self) -> Result<(), StoreError> {
        match self.staged.swap(0, Ordering::Relaxed) {
            0 => {}
            count => self.writes.lock().push((count, self.count_answers())),
        }
        if self.is_full { Err(StoreError::Unavailable("the disk is full".into())) } else { Ok(()) }
    }

    async fn scan(&self, table: &str, visit: &mut Visitor<'_>) -> Result<(), StoreError> {
        self.kept.scan(table, visit).await
    }

    async fn sync(&self) -> Result<(), StoreError> {
        Ok(())
    }
}

/// A node, and phones that share one socket.
struct Rig {
    _core: Core,
    address: SocketAddr,
    spy: Arc<Spy>,
    swarm: Swarm,
}

impl Rig {
    async fn new(is_full: bool) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (path, users) = (folder.path().join("core.toml"), folder.path().join("users.csv"));
        let roles = "roles = ['p-cscf', 'i-cscf', 's-cscf']\nhss.subscribers = 'users.csv'";
        let sockets =
            Sockets::bind(&["127.0.0.1:0".parse().unwrap()], SocketOptions::new(8)).unwrap();
        let (domain, address) = (Swarm::DOMAIN, sockets.addresses().next().unwrap());
        std::fs::write(
            &path,
            format!("domain = '{domain}'\n{roles}\np-cscf.listen = ['{address}']"),
        )
        .unwrap();
        std::fs::write(users, Swarm::subscribers(Security::Digest, USERS)).unwrap();

        let (phones, (kept, staged, writes, answers)) =
            (UdpSocket::bind("127.0.0.1:0").unwrap(), Default::default());
        phones.set_nonblocking(true).unwrap();
        let spy = Arc::new(Spy { kept, phones, is_full, staged, writes, answers });
        let surroundings =
            Surroundings::new(sockets.clone(), Arc::new(Dns::new(&[address])), spy.clone());
        let core = Core::start(Config::load(&path, &[]).unwrap(), surroundings).await.unwrap();
        sockets.serve(Arc::downgrade(core.node()) as _);
        // The kernel takes a moment to begin stamping packets.
        std::thread::sleep(Duration::from_millis(60));
        Self { _core: core, address, spy, swarm: Swarm::new(Security::Digest) }
    }

    /// The statuses that the answers to the challenges get.
    async fn register(&mut self) -> Vec<u16> {
        (0..USERS).for_each(|user| self.swarm.start(Task::Register(user), Instant::now()));
        self.exchange(0, USERS as usize).await;
        self.exchange(0, USERS as usize).await.iter().flat_map(Sip::status).collect()
    }

    /// Lets all that the phones have to say wait in the socket, before so many `keep_alives`. Returns
    /// the `count` messages that this causes.
    async fn exchange(&mut self, keep_alives: usize, count: usize) -> Vec<Sip> {
        let messages = self.swarm.outbox.drain(..).map(|own| own.bytes);
        for datagram in messages.chain(std::iter::repeat_n(b"\r\n".into(), keep_alives)) {
            self.spy.phones.send_to(&datagram, self.address).unwrap();
        }
        // The node has this thread too.
        std::thread::sleep(Duration::from_millis(5));
        let start = Instant::now();
        while self.spy.count_answers() < count {
            assert!(start.elapsed() < scripted::PATIENCE, "some messages have not been taken");
            tokio::task::yield_now().await;
        }
        let answers = std::mem::take(&mut *self.spy.answers.lock());
        answers.iter().for_each(|own| self.swarm.take(own, Instant::now()));
        answers.iter().map(|own| Sip::parse(own)).collect()
    }
}

#[tokio::test]
async fn the_registrations_of_a_batch_share_a_write_before_which_no_200_leaves() {
    let mut rig = Rig::new(false).await;
    assert_eq!(rig.register().await, [200; USERS as usize]);
    // A binding and a flow each. The first has shown the queue, and is not of the batch.
    assert_eq!(*rig.spy.writes.lock(), [(2, 0), (2 * (USERS as usize - 1), 1)]);
}

#[tokio::test]
async fn if_that_write_fails_each_of_them_is_refused() {
    assert_eq!(Rig::new(true).await.register().await, [500; USERS as usize]);
}

/// The statuses, without repetitions, that some calls' answers, an INVITE and a REGISTER cause, and the
/// writes of those calls.
async fn mixed_batch(keep_alives: usize) -> (Vec<u16>, Vec<(usize, usize)>) {
    const CALLS: usize = 8;
    let mut rig = Rig::new(false).await;
    rig.register().await;
    let call = |caller| Task::Call(caller, caller + USERS / 2);
    (0..CALLS as u32).for_each(|caller| rig.swarm.start(call(caller), Instant::now()));
    rig.exchange(0, 2 * CALLS).await;

    rig.swarm.outbox.retain(|own| own.bytes.starts_with(b"SIP/2.0 200"));
    rig.swarm.start(call(CALLS as u32), Instant::now());
    rig.swarm.start(Task::Register(USERS - 1), Instant::now());
    rig.spy.writes.lock().clear();
    let caused = rig.exchange(keep_alives, CALLS + 3).await;
    let mut statuses = Vec::from_iter(caused.iter().flat_map(Sip::status));
    statuses.dedup();
    (statuses, rig.spy.writes.lock().clone())
}

#[tokio::test]
async fn an_invite_goes_ahead_of_answers_and_leaves_in_a_round_of_its_own_unless_the_batch_is_full()
{
    // A call has two records. The INVITE causes two messages, and then the answers go four at a time.
    let (in_rounds, at_once) = (vec![(2, 1), (8, 3), (6, 7)], vec![(2, 1), (14, 1)]);
    for (keep_alives, writes) in [(0, in_rounds), (100, at_once)] {
        // Now and then its Call-ID shares a hash with an answer's, behind which it then stays.
        let mut orders = Vec::new();
        for _ in 0..4 {
            orders.push(mixed_batch(keep_alives).await);
        }
        // The first answer has shown the queue, and is not of the batch.
        assert!(orders.contains(&(vec![200, 100, 200, 401], writes)), "{orders:?}");
    }
}
