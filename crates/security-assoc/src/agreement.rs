//! Security-Client, Security-Server and Security-Verify (RFC 3329, TS 33.203 annex H).

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;

use sip_core::{DEFAULT_PORT, Params};
use smallvec::SmallVec;

use crate::{Algorithms, End, Mode, Spi};

/// What a server that has chosen TLS puts in Security-Server.
pub const TLS_MECHANISM: &str = "tls;q=0.1";

const IPSEC: &str = "ipsec-3gpp";
const USUAL_LENGTH: usize = 160;
const DEFAULTS: [(&str, &str); 3] = [("ealg", "null"), ("mod", "trans"), ("prot", "esp")];

/// The mechanisms for signalling that one of the three headers lists.
#[derive(Clone, Debug)]
pub struct Mechanisms<'a>(Vec<Mechanism<'a>>);

#[derive(Clone, Copy, Debug)]
struct Mechanism<'a> {
    name: &'a str,
    params: Params<'a>,
}

/// One side's entry for `ipsec-3gpp`. It displays as a value of Security-Server.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Offer {
    /// `alg` and `ealg`.
    pub algorithms: Algorithms,
    /// `mod`
    pub mode: Mode,
    /// The side's ports and SPIs.
    pub end: End,
}

impl<'a> Mechanisms<'a> {
    /// Reads the values of a header. Those for the media plane are left out (TS 24.229 §7.2A.7).
    pub fn read(values: impl IntoIterator<Item = &'a str>) -> Self {
        let read = |value: &'a str| {
            let (name, params) = value.split_at(value.find(';').unwrap_or(value.len()));
            Mechanism { name: name.trim_ascii(), params: Params::new(params) }
        };
        Self(values.into_iter().map(read).filter(|one| !one.params.contains("mediasec")).collect())
    }

    /// Whether it lists nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it lists `tls`.
    pub fn has_tls(&self) -> bool {
        self.0.iter().any(|one| one.name.eq_ignore_ascii_case("tls"))
    }

    /// Whether it lists `ipsec-3gpp`.
    pub fn has_ipsec(&self) -> bool {
        self.ipsec().next().is_some()
    }

    /// Whether it lists `ipsec-3gpp` in `mode`.
    pub fn has_mode(&self, mode: Mode) -> bool {
        self.ipsec().any(|one| one.is("mod", mode.as_str()))
    }

    /// TS 33.203 §7.2: the first of `preferred` that the peer at `ip` offers in `mode`.
    pub fn choose(&self, preferred: &[Algorithms], mode: Mode, ip: IpAddr) -> Option<Offer> {
        let offers = self.ipsec().filter_map(|one| one.offer(mode, ip));
        let rank = |offer: Offer| {
            Some((preferred.iter().position(|&own| own == offer.algorithms)?, offer))
        };
        offers.filter_map(rank).min_by_key(|&(rank, _)| rank).map(|(_, offer)| offer)
    }

    /// RFC 3329 §2.3.1: of what the server at `ip` lists and we have offered, that with the
    /// highest `q`.
    pub fn most_preferred(&self, ours: &[Algorithms], modes: &[Mode], ip: IpAddr) -> Option<Offer> {
        let ranked = self.ipsec().filter_map(|one| {
            let q = one.get("q").and_then(|q| q.parse().ok()).unwrap_or(0.0_f32);
            Some((q, modes.iter().find_map(|&mode| one.offer(mode, ip))?))
        });
        let usable = ranked.filter(|(_, offer)| ours.contains(&offer.algorithms));
        usable.min_by(|(one, _), (other, _)| other.total_cmp(one)).map(|(_, offer)| offer)
    }

    /// Each `alg/ealg` that it names, for a person who looks for the reason that none was chosen.
    pub fn describe(&self, mode: Mode, ip: IpAddr) -> String {
        let describe = |one: &Mechanism<'_>| {
            let [alg, ealg] = ["alg", "ealg"].map(|name| one.get(name).unwrap_or("?"));
            let is_usable = one.offer(mode, ip).is_some() || Algorithms::named(alg, ealg).is_none();
            format!(
                "{alg}/{ealg}{}",
                if is_usable { "" } else { " (unusable mod, prot, ports or SPIs)" }
            )
        };
        self.ipsec().map(describe).collect::<Vec<_>>().join(", ")
    }

    /// A text that two lists share exactly if they mean the same, whatever their spacing, case,
    /// order of parameters, leading zeros and omitted defaults.
    pub fn meaning(&self) -> String {
        let mut text = String::with_capacity(self.0.len() * USUAL_LENGTH);
        for (at, mechanism) in self.0.iter().enumerate() {
            text.push_str(if at > 0 { "," } else { "" });
            mechanism.write_meaning(&mut text);
        }
        text.make_ascii_lowercase();
        text
    }

    /// The values of a Security-Server that lists `algorithms` and sets nothing up.
    pub fn list(algorithms: &[Algorithms]) -> impl Iterator<Item = String> {
        algorithms
            .iter()
            .zip((1..10).rev())
            .map(|(one, q)| format!("{IPSEC};q=0.{q};alg={};ealg={}", one.alg(), one.ealg()))
    }

    fn ipsec(&self) -> impl Iterator<Item = &Mechanism<'a>> {
        self.0.iter().filter(|one| one.name.eq_ignore_ascii_case(IPSEC))
    }
}

impl<'a> Mechanism<'a> {
    fn get(&self, name: &str) -> Option<&'a str> {
        let default = || DEFAULTS.iter().find(|(known, _)| *known == name).map(|&(_, value)| value);
        self.params.get(name).map(|value| value.trim_matches('"')).or_else(default)
    }

    fn is(&self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|given| given.eq_ignore_ascii_case(value))
    }

    fn offer(&self, mode: Mode, ip: IpAddr) -> Option<Offer> {
        let names = ["port-c", "port-s", "spi-c", "spi-s", "alg", "ealg", "mod", "prot"];
        let [port_c, port_s, spi_c, spi_s, alg, ealg, given_mode, prot] =
            self.params.pick(names).map(|value| value.map(|value| value.trim_matches('"')));
        // TS 33.203 §7.1: a protected port is never one of SIP's own.
        let port = |text: Option<&str>| {
            text?.parse().ok().filter(|port| ![0, DEFAULT_PORT, DEFAULT_PORT + 1].contains(port))
        };
        let spi = |text: Option<&str>| text?.parse().ok().filter(|&spi| spi != 0).map(Spi);
        let end = End {
            ip,
            client_port: port(port_c)?,
            server_port: port(port_s)?,
            client_spi: spi(spi_c)?,
            server_spi: spi(spi_s)?,
        };
        let [(_, usual_ealg), (_, usual_mode), (_, usual_prot)] = DEFAULTS;
        let algorithms = Algorithms::named(alg?, ealg.unwrap_or(usual_ealg))?;
        let is_usable = prot.unwrap_or(usual_prot).eq_ignore_ascii_case("esp")
            && given_mode.unwrap_or(usual_mode).eq_ignore_ascii_case(mode.as_str())
            && end.client_spi != end.server_spi;
        is_usable.then_some(Offer { algorithms, mode, end })
    }

    fn write_meaning(&self, out: &mut String) {
        let is_ipsec = self.name.eq_ignore_ascii_case(IPSEC);
        let given = self.params.pick(DEFAULTS.map(|(name, _)| name));
        let omitted = DEFAULTS.into_iter().zip(given).filter(|own| is_ipsec && own.1.is_none());
        let (mut text, mut params) =
            (String::with_capacity(USUAL_LENGTH), SmallVec::<[_; 12]>::new());
        for (name, value) in self.params.iter().chain(omitted.map(|own| own.0)) {
            let start = text.len();
            text.extend([name, "=", &shortest(value.trim_matches('"'))]);
            params.push(start..text.len());
        }
        text.make_ascii_lowercase();
        params.sort_unstable_by_key(|range| &text[range.clone()]);
        out.extend([self.name, if params.is_empty() { ";" } else { "" }]);
        params.into_iter().for_each(|range| out.extend([";", &text[range]]));
    }
}

/// A number in its shortest spelling, and other text as it is.
fn shortest(value: &str) -> Cow<'_, str> {
    let is_so_already = value.len() <= f64::DIGITS as usize
        && !value.starts_with('0')
        && value.bytes().all(|byte| byte.is_ascii_digit());
    let number = (!is_so_already).then(|| value.parse::<f64>().ok()).flatten();
    number.map_or(value.into(), |number| number.to_string().into())
}

impl Offer {
    /// As a value of Security-Client, which states no preference.
    pub fn as_client(self) -> impl fmt::Display {
        fmt::from_fn(move |f| self.write(f, ""))
    }

    fn write(&self, f: &mut fmt::Formatter<'_>, q: &str) -> fmt::Result {
        let End { client_port, server_port, client_spi, server_spi, .. } = self.end;
        let (mode, alg, ealg) = (self.mode.as_str(), self.algorithms.alg(), self.algorithms.ealg());
        write!(f, "{IPSEC}{q};prot=esp;mod={mode};spi-c={client_spi};spi-s={server_spi};")?;
        write!(f, "port-c={client_port};port-s={server_port};alg={alg};ealg={ealg}")
    }
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, ";q=0.1")
    }
}
