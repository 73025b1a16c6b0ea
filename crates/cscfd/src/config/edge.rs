//! The rules for the tables of the E-CSCF and the IBCF, and the file of keys that one names.

use std::fs;
use std::path::Path;

use cscf_proxy::settings::{ECscf, Ibcf, Settings};
use ims_types::Secret;

use super::schema::Fault;
use super::wording;

type Warn<'a> = &'a mut dyn FnMut(&str, &str);

pub(super) fn check(settings: &Settings, warn: Warn<'_>) -> Result<(), Fault> {
    let emergency = settings.e_cscf.as_ref().unwrap_or(&settings.emergency);
    if emergency
        .numbers
        .iter()
        .chain(emergency.services.keys())
        .any(|number| number.as_str().is_empty())
    {
        return Err((
            "e-cscf.numbers".into(),
            r#"a number is empty; write it as it is dialled, such as "112""#.into(),
        ));
    }
    settings.e_cscf.iter().try_for_each(|own| check_e_cscf(own, settings, warn))?;
    settings.ibcf.iter().try_for_each(|own| check_ibcf(own, settings, warn))
}

fn check_e_cscf(own: &ECscf, settings: &Settings, warn: Warn<'_>) -> Result<(), Fault> {
    if !(1..=10).contains(&own.timeout) {
        return Err((
            "e-cscf.timeout".into(),
            "expected from 1 to 10 seconds, as the caller is waiting".into(),
        ));
    }
    for (i, psap) in own.psap.iter().enumerate() {
        if psap.is_beyond_border() && own.exit.is_empty() && settings.ibcf.is_none() {
            let text = r#"this PSAP is reached through an IBCF; add the role "ibcf", or `exit` under [e-cscf]"#;
            return Err((format!("e-cscf.psap[{i}].uri"), text.into()));
        }
        if psap
            .cells
            .iter()
            .any(|prefix| prefix.is_empty() || !prefix.bytes().all(|byte| byte.is_ascii_hexdigit()))
        {
            return Err((
                format!("e-cscf.psap[{i}].cells"),
                r#"expected the start of a cell's id in hex digits, such as "00101""#.into(),
            ));
        }
    }
    if !own.psap.is_empty() && !own.psap.iter().any(|psap| psap.is_default()) {
        warn("e-cscf.psap", "none takes every call, so some will get 380; add one with only `uri`");
    }
    Ok(())
}

fn check_ibcf(own: &Ibcf, settings: &Settings, warn: Warn<'_>) -> Result<(), Fault> {
    let has_listener = !own.listen.is_empty() || own.tls.is_some();
    if !own.peer.is_empty() && !has_listener {
        return Err((
            "ibcf.listen".into(),
            r#"no peer can reach the ibcf; add listen = ["ADDRESS:5060"] under [ibcf]"#.into(),
        ));
    }
    if own.home.is_empty() && settings.i_cscf.is_none() && settings.p_cscf.is_none() {
        warn(
            "ibcf.home",
            r#"the ibcf knows no I-CSCF, so calls from peers will get 404; add home = ["sip:ADDRESS:5060"]"#,
        );
    }
    for (i, peer) in own.peer.iter().enumerate() {
        let address = peer.uri.address();
        if settings.listeners().any(|(_, own)| Some(own) == address) {
            return Err((
                format!("ibcf.peer[{i}].uri"),
                "that is this node's own address; write the peer's".into(),
            ));
        }
        if !peer.trusted && address.is_some_and(|own| settings.trusted.contains(own.ip())) {
            warn(
                &format!("ibcf.peer[{i}].uri"),
                "the peer is in the node's `trusted` list, so it can go round the border; narrow that list",
            );
        }
    }
    Ok(())
}

pub(super) fn hiding_keys(
    settings: &Settings,
    folder: &Path,
) -> Result<Vec<Secret<[u8; 16]>>, Fault> {
    let Some(path) = settings
        .ibcf
        .as_ref()
        .and_then(|own| own.hiding_keys.as_ref())
        .map(|named| folder.join(named))
    else {
        return Ok(Vec::new());
    };
    let fault = |place: String, text: &str| {
        ("ibcf.hiding_keys".to_owned(), format!("{}{place}: {text}", path.display()))
    };
    let bytes = fs::read(&path)
        .map_err(|cause| fault(String::new(), &wording::unreadable(&cause).to_string()))?;
    let (text, mut keys) = (encoding_rs::UTF_8.decode(&bytes).0.replace("\r\n", "\n"), Vec::new());
    for (i, line) in text.split(['\n', '\r']).enumerate() {
        let (digits, mut key) = (line.split('#').next().unwrap_or_default().trim(), [0; 16]);
        if !digits.is_empty() {
            hex::decode_to_slice(digits, &mut key).map_err(|_| {
                fault(
                    format!(":{}", i + 1),
                    "expected 32 hex digits, as `openssl rand -hex 16` prints them",
                )
            })?;
            keys.push(Secret::new(key));
        }
    }
    if keys.is_empty() {
        return Err(fault(String::new(), "it holds no key; add one with `openssl rand -hex 16`"));
    }
    Ok(keys)
}
