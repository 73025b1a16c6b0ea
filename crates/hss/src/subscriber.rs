use std::net::IpAddr;
use std::sync::Arc;

use ims_types::{
    Domain, PrivateUserIdentity, Profile, ProfileEntry, PublicUserIdentity, Secret, Wildcard,
};
use ipnet::IpNet;
use smallvec::SmallVec;

use crate::provisioning::StoredRow;
use crate::row::{Column, Row};
use crate::{Access, Capabilities, Milenage};

const DEFAULT_AMF: u64 = 0x8000;
/// A reg event document lists them all, and must fit in a message.
const MAX_IDENTITIES: usize = 32;
const LONGEST_DISPLAY_NAME: usize = 128;

/// One private identity, with its secret and its public identities.
#[derive(Clone, Debug)]
pub struct Subscriber {
    private: PrivateUserIdentity,
    pub(crate) credentials: Credentials,
    /// From where it may register without a challenge.
    pub(crate) accesses: Box<[Access]>,
    /// Its implicit registration sets, the main one first.
    pub(crate) sets: SmallVec<[Arc<Profile>; 1]>,
    /// The identities that other subscribers may have too.
    shared: Box<[PublicUserIdentity]>,
    pub(crate) capabilities: Option<Arc<Capabilities>>,
    /// The name of its service profile, if it has one of its own.
    pub(crate) profile: Option<Box<str>>,
    pub(crate) origin: Origin,
    /// Its row of the file, until other nodes have been given that.
    pub(crate) row: Option<Box<StoredRow>>,
    /// A keyed hash of its row.
    fingerprint: u64,
}

/// Where a subscriber comes from.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub(crate) enum Origin {
    File,
    Api,
    /// The file of another node on the same store.
    Sibling,
}

#[derive(Clone, Debug)]
pub(crate) enum Credentials {
    Sim(Sim),
    Password(Secret<Arc<str>>),
    /// Only the access network can vouch for it.
    None,
}

#[derive(Clone, Debug)]
pub(crate) struct Sim {
    pub(crate) keys: Milenage,
    pub(crate) amf: [u8; 2],
    /// The last SQN that the SIM is known to have seen.
    pub(crate) sqn: u64,
}

impl Subscriber {
    /// Whether both are of the same row, and have the same services.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint && self.sets == other.sets
    }

    /// Its private identity.
    pub fn private_identity(&self) -> &PrivateUserIdentity {
        &self.private
    }

    /// Its public identities, barred ones and wildcards too, the default first.
    pub fn public_identities(&self) -> impl Iterator<Item = &PublicUserIdentity> {
        self.sets.iter().flat_map(|set| &set.identities).map(|entry| &entry.identity)
    }

    /// The keys of its SIM, and the last SQN that the SIM is known to have seen.
    pub fn sim(&self) -> Option<(&Milenage, u64)> {
        if let Credentials::Sim(sim) = &self.credentials {
            Some((&sim.keys, sim.sqn))
        } else {
            None
        }
    }

    /// Its password.
    pub fn password(&self) -> Option<&Secret<Arc<str>>> {
        if let Credentials::Password(password) = &self.credentials { Some(password) } else { None }
    }

    /// The implicit registration set that holds `identity`.
    pub(crate) fn profile_of(&self, identity: &PublicUserIdentity) -> Option<&Arc<Profile>> {
        self.sets.iter().find(|set| set.entry(identity).is_some())
    }

    pub(crate) fn shares(&self, identity: &PublicUserIdentity) -> bool {
        self.shared.contains(identity)
    }

    /// Reads a row. What was mended on the way goes to `notes`.
    pub(crate) fn read(
        row: &Row<'_>,
        domain: &Domain,
        notes: &mut Vec<&str>,
    ) -> Result<Self, String> {
        let imsi = row.imsi(domain, notes)?;
        let name = match (&imsi, row.text(Column::User)) {
            (Some(imsi), None) => imsi,
            (None, Some(user)) => user_name(user, domain)?,
            (Some(_), Some(_)) => {
                return Err("the row has both imsi and user; give each a row of its own".into());
            }
            (None, None) => return Err("the row has neither imsi nor user; fill in one".into()),
        };
        let unusable = "user is too long, or holds a control character or two exclamation marks";
        let private = PrivateUserIdentity::new(name, domain).ok_or(unusable)?;
        let own = PublicUserIdentity::sip(name, domain)
            .filter(|own| !own.is_wildcard())
            .ok_or(unusable)?;

        let shared = identities(row, Column::Shared, domain)?.concat().into_boxed_slice();
        let sets = implicit_sets(row, own, imsi.is_some(), &shared, domain)?;
        let (mandatory, optional) =
            (row.numbers(Column::Capabilities)?, row.numbers(Column::OptionalCapabilities)?);
        let capabilities = (!mandatory.is_empty() || !optional.is_empty())
            .then(|| Capabilities { mandatory, optional }.into());
        let accesses = accesses(row)?;
        Ok(Self {
            private,
            credentials: Credentials::read(row, imsi.is_some(), !accesses.is_empty())?,
            accesses,
            sets,
            shared,
            capabilities,
            profile: row.text(Column::Profile).map(Into::into),
            origin: Origin::Api,
            row: None,
            fingerprint: row.fingerprint(),
        })
    }
}

fn user_name<'a>(user: &'a str, domain: &Domain) -> Result<&'a str, String> {
    match user.split_once('@') {
        None => Ok(user),
        Some((name, realm)) if realm.eq_ignore_ascii_case(domain.as_str()) => {
            Ok(name.trim_start_matches("sip:"))
        }
        Some(_) => {
            Err(format!("user is not of the domain {domain}; write only the part before the @"))
        }
    }
}

fn accesses(row: &Row<'_>) -> Result<Box<[Access]>, String> {
    let address = row.text(Column::Ip).map(|text| {
        let network =
            text.parse().or_else(|_| text.parse::<IpAddr>().map(|ip| ip.to_canonical().into()));
        // Whoever is in the network is the subscriber, so it is never more than one UE gets.
        let is_one_ue = |network: &IpNet| {
            network.prefix_len() >= if network.addr().is_ipv4() { 32 } else { 48 }
        };
        network
            .ok()
            .filter(is_one_ue)
            .map(Access::Address)
            .ok_or("ip must be one address, or an IPv6 prefix such as 2001:db8:0:7::/64")
    });
    let line = row.text(Column::LineId).map(|line| {
        (!line.contains(char::is_control))
            .then(|| Access::Lines(vec![line.to_owned()]))
            .ok_or("line_id must be one line of text")
    });
    Ok(address.into_iter().chain(line).collect::<Result<_, _>>()?)
}

fn implicit_sets(
    row: &Row<'_>,
    own: PublicUserIdentity,
    is_from_imsi: bool,
    shared: &[PublicUserIdentity],
    domain: &Domain,
) -> Result<SmallVec<[Arc<Profile>; 1]>, String> {
    let number = row.number(Column::Msisdn)?.map(|msisdn| {
        let tel = PublicUserIdentity::number(&format!(
            "+{}",
            msisdn.trim_start_matches("tel:").trim_start_matches('+')
        ));
        tel.and_then(|tel| with_alias(tel, domain))
            .ok_or("msisdn must be at most 15 digits, with the country code")
    });
    let (mut main, extra) = (
        number.transpose()?.unwrap_or_default(),
        identities(row, Column::Identities, domain)?.concat(),
    );
    let mut separate = identities(row, Column::Separate, domain)?;
    let emergency = identities(row, Column::Emergency, domain)?.concat();
    separate.extend(Some(emergency.clone()).filter(|set| !set.is_empty()));
    let others: Vec<_> = extra
        .iter()
        .chain(shared.iter().filter(|id| !separate.iter().flatten().any(|own| own == *id)))
        .cloned()
        .collect();
    // TS 23.003 §13.4B: an identity that shows the IMSI serves only to register, if there is another.
    let is_own_barred = is_from_imsi
        && !main.contains(&own)
        && main.iter().chain(&others).any(|other| !other.is_wildcard());
    for identity in std::iter::once(own.clone()).chain(others) {
        if !main.contains(&identity) {
            main.push(identity);
        }
    }

    let all: Vec<_> = main.iter().chain(separate.iter().flatten()).collect();
    if all.len() > MAX_IDENTITIES {
        return Err(format!(
            "the row has more than {MAX_IDENTITIES} identities; state a range as a wildcard"
        ));
    }
    if let Some(separate) =
        (main.len()..all.len()).find(|&i| all[i].is_wildcard() || all[..i].contains(&all[i]))
    {
        return Err(format!(
            "{} cannot be separate: it is a wildcard, or stands in the row twice",
            all[separate]
        ));
    }
    let display_name = row.text(Column::DisplayName).map(Arc::<str>::from);
    if display_name
        .as_ref()
        .is_some_and(|name| name.len() > LONGEST_DISPLAY_NAME || name.contains(char::is_control))
    {
        return Err(format!(
            "display_name must be one line of at most {LONGEST_DISPLAY_NAME} bytes"
        ));
    }
    let mut barred = identities(row, Column::Barred, domain)?.concat();
    barred.extend(is_own_barred.then_some(own));
    if !barred.iter().all(|identity| all.contains(&identity)) {
        return Err("barred lists an identity that the row does not have".into());
    }
    // TS 24.229 §5.4.1.2.2F: a set that is registered has a default identity.
    if [&main]
        .into_iter()
        .chain(&separate)
        .any(|set| set.iter().all(|own| own.is_wildcard() || barred.contains(own)))
    {
        return Err(
            "barred leaves no identity to register with; keep one that is not barred".into()
        );
    }
    let entry = |identity: &PublicUserIdentity| {
        let mut entry = ProfileEntry::new(identity.clone());
        (entry.is_barred, entry.display_name) = (barred.contains(identity), display_name.clone());
        entry
    };
    Ok([&main]
        .into_iter()
        .chain(&separate)
        .map(|set| {
            let mut profile = Profile::new(set.iter().map(entry).collect());
            profile.is_for_emergency = *set == emergency;
            Arc::new(profile)
        })
        .collect())
}

/// Each item of a list of identities, with its alias if it has one.
fn identities(
    row: &Row<'_>,
    column: Column,
    domain: &Domain,
) -> Result<Vec<Vec<PublicUserIdentity>>, String> {
    let read = |item: &str| {
        let uri = match item {
            _ if item.starts_with("tel:") || item.starts_with("sip:") => item.to_owned(),
            _ if item.contains('@') => format!("sip:{item}"),
            _ if item.starts_with('+') => format!("tel:{item}"),
            _ => format!("sip:{item}@{domain}"),
        };
        let identity = PublicUserIdentity::parse(&uri)?;
        let is_ours = identity.is_tel() || identity.as_str().ends_with(&format!("@{domain}"));
        let is_valid = !identity.is_wildcard() || Wildcard::new(&identity).is_some();
        with_alias(identity, domain).filter(|_| is_ours && is_valid)
    };
    let items = row
        .text(column)
        .unwrap_or_default()
        .split_whitespace()
        .map(|item| item.trim_end_matches([',', ';']));
    let fault = |i| {
        format!(
            "item {i} of {} is not a user of {domain}, a number with its + or a valid wildcard; separate items by spaces",
            column.name()
        )
    };
    (1..).zip(items).map(|(i, item)| read(item).ok_or_else(|| fault(i))).collect()
}

/// TS 24.229 §4.2: a tel URI always comes with the SIP URI of its number.
fn with_alias(identity: PublicUserIdentity, domain: &Domain) -> Option<Vec<PublicUserIdentity>> {
    if !identity.is_tel() {
        return Some(vec![identity]);
    }
    Some(vec![PublicUserIdentity::parse(&format!("sip:{}@{domain}", identity.user()))?, identity])
}

impl Credentials {
    /// The SQN that was provisioned.
    pub(crate) fn sqn(&self) -> u64 {
        if let Self::Sim(sim) = self { sim.sqn } else { 0 }
    }

    fn read(row: &Row<'_>, has_imsi: bool, is_bundled: bool) -> Result<Self, String> {
        let k = match (row.key(Column::K)?, row.text(Column::Password)) {
            (Some(k), None) => k,
            (Some(_), Some(_)) => {
                return Err("the row has both k and password; empty one of them".into());
            }
            (None, None)
                if is_bundled
                    && [Column::Opc, Column::Op].iter().all(|&key| row.text(key).is_none()) =>
            {
                return Ok(Self::None);
            }
            (None, _) if has_imsi => {
                return Err("the row has an imsi but no k; add the SIM's key".into());
            }
            (None, None) => return Err("the row has a user but no password; add one".into()),
            (None, Some(password)) if password.contains('\n') => {
                return Err("password runs over several lines; close its quote".into());
            }
            (None, Some(password)) => return Ok(Self::Password(Secret::new(password.into()))),
        };
        let keys = match (row.key(Column::Opc)?, row.key(Column::Op)?) {
            (Some(opc), None) => Milenage::with_opc(k, opc),
            (None, Some(op)) => Milenage::with_op(k, op),
            (None, None) => return Err("the row has k but neither opc nor op; add one".into()),
            (Some(opc), Some(op)) => Milenage::with_op(k, op)
                .having_opc(&opc)
                .ok_or("opc does not follow from op and k; empty the wrong one")?,
        };
        let [.., amf_high, amf_low] = row.hex(Column::Amf, 4)?.unwrap_or(DEFAULT_AMF).to_be_bytes();
        Ok(Self::Sim(Sim {
            keys,
            amf: [amf_high, amf_low],
            sqn: row.hex(Column::Sqn, 12)?.unwrap_or(0),
        }))
    }
}
