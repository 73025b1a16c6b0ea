//! A whole node, fed a sequence of messages. It must not panic, must send only what can be read, and
//! must hold nothing once all has expired.
//!
//! Each step is `@@`, a letter and a message. The letter says who sends it to which role, or that
//! time passes. `$Via`, `$To` and the like stand for those lines of the last message that the node
//! has sent to that sender, and `$Route` for its Record-Route, so that a step can answer it.

#![no_main]

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, Once};
use std::time::Duration;

use bytes::Bytes;
use cscfd::{Config, Core, Surroundings};
use sip_core::{Flow, Message, Protocol, Receiver, Transport, Uri};
use sip_net::{Destination, ResolveError, Resolver};

/// Each sender, and the listener that it sends to: two UEs, a node of the trust domain at two roles,
/// a peer and a PSAP.
const WAYS: [(&str, &str); 6] = [
    ("100.64.0.1:5060", "10.0.0.1:5060"),
    ("100.64.0.2:5060", "10.0.0.1:5060"),
    ("10.0.0.9:5060", "10.0.0.2:5060"),
    ("10.0.0.9:5060", "10.0.0.3:5060"),
    ("203.0.113.1:5060", "10.0.0.5:5060"),
    ("198.51.100.1:5060", "10.0.0.4:5060"),
];

#[derive(Default)]
struct Wire {
    last: Mutex<HashMap<SocketAddr, Bytes>>,
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.unwrap().block_on(run(&String::from_utf8_lossy(bytes)));
});

async fn run(script: &str) {
    let config = Config::load(concat!(env!("CARGO_MANIFEST_DIR"), "/node/node.toml").as_ref(), &[]);
    let wire = Arc::new(Wire::default());
    let surroundings =
        Surroundings::new(wire.clone(), wire.clone(), Arc::new(store::MemoryStore::default()));
    let core = Core::start(config.unwrap(), surroundings).await.unwrap();
    // While one node lives, the next need not compile the expressions of its built-in criteria.
    static FIRST: Once = Once::new();
    if !FIRST.is_completed() {
        return FIRST.call_once(|| std::mem::forget(core));
    }
    for step in script.split("@@").skip(1).take(40) {
        let mut letters = step.chars();
        let Some((from, to)) =
            letters.next().and_then(|own| WAYS.get((own as usize).wrapping_sub('a' as usize)))
        else {
            tokio::time::sleep(Duration::from_secs(step.len() as u64 % 40)).await;
            continue;
        };
        let flow = Flow::new(Protocol::Udp, to.parse().unwrap(), from.parse().unwrap());
        core.node()
            .receive(flow, Message::parse(wire.filled(letters.as_str(), flow.remote).into()));
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    for _ in 0..40 {
        if core.node().footprint() == 0 {
            return;
        }
        tokio::time::advance(Duration::from_secs(30 * 3600)).await;
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
    panic!("state is left behind");
}

impl Wire {
    fn filled(&self, template: &str, sender: SocketAddr) -> String {
        let last = self.last.lock().unwrap().get(&sender).cloned().unwrap_or_default();
        let last = String::from_utf8_lossy(&last);
        let lines = |name: &str| -> String {
            let own = last
                .split_inclusive('\n')
                .filter(|line| line.strip_prefix(name).is_some_and(|rest| rest.starts_with(':')));
            own.collect()
        };
        let text = template.replace("$Route\n", &lines("Record-Route").replace("Record-", ""));
        let names = ["Via", "From", "To", "Call-ID", "CSeq", "Record-Route"];
        names.iter().fold(text, |text, name| text.replace(&format!("${name}\n"), &lines(name)))
    }
}

#[async_trait::async_trait]
impl Transport for Wire {
    fn send(&self, flow: Flow, message: Bytes) -> io::Result<()> {
        // The answer to a malformed request repeats what was wrong with it.
        let is_refusal = message.starts_with(b"SIP/2.0 4") || message.starts_with(b"SIP/2.0 5");
        assert!(is_refusal || Message::parse(message.clone()).is_ok(), "{message:?}");
        if !message.starts_with(b"SIP/2.0 100") {
            self.last.lock().unwrap().insert(flow.remote, message);
        }
        Ok(())
    }

    async fn connect(&self, _: Flow, _: Option<&str>) -> io::Result<()> {
        Err(io::ErrorKind::ConnectionRefused.into())
    }

    async fn closed(&self, _: Flow) {}
}

#[async_trait::async_trait]
impl Resolver for Wire {
    async fn resolve(&self, _: Uri<'_>) -> Result<Vec<Destination>, ResolveError> {
        Err(ResolveError::NotFound)
    }
}
