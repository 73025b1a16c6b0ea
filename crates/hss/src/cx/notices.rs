//! The HSS's requests to an S-CSCF, which it knows by a SIP URI and reaches by a Diameter host.

use std::sync::Arc;

use diameter::Client;
use diameter::avp::{DESTINATION_HOST, DESTINATION_REALM, ORIGIN_HOST, ORIGIN_REALM, USER_NAME};
use ims_types::PrivateUserIdentity;
use serde::{Deserialize, Serialize};
use store::{Map, Record, Store, StoreError, Table};

use super::*;
use crate::ServerName;

const MAX_SERVERS: usize = 1024;

pub(super) struct Notices {
    client: Client,
    table: Table<Server>,
    servers: Map<String, Server>,
}

#[derive(Clone, Deserialize, PartialEq, Serialize)]
struct Server {
    name: String,
    host: String,
    realm: String,
}

impl Record for Server {
    const TABLE: &'static str = "cx clients";
    const VERSION: u8 = 1;
}

impl Notices {
    pub(super) async fn load(node: &Arc<Node>, store: &Arc<dyn Store>) -> Result<Self, StoreError> {
        let own = Self {
            client: node.client(&[], None),
            table: Table::new(store),
            servers: Map::default(),
        };
        own.table
            .scan(|server: Server| drop(own.servers.insert(server.name.clone(), server)))
            .await?;
        Ok(own)
    }

    /// Notes that the sender of `request` has the name `server`.
    pub(super) async fn learn(&self, server: &ServerName, request: &Message) {
        let text = |name| request.avps.text(name).filter(|text| text.len() < 256).map(Into::into);
        let (Some(host), Some(realm)) = (text(ORIGIN_HOST), text(ORIGIN_REALM)) else { return };
        let new = Server { name: server.to_string(), host, realm };
        let is_same = self.servers.get(&new.name).map(|known| *known == new);
        if is_same.unwrap_or_else(|| self.servers.len() >= MAX_SERVERS) {
            return;
        }
        if let Err(error) = self.table.put(new.name.as_bytes(), &new).await {
            tracing::warn!(%server, "an S-CSCF's Diameter host is not in the store: {error}");
        }
        self.servers.insert(new.name.clone(), new);
    }

    pub(super) async fn tell(
        &self,
        server: &ServerName,
        private: &PrivateUserIdentity,
        command: u32,
        avps: Vec<Avp>,
    ) {
        // The node's own S-CSCF needs no Diameter.
        let Some(known) = self.servers.get(server.as_uri().as_str()).map(|own| own.clone()) else {
            return;
        };
        let names = [
            DESTINATION_HOST.bytes(known.host),
            DESTINATION_REALM.bytes(known.realm),
            USER_NAME.bytes(private.as_str()),
        ];
        let fault = match self
            .client
            .ask(request(self.client.node(), command, names.into_iter().chain(avps)))
            .await
        {
            Ok(answer) => answer
                .status()
                .filter(|own| !own.is_success() && *own != USER_UNKNOWN)
                .map(|own| format!("it answers {own}")),
            Err(error) => Some(error.to_string()),
        };
        if let Some(fault) = fault {
            tracing::warn!(user = %private, %server, "the S-CSCF has not followed a change: {fault}");
        }
    }
}
