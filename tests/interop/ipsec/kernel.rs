//! Both back ends against the Linux kernel's ESP. Each test runs under QEMU.

use nix::sys::signal::Signal;

use super::access::{Access, Kind};
use super::core::{ALGORITHMS, Core, configuration};
use super::esp::Esp;
use crate::guest::in_guest;
use crate::lab::{Lab, eventually, setting};

/// Each algorithm meets each access network, and both transports.
fn each_algorithm(backend: &str) {
    for (i, kind) in [Kind::Ipv4, Kind::Ipv6, Kind::Nat].into_iter().enumerate() {
        let lab = Lab::new();
        let access = Access::new(&lab, kind, 7);
        let (mut core, mut esp) = (Core::start(&access, backend), Esp::kernel(&access));
        for (j, algorithms) in ALGORITHMS.into_iter().enumerate() {
            let associations = core.serves(&mut esp, algorithms, (i + j) % 2 == 0);
            let states = [access.ue.run(|| lab.ip("xfrm state")), lab.ip("xfrm state")];
            for association in [0, 1, 4, 5].map(|at| &associations[at]) {
                assert!(packets(&states[0], association.spi) > Some(0));
                assert_eq!(packets(&states[1], association.spi) > Some(0), backend != "userspace");
            }
        }
        core.stops_without_complaint();
        assert!(core.process.log().contains(if backend == "userspace" {
            "in user space"
        } else {
            "in the kernel"
        }));
        assert_eq!(lab.ip("xfrm state\nxfrm policy"), "");
    }
}

/// How many packets the state with `spi` has carried.
fn packets(states: &str, spi: u32) -> Option<u64> {
    let current =
        states.split_once(&format!("spi {spi:#010x}"))?.1.split_once("lifetime current:")?.1;
    current.split_once("(bytes), ")?.1.split_once("(packets)")?.0.parse().ok()
}

#[test]
fn the_kernels_esp_is_served_by_ours_in_user_space() {
    in_guest(|| each_algorithm("userspace"));
}

#[test]
fn the_kernels_esp_is_served_by_the_kernel_back_end() {
    in_guest(|| each_algorithm("auto"));
}

#[test]
fn the_kernel_back_end_serves_no_address_at_which_the_kernel_skips_ipsec() {
    in_guest(|| {
        let lab = Lab::new();
        let access = Access::new(&lab, Kind::Ipv4, 7);
        let on_loopback = |backend| {
            configuration(&access, backend).replace(&access.p_cscf.to_string(), "127.0.0.11")
        };
        lab.node(&on_loopback("auto")).wait_for("user space, because the kernel applies no IPsec");

        let remedy = "net/ipv4/conf/lo/disable_policy=0 net/ipv4/conf/lo/disable_xfrm=0";
        let path = lab.write("kernel.toml", on_loopback("kernel"));
        lab.start(&setting("CSCFD_BINARY"), &["run", "--config", &path]).wait_for(remedy);
        lab.output("sh", &["-c", &format!("sysctl -w {remedy}")]);
        lab.node(&on_loopback("auto")).wait_for("ESP is done in the kernel");
    });
}

#[test]
fn the_kernel_back_end_counts_drops_and_clears_what_a_crash_left_and_nothing_else() {
    in_guest(|| {
        let lab = Lab::new();
        let access = Access::new(&lab, Kind::Ipv4, 7);
        let mut esp = Esp::kernel(&access);
        lab.ip("xfrm state add src 192.0.2.1 dst 192.0.2.9 proto esp spi 77 enc cbc(aes) 0x0123456789abcdef0123456789abcdef\nxfrm policy add src 192.0.2.1 dst 192.0.2.9 dir out");
        let other_ports =
            "nat_traversal = false\nserver_port = 5200\nclient_ports = [5201, 5202]\n";
        let _sibling = lab.node(
            &(configuration(&access, "kernel").replace(":5060", ":5070").replace(":8080", ":8081")
                + other_ports),
        );
        let entries =
            || lab.output("ip", &["xfrm", "state"]) + &lab.output("ip", &["xfrm", "policy"]);
        let foreign = entries();

        for next in ["kernel", "userspace"] {
            let core = Core::start(&access, "kernel");
            core.handset(&mut esp, "null/aes-gcm", true);
            core.process.signal(Signal::SIGKILL);
            drop(core);
            assert!(entries().contains("rfc4106"));

            let mut core = Core::start(&access, next);
            assert!(
                !entries().contains("rfc4106")
                    && core.process.log().contains("an earlier run has left")
            );
            core.process.stops();
            assert!(eventually(|| entries() == foreign));
        }
        Core::start(&access, "kernel").drops_bad_packets(&mut esp);
    });
}
