//! Whom the `{identity}` of a route means.

use cscf_proxy::{Names, Selection};
use cscfd::Core;
use ims_types::{PrivateUserIdentity, PublicUserIdentity};

/// What `identity` can mean, the narrowest first: a private identity or an IMSI, a public
/// identity, an MSISDN. The name of a subscriber means nobody else.
pub(super) fn readings(identity: &str, core: &Core) -> Vec<Selection> {
    if identity.contains(':') {
        return PublicUserIdentity::parse(identity).map(Selection::Public).into_iter().collect();
    }
    let Some(private) = PrivateUserIdentity::new(identity, core.domain()) else {
        return Vec::new();
    };
    let sip = PublicUserIdentity::parse(&format!("sip:{private}"));
    let number = PublicUserIdentity::number(&format!("+{}", identity.trim_start_matches('+')));
    let public =
        sip.into_iter().chain(number).filter(|_| !core.hss().has(&private)).map(Selection::Public);
    std::iter::once(Selection::Private(private.clone())).chain(public).collect()
}

/// It and its aliases, as far as the embedded HSS or a registration has them.
pub(super) async fn names(identity: &str, core: &Core) -> Names {
    let (mut names, mut readings) =
        (Names::new(identity, core.domain()), readings(identity.trim(), core));
    for reading in readings.clone() {
        let subscribers = match &reading {
            Selection::Private(private) => core.hss().get(private).into_iter().collect(),
            Selection::Public(public) => core.hss().owners(public),
            _ => Vec::new(),
        };
        for subscriber in subscribers {
            names.add(subscriber.private_identity().as_str());
            subscriber.public_identities().for_each(|own| names.add(own.as_str()));
        }
        if let Selection::Private(private) = reading {
            readings.extend(
                PublicUserIdentity::sip(private.user(), core.domain()).map(Selection::Public),
            );
        }
    }
    core.node().find_aliases(&readings, &mut names).await;
    names
}
