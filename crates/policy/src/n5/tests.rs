//! The client against a scripted PCF.

use serde_json::json;
use tokio::sync::mpsc;

use super::*;

const SDP: &[u8] = b"v=0\r\nc=IN IP4 192.0.2.7\r\nm=audio 4000 RTP/AVP 0\r\nb=AS:41\r\n";

struct Heard(mpsc::UnboundedSender<(u64, Vec<u32>)>);

impl Losses for Heard {
    fn lost(&self, key: u64, streams: &[u32]) -> bool {
        self.0.send((key, streams.into())).is_ok()
    }
}

/// Serves one connection, and agrees to all.
async fn pcf(socket: &TcpListener, asked: mpsc::UnboundedSender<(String, Value)>) {
    let mut connection = h2::server::handshake(socket.accept().await.unwrap().0).await.unwrap();
    while let Some(Ok((request, mut respond))) = connection.accept().await {
        let (asked, line) =
            (asked.clone(), format!("{} {}", request.method(), request.uri().path()));
        tokio::spawn(async move {
            asked.send((line, read_json(request.into_body()).await)).unwrap();
            let response =
                Response::builder().header(LOCATION, "http://elsewhere.example/sessions/1");
            respond.send_response(response.body(()).unwrap(), true).unwrap();
        });
    }
}

async fn connected(n5: &N5, number: &str) {
    while n5.connection_number() != number {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

#[tokio::test]
async fn a_session_is_made_changed_lost_and_ended_but_not_once_its_path_is_anothers() {
    let socket = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let n5 = N5::open(&socket.local_addr().unwrap().to_string(), "127.0.0.1:0".parse().unwrap())
        .await
        .unwrap();
    let ((sender, mut asked), (loser, mut losses)) =
        (mpsc::unbounded_channel::<(String, Value)>(), mpsc::unbounded_channel());
    n5.report_to(Box::new(Heard(loser)));
    let service = Service::new(7, [192, 0, 2, 7].into(), SDP, SDP, true);
    let life = async {
        connected(&n5, "1").await;
        let session = n5.authorize(&service, None).await.unwrap();
        let (line, created) = asked.recv().await.unwrap();
        let data = &created["ascReqData"];
        assert_eq!(
            (line, &data["ueIpv4"], &data["medComponents"]["1"]["marBwUl"]),
            (format!("POST {SESSIONS}"), &json!("192.0.2.7"), &json!("41 Kbps"))
        );
        n5.authorize(&service, Some(&session)).await.unwrap();
        n5.end(&session).await.unwrap();
        assert_eq!(
            [asked.recv().await.unwrap().0, asked.recv().await.unwrap().0],
            ["PATCH /sessions/1", "POST /sessions/1/delete"]
        );

        let uri: Uri = format!("{}/notify", data["notifUri"].as_str().unwrap()).parse().unwrap();
        let (mut client, connection) =
            h2::client::handshake(TcpStream::connect(n5.own).await.unwrap()).await.unwrap();
        tokio::spawn(connection);
        let (response, mut sending) =
            client.send_request(Request::post(uri).body(()).unwrap(), false).unwrap();
        let event = json!({ "evNotifs": [{ "event": body::FAILED_ALLOCATION }], "failedResourcAllocReports": [{ "flows": [{ "medCompN": 2 }] }] });
        sending.send_data(event.to_string().into(), true).unwrap();
        assert_eq!(
            (response.await.unwrap().status().as_u16(), losses.recv().await.unwrap()),
            (204, (7, vec![2]))
        );
        session
    };
    let session = tokio::select! { session = life => session, () = pcf(&socket, sender.clone()) => panic!("the PCF has ended") };
    let after_restart = async {
        connected(&n5, "2").await;
        assert!(matches!(n5.end(&session).await, Err(PolicyError::Gone)));
        assert_eq!(asked.recv().await.unwrap().0, "GET /sessions/1");
    };
    tokio::select! { () = after_restart => {}, () = pcf(&socket, sender) => panic!("the PCF has ended") }
}
