//! A node against scripted peers, in virtual time.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use proptest::prelude::*;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio::sync::watch;
use tokio::time::Instant;

use crate::avp::*;
use crate::capabilities::Peer;
use crate::connection::read;
use crate::node::Link;
use crate::*;

struct Script(DuplexStream);

struct Echo;

#[async_trait]
impl Handler for Echo {
    async fn handle(&self, request: &Message) -> Result<(Status, Avps), Fault> {
        Ok((Status::SUCCESS, [request.required(USER_NAME)?.clone()].into_iter().collect()))
    }
}

fn node() -> Arc<Node> {
    Node::new(Options::new("us.example".into(), "example".into(), vec![Application::CX]))
}

async fn connect(node: &Arc<Node>, host: &str) -> (Arc<Link>, Script) {
    let ((ours, theirs), node) = (tokio::io::duplex(1 << 20), node.clone());
    let link = Arc::new(Link {
        endpoint: host.to_owned().try_into().unwrap(),
        connection: watch::Sender::new(None),
    });
    let (peer, own) = (
        Peer { host: host.into(), realm: "theirs".into(), is_agent: false, ends: None },
        link.clone(),
    );
    tokio::spawn(async move {
        node.run(peer, Box::new(ours), |open| drop(own.connection.send_replace(Some(open)))).await
    });
    tokio::task::yield_now().await;
    (link, Script(theirs))
}

fn request(application: Application, more: impl IntoIterator<Item = Avp>) -> Message {
    let usual = [SESSION_ID.bytes("1"), ORIGIN_HOST.bytes("them"), ORIGIN_REALM.bytes("theirs")];
    Message::request(application, 300, usual.into_iter().chain(more))
}

impl Script {
    async fn next(&mut self) -> Option<Message> {
        Some(read(&mut self.0).await.ok()?.0)
    }

    async fn asks(&mut self, bytes: &[u8]) -> Option<Status> {
        self.0.write_all(bytes).await.unwrap();
        self.next().await?.status()
    }

    async fn answers(&mut self, status: Status, more: Option<Avp>) -> Message {
        let request = self.next().await.unwrap();
        let answer = request.answer(Ok((status, more.into_iter().collect())), node().origin());
        self.0.write_all(&answer.to_bytes()).await.unwrap();
        request
    }
}

#[test]
fn an_avp_has_the_layout_of_the_standard() {
    let avps =
        Avps::from_iter([USER_NAME.bytes("abcde"), Name::new(613, THREE_GPP).optional().number(7)]);
    assert_eq!(
        hex::encode(avps.to_bytes()),
        concat!(
            "00000001",
            "4000000d",
            "6162636465000000",
            "00000265",
            "80000010",
            "000028af",
            "00000007"
        )
    );
}

#[tokio::test(start_paused = true)]
async fn a_faulty_request_gets_the_standards_error_and_a_faulty_frame_ends_its_connection() {
    let (node, echo) = (node(), Arc::new(Echo));
    node.serve(Application::CX, Arc::downgrade(&echo) as _);
    let (_, mut peer) = connect(&node, "a").await;
    let good = request(Application::CX, [USER_NAME.bytes("x")]).to_bytes();
    let changed = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();
    for (bytes, status) in [
        (request(Application::CX, None).to_bytes(), Status::MISSING_AVP),
        (request(Application::RX, None).to_bytes(), Status::APPLICATION_UNSUPPORTED),
        (request(Application::BASE, None).to_bytes(), Status::COMMAND_UNSUPPORTED),
        (changed(4, 0xa0), Status::INVALID_HEADER_BITS),
        (changed(27, 0xff), Status::INVALID_AVP_LENGTH),
        (good.clone(), Status::SUCCESS),
        (changed(0, 2), Status::UNSUPPORTED_VERSION),
    ] {
        assert_eq!(peer.asks(&bytes).await, Some(status));
    }
    assert!(peer.next().await.is_none());
    for bytes in [changed(1, 0x05), changed(3, 16), changed(3, good[3] - 1)] {
        assert_eq!(connect(&node, "a").await.1.asks(&bytes).await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_connection_is_probed_and_then_closed() {
    let (start, (link, mut peer)) = (Instant::now(), connect(&node(), "a").await);
    assert_eq!(peer.answers(Status::SUCCESS, None).await.command, 280);
    assert_eq!(peer.next().await.unwrap().command, 280);
    assert!(peer.next().await.is_none() && !link.connection.borrow().as_ref().unwrap().is_open());
    assert!((85..95).contains(&start.elapsed().as_secs()));
}

#[tokio::test(start_paused = true)]
async fn silence_and_busy_lead_to_the_next_peer_and_the_silent_one_is_then_asked_last() {
    let node = node();
    let ((a, mut silent), (b, mut busy), (c, mut last)) =
        (connect(&node, "a").await, connect(&node, "b").await, connect(&node, "c").await);
    let client = Client::over(&node, vec![a, b, c]);
    let ask = || client.ask(Message::request(Application::CX, 300, None));
    let (answer, first, _, repeated) = tokio::join!(
        ask(),
        silent.next(),
        busy.answers(Status::TOO_BUSY, None),
        last.answers(Status::SUCCESS, None)
    );
    assert_eq!(
        (answer.unwrap().status(), repeated.avps.text(DESTINATION_REALM)),
        (Some(Status::SUCCESS), Some("theirs"))
    );
    let [first, repeated] = [first.unwrap(), repeated].map(|own| own.to_bytes());
    assert_eq!((first[4], repeated[4], &first[16..20]), (0xc0, 0xd0, &repeated[16..20]));

    let start = Instant::now();
    assert!(
        tokio::join!(ask(), busy.answers(Status::SUCCESS, None)).0.is_ok()
            && start.elapsed() == Duration::ZERO
    );
}

#[tokio::test(start_paused = true)]
async fn a_redirect_is_followed_with_the_host_named() {
    let node = node();
    let ((link, mut slf), (_, mut hss)) =
        (connect(&node, "slf").await, connect(&node, "hss.example").await);
    let client = Client::over(&node, vec![link]);
    let redirect = slf.answers(
        Status::REDIRECT_INDICATION,
        Some(REDIRECT_HOST.bytes("aaa://hss.example:3868;transport=tcp")),
    );
    let (answer, _, arrived) = tokio::join!(
        client.ask(Message::request(Application::CX, 300, None)),
        redirect,
        hss.answers(Status::SUCCESS, None)
    );
    assert!(answer.is_ok() && arrived.avps.text(DESTINATION_HOST) == Some("hss.example"));
}

#[tokio::test(start_paused = true)]
async fn a_slow_peer_is_sent_only_so_many_requests() {
    let node = node();
    let (link, _peer) = connect(&node, "a").await;
    let (client, mut all) = (Client::over(&node, vec![link]), tokio::task::JoinSet::new());
    for client in std::iter::repeat_n(client, 1030) {
        all.spawn(async move { client.ask(Message::request(Application::CX, 300, None)).await });
    }
    assert_eq!(
        all.join_all()
            .await
            .iter()
            .filter(|outcome| matches!(outcome, Err(RequestError::Busy(_))))
            .count(),
        6
    );
}

#[tokio::test(start_paused = true)]
async fn a_peer_must_be_known_and_share_an_application() {
    for (is_known, application, status) in [
        (false, Application::CX, Status::UNKNOWN_PEER),
        (true, Application::RX, Status::NO_COMMON_APPLICATION),
        (true, Application::CX, Status::SUCCESS),
    ] {
        let (mut ours, theirs) = tokio::io::duplex(4096);
        let (mut greeting, node, mut peer) =
            (request(Application::BASE, [application.to_avp()]), node(), Script(theirs));
        greeting.command = 257;
        let bytes = greeting.to_bytes();
        let (welcomed, told) = tokio::join!(
            node.welcome(&mut ours, [127, 0, 0, 1].into(), is_known),
            peer.asks(&bytes)
        );
        assert_eq!((welcomed.is_ok(), told), (status.is_success(), Some(status)));
    }
}

proptest! {
    #[test]
    fn avps_survive_the_wire_and_damage_to_them_is_no_panic(
        values in prop::collection::vec((any::<u32>(), 0..2_u32, prop::collection::vec(any::<u8>(), 0..9)), 1..6),
        at in any::<prop::sample::Index>(),
        byte in any::<u8>(),
    ) {
        let mut bytes = values.iter().map(|(code, vendor, value)| Name::new(*code, *vendor).bytes(value)).collect::<Avps>().to_bytes();
        let read = Avps::parse(bytes.clone().into()).unwrap();
        prop_assert!(read.into_iter().map(|avp| avp.bytes().to_vec()).eq(values.into_iter().map(|own| own.2)));
        *at.get_mut(&mut bytes) = byte;
        prop_assert!(Avps::parse(bytes.clone().into()).map_or(0, |read| read.into_iter().map(|avp| avp.bytes().len()).sum()) < bytes.len());
    }
}
