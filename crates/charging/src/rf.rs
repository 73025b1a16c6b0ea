//! Offline charging over Rf (TS 32.260 §5.2, TS 32.299 §6.2). Each record goes to the store first,
//! and leaves that when the CDF has answered.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use diameter::avp::{ACCT_APPLICATION_ID, EVENT_TIMESTAMP, SESSION_ID, THREE_GPP, subscription};
use diameter::{Application, Avp, Avps, Client, Message, Status, names};
use futures_util::future::join_all;
use ims_types::Timestamp;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use store::{Record, Store, StoreError, Table};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::JoinSet;

use crate::{CallRecord, Cause, Charging, Moment};

const ACCOUNTING: u32 = 271;
const MAX_UNSTORED: usize = 10_000;
const MAX_STORED: u64 = 5_000_000;
const MAX_IN_FLIGHT: usize = 32;
const RETRY: Duration = Duration::from_secs(1);
/// From 1900 to 1970.
const NTP_OFFSET: i64 = 2_208_988_800;

names! { 0;
    SERVICE_CONTEXT_ID 461;
    RECORD_TYPE 480;
    RECORD_NUMBER 485;
}
names! { THREE_GPP;
    EVENT_TYPE 823;
    SIP_METHOD 824;
    ROLE_OF_NODE 829;
    USER_SESSION_ID 830;
    CALLING_PARTY_ADDRESS 831;
    CALLED_PARTY_ADDRESS 832;
    TIME_STAMPS 833;
    SIP_REQUEST_TIMESTAMP 834;
    SIP_RESPONSE_TIMESTAMP 835;
    INTER_OPERATOR_IDENTIFIER 838;
    ORIGINATING_IOI 839;
    TERMINATING_IOI 840;
    IMS_CHARGING_IDENTIFIER 841;
    CAUSE_CODE 861;
    NODE_FUNCTIONALITY 862;
    SERVICE_INFORMATION 873;
    IMS_INFORMATION 876;
    EXPIRES 888;
    CALLED_ASSERTED_IDENTITY 1250;
}

/// Sends each record to a CDF. Drop it to stop it.
pub struct Rf {
    host: String,
    orders: mpsc::Sender<Order>,
    _tasks: JoinSet<()>,
}

enum Order {
    Keep(Avps),
    /// Says when all before it is in the store.
    Confirm(oneshot::Sender<()>),
}

#[derive(Clone, Copy)]
enum Kind {
    Event = 1,
    Start,
    Interim,
    Stop,
}

struct Spool {
    table: Table<Stored>,
    /// The serial numbers that may be in it.
    serials: Mutex<Range<u64>>,
    has_more: Notify,
}

/// A serial number, and the AVPs and the End-to-End Identifier of a request.
#[derive(Deserialize, Serialize)]
struct Stored(u64, Vec<u8>, u32);

impl Record for Stored {
    const TABLE: &'static str = "accounting";
    const VERSION: u8 = 1;
}

impl Rf {
    /// Starts with the records that wait in `store`. Needs a tokio runtime.
    pub async fn open(client: Client, store: &Arc<dyn Store>) -> Result<Self, StoreError> {
        let (table, mut serials) = (Table::new(store), None::<Range<u64>>);
        let widen = |Stored(serial, ..)| {
            serials =
                Some(serials.take().map_or(serial..serial + 1, |own| {
                    own.start.min(serial)..own.end.max(serial + 1)
                }))
        };
        table.scan(widen).await?;
        let spool = Arc::new(Spool {
            table,
            serials: serials.unwrap_or(0..0).into(),
            has_more: Notify::new(),
        });
        let ((orders, received), mut tasks, host) =
            (mpsc::channel(MAX_UNSTORED), JoinSet::new(), client.node().host().into());
        tasks.spawn(spool.clone().fill(received));
        tasks.spawn(spool.drain(client));
        Ok(Self { host, orders, _tasks: tasks })
    }

    /// Waits until each record so far is in the store.
    pub async fn flush(&self) {
        let (sender, confirmation) = oneshot::channel();
        let _ = self.orders.send(Order::Confirm(sender)).await;
        let _ = confirmation.await;
    }

    fn keep(&self, record: &CallRecord, kind: Kind, method: &str, at: Timestamp) {
        let (context, is_whole) = (&record.context, matches!(kind, Kind::Event | Kind::Start));
        let text = |name: diameter::avp::Name, text: &Option<Box<str>>| {
            text.as_deref().map(|text| name.bytes(text))
        };
        let iois =
            [text(ORIGINATING_IOI, &record.orig_ioi), text(TERMINATING_IOI, &record.term_ioi)];
        let expires = context.expires.map(|seconds| EXPIRES.number(seconds));
        let asked_at = if is_whole { record.started_at } else { at };
        let information =
            [
                Some(EVENT_TYPE.group([SIP_METHOD.bytes(method)].into_iter().chain(expires))),
                Some(ROLE_OF_NODE.number(context.is_terminating.into())),
                Some(NODE_FUNCTIONALITY.number(context.function as u32)),
                Some(USER_SESSION_ID.bytes(&*record.call_id)),
                Some(CALLING_PARTY_ADDRESS.bytes(record.caller.as_deref().unwrap_or("unknown"))),
                Some(CALLED_PARTY_ADDRESS.bytes(&*record.callee)),
                text(CALLED_ASSERTED_IDENTITY, &record.answered_by),
                Some(TIME_STAMPS.group([
                    time(SIP_REQUEST_TIMESTAMP, asked_at),
                    time(SIP_RESPONSE_TIMESTAMP, at),
                ])),
                iois.iter()
                    .any(Option::is_some)
                    .then(|| INTER_OPERATOR_IDENTIFIER.group(iois.into_iter().flatten())),
                text(IMS_CHARGING_IDENTIFIER, &record.icid),
                cause_code(record).map(|code| CAUSE_CODE.bytes(code.to_be_bytes())),
            ];
        let served =
            if context.is_terminating { Some(&*record.callee) } else { record.caller.as_deref() };
        let service = served
            .map(subscription)
            .into_iter()
            .chain([IMS_INFORMATION.group(information.into_iter().flatten())]);
        let avps = Avps::from_iter([
            SESSION_ID.bytes(format!("{};{};{}", self.host, context.id >> 32, context.id as u32)),
            RECORD_TYPE.number(kind as u32),
            RECORD_NUMBER.number(if is_whole { 0 } else { context.reports }),
            ACCT_APPLICATION_ID.number(Application::ACCOUNTING.id()),
            time(EVENT_TIMESTAMP, at),
            // TS 32.299 §7.1.12: the release, then the specification.
            SERVICE_CONTEXT_ID.bytes("16.32260@3gpp.org"),
            SERVICE_INFORMATION.group(service),
        ]);
        if let Err(unsent) = self.orders.try_send(Order::Keep(avps))
            && let Order::Keep(avps) = unsent.into_inner()
        {
            lose(&avps.to_bytes(), "the store does not keep up");
        }
    }
}

impl Charging for Rf {
    fn record(&self, record: &CallRecord) {
        let at = record.end.as_ref().map_or(record.started_at, |end| end.ended_at);
        match record.answered_at {
            Some(_) => self.keep(record, Kind::Stop, "BYE", at),
            None => self.keep(record, Kind::Event, "INVITE", at),
        }
    }

    fn takes_notes(&self) -> bool {
        true
    }

    fn note(&self, record: &CallRecord, moment: Moment<'_>, at: Timestamp) {
        match moment {
            Moment::Answered => self.keep(record, Kind::Start, "INVITE", at),
            Moment::Modified(method) => self.keep(record, Kind::Interim, method, at),
            Moment::Standalone(method) => self.keep(record, Kind::Event, method, at),
        }
    }
}

impl Spool {
    async fn fill(self: Arc<Self>, mut orders: mpsc::Receiver<Order>) {
        while let Some(order) = orders.recv().await {
            let (serials, bytes) = match order {
                Order::Keep(avps) => (self.serials.lock().clone(), avps.to_bytes()),
                Order::Confirm(sender) => {
                    let _ = sender.send(());
                    continue;
                }
            };
            let stored = Stored(serials.end, bytes, rand::random());
            if serials.end - serials.start >= MAX_STORED {
                lose(&stored.1, "5,000,000 are waiting for the CDF");
            } else if let Err(error) = self.table.put(&stored.0.to_be_bytes(), &stored).await {
                lose(&stored.1, &error.to_string());
            } else {
                self.serials.lock().end += 1;
                self.has_more.notify_one();
            }
        }
    }

    async fn drain(self: Arc<Self>, client: Client) {
        // Those from before this start may have been sent already.
        let (mut sent_until, mut last_fault) = (self.serials.lock().end, None);
        loop {
            if self.serials.lock().is_empty() {
                self.has_more.notified().await;
            } else if !client.is_connected() {
                tokio::time::sleep(RETRY).await;
            } else if let Err(fault) = self.send_batch(&mut sent_until, &client).await {
                if last_fault.as_ref() != Some(&fault) {
                    tracing::warn!("charging records wait in the store: {fault}");
                }
                last_fault = Some(fault);
                tokio::time::sleep(RETRY).await;
            } else {
                last_fault = None;
            }
        }
    }

    /// Sends the oldest records together, but no two of one session, which must keep their order.
    async fn send_batch(&self, sent_until: &mut u64, client: &Client) -> Result<(), String> {
        let (serials, mut batch) = (self.serials.lock().clone(), Vec::<(u64, Message)>::new());
        let mut end = serials.start;
        for serial in serials.take(MAX_IN_FLIGHT) {
            let stored = self.table.get(&serial.to_be_bytes()).await;
            if let Some(Stored(_, bytes, id)) = stored.map_err(|error| error.to_string())? {
                let avps = Avps::parse(bytes.into()).unwrap_or_default();
                if batch.iter().any(|(_, own)| own.avps.text(SESSION_ID) == avps.text(SESSION_ID)) {
                    break;
                }
                let mut request = Message::request(Application::ACCOUNTING, ACCOUNTING, avps);
                request.identify(id);
                if serial < *sent_until {
                    request.mark_repeated();
                }
                batch.push((serial, request));
            }
            end = serial + 1;
        }
        *sent_until = end.max(*sent_until);
        let sent = batch.into_iter().map(|(serial, request)| self.send(serial, request, client));
        join_all(sent).await.into_iter().collect::<Result<(), _>>()?;
        self.serials.lock().start = end;
        Ok(())
    }

    async fn send(&self, serial: u64, request: Message, client: &Client) -> Result<(), String> {
        let answer = client.ask(request.clone()).await.map_err(|error| error.to_string())?;
        match answer.status().ok_or("the CDF's answer has no result")? {
            status if status.is_success() => {}
            // The fault is this record's. Sent again, it would only hold up all that follow.
            status @ (Status::UNKNOWN_SESSION_ID
            | Status::INVALID_AVP_VALUE
            | Status::MISSING_AVP
            | Status::INVALID_AVP_LENGTH) => {
                lose(&request.avps.to_bytes(), &format!("the CDF refuses it with {status}"))
            }
            status => return Err(format!("the CDF answers {status}")),
        }
        self.table.remove(&serial.to_be_bytes()).await.map_err(|error| error.to_string())
    }
}

/// TS 32.299 §7.2.35.
fn cause_code(record: &CallRecord) -> Option<i32> {
    record.end.as_ref().map(|end| match (record.answered_at, end.cause) {
        (None, _) if end.status == 200 && record.context.expires == Some(0) => -3,
        (None, _) if end.status == 200 => -1,
        (None, _) if end.status < 400 => -i32::from(end.status),
        (None, _) => end.status.into(),
        (
            Some(_),
            Cause::CallerHungUp | Cause::CalleeHungUp | Cause::Released | Cause::Deregistered,
        ) => 0,
        (Some(_), Cause::NodeStopped) => 3,
        (Some(_), _) => 1,
    })
}

fn time(name: diameter::avp::Name, at: Timestamp) -> Avp {
    name.number((at.to_calendar().as_second() + NTP_OFFSET) as u32)
}

/// The log is the last place for it.
fn lose(avps: &[u8], cause: &str) {
    tracing::error!(avps = %avps.escape_ascii(), "a charging record is not sent: {cause}");
}
