//! `cscfd ue` against cores and phones that others wrote.

mod cx;
pub(crate) mod ims;
mod ipsec;
mod plain;
mod tls;

use serde_json::Value;

use crate::lab::{Lab, Process, setting};

/// Starts `cscfd ue` with the words of `line`.
pub(crate) fn start(lab: &Lab, line: &str) -> Process {
    lab.start(
        &setting("CSCFD_BINARY"),
        &format!("ue {line}").split_whitespace().collect::<Vec<_>>(),
    )
}

/// Starts `cscfd ue answer`, and waits until it has registered.
pub(crate) fn answering(lab: &Lab, flags: &str) -> Process {
    let process = start(lab, &format!("answer --json {flags}"));
    process.wait_for("waiting for a call");
    process
}

/// Runs `cscfd ue`, which must succeed.
#[track_caller]
pub(crate) fn run(lab: &Lab, line: &str) -> Value {
    result(start(lab, &format!("{line} --json")))
}

#[track_caller]
pub(crate) fn result(mut process: Process) -> Value {
    process.succeeds();
    serde_json::from_str(process.log().lines().find(|line| line.starts_with('{')).unwrap()).unwrap()
}

/// Each message of a result that was not discarded, with its details.
pub(crate) fn trace(result: &Value) -> Vec<String> {
    let words = |value: &Value| value.as_str().unwrap().to_owned();
    let line = |item: &Value| {
        let details = item["details"].as_array().unwrap().iter().map(words);
        let transport = Some(words(&item["transport"])).filter(|name| name != "UDP");
        std::iter::once(words(&item["message"]))
            .chain(details)
            .chain(transport)
            .collect::<Vec<_>>()
            .join(" ")
    };
    result["trace"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|item| item["discarded"].is_null())
        .map(line)
        .collect()
}

fn heard(result: &Value) -> u64 {
    result["media"][0]["rtp_received"].as_u64().unwrap()
}
