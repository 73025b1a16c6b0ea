//! Several nodes on Debian's Redis.

mod servers;

use nix::sys::signal::Signal;
use scripted::Errand::{Call, Register, Text};
use scripted::{Api, Crowd, Dialog, Socket};

use self::servers::{PASSWORD, ask, server, watched};
use crate::lab::{DOMAIN, Lab, Process, eventually, setting};
use crate::ue;

const HOST: &str = "127.0.0.1";
const ALL_ROLES: &str = "roles = ['p-cscf', 'i-cscf', 's-cscf']";

fn configuration(number: u8, url: &str, more: &str) -> String {
    format!(
        "domain = '{DOMAIN}'\ntrusted = ['127.0.1.0/24']\nstore.url = '{url}'\n\
         admin = {{ listen = '127.0.1.{number}:8080', token = 't' }}\n{more}\n\
         [p-cscf]\nlisten = ['127.0.1.{number}']\naka_without_ipsec = true\n"
    )
}

/// Two whole nodes, of which only the first has a subscriber file and only the second a `data_dir`,
/// and a crowd at each. Users 0 to 3 are at the first, and 4 to 7 at the second.
fn pair(lab: &Lab, url: &str, more: &str) -> ([Process; 2], [Crowd; 2]) {
    lab.write("users.csv", Crowd::subscribers(20));
    let nodes =
        [(1, "hss.subscribers = 'users.csv'"), (2, "data_dir = 'data'")].map(|(number, own)| {
            lab.node(&configuration(number, url, &format!("{ALL_ROLES}\n{own}\n{more}")))
        });
    let crowds = ["127.0.1.1:5060", "127.0.1.2:5060"].map(|node| Crowd::new("127.0.0.2:0", node));
    crowds[0].succeeds(100, (0..4).map(Register));
    crowds[1].succeeds(100, (4..8).map(Register));
    call_across(&crowds);
    (nodes, crowds)
}

#[track_caller]
fn call_across([first, second]: &[Crowd; 2]) {
    first.succeeds(100, (4..8).map(|callee| Call(0, callee)));
    second.succeeds(100, (0..4).map(|callee| Call(4, callee)));
}

fn api(number: u8) -> Api {
    Api { address: format!("127.0.1.{number}:8080"), token: "t".into() }
}

fn is_ready(number: u8) -> bool {
    api(number).status("GET", "/readyz") == 200
}

fn registered(number: u8) -> usize {
    api(number).call("GET", "/api/v1/registrations", "").json.as_array().unwrap().len()
}

fn plain_url() -> String {
    format!("redis://:{PASSWORD}@{HOST}:7000")
}

#[test]
fn nodes_share_subscribers_sqns_and_registrations_and_updates_are_atomic() {
    let lab = Lab::new();
    let _redis = server(&lab, HOST, 7000, "");
    let ([first, _second], crowds) = pair(&lab, &plain_url(), "");

    std::thread::scope(|scope| {
        for crowd in &crowds {
            scope.spawn(|| {
                crowd.pace(200, [Register(9); 40]);
                assert!(crowd.settle().iter().all(|own| own.status < 500));
            });
        }
    });
    let mut sqns: Vec<_> = crowds.iter().flat_map(Crowd::sqns).filter(|own| own.0 == 9).collect();
    sqns.sort();
    assert!(sqns.len() >= 80 && sqns.is_sorted_by(|a, b| a < b), "{sqns:?}");

    let added = r#"{"user": "desk", "password": "pw"}"#;
    assert_eq!(api(2).call("POST", "/api/v1/subscribers", added).status, 201);
    let phones: Vec<_> = (0..12).map(|_| Socket::bind("127.0.0.3:0")).collect();
    std::thread::scope(|scope| {
        for (number, phone) in phones.iter().enumerate() {
            let request =
                phone.request("REGISTER", &format!("sip:{DOMAIN}"), &format!("sip:desk@{DOMAIN}"));
            let contact =
                format!("{};+sip.instance=\"<urn:uuid:{number}>\"", request.get("Contact"));
            let node = format!("127.0.1.{}:5060", 1 + number % 2);
            scope.spawn(move || {
                assert_eq!(
                    phone.register(request.with("Contact", contact), "pw", &node).status(),
                    Some(200)
                );
            });
        }
    });
    assert_eq!([1, 2].map(registered), [8 + 1 + 12; 2]);
    assert_eq!(api(1).status("DELETE", "/api/v1/subscribers/desk"), 204);
    assert_eq!([1, 2].map(registered), [8 + 1; 2]);

    // The UE's subscription is at the second node, and it is the first that ends its registration.
    let phone = ue::start(
        &lab,
        "register --proxy 127.0.1.2 --bind 127.0.0.4 --user u10 --password u10 --hold 50",
    );
    phone.wait_for("NOTIFY");
    assert_eq!(api(1).status("DELETE", "/api/v1/registrations/u10?event=rejected"), 204);
    phone.wait_for("the network has ended it for good");

    // The first node has no data_dir, so its flows come back from Redis.
    drop(first);
    let _first = lab.node(&configuration(
        1,
        &plain_url(),
        &format!("{ALL_ROLES}\nhss.subscribers = 'users.csv'"),
    ));
    call_across(&crowds);
}

#[test]
fn while_redis_is_away_calls_go_on_and_what_it_has_lost_is_put_back() {
    let lab = Lab::new();
    let redis = server(&lab, HOST, 7000, "");
    let (nodes, crowds) = pair(&lab, &plain_url(), "");
    let (phone, node) = (Socket::bind("127.0.0.3:0"), "127.0.1.1:5060");
    let request = |method, uri: &str| phone.request(method, uri, &format!("sip:u8@{DOMAIN}"));
    phone.register(request("REGISTER", &format!("sip:{DOMAIN}")), "u8", node);
    let invite = request("INVITE", &format!("sip:u4@{DOMAIN}"));
    let call = Dialog::of_caller(&invite, &phone.ask(&invite.to_bytes(), node));
    let in_call =
        |method| call.request(method).pushed("Via", request(method, "sip:x").get("Via")).to_bytes();
    phone.send(&in_call("ACK"), node);

    redis.signal(Signal::SIGSTOP);
    let refusal = phone.ask(&request("REGISTER", &format!("sip:{DOMAIN}")).to_bytes(), node);
    assert_eq!((refusal.status(), refusal.get("Retry-After").is_empty()), (Some(503), false));
    assert_eq!(phone.ask(&in_call("BYE"), node).status(), Some(200));
    assert_eq!((crowds[1].does(Register(11)), is_ready(2)), (503, false));
    call_across(&crowds);

    drop(redis);
    let _empty = server(&lab, HOST, 7000, "");
    assert!(eventually(|| is_ready(1) && is_ready(2)));
    let _third = lab.node(&configuration(3, &plain_url(), ALL_ROLES));
    let late = Crowd::new("127.0.0.2:0", "127.0.1.3:5060");
    late.succeeds(100, [Register(1)]);
    late.succeeds(100, [Call(1, 0), Call(1, 4)]);
    assert!(late.sqns()[0] > crowds[0].sqns()[0]);
    assert!(nodes.iter().all(|node| !node.log().contains(PASSWORD)));
}

#[test]
fn a_later_write_does_not_lower_an_sqn() {
    let lab = Lab::new();
    let _redis = server(&lab, HOST, 7000, "");
    let start = |database: u8, sqn: &str| {
        let rows = Crowd::subscribers(2).replace("opc\n", "opc,sqn\n");
        lab.write("users.csv", format!("{},{sqn}\n", rows.trim_end()));
        let more = format!("{ALL_ROLES}\nhss.subscribers = 'users.csv'");
        let node = lab.node(&configuration(1, &format!("{}/{database}", plain_url()), &more));
        let crowd = Crowd::new("127.0.0.2:0", "127.0.1.1:5060");
        crowd.succeeds(1, [Register(1)]);
        (node, crowd)
    };
    let high = start(1, "000001000000").1.sqns()[0];
    let (_node, crowd) = start(0, "000000000020");
    assert!(crowd.sqns()[0] < high);

    ask(&lab, HOST, 7000, "swapdb 0 1");
    assert!(eventually(|| crowd.does(Register(1)) == 200));
    let after = crowd.sqns();
    assert!(after.last() > Some(&high), "{after:?}");
}

#[test]
fn all_nodes_agree_on_who_has_a_number() {
    let lab = Lab::new();
    let _redis = server(&lab, HOST, 7000, "");
    let list = |name, rows: &str| lab.write(name, format!("user,password,msisdn\n{rows}"));
    list("1.csv", "ann,pw,111\nben,pw,222\n");
    list("2.csv", "cy,pw,333\n");
    let nodes = [1, 2].map(|number| {
        let more = format!("{ALL_ROLES}\nhss.subscribers = '{number}.csv'");
        lab.node(&configuration(number, &plain_url(), &more))
    });
    // Each subscriber's name and number, as `ann+111`.
    let served = |number| {
        let all = api(number).call("GET", "/api/v1/subscribers", "").json;
        let brief = all.as_array().unwrap().iter().map(|own| {
            let (name, number) = (own["impi"].as_str().unwrap(), own["impus"][1].as_str().unwrap());
            name.replace(&format!("@{DOMAIN}"), &number.replace("tel:", ""))
        });
        brief.collect::<Vec<_>>().join(" ")
    };
    let all_serve = |expected| eventually(|| [1, 2].map(served) == [expected; 2]);

    list("1.csv", "ann,pw,222\nben,pw,111\ndi,pw,333\n");
    nodes[0].signal(Signal::SIGHUP);
    assert!(all_serve("ann+222 ben+111 di+333"));

    let added = r#"{"user": "ed", "password": "pw", "msisdn": "444"}"#;
    assert_eq!(api(2).call("POST", "/api/v1/subscribers", added).status, 201);
    assert!(all_serve("ann+222 ben+111 di+333 ed+444"));
    list("1.csv", "ann,pw,444\n");
    nodes[0].signal(Signal::SIGHUP);
    nodes[0].wait_for("who has it by the API");
    assert!(all_serve("ann+222 ben+111 di+333 ed+444"));
}

#[test]
fn a_node_that_lacks_a_profile_leaves_its_users_registered() {
    let lab = Lab::new();
    let _redis = server(&lab, HOST, 7000, "");
    lab.write("users.csv", "user,password,service_profile\nu0,u0,gold\n");
    lab.write("gold.xml", include_str!("../../../config/profile.xml"));
    let hss = "hss = { subscribers = 'users.csv', profiles.gold = 'gold.xml' }";
    let _first = lab.node(&configuration(1, &plain_url(), &format!("{ALL_ROLES}\n{hss}")));
    Crowd::new("127.0.0.2:0", "127.0.1.1:5060").succeeds(1, [Register(0)]);

    lab.node(&configuration(2, &plain_url(), ALL_ROLES)).wait_for("is left out");
    assert_eq!(registered(1), 1);
}

#[test]
fn any_s_cscf_stands_in_for_one_that_has_died() {
    let lab = Lab::new();
    let _redis = server(&lab, HOST, 7000, "");
    lab.write("users.csv", Crowd::subscribers(4));
    let node = |roles: &str| {
        lab.node(&format!(
            "domain = '{DOMAIN}'\ntrusted = ['127.0.1.0/24']\nstore.url = '{}'\nhss.subscribers = 'users.csv'\n{roles}",
            plain_url()
        ))
    };
    let [first, _second] = [3, 4].map(|host| {
        node(&format!("roles = ['s-cscf']\ns-cscf = {{ listen = ['127.0.1.{host}'], home = ['sip:127.0.1.2'] }}"))
    });
    let s_cscfs = "[{ uri = 'sip:127.0.1.3' }, { uri = 'sip:127.0.1.4' }]";
    let _i = node(&format!(
        "roles = ['i-cscf']\ni-cscf = {{ listen = ['127.0.1.2'], s_cscfs = {s_cscfs} }}"
    ));
    let _p = node(
        "roles = ['p-cscf']\np-cscf = { listen = ['127.0.1.1'], home = ['sip:127.0.1.2'], aka_without_ipsec = true }",
    );
    let crowd = Crowd::new("127.0.0.2:0", "127.0.1.1:5060");
    crowd.succeeds(100, (0..4).map(Register));

    drop(first);
    for errand in [Call(0, 1), Text(3, 2), Register(1), Call(1, 2)] {
        crowd.succeeds(1, [errand]);
    }
}

#[test]
fn nodes_follow_a_failover_by_sentinels() {
    let lab = Lab::new();
    let (mut redis, url) = watched(&lab, HOST);
    let (_nodes, crowds) = pair(&lab, &url, "");
    // The replica misses these two, and is then all that is left.
    redis[1].signal(Signal::SIGSTOP);
    ask(&lab, HOST, 7000, "client kill type replica");
    crowds[0].succeeds(100, [Register(10), Register(11)]);
    drop(redis.remove(0));
    redis[0].signal(Signal::SIGCONT);

    call_across(&crowds);
    assert!(eventually(|| crowds[1].does(Register(12)) == 200 && is_ready(1)));
    let _third = lab.node(&configuration(3, &url, ALL_ROLES));
    assert_eq!(registered(3), 11);
}

#[test]
fn nodes_follow_their_slot_through_a_cluster() {
    let lab = Lab::new();
    let settings = |port| {
        format!(
            "cluster-enabled yes\ncluster-config-file nodes-{port}.conf\ncluster-node-timeout 1500"
        )
    };
    let mut redis: Vec<_> =
        (7000..7006).map(|port| (port, server(&lab, HOST, port, &settings(port)))).collect();
    let all: String = redis.iter().map(|(port, _)| format!(" {HOST}:{port}")).collect();
    ask(&lab, HOST, 7000, &format!("--cluster create{all} --cluster-replicas 1 --cluster-yes"));
    let (_nodes, crowds) = pair(&lab, &plain_url().replace("redis:", "redis+cluster:"), "");

    let has_ours = |port, role| {
        ask(&lab, HOST, port, "role").starts_with(role)
            && ask(&lab, HOST, port, "dbsize").trim() != "0"
    };
    assert!(eventually(|| redis.iter().any(|(port, _)| has_ours(*port, "slave"))));
    redis.retain(|(port, _)| !has_ours(*port, "master"));
    assert_eq!(redis.len(), 5);
    call_across(&crowds);
    assert!(eventually(|| crowds[1].does(Register(12)) == 200 && is_ready(1)));
    crowds[0].succeeds(100, [Call(0, 12)]);
}

#[test]
fn tls_and_the_password_are_checked_and_a_newer_format_is_refused() {
    let lab = Lab::new();
    let identity = rcgen::generate_simple_self_signed([HOST.to_owned()]).unwrap();
    lab.write("redis.pem", identity.cert.pem());
    lab.write("redis.key", identity.signing_key.serialize_pem());
    lab.write(
        "other.pem",
        rcgen::generate_simple_self_signed([HOST.to_owned()]).unwrap().cert.pem(),
    );
    let _redis = server(
        &lab,
        HOST,
        7000,
        "tls-port 7443\ntls-cert-file redis.pem\ntls-key-file redis.key\ntls-auth-clients no",
    );
    let url = format!("rediss://:{PASSWORD}@{HOST}:7443/3");
    drop(pair(&lab, &url, "store.ca = 'redis.pem'"));

    ask(&lab, HOST, 7000, &format!("set {{cscfd:{DOMAIN}}}:format 2"));
    for (url, more, told) in [
        (
            url.replace(PASSWORD, "guess"),
            "store.ca = 'redis.pem'",
            "does not take the user and password",
        ),
        (url, "store.ca = 'other.pem'", "TLS to Redis"),
        (plain_url(), "", "written by a newer release"),
    ] {
        let path = lab.write("bad.toml", configuration(1, &url, &format!("{ALL_ROLES}\n{more}")));
        let output =
            lab.command(&setting("CSCFD_BINARY"), &["run", "--config", &path]).output().unwrap();
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && log.contains(told) && !log.contains("guess"),
            "{log}"
        );
    }
    assert_eq!(ask(&lab, HOST, 7000, "dbsize").trim(), "1");
}
