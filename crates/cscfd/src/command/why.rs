//! `cscfd why`.

use ue::printable;

use super::client::{Client, Question, escaped};
use super::{Failure, block_on, print, print_json};
use crate::admin::why::Item;

const WIDTH: usize = 100;
const INDENT: usize = 11;

pub(crate) fn why(identity: Option<&str>, question: &Question) -> Result<(), Failure> {
    let (client, identity) =
        (question.client()?, identity.map(str::trim).filter(|own| !own.is_empty()));
    block_on(async {
        let path =
            identity.map_or("/api/v1/why".into(), |own| format!("/api/v1/why/{}", escaped(own)));
        let attempts: Vec<Item> = client.get(&path).await?;
        match identity {
            _ if question.json => print_json(&attempts),
            // The latest comes last, where the eye is.
            _ if !attempts.is_empty() => {
                print(Vec::from_iter(attempts.iter().rev().map(describe)).join("\n\n"))
            }
            Some(identity) => print(nothing_from(identity, &client).await?),
            None => print("Nothing has failed lately."),
        }
        Ok(())
    })
}

fn describe(attempt: &Item) -> String {
    let Item { kind, from, outcome, step, cause, .. } = attempt;
    let time = attempt.at.split('.').next().unwrap_or_default().replace('T', " ");
    let status = attempt.status.filter(|_| outcome == "failed").filter(|&status| {
        status >= 300 && (status != 401 || attempt.role.as_deref() != Some("p-cscf"))
    });
    let status = status.map(|status| format!(" with {status}")).unwrap_or_default();
    let times =
        if attempt.times > 1 { format!(", {} times", attempt.times) } else { String::new() };
    let to = attempt.to.as_ref().map(|to| format!(" to {to}")).unwrap_or_default();
    let source = attempt.source.as_ref().map(|source| format!(" at {source}")).unwrap_or_default();

    let mut lines = vec![
        format!("{time} UTC  {kind} {outcome}{status}{times}"),
        field("from", format!("{from}{source}{to}").trim()),
    ];
    if outcome != "succeeded" {
        let role = attempt.role.as_ref().map(|role| format!(", at the {}", role.to_uppercase()));
        lines.push(field("step", &format!("{step}{}", role.unwrap_or_default())));
    }
    if let Some(clause) = &attempt.clause {
        lines.push(field("cause", &format!("{cause} ({clause})")));
    } else if outcome != "succeeded" {
        lines.push(field("cause", cause));
    }
    lines.extend(attempt.advice.as_ref().map(|advice| field("try", &wrapped(advice))));
    lines.join("\n")
}

fn field(name: &str, text: &str) -> String {
    let lines: Vec<_> = text.lines().map(printable).collect();
    format!("    {name:0$}{1}", INDENT - 4, lines.join(&format!("\n{:INDENT$}", "")))
}

fn wrapped(text: &str) -> String {
    let mut lines = vec![String::new()];
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH - INDENT => *line += &format!("{word} "),
            _ => lines.push(format!("{word} ")),
        }
    }
    Vec::from_iter(lines.iter().map(|line| line.trim_end())).join("\n")
}

/// That no message has come is a finding too.
async fn nothing_from(identity: &str, client: &Client) -> Result<String, Failure> {
    let status: crate::admin::status::Status = client.get("/api/v1/status").await?;
    let listeners = status
        .roles
        .iter()
        .take(1)
        .flat_map(|role| &role.listeners)
        .filter(|own| own.over != "IPsec");
    let listeners: Vec<_> = listeners.map(|own| own.address.to_string()).collect();
    let advice = format!(
        "Check that the phone has {} as its P-CSCF or outbound proxy, and can reach that. A VoLTE phone also needs \
         the IMS APN and VoLTE switched on. It may use another identity: `cscfd why` alone lists everyone's failures.",
        if listeners.is_empty() { "this core".into() } else { listeners.join(" or ") }
    );
    Ok(format!(
        "No registration or call of {} has reached this node lately.\n{}",
        printable(identity),
        field("try", &wrapped(&advice))
    ))
}
