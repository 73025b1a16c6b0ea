//! The `[store]` table: state that nodes share through Redis.

use std::path::{Path, PathBuf};

use cscf_proxy::settings::Settings;
use serde::Deserialize;
use sip_net::TlsClient;
use store::{RedisAddress, RedisOptions};

use super::schema::{Fault, File, listeners};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct StoreTable {
    /// Any type, so that no complaint about its type can quote its password.
    pub(super) url: Option<toml::Value>,
    ca: Option<PathBuf>,
    node: Option<String>,
}

pub(super) fn redis(
    file: &File,
    settings: &Settings,
    folder: &Path,
) -> Result<Option<RedisOptions>, Fault> {
    let StoreTable { url, ca, node } = &file.store;
    let fault =
        |key: &str, text: &dyn std::fmt::Display| (format!("store.{key}"), text.to_string());
    let Some(url) = url else {
        let unused = ca.as_ref().map(|_| "ca").or(node.as_ref().map(|_| "node"));
        return unused.map_or(Ok(None), |key| Err(fault(key, &"it is for Redis; add `url`")));
    };
    let address: RedisAddress =
        url.as_str().unwrap_or_default().parse().map_err(|text| fault("url", &text))?;
    if ca.is_some() && !address.needs_tls() {
        return Err(fault("ca", &"the url asks for no TLS; begin it with rediss"));
    }
    let listener = listeners(settings).next().map(|(_, address, _)| address.to_string());
    let node = node.clone().or(listener).or(file.hss.listen.as_ref().map(ToString::to_string));
    let mut options =
        RedisOptions::new(address, settings.domain.to_string(), node.unwrap_or_default());
    if options.address.needs_tls() {
        let client = TlsClient::load(ca.as_ref().map(|named| folder.join(named)).as_deref());
        options.tls = Some(client.map_err(|error| fault("ca", &error))?.config());
    }
    Ok(Some(options))
}
