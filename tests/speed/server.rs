//! What is measured: cscfd or Kamailio, with all their processes and threads.

use std::fs;
use std::io::Read;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use scripted::{Security, Swarm};

use crate::lab::{Lab, Process, setting, source};
use crate::load::{Load, Sockets};
use crate::sipp::{CALLEES, CALLERS};

pub(crate) struct Server {
    pub(crate) name: String,
    pub(crate) address: SocketAddrV4,
    security: Security,
    processes: Vec<Process>,
    /// Its file, if it is a cscfd.
    configuration: String,
}

impl Server {
    /// The P-, I- and S-CSCF with the embedded HSS and the store on disk, at 127.0.`net`.1.
    pub(crate) fn cscfd(lab: &Lab, net: u8, security: Security, users: u32) -> Self {
        lab.write(&format!("{net}.csv"), Swarm::subscribers(security, users));
        let edge =
            if security == Security::Ipsec { "ipsec = {}" } else { "aka_without_ipsec = true" };
        let text = format!(
            "domain = '{}'\nroles = ['p-cscf', 'i-cscf', 's-cscf']\ndata_dir = 'data{net}'\n\
             hss.subscribers = '{net}.csv'\n[p-cscf]\nlisten = ['127.0.{net}.1']\n{edge}\n\
             rate_limit_exempt = ['{CALLERS}', '{CALLEES}']",
            Swarm::DOMAIN
        );
        let mut server = Self {
            name: format!("cscfd, {security:?}"),
            security,
            configuration: lab.write(&format!("{net}.toml"), text),
            ..Self::at(net)
        };
        server.restart(lab);
        server
    }

    /// The same cscfd, which takes each message as it comes.
    pub(crate) fn without_batches(mut self, lab: &Lab) -> Self {
        let text = fs::read_to_string(&self.configuration).unwrap();
        fs::write(&self.configuration, format!("batch_milliseconds = 0\n{text}")).unwrap();
        self.name += ", no batches";
        self.restart(lab);
        self
    }

    /// A proxy and registrar, with so many `mebibytes` of shared memory. With `is_chain`, two more proxies stand in front of it.
    pub(crate) fn kamailio(lab: &Lab, net: u8, is_chain: bool, mebibytes: u32) -> Self {
        let roles = if is_chain { &["EDGE", "ENTRY", "HOME"][..] } else { &["PLAIN"] };
        let start = |(role, host): (&&str, u8)| {
            let folder = lab.path(&format!("{net}-{role}"));
            fs::create_dir(&folder).unwrap();
            let line = format!(
                "-DD -E -m {mebibytes} -x tlsf -X tlsf -Y {folder} -w . -l udp:127.0.{net}.{host}:5060 -A {role} \
                 -A TO_ENTRY=\"sip:127.0.{net}.2\" -A TO_HOME=\"sip:127.0.{net}.3\" -f {}",
                source("tests/speed/kamailio.cfg")
            );
            lab.start("kamailio", &line.split(' ').collect::<Vec<_>>())
        };
        let processes = roles.iter().zip(1..).map(start).collect();
        std::thread::sleep(Duration::from_secs(2));
        let name = if is_chain { "three Kamailios" } else { "Kamailio" }.into();
        Self { name, processes, ..Self::at(net) }
    }

    fn at(net: u8) -> Self {
        let address = SocketAddrV4::new(Ipv4Addr::new(127, 0, net, 1), 5060);
        let (name, processes, configuration) = Default::default();
        Self { name, address, security: Security::Digest, processes, configuration }
    }

    /// Kills a cscfd, starts it again, and says how long that has taken to be ready.
    pub(crate) fn restart(&mut self, lab: &Lab) -> Duration {
        self.processes.clear();
        let start = Instant::now();
        let process =
            lab.start(&setting("CSCFD_BINARY"), &["run", "--config", &self.configuration]);
        process.wait_for("ready");
        self.processes.push(process);
        start.elapsed()
    }

    pub(crate) fn stop(&mut self) {
        self.processes.iter_mut().for_each(Process::stops);
    }

    pub(crate) fn load<'a>(&self, sockets: &'a Sockets) -> Load<'a> {
        Load::new(sockets, self.address, self.security)
    }

    /// The user and system time so far.
    pub(crate) fn cpu(&self) -> Duration {
        let of = |id| clock_getcpuclockid(Pid::from_raw(id)).and_then(|clock| clock.now()).unwrap();
        self.family().into_iter().map(|id| Duration::from(of(id))).sum()
    }

    /// The resident memory in KiB. A page that its processes share counts once.
    pub(crate) fn memory(&self) -> f64 {
        let family = self.family();
        let field = if family.len() == 1 { "Rss:" } else { "Pss:" };
        let of = |id| -> f64 {
            let sums = fs::read_to_string(format!("/proc/{id}/smaps_rollup")).unwrap();
            sums.split_once(field).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
        };
        family.into_iter().map(of).sum()
    }

    pub(crate) fn pin(&self, lab: &Lab, core: &str) {
        for id in self.family() {
            lab.output("taskset", &["--all-tasks", "--pid", "--cpu-list", core, &id.to_string()]);
        }
    }

    fn family(&self) -> Vec<i32> {
        let mut ids = String::new();
        for id in self.processes.iter().map(Process::id) {
            ids += &format!(" {id} ");
            let mut children = fs::File::open(format!("/proc/{id}/task/{id}/children")).unwrap();
            children.read_to_string(&mut ids).unwrap();
        }
        ids.split_whitespace().map(|id| id.parse().unwrap()).collect()
    }
}
