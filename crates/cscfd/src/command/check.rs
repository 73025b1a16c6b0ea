use std::path::Path;

use super::{Failure, load, print};

pub(crate) fn check(path: &Path, as_json: bool) -> Result<(), Failure> {
    let config = load(Some(path))?;
    let (domain, subscribers) = (config.settings.domain.as_str(), config.subscribers.len());
    let listeners = config.settings.listeners();
    if as_json {
        let listeners: Vec<_> = listeners
            .map(|(role, address)| serde_json::json!({ "role": role.as_str(), "address": address }))
            .collect();
        print(
            serde_json::json!({ "domain": domain, "listeners": listeners, "subscribers": subscribers, "warnings": config.warnings }),
        );
    } else {
        let listeners: Vec<_> =
            listeners.map(|(role, address)| format!("{role} on {address}")).collect();
        print(format_args!(
            "{} is valid: {domain}, {}, {subscribers} subscribers",
            path.display(),
            listeners.join(", ")
        ));
    }
    Ok(())
}
