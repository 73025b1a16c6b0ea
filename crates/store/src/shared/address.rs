use std::fmt;
use std::str::FromStr;

use ims_types::Secret;
use percent_encoding::percent_decode_str;

const FORM: &str = "expected redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], \
    redis+cluster://HOST:PORT,HOST:PORT or redis+sentinel://HOST:PORT,HOST:PORT/MASTER; \
    rediss in place of redis asks for TLS";

/// Where Redis is: one server, some of a cluster, or sentinels. It is shown without its password.
#[derive(Clone, Debug)]
pub struct RedisAddress {
    /// Each as `host:port`. There is at least one.
    pub(super) servers: Vec<String>,
    /// The name by which sentinels know the master, if the servers are sentinels.
    pub(super) master: Option<String>,
    pub(super) login: Login,
    needs_tls: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Login {
    pub(super) user: Option<String>,
    pub(super) password: Option<Secret<String>>,
    pub(super) database: u16,
}

impl RedisAddress {
    /// Whether it asks for TLS.
    pub fn needs_tls(&self) -> bool {
        self.needs_tls
    }
}

/// No error quotes the text, which can hold a password.
impl FromStr for RedisAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(FORM)?;
        let (base, kind) = scheme.split_once(['+', '-']).unwrap_or((scheme, ""));
        if !["redis", "rediss"].contains(&base) || !["", "cluster", "sentinel"].contains(&kind) {
            return Err(FORM);
        }
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let decoded = |part: &str| {
            Some(percent_decode_str(part).decode_utf8_lossy().into_owned())
                .filter(|own| !own.is_empty())
        };
        let mut path = rest.trim_end_matches('/').split('/');
        let usual_port = if kind == "sentinel" { 26379 } else { 6379 };
        let servers = path.next().unwrap_or_default().split(',');
        let servers = servers.map(|own| server(own, usual_port)).collect::<Option<_>>();
        let master = (kind == "sentinel").then(|| path.next().and_then(decoded).ok_or(FORM));
        let database = path.next().map_or(Ok(0), str::parse).map_err(|_| FORM)?;
        Ok(Self {
            servers: servers.filter(|_| path.next().is_none()).ok_or(FORM)?,
            master: master.transpose()?,
            login: Login {
                user: decoded(user),
                password: decoded(password).map(Secret::new),
                database,
            },
            needs_tls: base == "rediss",
        })
    }
}

fn server(text: &str, usual_port: u16) -> Option<String> {
    let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok().filter(|&port| port > 0)?),
        None => (text, usual_port),
    };
    sip_core::Host::parse(host).map(|_| format!("{host}:{port}"))
}

impl fmt::Display for RedisAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.servers.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_read_and_the_password_is_never_shown() {
        let read = |text: &str| text.parse::<RedisAddress>();
        let plain = read("rediss://:p%40ss/w@[::1]/2").unwrap();
        assert_eq!((plain.to_string().as_str(), plain.login.database), ("[::1]:6379", 2));
        assert_eq!(plain.login.password.as_ref().unwrap().expose(), "p@ss/w");
        assert!(plain.needs_tls() && !format!("{plain:?}").contains("p@ss"));

        let watched = read("redis+sentinel://me:pw@a.example,10.0.0.2:7000/ims").unwrap();
        assert_eq!(watched.servers, ["a.example:26379", "10.0.0.2:7000"]);
        assert_eq!(
            (watched.master.unwrap(), watched.login.user.unwrap()),
            ("ims".into(), "me".into())
        );
        for bad in [
            "host:6379",
            "http://a",
            "redis://",
            "redis://a:0",
            "redis://a/b",
            "redis+sentinel://a",
        ] {
            assert!(read(bad).is_err(), "{bad}");
        }
    }

    proptest::proptest! {
        #[test]
        fn whatever_is_accepted_has_a_server(rest in "[a:@/,%\\[\\]0-9é]{0,16}") {
            let address = format!("redis://{rest}").parse::<RedisAddress>();
            proptest::prop_assert!(!address.is_ok_and(|own| own.servers.is_empty()));
        }
    }
}
