//! The Cx client, against our server and against answers that only another HSS gives.

use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use diameter::avp::{Name, THREE_GPP};
use diameter::{Application, Avps, Endpoint, Fault, Handler, Message, Node, Options, Status};
use hss::{Access, Bundle, CxClient, CxServer, EmbeddedHss, Hss, HssError};
use ims_types::Rejection;
use parking_lot::Mutex;

use crate::embedded::{IMSI, memory, options, server, user};
use crate::{DOMAIN, K, OP, read};

/// It gives each request the same answer.
struct Scripted {
    answer: Mutex<(Status, Avps)>,
    asked: Mutex<Vec<Message>>,
}

#[async_trait]
impl Handler for Scripted {
    async fn handle(&self, request: &Message) -> Result<(Status, Avps), Fault> {
        self.asked.lock().push(request.clone());
        Ok(self.answer.lock().clone())
    }
}

fn node(host: &str) -> Arc<Node> {
    Node::new(Options::new(host.into(), DOMAIN.into(), vec![Application::CX]))
}

async fn client_of(hss: &Arc<Node>, asks_by_imsi: bool) -> Arc<CxClient> {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let endpoint = Endpoint::try_from(address.to_string()).unwrap();
    hss.listen(endpoint.clone(), |_| true).unwrap();
    let client = node("scscf").client(&[endpoint], None);
    while !client.is_connected() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    CxClient::open(client, DOMAIN.parse().unwrap(), asks_by_imsi, &memory()).await.unwrap()
}

async fn scripted(asks_by_imsi: bool) -> (Arc<Scripted>, Arc<CxClient>) {
    let (hss, script) = (
        node("hss"),
        Arc::new(Scripted {
            answer: (Status::SUCCESS, Avps::default()).into(),
            asked: Mutex::default(),
        }),
    );
    hss.serve(Application::CX, Arc::downgrade(&script) as _);
    (script, client_of(&hss, asks_by_imsi).await)
}

#[tokio::test]
async fn addresses_and_lines_cross_cx_and_a_known_user_is_found_without_the_hss() {
    let file = format!(
        "imsi,k,op,msisdn,user,ip,line_id\n{IMSI},{K},{OP},15550101,,,\n,,,,four,192.0.2.4,\n,,,,six,2001:db8::/64,\n,,,,home,,dsl-7"
    );
    let embedded =
        EmbeddedHss::open(&memory(), read(file).unwrap().subscribers, options()).await.unwrap();
    let hss = node("hss");
    let _server = CxServer::open(embedded.into(), &hss, &memory()).await.unwrap();
    let client = client_of(&hss, false).await;
    for (name, bundle, expected) in [
        ("four", Bundle::Gprs, "192.0.2.4/32"),
        ("six", Bundle::Gprs, "2001:db8::/64"),
        ("home", Bundle::Nass, "dsl-7"),
    ] {
        match client.access(&user(name, name), &server(), bundle).await.unwrap().1 {
            Access::Address(network) => assert_eq!(network.to_string(), expected),
            other => assert!(matches!(other, Access::Lines(lines) if lines == [expected])),
        }
    }
    assert!(matches!(
        client.authorize(&user("nobody", "nobody")).await,
        Err(HssError::UnknownUser)
    ));
    assert!(matches!(
        client.authorize(&user("home", IMSI)).await,
        Err(HssError::IdentitiesDoNotMatch)
    ));

    client.assign(&user(IMSI, IMSI), &server()).await.unwrap();
    hss.stop();
    assert_eq!(
        client.locate(&user("+15550101", IMSI).public).await.unwrap().server,
        Some(server())
    );
    assert!(matches!(client.authorize(&user(IMSI, IMSI)).await, Err(HssError::Unavailable(_))));
}

#[tokio::test]
async fn each_result_code_has_its_sip_answer() {
    let ((script, client), sim) = (scripted(false).await, user(IMSI, IMSI));
    for (status, to_register, to_call) in [
        (Status::Experimental(5001), 403, 404),
        (Status::Experimental(5002), 403, 404),
        (Status::Experimental(5003), 403, 480),
        (Status::Experimental(5004), 403, 480),
        (Status::AUTHORIZATION_REJECTED, 403, 480),
        (Status::TOO_BUSY, 480, 480),
        (Status::UNABLE_TO_COMPLY, 480, 480),
    ] {
        script.answer.lock().0 = status;
        let refusals = [
            client.authorize(&sim).await.unwrap_err().refusing(&sim),
            Rejection::from(client.locate(&sim.public).await.unwrap_err()),
        ];
        assert_eq!(
            refusals.map(|own| own.status().unwrap().as_u16()),
            [to_register, to_call],
            "{status}"
        );
    }
}

#[tokio::test]
async fn an_hss_that_is_asked_by_imsi_never_hears_of_a_borrowed_number() {
    let (script, client) = scripted(true).await;
    let identities = [IMSI, "15550101"]
        .map(|own| {
            format!("<PublicIdentity><Identity>sip:{own}@{DOMAIN}</Identity></PublicIdentity>")
        })
        .concat();
    let profile = format!(
        "<IMSSubscription><PrivateID>{IMSI}@{DOMAIN}</PrivateID><ServiceProfile>{identities}</ServiceProfile></IMSSubscription>"
    );
    script.answer.lock().1.push(Name::new(606, THREE_GPP).bytes(profile));
    assert!(client.assign(&user("15550101", IMSI), &server()).await.is_ok());
    assert!(matches!(
        client.assign(&user("15550102", IMSI), &server()).await,
        Err(HssError::IdentitiesDoNotMatch)
    ));
    let named: Vec<_> = script
        .asked
        .lock()
        .iter()
        .map(|own| own.avps.text(Name::new(601, THREE_GPP)).unwrap().to_owned())
        .collect();
    assert_eq!(named, vec![format!("sip:{IMSI}@{DOMAIN}"); 2]);
}
