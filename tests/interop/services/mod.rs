//! Application servers, SMS and the echo number, with peers and files that others wrote.

pub(crate) mod handsets;
mod profiles;
mod servers;
mod sms;

use scripted::Socket;

use crate::lab::{DOMAIN, Lab, Process};

const P_CSCF: &str = "127.0.0.1:5060";

/// One node with every role. `keys` come before any table.
fn core(lab: &Lab, subscribers: &str, keys: &str) -> Process {
    lab.node(&format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\nhss.subscribers = '{subscribers}'\n{keys}"
    ))
}

/// A phone that has registered with the password `pw`.
fn phone(user: &str, features: &str) -> Socket {
    let phone = Socket::bind("127.0.0.2:0");
    let request =
        phone.request("REGISTER", &format!("sip:{DOMAIN}"), &format!("sip:{user}@{DOMAIN}"));
    let contact = request.get("Contact").to_owned() + features;
    assert_eq!(phone.register(request.with("Contact", contact), "pw", P_CSCF).status(), Some(200));
    phone
}
