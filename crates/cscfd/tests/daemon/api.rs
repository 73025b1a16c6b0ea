//! The HTTP interface.

use std::os::unix::fs::PermissionsExt;

use scripted::{Api, Socket};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{BASE, Daemon, folder_with, free_address};

struct Node {
    daemon: Option<Daemon>,
    api: Api,
    sip: String,
    folder: TempDir,
}

impl Node {
    fn start() -> Self {
        let [sip, http] = [(); 2].map(|()| free_address().to_string());
        let folder = folder_with(format!(
            "{BASE}data_dir = 'data'\nhss.subscribers = 'users.csv'\np-cscf.listen = ['{sip}']\nadmin.listen = '{http}'\ncharging.records = 'data/calls'"
        ));
        let daemon = Some(Daemon::start(&folder.path().join("node.toml")));
        let token =
            std::fs::read_to_string(folder.path().join("data/admin-token")).unwrap().trim().into();
        Self { daemon, api: Api { address: http, token }, sip, folder }
    }

    fn kill_and_restart(&mut self) {
        self.daemon = None;
        self.daemon = Some(Daemon::start(&self.folder.path().join("node.toml")));
    }

    fn add(&self, body: Value) -> (u16, Value) {
        let reply = self.api.call("POST", "/api/v1/subscribers", &body.to_string());
        (reply.status, reply.json)
    }

    /// Registers a device of `user`, whose password is that of Alice.
    fn register(&self, user: &str, device: u8) -> Socket {
        let phone = Socket::bind("127.0.0.1:0");
        let request = phone.request(
            "REGISTER",
            "sip:ims.example.org",
            &format!("sip:{user}@ims.example.org"),
        );
        let contact = format!("{};+sip.instance=\"<urn:uuid:{device}>\"", request.get("Contact"));
        assert_eq!(
            phone.register(request.with("Contact", contact), "hunter2", &self.sip).status(),
            Some(200)
        );
        phone
    }

    /// The `impi` of each item, page by page.
    fn pages(&self, first: &str) -> Vec<Vec<String>> {
        let replies = std::iter::successors(Some(self.api.call("GET", first, "")), |reply| {
            Some(self.api.call("GET", reply.next.as_ref()?, ""))
        });
        let user = |item: &Value| item["impi"].as_str().unwrap().replace("@ims.example.org", "");
        replies.map(|reply| reply.json.as_array().unwrap().iter().map(user).collect()).collect()
    }
}

#[test]
fn health_is_open_and_the_api_needs_the_token_that_is_kept_for_the_owner() {
    let mut node = Node::start();
    assert_eq!(
        node.folder.path().join("data/admin-token").metadata().unwrap().permissions().mode()
            & 0o777,
        0o600
    );
    node.kill_and_restart();
    assert_eq!(
        ["/api/v1/registrations", "/api/v1/nothing"].map(|path| node.api.status("GET", path)),
        [200, 404]
    );

    for token in ["", "wrong", &node.api.token[1..]] {
        let stranger = Api { address: node.api.address.clone(), token: token.into() };
        assert_eq!(["/healthz", "/readyz"].map(|path| stranger.status("GET", path)), [200, 200]);
        for route in [
            "GET registrations",
            "DELETE registrations/alice",
            "POST registrations/alice/reauthenticate",
            "GET subscribers",
            "PUT subscribers",
            "GET nothing",
        ] {
            let (method, path) = route.split_once(' ').unwrap();
            assert_eq!(stranger.status(method, &format!("/api/v1/{path}")), 401, "{route}");
        }
    }
}

#[test]
fn registrations_are_listed_in_pages_and_outlast_a_kill() {
    let mut node = Node::start();
    for user in ["bob", "zoë"] {
        assert_eq!(node.add(json!({ "user": user, "password": "hunter2" })).0, 201);
    }
    for (user, device) in [("zo%C3%AB", 1), ("bob", 1), ("bob", 2), ("bob", 3), ("alice", 1)] {
        node.register(user, device);
    }
    node.kill_and_restart();

    assert_eq!(
        node.pages("/api/v1/registrations?limit=2"),
        [&["alice", "bob"][..], &["bob", "bob"], &["zoë"]]
    );
    assert_eq!(
        node.pages("/api/v1/registrations?limit=1").concat(),
        node.pages("/api/v1/registrations")[0]
    );
    assert_eq!(node.pages("/api/v1/subscribers?limit=2"), [&["alice", "bob"][..], &["zoë"]]);
    let first = &node.api.call("GET", "/api/v1/registrations", "").json[0];
    assert_eq!(
        (&first["impus"], &first["security"]),
        (&json!(["sip:alice@ims.example.org"]), &json!("digest"))
    );
    assert!(
        first["contact"].as_str().unwrap().starts_with("sip:127.0.0.1:")
            && (1..=3600).contains(&first["expires_in"].as_u64().unwrap())
    );
    for query in ["limit=0", "limit=many", "limt=1"] {
        assert_eq!(node.api.status("GET", &format!("/api/v1/registrations?{query}")), 400);
    }
}

#[test]
fn a_registration_is_found_by_any_of_its_names() {
    let node = Node::start();
    node.add(json!({ "user": "bob", "password": "hunter2", "msisdn": 15550102, "identities": ["robert"] }));
    let _alice = node.register("alice", 1);
    for name in [
        "bob",
        "bob%40ims.example.org",
        "sip%3Abob%40ims.example.org",
        "tel%3A%2B15550102",
        "15550102",
        "%2B15550102",
        "robert",
    ] {
        let (_phone, path) = (node.register("bob", 1), format!("/api/v1/registrations/{name}"));
        assert_eq!(node.api.status("POST", &format!("{path}/reauthenticate?expires=30")), 204);
        assert!(
            node.api.call("GET", "/api/v1/registrations", "").json[1]["expires_in"]
                .as_u64()
                .unwrap()
                <= 30
        );
        assert_eq!(
            ["?event=expired", "?event=rejected", ""]
                .map(|query| node.api.status("DELETE", &format!("{path}{query}"))),
            [400, 204, 404]
        );
    }
    assert_eq!(node.pages("/api/v1/registrations"), [["alice"]]);
}

#[test]
fn subscribers_are_added_replaced_and_removed_and_no_secret_comes_back() {
    let node = Node::start();
    let key = "465b5ce8b199b49faa5f0a2ee238a6bc";
    let sim = json!({ "imsi": "001010000000001", "Ki": key, "opc": key, "shared": "+15550200", "identities": "+1555![0-9]{4}!" });
    let (status, added) = node.add(sim.clone());
    assert_eq!((status, added["impus"].as_array().unwrap().len()), (201, 5));

    for (body, status, cause) in [
        (sim, 409, "exists already"),
        (
            json!({ "user": "b", "password": "p", "msisdn": "15550200" }),
            409,
            "list it under shared",
        ),
        (json!({ "imsi": "001010000000002", "k": &key[1..], "opc": key }), 400, "31 hex digits"),
        (json!({ "user": "b", "pasword": key }), 400, "is no column"),
        (
            json!({ "user": "b", "password": "p", "identities": "b@elsewhere" }),
            400,
            "item 1 of identities",
        ),
        (json!({ "user": "b", "password": { "is": key } }), 400, "must be text"),
        (json!([key]), 400, "must be an object"),
    ] {
        let (got, reply) = node.add(body);
        assert!(
            got == status
                && reply["error"].as_str().unwrap().contains(cause)
                && !reply.to_string().contains(&key[1..]),
            "{reply}"
        );
    }
    assert!(!node.api.call("GET", "/api/v1/subscribers", "").json.to_string().contains(&key[1..]));

    let _phone = node.register("alice", 1);
    let renamed = json!({ "user": "alice", "password": "p", "shared": "+15550200" }).to_string();
    assert_eq!(
        ["alice", "bob"].map(|user| node
            .api
            .call("PUT", &format!("/api/v1/subscribers/{user}"), &renamed)
            .status),
        [200, 400]
    );
    assert_eq!(
        node.api.call("GET", "/api/v1/registrations", "").json[0]["impus"][2],
        "tel:+15550200"
    );
    assert_eq!(
        [(); 2].map(|()| node.api.status("DELETE", "/api/v1/subscribers/alice%40ims.example.org")),
        [204, 404]
    );
    assert_eq!(node.pages("/api/v1/registrations"), [[""; 0]]);
}

#[test]
fn calls_are_listed_in_pages_released_and_recorded() {
    let node = Node::start();
    let phone = node.register("alice", 1);
    let invites = [(); 3]
        .map(|()| phone.request("INVITE", "sip:echo@ims.example.org", "sip:alice@ims.example.org"));
    assert!(
        invites.iter().all(|invite| phone.ask(&invite.to_bytes(), &node.sip).status() == Some(200))
    );
    let first = node.api.call("GET", "/api/v1/calls?limit=2", "");
    let second = node.api.call("GET", &first.next.unwrap(), "");
    assert_eq!(
        (first.json.as_array().unwrap().len(), second.json.as_array().unwrap().len(), second.next),
        (2, 1, None)
    );
    let call = &second.json[0];
    assert_eq!(
        (&call["state"], &call["caller"]),
        (&json!("answered"), &json!("sip:alice@ims.example.org"))
    );

    let path = format!("/api/v1/calls/{}", call["id"].as_str().unwrap());
    assert_eq!(
        [&*path, &path, "/api/v1/calls/%C3%A9"].map(|path| node.api.status("DELETE", path)),
        [204, 404, 404]
    );
    assert_eq!(node.api.status("GET", "/api/v1/calls?after=x"), 400);
    assert_eq!(phone.answers(200).get("Call-ID"), call["call_id"]);
    let record: Value =
        serde_json::from_slice(&std::fs::read(node.folder.path().join("data/calls")).unwrap())
            .unwrap();
    assert_eq!((&record["icid"], &record["cause"]), (&call["icid"], &json!("released")));
}

#[test]
fn a_message_is_stored_over_a_kill_and_delivered() {
    let mut node = Node::start();
    let send =
        |node: &Node, body: Value| node.api.call("POST", "/api/v1/messages", &body.to_string());
    let stored =
        send(&node, json!({"to": "alice", "text": "Grüße\r\nVia: x", "from": "+15550100"}));
    assert_eq!((stored.status, stored.json), (202, json!({"status": "stored"})));
    for (body, status) in [
        (json!({"to": "nobody", "text": "x"}), 404),
        (json!({"to": "sip:a>\r\nVia: x", "text": "x"}), 400),
        (json!({"to": "alice", "text": ""}), 400),
        (json!({"to": "alice"}), 400),
    ] {
        assert_eq!(send(&node, body).status, status);
    }
    node.kill_and_restart();
    let message = node.register("alice", 1).answers(200);
    assert_eq!(
        (message.text(), scripted::uri_of(message.get("From"))),
        ("Grüße\r\nVia: x", "tel:+15550100")
    );
}
