//! The rules for the tables of IPsec, TLS and access networks, and the files that they name.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use cscf_proxy::settings::{Access, AccessKind, Ipsec, NodeUri, RoleKind, Settings};
use sip_net::{Tls, TlsFiles};

use super::schema::{Fault, listeners};

pub(super) fn check(settings: &Settings, warn: &mut dyn FnMut(&str, &str)) -> Result<(), Fault> {
    if let Some((role, _)) = settings.tls().find(|(_, tls)| tls.listen.is_empty()) {
        return Err((
            format!("{role}.tls.listen"),
            r#"it is empty; write ["ADDRESS:5061"], or remove the table"#.into(),
        ));
    }
    if let Some(key) =
        node_over_tls(settings).filter(|_| settings.tls().all(|(_, tls)| tls.ca.is_none()))
    {
        let role = key.split('.').next().unwrap_or_default();
        return Err((
            key.into(),
            format!("a node that is reached over TLS must be checked; add [{role}.tls] with `ca`"),
        ));
    }
    let Some(p_cscf) = &settings.p_cscf else { return Ok(()) };
    if let Some(ipsec) = &p_cscf.ipsec {
        check_ipsec(ipsec, settings)?;
        if p_cscf.aka_without_ipsec {
            warn(
                "p-cscf.aka_without_ipsec",
                "it lets a SIM register without IPsec; set it only for test tools",
            );
        }
    }
    p_cscf.access.iter().enumerate().try_for_each(|(i, access)| {
        check_lines(access).map_err(|text| (format!("p-cscf.access[{i}].lines"), text))
    })
}

pub(super) fn load_tls(
    settings: &Settings,
    folder: &Path,
) -> Result<Vec<(SocketAddr, Arc<Tls>)>, Fault> {
    let mut listeners = Vec::new();
    for (role, own) in settings.tls() {
        let mut files = TlsFiles::new(folder.join(&own.certificate), folder.join(&own.key));
        files.ca = own.ca.as_ref().map(|ca| folder.join(ca));
        // At the border there is no UE, and a peer may be known only by its certificate.
        let trusted = settings.trusted.clone();
        let tls = Tls::load(files.clone(), move |client| {
            role == RoleKind::Ibcf || trusted.contains(client)
        })
        .map_err(|error| {
            let key = [("certificate", &files.certificate), ("key", &files.key)]
                .into_iter()
                .find(|(_, path)| **path == error.path);
            (format!("{role}.tls.{}", key.map_or("ca", |(key, _)| key)), error.to_string())
        })?;
        let tls = Arc::new(tls);
        listeners.extend(own.addresses().map(|address| (address, tls.clone())));
    }
    Ok(listeners)
}

fn check_ipsec(ipsec: &Ipsec, settings: &Settings) -> Result<(), Fault> {
    let fault = |key: &str, text: String| Err((format!("p-cscf.ipsec.{key}"), text));
    let own: Vec<_> = settings
        .listeners()
        .filter(|(role, _)| *role == RoleKind::PCscf)
        .map(|(_, address)| address.ip())
        .collect();
    if own.is_empty() {
        return Err((
            "p-cscf.listen".into(),
            "IPsec begins with an unprotected REGISTER; name an address for that".into(),
        ));
    }
    if ipsec.algorithms.is_empty() {
        return fault(
            "algorithms",
            "no UE could register; name a pair, or leave the key out".into(),
        );
    }
    if ipsec.client_ports.len() < 2 {
        return fault(
            "client_ports",
            "the port changes at each re-authentication; name two or, better, three".into(),
        );
    }
    let ports: Vec<_> = ipsec.ports().iter().collect();
    for (i, &port) in ports.iter().enumerate() {
        let is_listened_on = listeners(settings)
            .any(|(_, address, _)| address.port() == port && own.contains(&address.ip()));
        let clash = match port {
            0 => "is no port",
            4500 => "is that of ESP inside UDP",
            5060 | 5061 => "is one of SIP's own",
            _ if is_listened_on => "is also a port for unprotected SIP",
            _ if ports[..i].contains(&port) => "is named twice",
            _ => continue,
        };
        let key = if i == 0 { "server_port" } else { "client_ports" };
        return fault(
            key,
            format!("{port} {clash}; IPsec needs ports of its own, so choose an unused one"),
        );
    }
    Ok(())
}

fn check_lines(access: &Access) -> Result<(), String> {
    if access.kind != AccessKind::Nass && !access.lines.is_empty() {
        return Err(
            r#"only a network of type "nass" has lines; change the type, or remove them"#.into()
        );
    }
    for (&ip, line) in &access.lines {
        if !access.network.contains(ip) {
            return Err(format!("{ip} is outside `network`; widen that, or move the line"));
        }
        if line.is_empty() || line.contains(char::is_control) {
            return Err(format!("the line of {ip} must be one line of text"));
        }
    }
    Ok(())
}

/// The first key that names a node with a URI for TLS.
fn node_over_tls(settings: &Settings) -> Option<&'static str> {
    let (p_cscf, any) =
        (settings.p_cscf.as_ref(), |nodes: &[NodeUri]| nodes.iter().any(NodeUri::needs_tls));
    let keys = [
        ("p-cscf.home", p_cscf.is_some_and(|own| any(&own.home))),
        ("p-cscf.exit", p_cscf.is_some_and(|own| any(&own.exit))),
        (
            "i-cscf.s_cscfs",
            settings.i_cscf.iter().flat_map(|own| &own.s_cscfs).any(|one| one.uri.needs_tls()),
        ),
        ("p-cscf.e_cscfs", p_cscf.is_some_and(|own| any(&own.e_cscfs))),
        ("s-cscf.home", settings.s_cscf.as_ref().is_some_and(|own| any(&own.home))),
        ("s-cscf.exit", settings.s_cscf.as_ref().is_some_and(|own| any(&own.exit))),
        ("e-cscf.exit", settings.e_cscf.as_ref().is_some_and(|own| any(&own.exit))),
        ("ibcf.home", settings.ibcf.as_ref().is_some_and(|own| any(&own.home))),
        (
            "ibcf.peer",
            settings.ibcf.iter().flat_map(|own| &own.peer).any(|peer| peer.uri.needs_tls()),
        ),
    ];
    keys.into_iter().find(|&(_, needs_tls)| needs_tls).map(|(key, _)| key)
}
