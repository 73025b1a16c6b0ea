use std::path::Path;

use super::{Failure, PLAIN, describe_listeners, load, print};

pub(crate) fn check(path: &Path, as_json: bool) -> Result<(), Failure> {
    let config = load(Some(path))?;
    let (domain, subscribers) = (config.settings.domain.as_str(), config.subscribers.len());
    let listeners = describe_listeners(&config.settings).into_iter();
    if as_json {
        let listeners: Vec<_> = listeners
            .map(|(role, address, over)| serde_json::json!({ "role": role.as_str(), "address": address, "over": over }))
            .collect();
        print(
            serde_json::json!({ "domain": domain, "listeners": listeners, "subscribers": subscribers, "warnings": config.warnings }),
        );
    } else {
        let listeners: Vec<_> = listeners
            .map(|(role, address, over)| {
                if over == PLAIN {
                    format!("{role} on {address}")
                } else {
                    format!("{role} on {address} over {over}")
                }
            })
            .collect();
        print(format_args!(
            "{} is valid: {domain}, {}, {subscribers} subscribers",
            path.display(),
            if listeners.is_empty() { "only the HSS".into() } else { listeners.join(", ") }
        ));
    }
    Ok(())
}
