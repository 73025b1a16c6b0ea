//! Many phones on one UDP socket. They repeat what gets no answer, and accept every request.

use std::collections::HashMap;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::{Duration, Instant};

use crate::{Credentials, Dialog, Sim, Sip, param};

const DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
const T1: Duration = Duration::from_millis(500);
const GLANCE: Duration = Duration::from_millis(20);
/// An errand that takes longer counts as a 408.
const LONGEST: Duration = Duration::from_secs(16);

/// Users are numbers. The even ones have a password, and the odd ones a SIM.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Errand {
    Register(u32),
    /// From one user to another, and hung up at once.
    Call(u32, u32),
    Text(u32, u32),
    Emergency(u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub errand: Errand,
    pub status: u16,
    pub began: Instant,
    pub ended: Instant,
}

pub struct Crowd(Arc<Shared>);

struct Shared {
    socket: UdpSocket,
    address: SocketAddr,
    node: SocketAddr,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    jobs: HashMap<String, Job>,
    outcomes: Vec<Outcome>,
    /// The user and the SQN of each nonce.
    sqns: HashMap<String, (u32, u64)>,
}

struct Job {
    errand: Errand,
    began: Instant,
    request: Sip,
    /// When the request is next repeated, and how long it has last waited.
    repeat: Option<(Instant, Duration)>,
}

impl Crowd {
    pub fn new(address: &str, node: &str) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        socket.set_read_timeout(Some(GLANCE)).unwrap();
        socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
        let (address, node) = (socket.local_addr().unwrap(), node.parse().unwrap());
        let shared = Arc::new(Shared { socket, address, node, state: Mutex::default() });
        let listener = Arc::downgrade(&shared);
        std::thread::spawn(move || listen(&listener));
        Self(shared)
    }

    /// The subscriber file for so many users.
    pub fn subscribers(count: u32) -> String {
        let (k, opc) = (hex::encode(Sim::default().k), hex::encode(Sim::default().opc));
        let row = |user| match user % 2 {
            0 => format!("{0},{0}\n", name(user)),
            _ => format!(",,{},{k},{opc}\n", name(user)),
        };
        "user,password,imsi,k,opc\n".to_owned() + &(0..count).map(row).collect::<String>()
    }

    pub fn start(&self, errand: Errand) {
        let (method, user, uri) = match errand {
            Errand::Register(user) => ("REGISTER", user, format!("sip:{DOMAIN}")),
            Errand::Call(user, callee) => ("INVITE", user, identity(callee)),
            Errand::Text(user, recipient) => ("MESSAGE", user, identity(recipient)),
            Errand::Emergency(user) => ("INVITE", user, "urn:service:sos".into()),
        };
        let call_id = format!("{:x}", rand::random::<u64>());
        let request = Sip::new(format!("{method} {uri} SIP/2.0"))
            .plus("Max-Forwards", 70)
            .plus("From", format!("<{}>;tag=from", identity(user)))
            .plus("To", format!("<{}>", if method == "REGISTER" { identity(user) } else { uri }))
            .plus("Call-ID", &call_id)
            .plus("CSeq", format!("1 {method}"))
            .plus("Contact", format!("<sip:{}@{}>", name(user), self.0.address));
        let (mut state, began) = (self.0.state(), Instant::now());
        let mut job = Job { errand, began, request: Sip::new(""), repeat: None };
        self.0.proceed(&mut job, request);
        state.jobs.insert(call_id, job);
    }

    /// Starts the errands at `rate` a second.
    pub fn pace(&self, rate: u32, errands: impl IntoIterator<Item = Errand>) {
        let start = Instant::now();
        for (count, errand) in (0..).zip(errands) {
            std::thread::sleep(
                (Duration::from_secs(1) * count / rate).saturating_sub(start.elapsed()),
            );
            self.start(errand);
        }
    }

    /// The outcomes since the last look.
    pub fn outcomes(&self) -> Vec<Outcome> {
        std::mem::take(&mut self.0.state().outcomes)
    }

    /// The same, once every errand has ended.
    pub fn settle(&self) -> Vec<Outcome> {
        while !self.0.state().jobs.is_empty() {
            std::thread::sleep(GLANCE / 10);
        }
        self.outcomes()
    }

    /// Runs one errand, and returns its status.
    pub fn does(&self, errand: Errand) -> u16 {
        self.start(errand);
        self.settle().pop().unwrap().status
    }

    /// Runs errands that must all succeed.
    #[track_caller]
    pub fn succeeds(&self, rate: u32, errands: impl IntoIterator<Item = Errand>) {
        self.pace(rate, errands);
        let failed: Vec<_> = self.settle().into_iter().filter(|own| own.status != 200).collect();
        assert!(failed.is_empty(), "{} have failed, first {:?}", failed.len(), failed[0]);
    }

    /// The user and the SQN of each challenge since the last look, sorted.
    pub fn sqns(&self) -> Vec<(u32, u64)> {
        let mut all: Vec<_> = self.0.state().sqns.drain().map(|(_, own)| own).collect();
        all.sort();
        all
    }
}

fn name(user: u32) -> String {
    if user.is_multiple_of(2) { format!("u{user}") } else { format!("00101{user:010}") }
}

fn identity(user: u32) -> String {
    format!("sip:{}@{DOMAIN}", name(user))
}

fn listen(crowd: &Weak<Shared>) {
    let (mut buffer, mut glanced) = (vec![0; 65_536], Instant::now());
    while let Some(crowd) = crowd.upgrade() {
        if let Ok((length, source)) = crowd.socket.recv_from(&mut buffer) {
            crowd.take(&Sip::parse(&buffer[..length]), source);
        }
        if glanced.elapsed() >= GLANCE {
            glanced = Instant::now();
            crowd.repeat(glanced);
        }
    }
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn send(&self, message: &Sip, to: SocketAddr) {
        let _ = self.socket.send_to(&message.to_bytes(), to);
    }

    fn with_via(&self, request: Sip) -> Sip {
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{:x}", self.address, rand::random::<u64>());
        request.without("Via").pushed("Via", via)
    }

    fn proceed(&self, job: &mut Job, request: Sip) {
        (job.request, job.repeat) = (self.with_via(request), Some((Instant::now() + T1, T1)));
        self.send(&job.request, self.node);
    }

    fn take(&self, message: &Sip, source: SocketAddr) {
        let Some(status) = message.status() else {
            let answer =
                message.answer_as(200, "to").plus("Contact", format!("<sip:{}>", self.address));
            if message.method() != "ACK" {
                self.send(&answer, source);
            }
            return;
        };
        let (state, call_id) = (&mut *self.state(), message.get("Call-ID"));
        let is_its = |job: &&mut Job| job.request.get("CSeq") == message.get("CSeq");
        let Some(job) = state.jobs.get_mut(call_id).filter(is_its) else { return };
        let cseq: u32 = message.get("CSeq").split(' ').next().unwrap().parse().unwrap();
        match (message.method(), status, job.errand) {
            (method, ..200, _) => return job.repeat = job.repeat.filter(|_| method != "INVITE"),
            ("REGISTER", 401, Errand::Register(user)) if cseq < 6 => {
                let mut password = name(user).into_bytes();
                if user % 2 == 1 {
                    let (res, sqn) = Sim::default().run(message);
                    let nonce = param(message.get("WWW-Authenticate"), "nonce").unwrap();
                    state.sqns.insert(nonce.into(), (user, sqn.unwrap()));
                    password = res.into();
                }
                let username = format!("{}@{DOMAIN}", name(user));
                let credentials =
                    Credentials { username: &username, password: &password, qop: "auth", count: 1 };
                let answer = (job.request.clone().with("CSeq", format!("{} REGISTER", cseq + 1)))
                    .with("Authorization", credentials.answer(&job.request, message));
                return self.proceed(job, answer);
            }
            ("INVITE", 200, _) => {
                let dialog = Dialog::of_caller(&job.request, message);
                self.send(&self.with_via(dialog.request("ACK")), self.node);
                return self.proceed(job, dialog.request("BYE"));
            }
            ("INVITE", ..) => {
                let ack = Sip {
                    start: job.request.start.replacen("INVITE", "ACK", 1),
                    ..job.request.clone()
                };
                self.send(&ack.with("CSeq", "1 ACK").with("To", message.get("To")), self.node);
            }
            _ => {}
        }
        state.outcomes.push(job.ends(status));
        state.jobs.remove(call_id);
    }

    fn repeat(&self, now: Instant) {
        let State { jobs, outcomes, .. } = &mut *self.state();
        outcomes.extend(
            jobs.extract_if(|_, job| now > job.began + LONGEST).map(|(_, job)| job.ends(408)),
        );
        for job in jobs.values_mut() {
            if let Some((_, waited)) = job.repeat.filter(|&(due, _)| due <= now) {
                job.repeat = Some((now + 2 * waited, 2 * waited));
                self.send(&job.request, self.node);
            }
        }
    }
}

impl Job {
    fn ends(&self, status: u16) -> Outcome {
        Outcome { errand: self.errand, status, began: self.began, ended: Instant::now() }
    }
}
