use std::sync::Arc;

use ims_types::{Domain, PrivateUserIdentity, Profile, ProfileEntry, PublicUserIdentity, Secret};

use crate::Milenage;
use crate::row::{Column, Row};

const DEFAULT_AMF: u64 = 0x8000;

/// One private identity, with its secret and its public identities.
#[derive(Clone, Debug)]
pub struct Subscriber {
    private: PrivateUserIdentity,
    pub(crate) credentials: Credentials,
    profile: Arc<Profile>,
}

#[derive(Clone, Debug)]
pub(crate) enum Credentials {
    Sim(Sim),
    Password(Secret<Arc<str>>),
}

#[derive(Clone, Debug)]
pub(crate) struct Sim {
    pub(crate) keys: Milenage,
    pub(crate) amf: [u8; 2],
    /// The last SQN that the SIM is known to have seen.
    pub(crate) sqn: u64,
}

impl Subscriber {
    /// Its private identity.
    pub fn private_identity(&self) -> &PrivateUserIdentity {
        &self.private
    }

    /// Its public identities, barred ones too, the default first.
    pub fn public_identities(&self) -> impl Iterator<Item = &PublicUserIdentity> {
        self.profile.identities.iter().map(|entry| &entry.identity)
    }

    /// The implicit registration set that holds `identity`.
    pub(crate) fn profile_of(&self, identity: &PublicUserIdentity) -> Option<&Arc<Profile>> {
        Some(&self.profile).filter(|profile| profile.entry(identity).is_some())
    }

    /// Reads a row. What was mended on the way goes to `notes`.
    pub(crate) fn read(
        row: &Row<'_>,
        domain: &Domain,
        notes: &mut Vec<&str>,
    ) -> Result<Self, String> {
        if let Some(column) =
            [Column::Ip, Column::LineId].into_iter().find(|&c| row.text(c).is_some())
        {
            return Err(format!(
                "bundled authentication is not supported; leave {} empty",
                column.name()
            ));
        }
        let imsi = row.imsi(domain, notes)?;
        let name = match (&imsi, row.text(Column::User)) {
            (Some(imsi), None) => imsi,
            (None, Some(user)) => user_name(user, domain)?,
            (Some(_), Some(_)) => {
                return Err("the row has both imsi and user; give each a row of its own".into());
            }
            (None, None) => return Err("the row has neither imsi nor user; fill in one".into()),
        };
        let unusable = "user is too long or holds a control character";
        let private = PrivateUserIdentity::new(name, domain).ok_or(unusable)?;
        let mut own = ProfileEntry::new(PublicUserIdentity::sip(name, domain).ok_or(unusable)?);

        let mut identities = Vec::new();
        if let Some(msisdn) = row.number(Column::Msisdn)? {
            let aliases = aliases(msisdn, domain)
                .ok_or("msisdn must be at most 15 digits, with the country code")?;
            identities.extend(aliases.map(ProfileEntry::new));
            // TS 23.003 §13.4B: an identity that shows the IMSI serves only to register.
            own.is_barred = imsi.is_some();
        }
        if identities.iter().all(|entry| entry.identity != own.identity) {
            identities.push(own);
        }
        identities.shrink_to_fit();
        let credentials = Credentials::read(row, imsi.is_some())?;
        Ok(Self { private, credentials, profile: Arc::new(Profile::new(identities)) })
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

/// The SIP and the tel URI of a number.
fn aliases(msisdn: &str, domain: &Domain) -> Option<[PublicUserIdentity; 2]> {
    let tel = PublicUserIdentity::number(&format!(
        "+{}",
        msisdn.trim_start_matches("tel:").trim_start_matches('+')
    ))?;
    Some([PublicUserIdentity::sip(tel.user(), domain)?, tel])
}

impl Credentials {
    fn read(row: &Row<'_>, has_imsi: bool) -> Result<Self, String> {
        let k = match (row.key(Column::K)?, row.text(Column::Password)) {
            (Some(k), None) => k,
            (Some(_), Some(_)) => {
                return Err("the row has both k and password; empty one of them".into());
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
