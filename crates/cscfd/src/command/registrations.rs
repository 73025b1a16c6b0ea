//! `cscfd registrations`.

use serde_json::Value;

use super::client::{Question, escaped};
use super::table::{duration, print_table};
use super::{Failure, block_on, print, print_json};

pub(crate) fn registrations(search: Option<&str>, question: &Question) -> Result<(), Failure> {
    let client = question.client()?;
    block_on(async {
        let (path, mut all) = (
            format!("/api/v1/registrations?limit=10000&q={}", escaped(search.unwrap_or_default())),
            Vec::new(),
        );
        client.pages(&path, |page: Vec<Value>| all.extend(page)).await?;
        match &all[..] {
            _ if question.json => print_json(&all),
            [] if search.is_some() => print("no registration holds that text"),
            [] => print("nobody is registered; `cscfd why` shows who has tried"),
            _ => {
                let heading =
                    ["PRIVATE IDENTITY", "PUBLIC IDENTITY", "SECURITY", "EXPIRES IN", "CONTACT"]
                        .map(String::from);
                print_table([heading].into_iter().chain(all.iter().map(row)));
            }
        }
        Ok(())
    })
}

fn row(item: &Value) -> [String; 5] {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let expiry = duration(item["expires_in"].as_u64().unwrap_or(0));
    [
        text(&item["impi"]),
        text(&item["impus"][0]),
        text(&item["security"]),
        expiry,
        text(&item["contact"]),
    ]
}
