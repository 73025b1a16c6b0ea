use std::net::SocketAddr;
use std::time::Duration;

use hss::Subscriber;
use ims_types::{Domain, Secret};
use security_assoc::Algorithms;
use sip_core::Protocol;
use sip_core::transaction::Timers;
use sip_net::TlsClient;
use uuid::Uuid;

use crate::{Identities, Imsi, Location, Usim};

/// TS 24.229 §5.1.1.2, §5.1.1.3: the seconds that a registration and a subscription ask for.
pub(crate) const DESIRED_EXPIRY: u32 = 600_000;

/// All that a UE is provisioned with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Who it is.
    pub identities: Identities,
    /// How it proves that.
    pub credentials: Credentials,
    /// What protects its signalling.
    pub security: Security,
    /// The P-CSCFs that it has discovered, in the order in which they are tried.
    pub proxies: Vec<SocketAddr>,
    /// UDP or TCP. TLS follows from `security`.
    pub transport: Protocol,
    /// What it offers for IPsec.
    pub algorithms: Vec<Algorithms>,
    /// Whether it also offers to tunnel ESP through a NAT (TS 33.203 annex M).
    pub nat_traversal: bool,
    /// Whether it turns to GPRS-IMS-Bundled if the network does not know sec-agree.
    pub gprs_fallback: bool,
    /// Whose TLS certificates it believes. Without this, the system's authorities.
    pub tls: Option<TlsClient>,
    /// The name that the P-CSCF's certificate must have. Without this, its address.
    pub tls_name: Option<String>,
    /// The seconds that it asks to be registered for.
    pub expires: u32,
    /// The URN in `+sip.instance`.
    pub instance: String,
    /// The feature tags of its Contact (RFC 3840).
    pub features: Vec<String>,
    /// P-Access-Network-Info, if it is known.
    pub access_network: Option<String>,
    /// Whether it asks for GRUUs and uses them. Some registrars give them out and do not route them.
    pub gruu: bool,
    /// Whether it subscribes to the reg event.
    pub subscribes: bool,
    /// Whether it tries again by itself when every P-CSCF has failed it.
    pub retries: bool,
    /// Whether it withholds its identity from callers.
    pub answers_privately: bool,
    /// Whether the other party of a call may transfer it.
    pub follows_transfers: bool,
    /// Whether it uses preconditions (RFC 3312).
    pub preconditions: bool,
    /// Whether its registration is an emergency registration. A device that has both is two UEs.
    pub is_emergency: bool,
    /// The numbers that it turns into `urn:service:sos`.
    pub emergency_numbers: Vec<String>,
    /// Whether it leaves those to the CS domain, as in Release 5.
    pub emergency_over_cs: bool,
    /// Where it tells an emergency call that it is.
    pub location: Option<Location>,
    /// The timers of its transactions.
    pub timers: Timers,
    /// How long it waits for a response, if that is to be less than timer B or F.
    pub patience: Option<Duration>,
    /// How long a call may ring, in either direction.
    pub ring_time: Duration,
}

/// How a UE proves its identity.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Credentials {
    /// IMS AKA.
    Sim(Box<Usim>),
    /// SIP digest.
    Password(Secret<String>),
    /// NASS-IMS-Bundled: its line vouches for it.
    Line,
    /// GPRS-IMS-Bundled: its address vouches for it.
    Address,
}

/// What protects the signalling between a UE and its P-CSCF.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Security {
    /// Nothing.
    None,
    /// `ipsec-3gpp`, which needs a SIM.
    Ipsec,
    /// TLS from the first REGISTER on (TS 33.203 §O.2.3).
    Tls,
    /// TLS to this port, once sec-agree has chosen it (TS 33.203 §O.2.2).
    AgreedTls(u16),
}

impl Settings {
    /// A UE that behaves as a handset does: with a SIM it asks for IPsec.
    pub fn new(identities: Identities, credentials: Credentials, proxy: SocketAddr) -> Self {
        let has_sim = matches!(credentials, Credentials::Sim(_));
        // A SIM is in one device, whose next run is to replace this one. A password is in many.
        let device = match has_sim {
            true => Uuid::new_v5(&Uuid::NAMESPACE_URL, identities.private.as_str().as_bytes()),
            false => uuid::Builder::from_random_bytes(rand::random()).into_uuid(),
        };
        Self {
            identities,
            credentials,
            security: if has_sim { Security::Ipsec } else { Security::None },
            proxies: vec![proxy],
            transport: Protocol::Udp,
            algorithms: Algorithms::ALL.into(),
            nat_traversal: true,
            gprs_fallback: false,
            tls: None,
            tls_name: None,
            expires: DESIRED_EXPIRY,
            instance: device.urn().to_string(),
            features: vec![
                r#"+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mmtel""#.into(),
                "audio".into(),
            ],
            access_network: None,
            gruu: true,
            subscribes: true,
            retries: true,
            answers_privately: false,
            follows_transfers: true,
            preconditions: true,
            is_emergency: false,
            emergency_numbers: vec!["112".into(), "911".into()],
            emergency_over_cs: false,
            location: None,
            timers: Timers::default(),
            patience: None,
            ring_time: Duration::from_secs(180),
        }
    }

    /// The UE of a row in a subscriber file of `domain`.
    pub fn of_subscriber(
        subscriber: &Subscriber,
        domain: &Domain,
        proxy: SocketAddr,
    ) -> Option<Self> {
        let (private, domain) = (subscriber.private_identity(), domain.clone());
        let imsi: Option<Imsi> = private.user().parse().ok();
        let credentials = match (subscriber.sim(), subscriber.password()) {
            (Some((keys, sqn)), _) => Usim::new(keys.clone(), sqn).into(),
            (_, Some(password)) => Credentials::password(password.expose()),
            _ if imsi.is_some() => Credentials::Address,
            _ => Credentials::Line,
        };
        let identities = match (&credentials, imsi) {
            (Credentials::Password(_), _) => Identities::of_user(private.user(), domain),
            (_, Some(imsi)) => Identities::of_imsi(&imsi, domain),
            (_, None) => Identities::of_user(private.as_str(), domain),
        };
        Some(Self::new(identities?, credentials, proxy))
    }
}

impl Credentials {
    /// A password.
    pub fn password(password: &str) -> Self {
        Self::Password(Secret::new(password.into()))
    }
}

impl From<Usim> for Credentials {
    fn from(usim: Usim) -> Self {
        Self::Sim(usim.into())
    }
}
