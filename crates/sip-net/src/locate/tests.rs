use super::*;

/// One record a line: name, kind, then the fields of that kind.
struct Zone(&'static str);

impl Zone {
    fn find<T>(
        &self,
        name: &str,
        kind: &str,
        read: fn(&[&str]) -> T,
    ) -> Result<Vec<T>, ResolveError> {
        let lines = self.0.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        Ok(lines
            .filter(|line| line.starts_with(&[name, kind]))
            .map(|line| read(&line[2..]))
            .collect())
    }

    async fn locate(&self, uri: &str) -> Result<Vec<String>, ResolveError> {
        let found = locate(self, Uri::parse(uri).unwrap()).await?;
        Ok(found.iter().map(|d| format!("{} {}", d.protocol, d.address)).collect())
    }
}

impl Records for Zone {
    async fn naptr(&self, name: &str) -> Result<Vec<Naptr>, ResolveError> {
        self.find(name, "NAPTR", |f| Naptr {
            rank: (f[0].parse().unwrap(), 50),
            service: f[1].into(),
            replacement: f[2].into(),
        })
    }

    async fn srv(&self, name: &str) -> Result<Vec<Srv>, ResolveError> {
        self.find(name, "SRV", |f| {
            let [priority, weight, port] = [0, 1, 2].map(|i| f[i].parse().unwrap());
            Srv { priority, weight, port, target: f[3].into() }
        })
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError> {
        self.find(name, "A", |f| f[0].parse().unwrap())
    }
}

const ZONE: Zone = Zone(
    "full NAPTR 100 SIP+D2U _sip._udp.full
     full NAPTR 50 SIPS+D2T _sips._tcp.full
     full NAPTR 90 SIP+D2T _sip._tcp.full
     _sip._tcp.full SRV 20 0 5080 two
     _sip._tcp.full SRV 10 0 5070 one
     _sip._udp.full SRV 0 0 5090 one
     full A 192.0.2.9
     _sip._tcp.srv SRV 0 0 5070 one
     _sip._udp.closed SRV 0 0 0 .
     closed A 192.0.2.9
     _sip._udp.weighted SRV 0 1 5060 one
     _sip._udp.weighted SRV 0 3 5060 two
     one A 192.0.2.1
     two A 2001:db8::2",
);

#[tokio::test]
async fn each_step_of_rfc_3263_is_taken_only_when_the_uri_leaves_it_open() {
    for (uri, expected) in [
        ("sip:u@full", &["TCP 192.0.2.1:5070", "TCP [2001:db8::2]:5080"][..]),
        ("sip:full;transport=udp", &["UDP 192.0.2.1:5090"]),
        ("sip:full:5099", &["UDP 192.0.2.9:5099"]),
        ("sip:srv", &["TCP 192.0.2.1:5070"]),
        ("sip:one;transport=TCP", &["TCP 192.0.2.1:5060"]),
        ("sip:full;maddr=192.0.2.7", &["UDP 192.0.2.7:5060"]),
        ("sip:[::1]:5062;transport=tcp", &["TCP [::1]:5062"]),
    ] {
        assert_eq!(ZONE.locate(uri).await.unwrap(), expected, "{uri}");
    }
}

#[tokio::test]
async fn a_uri_that_leads_nowhere_says_why() {
    assert_eq!(ZONE.locate("sip:nowhere").await, Err(ResolveError::NotFound));
    assert_eq!(ZONE.locate("sip:closed").await, Err(ResolveError::NotFound));
    assert_eq!(ZONE.locate("tel:+15550100").await, Err(ResolveError::Unusable));
    assert_eq!(ZONE.locate("sip:one;transport=sctp").await, Err(ResolveError::Unusable));
}

#[tokio::test]
async fn load_follows_the_weights() {
    let mut lighter_first = 0;
    for _ in 0..2000 {
        lighter_first += usize::from(ZONE.locate("sip:weighted").await.unwrap()[0].contains("192"));
    }
    // A quarter is 500, and these bounds are seven standard deviations from it.
    assert!((360..640).contains(&lighter_first), "{lighter_first}");
}
