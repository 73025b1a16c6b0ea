//! Registrations that have waited in the socket, and so are taken as one batch.

use std::net::UdpSocket;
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

/// The statuses that the answers to the challenges get, and the writes.
async fn register(is_full: bool) -> (Vec<u16>, Vec<(usize, usize)>) {
    let folder = tempfile::tempdir().unwrap();
    let (path, users) = (folder.path().join("core.toml"), folder.path().join("users.csv"));
    let roles = "roles = ['p-cscf', 'i-cscf', 's-cscf']\nhss.subscribers = 'users.csv'";
    let sockets = Sockets::bind(&["127.0.0.1:0".parse().unwrap()], SocketOptions::new(8)).unwrap();
    let (domain, address) = (Swarm::DOMAIN, sockets.addresses().next().unwrap());
    std::fs::write(&path, format!("domain = '{domain}'\n{roles}\np-cscf.listen = ['{address}']"))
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

    let (mut swarm, mut answers) = (Swarm::new(Security::Digest), Vec::new());
    (0..USERS).for_each(|user| swarm.start(Task::Register(user), Instant::now()));
    for _ in ["without credentials", "with them"] {
        swarm.outbox.drain(..).for_each(|own| drop(spy.phones.send_to(&own.bytes, address)));
        // The node has this thread too.
        std::thread::sleep(Duration::from_millis(60));
        while spy.count_answers() < USERS as usize {
            tokio::task::yield_now().await;
        }
        answers = std::mem::take(&mut *spy.answers.lock());
        answers.iter().for_each(|own| swarm.take(own, Instant::now()));
    }
    (answers.iter().flat_map(|own| Sip::parse(own).status()).collect(), spy.writes.lock().clone())
}

#[tokio::test]
async fn the_registrations_of_a_batch_share_a_write_before_which_no_200_leaves() {
    let (statuses, writes) = register(false).await;
    assert_eq!(statuses, [200; USERS as usize]);
    // A binding and a flow each. The first has shown the queue, and is not of the batch.
    assert_eq!(writes, [(2, 0), (2 * (USERS as usize - 1), 1)]);
}

#[tokio::test]
async fn if_that_write_fails_each_of_them_is_refused() {
    assert_eq!(register(true).await.0, [500; USERS as usize]);
}
