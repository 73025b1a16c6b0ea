//! The network between a UE and the P-CSCF: namespaces, a veth pair, and perhaps a NAT.

use std::fs::File;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use nix::sched::{CloneFlags, setns, unshare};

use crate::lab::Lab;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Ipv4,
    Ipv6,
    Nat,
}

pub(crate) struct Access<'a> {
    pub(crate) lab: &'a Lab,
    pub(crate) kind: Kind,
    pub(crate) p_cscf: IpAddr,
    /// The UE's address, and the one that the P-CSCF sees.
    pub(crate) own: IpAddr,
    pub(crate) public: IpAddr,
    pub(crate) ue: Namespace,
    _router: Option<Namespace>,
}

pub(crate) struct Namespace(File);

impl<'a> Access<'a> {
    /// The lab's own namespace is the P-CSCF's, where the device is `core`.
    pub(crate) fn new(lab: &'a Lab, kind: Kind, last_byte: u8) -> Self {
        let (p_cscf, public, prefix) = match kind {
            Kind::Ipv6 => ("2001:db8::1".to_owned(), format!("2001:db8::{last_byte}"), "64 nodad"),
            _ => ("192.0.2.1".to_owned(), format!("192.0.2.{last_byte}"), "24"),
        };
        let (ue, router) = (Namespace::new(lab), (kind == Kind::Nat).then(|| Namespace::new(lab)));
        let link = |near: &str, far: &str, to: &Namespace| {
            lab.ip(&format!(
                "link add {near} mtu 1400 type veth peer name {far} mtu 1400 netns {}",
                to.path()
            ))
        };
        let raise = |device: &str, address: &str| {
            lab.ip(&format!("address add {address}/{prefix} dev {device}\nlink set {device} up"))
        };
        link("core", "uplink", router.as_ref().unwrap_or(&ue));
        raise("core", &p_cscf);
        router.as_ref().unwrap_or(&ue).run(|| raise("uplink", &public));

        let mut own = public.clone();
        if let Some(router) = &router {
            own = "192.168.1.2".into();
            router.run(|| {
                link("downlink", "uplink", &ue);
                raise("downlink", "192.168.1.1");
                std::fs::write("/proc/sys/net/ipv4/ip_forward", "1").unwrap();
                let rules = "table ip nat { chain out { type nat hook postrouting priority 100; oifname \"uplink\" masquerade random; }; }";
                lab.output("nft", &["-f", &lab.write("nat.nft", format!("{rules}\n"))]);
            });
            // TS 33.203 annex M: inside the tunnel, the UE has its public address.
            ue.run(|| {
                (
                    raise("uplink", &own),
                    lab.ip(&format!(
                        "route add default via 192.168.1.1\naddress add {public}/32 dev lo"
                    )),
                )
            });
        }
        let [p_cscf, own, public] = [p_cscf, own, public].map(|address| address.parse().unwrap());
        Self { lab, kind, p_cscf, own, public, ue, _router: router }
    }
}

impl Namespace {
    fn new(lab: &Lab) -> Self {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            lab.ip("link set lo up");
            for scope in ["all", "default"] {
                std::fs::write(format!("/proc/sys/net/ipv4/conf/{scope}/rp_filter"), "0").unwrap();
            }
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        Self(std::thread::scope(|scope| scope.spawn(make).join().unwrap()))
    }

    /// The sockets and processes that `work` makes are in this namespace.
    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

/// How many fragmented packets the current namespace has put together.
pub(crate) fn reassembled() -> u64 {
    let read = |name| std::fs::read_to_string(format!("/proc/thread-self/net/{name}")).unwrap();
    let (four, six) = (read("snmp"), read("snmp6"));
    let [names, values] = [0, 1].map(|row| four.lines().nth(row).unwrap().split(' '));
    let counts = names
        .zip(values)
        .chain(six.lines().filter_map(|line| line.split_once(char::is_whitespace)));
    counts
        .filter(|(name, _)| name.ends_with("ReasmOKs"))
        .map(|(_, count)| count.trim().parse::<u64>().unwrap())
        .sum()
}
