//! Emergency calls, and calls to and from other networks.

mod carrier;
mod emergency;
mod networks;

use crate::lab::{Lab, Process, setting};

/// A network namespace beside the lab's own.
struct Site<'a> {
    lab: &'a Lab,
    /// `None` for the lab's own.
    holder: Option<Process>,
}

impl<'a> Site<'a> {
    fn own(lab: &'a Lab) -> Self {
        Self { lab, holder: None }
    }

    /// One that the device `wire` leads to, from both sides.
    fn beside(lab: &'a Lab) -> Self {
        let holder =
            lab.start("unshare", &["--net", "sh", "-c", "ip link set lo up; echo made; exec cat"]);
        holder.wait_for("made");
        lab.ip(&format!(
            "link add wire type veth peer name wire netns {}\nlink set wire up",
            holder.id()
        ));
        let site = Self { lab, holder: Some(holder) };
        site.run("ip link set wire up");
        site
    }

    fn start(&self, program: &str, arguments: &str) -> Process {
        let arguments: Vec<_> = arguments.split_whitespace().collect();
        match &self.holder {
            Some(holder) => self.lab.start(
                "nsenter",
                &[&["-n", "-t", &holder.id().to_string(), program], &arguments[..]].concat(),
            ),
            None => self.lab.start(program, &arguments),
        }
    }

    fn run(&self, command: &str) {
        let (program, arguments) = command.split_once(' ').unwrap();
        self.start(program, arguments).succeeds();
    }

    fn cscfd(&self, arguments: &str) -> Process {
        self.start(&setting("CSCFD_BINARY"), arguments)
    }

    /// Starts rtpengine in user space, with `interfaces` as its command line writes them.
    fn rtpengine(&self, interfaces: &[&str]) -> Process {
        let interfaces: String =
            interfaces.iter().map(|own| format!(" --interface={own}")).collect();
        let options = "--config-file=none -f -E --table=-1 --num-threads=1 --delete-delay=0 --listen-ng=127.0.0.1:2223";
        let relay = self.start("rtpengine", &format!("{options}{interfaces}"));
        relay.wait_for("Startup complete");
        relay
    }
}
