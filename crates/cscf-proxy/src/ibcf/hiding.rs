//! Topology hiding (TS 24.229 §5.10.4): what is behind the border leaves it only encrypted.

use aes_gcm_siv::aead::{Aead, Payload};
use aes_gcm_siv::{Aes128GcmSiv, KeyInit, Nonce};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ims_types::header::P_CHARGING_VECTOR;
use ims_types::{Rejection, Secret};
use sip_core::header::{CONTACT, Headers, MAGIC_COOKIE, NameAddr, ROUTE, VIA, Via};
use sip_core::{Host, Params, Request, StatusCode, Uri};

use crate::proxy::Proxy;

/// Begins the user part that holds a token. The parameter `tokenized-by` may not come back.
const MARK: &str = "thig-";

pub(super) struct Hiding {
    /// The first encrypts. Tokens are read while hiding is off too, for what began before.
    keys: Vec<Aes128GcmSiv>,
    is_on: bool,
    /// The name of the hiding network.
    network: String,
}

/// What a token holds. It is of no use as anything else.
#[derive(Clone, Copy)]
enum Content {
    Route,
    Via,
    Contact,
}

impl Hiding {
    pub(super) fn new(keys: &[Secret<[u8; 16]>], is_on: bool, network: &str) -> Self {
        Self {
            keys: keys.iter().map(|key| Aes128GcmSiv::new(key.expose().into())).collect(),
            is_on,
            network: network.into(),
        }
    }

    /// The entries that stand for `route`, which is in the order in which a request will take it.
    pub(super) fn route(&self, route: &[String]) -> Vec<String> {
        if !self.is_on || route.is_empty() {
            return route.to_vec();
        }
        // RFC 5626 §5.1: the registrar looks for it in Path.
        let is_outbound = route
            .iter()
            .filter_map(|entry| NameAddr::parse(entry))
            .any(|own| own.uri.params().contains("ob"));
        let (token, network) = (self.encrypt(Content::Route, &route.join(", ")), &self.network);
        vec![format!(
            "<sip:{MARK}{token}@{network};lr{}>;tokenized-by={network}",
            if is_outbound { ";ob" } else { "" }
        )]
    }

    /// Hides all of Via but the UE's entry. It is never decrypted: a response gets the Via that its
    /// request came with, whatever a peer has echoed.
    pub(super) fn via(&self, headers: &mut Headers, proxy: &Proxy) {
        let mut entries: Vec<_> = headers.values(VIA).map(str::to_owned).collect();
        let is_ue =
            |entry: &mut String| Via::parse(entry).is_ok_and(|via| !is_inner(via.host, proxy));
        let last = entries.pop_if(is_ue);
        if self.is_on && !entries.is_empty() {
            let (token, network) = (self.encrypt(Content::Via, &entries.join(", ")), &self.network);
            let hidden = format!(
                "SIP/2.0/UDP {network};branch={MAGIC_COOKIE}{token};tokenized-by={network}"
            );
            headers.set_lines(VIA, [hidden].into_iter().chain(last));
        }
    }

    /// Gives the Contact of a node behind the border our outer `face`.
    pub(super) fn contact(&self, headers: &mut Headers, face: &str, proxy: &Proxy) {
        let contacts = || headers.addresses(CONTACT).flatten();
        if contacts().any(|own| self.hides(own.uri, proxy)) {
            let shown = |NameAddr { uri, params, .. }| match self.hides(uri, proxy) {
                true => format!(
                    "<sip:{MARK}{}@{}>{params}",
                    self.encrypt(Content::Contact, uri.as_str()),
                    face.replace(";lr", "")
                ),
                false => format!("<{uri}>{params}"),
            };
            let lines: Vec<_> = contacts().map(shown).collect();
            headers.set_lines(CONTACT, lines);
        }
    }

    /// Takes out of P-Charging-Vector what names a node.
    pub(super) fn charging(&self, headers: &mut Headers) {
        const OF_NODES: [&str; 3] =
            ["icid-generated-at", "related-icid-generated-at", "fe-identifier"];
        let vector = headers
            .get(P_CHARGING_VECTOR)
            .filter(|_| self.is_on)
            .and_then(|line| line.split_at_checked(line.find(';')?));
        if let Some(line) =
            vector.map(|(icid, rest)| format!("{icid}{}", Params::new(rest).without(&OF_NODES)))
        {
            headers.set(P_CHARGING_VECTOR, line);
        }
    }

    /// Whether `uri` would show a node behind the border.
    pub(super) fn hides(&self, uri: Uri<'_>, proxy: &Proxy) -> bool {
        self.is_on && uri.host().is_some_and(|host| is_inner(host, proxy))
    }

    /// §5.10.4.3: puts back what the tokens in Route and in the Request-URI stand for.
    pub(super) fn reveal(&self, request: &mut Request) -> Result<(), Rejection> {
        let entry = |entry: &str| {
            let token = NameAddr::parse(entry)
                .filter(|own| own.uri.host() == Host::parse(&self.network))
                .and_then(|own| token_in(own.uri));
            token.map_or_else(|| Ok(entry.into()), |token| self.decrypt(Content::Route, token))
        };
        let route = request.headers.values(ROUTE).map(entry).collect::<Result<Vec<_>, _>>()?;
        // Past the last hop, a token may be that of a network behind ours.
        match token_in(request.uri.as_uri()).map(|token| self.decrypt(Content::Contact, token)) {
            Some(Ok(contact)) => request.uri = contact.parse()?,
            Some(Err(refusal)) if route.is_empty() => return Err(refusal),
            // Nothing else vouches for the next hop.
            None if route.is_empty() && self.is_on => {
                return Err(Rejection::new(
                    StatusCode::FORBIDDEN,
                    "TS 24.229 §5.10.4.3",
                    "the Request-URI is not a Contact that this border has given out",
                ));
            }
            _ => {}
        }
        request.headers.set_lines(ROUTE, route);
        Ok(())
    }

    /// The same text must give the same token, or each refresh would come by a new Path. AES-GCM-SIV
    /// stays safe with one nonce (RFC 8452 §9), and shows just that sameness.
    fn encrypt(&self, content: Content, text: &str) -> String {
        let sealed = self.keys[0]
            .encrypt(&Nonce::default(), Payload { msg: text.as_bytes(), aad: &[content as u8] });
        BASE64_URL_SAFE_NO_PAD.encode(sealed.unwrap_or_default())
    }

    fn decrypt(&self, content: Content, token: &str) -> Result<String, Rejection> {
        let sealed = BASE64_URL_SAFE_NO_PAD.decode(token).unwrap_or_default();
        let open = |key: &Aes128GcmSiv| {
            key.decrypt(&Nonce::default(), Payload { msg: &sealed, aad: &[content as u8] }).ok()
        };
        let reason = "a topology hiding token is damaged, or was made with a key that is gone";
        let text = self.keys.iter().find_map(open).and_then(|bytes| String::from_utf8(bytes).ok());
        text.ok_or_else(|| Rejection::new(StatusCode::FORBIDDEN, "TS 24.229 §5.10.4.3", reason))
    }
}

fn token_in(uri: Uri<'_>) -> Option<&str> {
    uri.user()?.strip_prefix(MARK)
}

/// Whether `host` is of this node or of the trust domain, or a name inside the home domain.
fn is_inner(host: Host<'_>, proxy: &Proxy) -> bool {
    match host {
        Host::Ip(ip) => proxy.trusted.contains(ip) || proxy.sites.has_ip(ip),
        Host::Name(name) => {
            let inside = name
                .to_ascii_lowercase()
                .strip_suffix(proxy.domain.as_str())
                .is_some_and(|own| own.ends_with('.'));
            inside || proxy.sites.has_name(host)
        }
    }
}
