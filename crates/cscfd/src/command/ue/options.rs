//! The flags that every `ue` command has: the network, and how the UE behaves in it.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use ims_types::Domain;
use security_assoc::Algorithms;
use sip_core::{DEFAULT_PORT, Protocol};
use sip_net::TlsClient;
use ue::{Access, Credentials, Security, Settings, Step};

use super::{Failure, usage};

/// That of the lab core.
const LAB_DOMAIN: &str = "ims.mnc001.mcc001.3gppnetwork.org";
const LONGEST_TIME: Duration = Duration::from_secs(u32::MAX as u64);

#[derive(Args)]
#[command(next_help_heading = "Network")]
pub(crate) struct Options {
    /// The P-CSCF. Repeat it to name those that are tried next
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1")]
    proxy: Vec<String>,
    /// The home domain [default: that of the IMSI or the user, else the lab core's]
    #[arg(long)]
    pub(super) domain: Option<Domain>,
    /// The UE's address, with a port or without [default: the one that leads to the P-CSCF]
    #[arg(long, value_name = "ADDRESS", value_parser = bind_address)]
    bind: Vec<SocketAddr>,
    /// What protects the signalling [default: ipsec for a SIM, else none]
    #[arg(long)]
    pub(super) security: Option<SecurityFlag>,
    /// What carries SIP outside TLS
    #[arg(long, default_value = "udp")]
    transport: TransportFlag,
    /// Stay registered this long, then de-register
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub(super) hold: Option<Duration>,
    /// Do not de-register at the end
    #[arg(long)]
    pub(super) keep: bool,
    /// Give up on a request that has no answer after this long [default and most: 32]
    #[arg(long, value_name = "SECONDS", value_parser = timeout)]
    timeout: Option<Duration>,
    /// The expiry to ask for
    #[arg(long, value_name = "SECONDS", default_value_t = 600_000, value_parser = clap::value_parser!(u32).range(1..))]
    expires: u32,
    /// Do not subscribe to the reg event
    #[arg(long)]
    no_subscribe: bool,
    /// Do not use GRUUs, for a registrar that gives them out and does not route them
    #[arg(long)]
    no_gruu: bool,
    /// Do not use preconditions in calls
    #[arg(long)]
    no_preconditions: bool,
    /// The value of P-Access-Network-Info
    #[arg(long, value_name = "TEXT")]
    access_network: Option<String>,
    /// Print the result as JSON
    #[arg(long)]
    pub(super) json: bool,

    /// The pairs to offer, such as hmac-sha-1-96/aes-cbc [default: all]
    #[arg(long, value_name = "ALG/EALG,…", value_delimiter = ',', value_parser = algorithms, help_heading = "IPsec and TLS")]
    algorithms: Vec<Algorithms>,
    /// Do not offer to tunnel ESP through a NAT
    #[arg(long, help_heading = "IPsec and TLS")]
    no_nat_traversal: bool,
    /// After a 420 for sec-agree, try GPRS-IMS-Bundled
    #[arg(long, help_heading = "IPsec and TLS")]
    gprs_fallback: bool,
    /// The authorities to believe, or the P-CSCF's own certificate, in PEM [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "IPsec and TLS")]
    ca: Option<PathBuf>,
    /// The name that its certificate must have [default: the host of --proxy]
    #[arg(long, value_name = "NAME", help_heading = "IPsec and TLS")]
    tls_name: Option<String>,
    /// Agree on TLS at --proxy, then use this port [default: 5061 if --proxy has 5060, else TLS at once]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..), help_heading = "IPsec and TLS")]
    tls_port: Option<u16>,
}

#[derive(Clone, Copy, Eq, PartialEq, ValueEnum)]
pub(super) enum SecurityFlag {
    Ipsec,
    Tls,
    None,
}

#[derive(Clone, Copy, ValueEnum)]
enum TransportFlag {
    Udp,
    Tcp,
}

/// What the flags come to, once names are looked up and files are read.
pub(super) struct Network {
    pub(super) proxies: Vec<SocketAddr>,
    pub(super) addresses: Vec<SocketAddr>,
    tls: Option<TlsClient>,
    tls_name: Option<String>,
}

impl Options {
    pub(super) fn domain_or_lab(&self) -> Domain {
        self.domain.clone().unwrap_or_else(|| LAB_DOMAIN.parse().expect("it is a domain"))
    }

    pub(super) async fn network(&self) -> Result<Network, Failure> {
        let has_tls = self.security == Some(SecurityFlag::Tls);
        if !has_tls && (self.ca.is_some() || self.tls_name.is_some() || self.tls_port.is_some()) {
            return Err(usage("--ca, --tls-name and --tls-port need --security tls"));
        }
        let tls = has_tls.then(|| TlsClient::load(self.ca.as_deref())).transpose();
        let tls = tls.map_err(|fault| usage(format!("--ca: {fault}")))?;

        let usual_port = if has_tls && self.tls_port.is_none() {
            Protocol::Tls.default_port()
        } else {
            DEFAULT_PORT
        };
        let (mut proxies, mut tls_name) = (Vec::new(), self.tls_name.clone());
        for text in &self.proxy {
            let (host, port) = host_and_port(text).ok_or_else(|| {
                usage("--proxy: expected a host and a port, such as 192.0.2.1:5060, [2001:db8::1]:5060 or pcscf.example.org")
            })?;
            let found = tokio::net::lookup_host((host, port.unwrap_or(usual_port))).await;
            proxies.extend(found.map_err(|cause| {
                ue::Failure::new(Step::Start, format_args!("cannot look up {host}: {cause}"))
            })?);
            tls_name = tls_name.or(host.parse::<IpAddr>().is_err().then(|| host.to_owned()));
        }

        // A name may have addresses of both families, and a UE has one.
        let is_ipv4 =
            self.bind.first().map_or(proxies.iter().any(SocketAddr::is_ipv4), SocketAddr::is_ipv4);
        proxies.retain(|proxy| proxy.is_ipv4() == is_ipv4);
        let first = *proxies
            .first()
            .ok_or_else(|| usage("--bind and --proxy must both be IPv4 or both be IPv6"))?;
        let mut addresses = self.bind.clone();
        if addresses.is_empty() {
            addresses.push(([0; 4], 0).into());
        }
        for address in addresses.iter_mut().filter(|address| address.ip().is_unspecified()) {
            address.set_ip(Access::address_towards(first)?);
        }
        Ok(Network { proxies, addresses, tls, tls_name })
    }

    /// Sets what the flags say. IPsec is for those that have a SIM.
    pub(super) fn apply(&self, network: &Network, settings: &mut Settings) {
        let is_at_plain_port = network.proxies.iter().all(|proxy| proxy.port() == DEFAULT_PORT);
        let agreed_port =
            self.tls_port.or(is_at_plain_port.then_some(Protocol::Tls.default_port()));
        settings.proxies.clone_from(&network.proxies);
        settings.security = match (self.security, &settings.credentials) {
            // No agreement leads to AKA inside TLS, so that starts at once.
            (Some(SecurityFlag::Tls), Credentials::Sim(_)) => {
                settings
                    .proxies
                    .iter_mut()
                    .for_each(|proxy| proxy.set_port(agreed_port.unwrap_or(proxy.port())));
                Security::Tls
            }
            (Some(SecurityFlag::Tls), _) => agreed_port.map_or(Security::Tls, Security::AgreedTls),
            (Some(SecurityFlag::Ipsec) | None, Credentials::Sim(_)) => Security::Ipsec,
            _ => Security::None,
        };
        settings.transport = match self.transport {
            TransportFlag::Udp => Protocol::Udp,
            TransportFlag::Tcp => Protocol::Tcp,
        };
        if !self.algorithms.is_empty() {
            settings.algorithms.clone_from(&self.algorithms);
        }
        settings.tls.clone_from(&network.tls);
        settings.tls_name.clone_from(&network.tls_name);
        settings.access_network.clone_from(&self.access_network);
        settings.patience = self.timeout;
        settings.expires = self.expires;
        settings.gruu = !self.no_gruu;
        settings.subscribes = !self.no_subscribe;
        settings.preconditions = !self.no_preconditions;
        settings.nat_traversal = !self.no_nat_traversal;
        settings.gprs_fallback = self.gprs_fallback;
        // A check must fail at once, and not try again for minutes.
        settings.retries = false;
    }
}

pub(super) fn seconds(text: &str) -> Result<Duration, &'static str> {
    let time = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.filter(|&time| time <= LONGEST_TIME).ok_or("expected seconds, such as 5 or 0.5")
}

pub(super) fn positive_seconds(text: &str) -> Result<Duration, &'static str> {
    seconds(text).and_then(|time| {
        if time.is_zero() { Err("expected more than 0 seconds") } else { Ok(time) }
    })
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let longest = sip_core::transaction::Timers::default().timeout();
    positive_seconds(text).and_then(|time| {
        if time > longest { Err("a SIP transaction ends after 32 seconds") } else { Ok(time) }
    })
}

fn algorithms(text: &str) -> Result<Algorithms, String> {
    text.to_owned().try_into()
}

fn bind_address(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = || text.trim_matches(['[', ']']).parse().map(|ip: IpAddr| (ip, 0).into());
    text.parse()
        .or_else(|_| bare())
        .map_err(|_| "expected an address of this host, such as 192.0.2.7 or [2001:db8::7]:5062")
}

/// People also paste the URI that a softphone is given.
fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let text = text.strip_prefix("sip:").unwrap_or(text);
    let (host, port) = match text.rsplit_once(':') {
        _ if text.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() => (text, None),
        Some((host, port)) => (host, Some(port.parse().ok().filter(|&port| port != 0)?)),
        None => (text, None),
    };
    let bare = host.trim_matches(['[', ']']);
    (bare.parse::<IpAddr>().is_ok() || sip_core::Host::parse(host).is_some())
        .then_some((bare, port))
}
