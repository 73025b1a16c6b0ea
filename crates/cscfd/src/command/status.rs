//! `cscfd status` and `cscfd health`.

use super::client::Question;
use super::table::{duration, print_table};
use super::{Failure, block_on, print, print_json};
use crate::admin::status::Status;

const MOST_REFUSALS: usize = 5;

pub(crate) fn status(question: &Question) -> Result<(), Failure> {
    let client = question.client()?;
    block_on(async {
        let status: Status = client.get("/api/v1/status").await?;
        if question.json {
            print_json(&status)
        } else {
            describe(&status)
        }
        Ok(())
    })
}

pub(crate) fn health(question: &Question) -> Result<(), Failure> {
    let client = question.client()?;
    block_on(async {
        let Status { ready, faults, .. } = client.get("/api/v1/status").await?;
        match (question.json, ready) {
            (true, _) => print(serde_json::json!({ "ready": ready, "faults": faults })),
            (false, true) => print("ready"),
            (false, false) => {}
        }
        ready.then_some(()).ok_or_else(|| Failure::Refused(faults.join("\n")))
    })
}

fn describe(status: &Status) {
    let Status { version, domain, totals, .. } = status;
    let state = if status.ready {
        "ready".into()
    } else {
        format!("not ready: {}", status.faults.join("; "))
    };
    print(format_args!(
        "cscfd {version} serves {domain}, for {} now, and is {state}\n",
        duration(status.uptime)
    ));

    let mut rows = Vec::new();
    for role in &status.roles {
        let listeners: Vec<_> =
            role.listeners.iter().map(|own| format!("{} ({})", own.address, own.over)).collect();
        rows.push([
            role.role.clone(),
            if listeners.is_empty() { "inside the process".into() } else { listeners.join(", ") },
        ]);
    }
    let peers = status.peers.iter();
    rows.extend(peers.map(|own| {
        [
            format!("{} peer", own.kind),
            format!("{} is {}", own.name, if own.up { "up" } else { "down" }),
        ]
    }));
    rows.push(["store".into(), status.store.clone()]);
    rows.extend(status.subscribers.map(|count| ["subscribers".into(), count.to_string()]));
    let (accepted, refused) = (totals.registrations_accepted, totals.registrations_refused);
    rows.push([
        "registrations".into(),
        format!(
            "{}; since the start, {accepted} REGISTERs accepted and {refused} refused",
            status.registrations
        ),
    ]);
    let (answered, unanswered) = (totals.calls_answered, totals.calls_unanswered);
    rows.push([
        "calls".into(),
        format!("{}; since the start, {answered} answered and {unanswered} not", status.calls),
    ]);
    print_table(rows);

    if !status.refusals.is_empty() {
        print("\nRefused or dropped most often; `cscfd why` has the latest:");
        print_table(
            status
                .refusals
                .iter()
                .take(MOST_REFUSALS)
                .map(|own| [format!("{:>7}", own.count), own.cause.clone()]),
        );
    }
}
