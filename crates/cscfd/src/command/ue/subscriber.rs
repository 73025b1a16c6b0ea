//! The flags that say who the UE is.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use clap::Args;
use hss::{Remark, Subscriber, SubscriberFile};
use ims_types::{Domain, PublicUserIdentity};
use ue::{Credentials, Identities, Imsi, Settings, Usim};

use super::options::SecurityFlag;
use super::secrets::{Proof, Secrets};
use super::{Failure, Options, usage};

#[derive(Args)]
#[command(next_help_heading = "Subscriber")]
pub(crate) struct Who {
    /// The IMSI of a SIM, from which its identities are derived
    #[arg(long, required_unless_present = "user", conflicts_with = "user")]
    imsi: Option<Imsi>,
    /// The private identity, as NAME or NAME@DOMAIN. It is the digest username as it is written
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    #[command(flatten)]
    secrets: Secrets,
    /// Take the secret of --imsi or --user from this subscriber file
    #[arg(long, value_name = "FILE")]
    subscribers: Option<PathBuf>,
    /// The public identity to register, as an ISIM has it. Repeat it to register further ones
    #[arg(long, value_name = "URI")]
    identity: Vec<String>,
    /// How many digits the MNC in the IMSI has
    #[arg(long, value_name = "2|3", default_value_t = 2, value_parser = clap::value_parser!(u8).range(2..=3))]
    mnc_length: u8,
    /// The last SQN that the SIM has seen, in hex [default: none, so it takes any]
    #[arg(long, value_name = "HEX", value_parser = sqn)]
    sqn: Option<u64>,
    /// Keep the SIM's SQN in this file
    #[arg(long, value_name = "FILE")]
    sqn_file: Option<PathBuf>,
    /// The URN in +sip.instance [default: one for each SIM, and a new one for each run without]
    #[arg(long, value_name = "URN")]
    instance: Option<String>,
}

impl Who {
    /// The UE, and the identities that it registers. Its P-CSCFs are yet to be set.
    pub(super) fn settings(
        &self,
        options: &Options,
    ) -> Result<(Settings, Vec<PublicUserIdentity>), Failure> {
        let mut identities = self.identities(options)?;
        let read = |text: &String| {
            let uri = identities.uri_of(text);
            let identity = uri.and_then(|uri| PublicUserIdentity::of_sip(uri.as_uri()));
            identity.ok_or_else(|| usage("--identity: expected a SIP URI or a user of the domain"))
        };
        let mut all = self.identity.iter().map(read).collect::<Result<Vec<_>, _>>()?;
        match all.first() {
            Some(first) => identities.public = first.clone(),
            None => all.push(identities.public.clone()),
        }
        let credentials = self.credentials(&identities, options)?;
        if options.security == Some(SecurityFlag::Ipsec)
            && !matches!(credentials, Credentials::Sim(_))
        {
            return Err(usage("--security ipsec needs a SIM; give --imsi, --k and --opc"));
        }
        let mut settings = Settings::new(identities, credentials, SocketAddr::from(([0; 4], 0)));
        settings.instance = self.instance.clone().unwrap_or(settings.instance);
        Ok((settings, all))
    }

    fn identities(&self, options: &Options) -> Result<Identities, Failure> {
        let (user, given) = (self.user.as_deref().unwrap_or_default(), options.domain.clone());
        let identities = match &self.imsi {
            Some(imsi) => Identities::of_imsi(
                imsi,
                given.unwrap_or_else(|| imsi.home_domain(self.mnc_length == 3)),
            ),
            None => {
                let (user, realm) =
                    (user.strip_prefix("sip:").unwrap_or(user), user.rsplit_once('@'));
                if user.contains(':') && !user.contains('[') {
                    return Err(usage("--user holds a colon; give the password with --password"));
                }
                let domain = given.or_else(|| realm?.1.parse().ok());
                Identities::of_user(user, domain.unwrap_or_else(|| options.domain_or_lab()))
            }
        };
        identities.ok_or_else(|| {
            usage("--user or --imsi with --domain is empty, too long, or holds a control character")
        })
    }

    fn credentials(
        &self,
        identities: &Identities,
        options: &Options,
    ) -> Result<Credentials, Failure> {
        let (proof, sqn) = match &self.subscribers {
            None => (self.secrets.read(self.imsi.is_some())?, 0),
            Some(path) => {
                let all = read_subscribers(path, &identities.domain)?;
                let own = all.iter().find(|known| *known.private_identity() == identities.private);
                let own = own.ok_or_else(|| {
                    usage(format!("{} has no row for {}", path.display(), identities.private))
                })?;
                let password = own
                    .password()
                    .map(|text| Proof::Password(ims_types::Secret::new(text.expose().to_string())));
                own.sim()
                    .map_or((password, 0), |(keys, sqn)| (Some(Proof::Keys(keys.clone())), sqn))
            }
        };
        let is_bundled = options.security == Some(SecurityFlag::None) || self.subscribers.is_some();
        match (proof, &self.imsi) {
            (Some(Proof::Keys(keys)), _) => {
                let usim = Usim::new(keys, self.sqn.unwrap_or(sqn));
                let Some(path) = &self.sqn_file else { return Ok(usim.into()) };
                usim.kept_in(path, &identities.private)
                    .map(Into::into)
                    .map_err(|fault| usage(format!("--sqn-file: {fault}")))
            }
            _ if self.sqn.is_some() || self.sqn_file.is_some() => {
                Err(usage("--sqn and --sqn-file need a SIM; give --k and --opc"))
            }
            (Some(Proof::Password(password)), _) => Ok(Credentials::Password(password)),
            (None, Some(_)) if is_bundled => Ok(Credentials::Address),
            (None, None) if is_bundled => Ok(Credentials::Line),
            (None, Some(_)) => Err(usage(
                "--imsi needs --k and --opc; or give --security none, for GPRS-IMS-Bundled",
            )),
            (None, None) => {
                Err(usage("--user needs --password; or give --security none, for NASS-IMS-Bundled"))
            }
        }
    }
}

/// Reads the file as the HSS does. Its warnings go to the log.
pub(super) fn read_subscribers(path: &Path, domain: &Domain) -> Result<Vec<Subscriber>, Failure> {
    let bytes = std::fs::read(path)
        .map_err(|cause| usage(format!("--subscribers: {}: {cause}", path.display())))?;
    let located = |Remark { line, text, .. }| format!("{}:{line}: {text}", path.display());
    let file = SubscriberFile::read(&bytes, domain)
        .map_err(|errors| usage(errors.into_iter().map(located).collect::<Vec<_>>().join("\n")))?;
    file.warnings.into_iter().map(located).for_each(|warning| tracing::warn!("{warning}"));
    Ok(file.subscribers)
}

fn sqn(text: &str) -> Result<u64, &'static str> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    u64::from_str_radix(digits, 16)
        .ok()
        .filter(|_| digits.len() <= 12)
        .ok_or("expected at most 12 hex digits")
}
