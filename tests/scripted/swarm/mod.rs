//! Up to millions of phones for the benchmarks, each at an address of its own. It has no I/O, and
//! costs less than the servers that it loads.

mod esp;
mod text;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use self::esp::{Opened, Set};
use self::text::{Party, Text};
use crate::{Sim, Sip};

const T1: Duration = Duration::from_millis(500);
/// A task fails when one of its messages has been sent so often.
const MOST_COPIES: u32 = 4;
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 64, 0, 0);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Security {
    Digest,
    /// AKA without IPsec.
    Aka,
    /// AKA, and ESP with AES-CBC and HMAC-SHA-1-96.
    Ipsec,
}

/// Users are numbers.
#[derive(Clone, Copy, Debug)]
pub enum Task {
    /// REGISTER, 401, REGISTER, 200.
    Register(u32),
    /// SUBSCRIBE to the reg event, 200, NOTIFY, 200.
    Subscribe(u32),
    /// INVITE, 100, 180, 200, ACK, BYE, 200.
    Call(u32, u32),
}

pub struct Packet {
    pub from: SocketAddrV4,
    pub is_esp: bool,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub done: u32,
    pub failed: u32,
    pub repeated: u32,
    /// How many have begun again after a 503.
    pub put_off: u32,
    /// How many connections inside ESP the phones have refused.
    pub connections: u32,
    /// From each INVITE until its 180.
    pub set_up_delays: Vec<Duration>,
}

pub struct Swarm {
    security: Security,
    /// Whether a SIM takes 20 ms, a phone rings for 100 ms, and a call lasts 200 ms.
    pub pauses: bool,
    /// How many tasks of a tally may begin again after a 503.
    pub retries: u32,
    pub outbox: Vec<Packet>,
    pub tally: Tally,
    jobs: HashMap<u64, Job>,
    timers: BinaryHeap<Reverse<(Instant, u64)>>,
    sets: HashMap<u32, Set>,
}

struct Job {
    task: Task,
    began: Instant,
    /// How many of its messages have had their effect.
    step: u8,
    /// Who sends what when the job is due. An INVITE that has had its 100 is not sent again (RFC 3261
    /// §17.1.1.2), and fails as soon as if it were.
    next: Option<(u32, String)>,
    due: Instant,
    copies: u32,
}

impl Swarm {
    pub const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
    pub const PORT: u16 = 5070;

    pub fn new(security: Security) -> Self {
        let (outbox, tally, jobs, timers, sets) = Default::default();
        Self { security, pauses: false, retries: 0, outbox, tally, jobs, timers, sets }
    }

    /// The subscriber file for so many users. A password is its user's name.
    pub fn subscribers(security: Security, count: u32) -> String {
        let (k, opc) = (hex::encode(Sim::default().k), hex::encode(Sim::default().opc));
        let row = |user| match (security, text::name(user)) {
            (Security::Digest, name) => format!("{name},{name},,,\n"),
            (_, name) => format!(",,{name},{k},{opc}\n"),
        };
        "user,password,imsi,k,opc\n".to_owned() + &(0..count).map(row).collect::<String>()
    }

    /// How many tasks are under way.
    pub fn open(&self) -> usize {
        self.jobs.len()
    }

    pub fn start(&mut self, task: Task, now: Instant) {
        let (Task::Register(user) | Task::Subscribe(user) | Task::Call(user, _)) = task;
        let id = rand::random();
        let first = match task {
            Task::Register(_) => {
                self.sets.remove(&user);
                self.party(user).register(id, None)
            }
            Task::Subscribe(_) => self.party(user).subscribe(id),
            Task::Call(_, callee) => self.party(user).invite(id, callee),
        };
        self.jobs.insert(id, Job { task, began: now, step: 0, next: None, due: now, copies: 0 });
        self.proceed(id, (user, first), 0, now);
    }

    /// Sends what is due, and says when to come again.
    pub fn tick(&mut self, now: Instant) -> Option<Instant> {
        while let Some(&Reverse((due, id))) = self.timers.peek() {
            let is_current = self.jobs.get(&id).is_some_and(|job| job.due == due);
            if is_current && due > now {
                return Some(due);
            }
            self.timers.pop();
            if is_current {
                self.transmit(id, now);
            }
        }
        None
    }

    pub fn take_esp(&mut self, packet: &mut [u8], now: Instant) {
        let user = Set::user_of(packet);
        let Some(set) = self.sets.get_mut(&user) else { return };
        match set.open(packet) {
            Opened::Datagram(datagram) => self.take(datagram, now),
            Opened::Refused(bytes) => {
                self.tally.connections += 1;
                self.outbox.push(Packet { from: address(user), is_esp: true, bytes });
            }
        }
    }

    pub fn take(&mut self, datagram: &[u8], now: Instant) {
        let message = Text::of(datagram);
        let id = message.job();
        let Some(job) = self.jobs.get_mut(&id) else { return };
        match (job.task, job.step, message.cseq(), message.status()) {
            (_, 1, "1 INVITE", Some(100)) => job.next = None,
            (.., Some(100)) => {}
            (Task::Register(user), 1, "1 REGISTER", Some(401)) => {
                let challenge = Sip::parse(datagram);
                if self.security == Security::Ipsec {
                    self.sets.insert(user, Set::of(&challenge));
                }
                self.proceed(id, (user, self.party(user).register(id, Some(&challenge))), 20, now);
            }
            (Task::Register(_), _, "1 REGISTER", Some(401)) => {}
            (Task::Subscribe(user), _, _, None) => {
                self.send(user, &self.party(user).answer(&message, "200 OK"));
                self.end(id, true);
            }
            (Task::Call(_, callee), 1, "1 INVITE", None) => {
                let party = self.party(callee);
                self.send(callee, &party.answer(&message, "180 Ringing"));
                self.proceed(id, (callee, party.answer(&message, "200 OK")), 100, now);
            }
            (Task::Call(..), _, _, Some(180)) => self.tally.set_up_delays.push(now - job.began),
            (Task::Call(caller, _), 2, "1 INVITE", Some(200)) => {
                let party = self.party(caller);
                self.send(caller, &party.in_dialog(&message, "1 ACK"));
                self.proceed(id, (caller, party.in_dialog(&message, "2 BYE")), 200, now);
            }
            (Task::Call(_, callee), _, "2 BYE", None) => {
                self.send(callee, &self.party(callee).answer(&message, "200 OK"))
            }
            (_, _, "2 REGISTER" | "2 BYE", Some(200)) => self.end(id, true),
            (task, .., Some(503)) if self.tally.put_off < self.retries => {
                self.jobs.remove(&id);
                self.tally.put_off += 1;
                self.start(task, now);
            }
            (.., Some(300..)) => self.end(id, false),
            _ => {}
        }
    }

    fn party(&self, user: u32) -> Party {
        Party { user, security: self.security }
    }

    fn proceed(&mut self, id: u64, next: (u32, String), milliseconds: u64, now: Instant) {
        let job = self.jobs.get_mut(&id).unwrap();
        (job.step, job.next, job.copies) = (job.step + 1, Some(next), 0);
        if !self.pauses || milliseconds == 0 {
            return self.transmit(id, now);
        }
        // Without the jitter, the messages of different tasks would meet.
        job.due = now + Duration::from_micros(1000 * milliseconds + id % 2000);
        self.timers.push(Reverse((job.due, id)));
    }

    fn transmit(&mut self, id: u64, now: Instant) {
        let job = self.jobs.get_mut(&id).unwrap();
        if job.copies == MOST_COPIES {
            return self.end(id, false);
        }
        self.tally.repeated += u32::from(job.copies > 0 && job.next.is_some());
        (job.due, job.copies) = (now + T1 * (1 << job.copies), job.copies + 1);
        self.timers.push(Reverse((job.due, id)));
        if let Some((user, message)) = job.next.clone() {
            self.send(user, &message);
        }
    }

    fn send(&mut self, user: u32, message: &str) {
        let sealed = self.sets.get_mut(&user).map(|set| set.seal_datagram(message.as_bytes()));
        let is_esp = sealed.is_some();
        let bytes = sealed.unwrap_or_else(|| message.into());
        self.outbox.push(Packet { from: address(user), is_esp, bytes });
    }

    fn end(&mut self, id: u64, has_worked: bool) {
        self.jobs.remove(&id);
        *(if has_worked { &mut self.tally.done } else { &mut self.tally.failed }) += 1;
    }
}

fn address(user: u32) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + user), Swarm::PORT)
}
