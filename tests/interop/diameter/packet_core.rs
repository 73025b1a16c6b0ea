//! Stands for a PCRF and a CDF behind the agent. It agrees to all, and keeps what it is asked.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use diameter::avp::{
    AUTH_APPLICATION_ID, DESTINATION_HOST, Name, ORIGIN_HOST, SESSION_ID, THREE_GPP,
};
use diameter::{Application, Avps, Client, Fault, Handler, Message, Node, Options, Status};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

use super::agent::REALM;
use crate::lab::DOMAIN;

const AA: u32 = 265;
const ABORT_SESSION: u32 = 274;
const ACCOUNTING: u32 = 271;

pub(super) struct PacketCore {
    requests: Arc<Requests>,
    client: Client,
    runtime: Runtime,
}

#[derive(Default)]
struct Requests(Mutex<Vec<Message>>);

impl PacketCore {
    pub(super) fn start() -> Self {
        let (runtime, requests) = (Runtime::new().unwrap(), Arc::new(Requests::default()));
        let applications = vec![Application::RX, Application::ACCOUNTING];
        let node =
            Node::new(Options::new(format!("pcrf.{REALM}"), REALM.into(), applications.clone()));
        applications.into_iter().for_each(|own| node.serve(own, Arc::downgrade(&requests) as _));
        let agent = "192.0.2.100:3868".to_owned().try_into().unwrap();
        let client = runtime.block_on(async { node.client(&[agent], Some(DOMAIN.into())) });
        Self { requests, client, runtime }
    }

    pub(super) fn count(&self, command: u32) -> usize {
        self.requests.0.lock().iter().filter(|own| own.command == command).count()
    }

    /// The Accounting-Record-Type of each record so far. One whose answer is lost comes again, with
    /// the same session and number (RFC 6733 §9.4).
    pub(super) fn records(&self) -> Vec<u32> {
        let (requests, mut seen) = (self.requests.0.lock(), BTreeSet::new());
        let first_copies = requests
            .iter()
            .map(|own| &own.avps)
            .filter(|avps| seen.insert((avps.text(SESSION_ID), avps.number(Name::new(485, 0)))));
        first_copies.filter_map(|avps| avps.number(Name::new(480, 0))).collect()
    }

    /// Says that the bearer of the latest session is gone.
    pub(super) fn abort(&self) -> Option<Status> {
        let asked =
            self.requests.0.lock().iter().rfind(|own| own.command == AA).unwrap().avps.clone();
        let avps = [
            SESSION_ID.bytes(asked.text(SESSION_ID).unwrap()),
            DESTINATION_HOST.bytes(asked.text(ORIGIN_HOST).unwrap()),
            AUTH_APPLICATION_ID.number(Application::RX.id()),
            Name::new(500, THREE_GPP).number(0),
        ];
        self.runtime
            .block_on(self.client.ask(Message::request(Application::RX, ABORT_SESSION, avps)))
            .unwrap()
            .status()
    }
}

#[async_trait]
impl Handler for Requests {
    async fn handle(&self, request: &Message) -> Result<(Status, Avps), Fault> {
        self.0.lock().push(request.clone());
        let echoed =
            [480, 485].into_iter().filter_map(|code| request.avps.get(Name::new(code, 0)).cloned());
        Ok((Status::SUCCESS, echoed.filter(|_| request.command == ACCOUNTING).collect()))
    }
}
