//! The console, in headless Chromium.

use crate::lab::{DOMAIN, Lab, setting, source};

/// That of a subscriber whom the script adds.
const PASSWORD: &str = "carols-secret";

#[test]
fn an_operator_uses_the_console_and_text_from_phones_stays_text() {
    let lab = Lab::new();
    let subscribers = source("config/lab-subscribers.csv");
    let mut core = lab.node(&format!(
        "domain = '{DOMAIN}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\n\
         hss.subscribers = '{subscribers}'\n\
         admin = {{ listen = '127.0.0.1:8080', token = 'token' }}\n\
         p-cscf = {{ listen = ['127.0.0.1:5060'], rate_limit_exempt = ['127.0.0.0/8'] }}\n"
    ));
    let (script, cscfd) = (source("tests/interop/operation/console.py"), setting("CSCFD_BINARY"));
    lab.output("/usr/bin/python3", &[&script, "http://127.0.0.1:8080/", "token", &cscfd]);
    assert!(!core.log().contains(PASSWORD));
    core.kills();
}
