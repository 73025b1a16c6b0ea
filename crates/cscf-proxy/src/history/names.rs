use ims_types::{Domain, PublicUserIdentity};

/// The names by which one user appears in messages.
#[derive(Clone, Debug)]
pub struct Names {
    home: Domain,
    /// Each user part, with its host unless that is the home domain.
    names: Vec<(String, Option<String>)>,
}

impl Names {
    /// One name: a private or public identity, an IMSI, a user name or an MSISDN.
    pub fn new(name: &str, home: &Domain) -> Self {
        let mut names = Self { home: home.clone(), names: Vec::new() };
        names.add(name.trim());
        if let Some(number) = PublicUserIdentity::number(name.trim().trim_start_matches("tel:")) {
            names.add(number.as_str());
        }
        names
    }

    /// Adds another name of the same user.
    pub fn add(&mut self, name: &str) {
        let (user, host) = split(name);
        let host = host.filter(|host| !host.eq_ignore_ascii_case(self.home.as_str()));
        let name = (user.to_owned(), host.map(str::to_ascii_lowercase));
        if !user.is_empty() && !self.names.contains(&name) {
            self.names.push(name);
        }
    }

    /// Whether `identity` is one of them. A number is the same at any host.
    pub fn include(&self, identity: &str) -> bool {
        self.with_user_of(identity).any(|(user, own, host)| {
            let own = own.unwrap_or(self.home.as_str());
            user.bytes().all(|byte| byte.is_ascii_digit())
                || host.is_none_or(|host| host.eq_ignore_ascii_case(own))
        })
    }

    /// The same in any domain, as when a phone registers to the wrong one.
    pub fn resemble(&self, identity: &str) -> bool {
        self.with_user_of(identity).next().is_some()
    }

    fn with_user_of<'a>(
        &'a self,
        identity: &'a str,
    ) -> impl Iterator<Item = (&'a str, Option<&'a str>, Option<&'a str>)> {
        let (user, host) = split(identity);
        self.names
            .iter()
            .filter(move |own| own.0 == user)
            .map(move |own| (user, own.1.as_deref(), host))
    }
}

pub(super) fn user_of(name: &str) -> &str {
    split(name).0
}

/// The user part without a `+`, and the host.
fn split(name: &str) -> (&str, Option<&str>) {
    let is_scheme =
        |word: &str| ["sip", "sips", "tel"].iter().any(|own| own.eq_ignore_ascii_case(word));
    let name = name.split_once(':').filter(|own| is_scheme(own.0)).map_or(name, |own| own.1);
    let (user, host) = name.split_once('@').map_or((name, None), |(user, host)| (user, Some(host)));
    let first = |text| str::split(text, [';', ':', '?']).next().unwrap_or_default();
    let user = first(user);
    (user.strip_prefix('+').or(user.strip_prefix("%2B")).unwrap_or(user), host.map(first))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_found_in_any_form_and_a_name_only_at_its_host() {
        let names = |name| Names::new(name, &"home.example".parse().unwrap());
        for uri in
            ["tel:+15550101;npdi", "sip:+15550101@other.example;user=phone", "sip:%2B15550101@h"]
        {
            assert!(names("+1-555-0101").include(uri) && names("15550101").include(uri), "{uri}");
        }
        assert!(names("alice@home.example").include("SIP:alice@Home.example:5060;lr"));
        assert!(
            !names("alice").include("sip:alice@other.example")
                && !names("alice").resemble("sip:alice2@h")
        );
        assert!(names("alice").resemble("sip:alice@other.example"));
        assert!(!names("").resemble(""));
    }
}
