//! A kill in mid-call, of which the handset's ESP notices nothing.

use std::net::UdpSocket;

use socket2::{Domain, Socket, Type};

use super::access::{Access, Kind};
use super::core::{Core, configuration};
use super::esp::Esp;
use crate::guest::in_guest;
use crate::lab::Lab;

fn survives(backend: &str, kind: Kind, esp: fn(&Access<'_>) -> Esp) {
    let lab = Lab::new();
    let access = Access::new(&lab, kind, 7);
    let text = format!(
        "data_dir = 'data'\ncharging.records = 'calls'\n{}",
        configuration(&access, backend)
    );
    let (mut core, mut esp) = (Core::start_as(&access, &text), esp(&access));
    let raw = || UdpSocket::from(Socket::new(Domain::IPV4, Type::RAW, Some(50.into())).unwrap());
    for algorithms in ["null/aes-gcm", "hmac-sha-1-96/aes-cbc"] {
        let phone = &mut core.handset(&mut esp, algorithms, false).phone;
        let (ours, theirs) = phone.calls(&mut core.bob);
        let (tap, mut buffer) = (raw(), [0; 4096]);
        phone.delivers(phone.request("MESSAGE", &core.bob.identity), &mut core.bob);

        // The second run sends too, and hears only a response.
        for _ in 0..2 {
            core.process.kills();
            core.process = lab.node(&text);
            if matches!(kind, Kind::Ipv4) {
                let length = tap.peek(&mut buffer).unwrap();
                access.ue.run(raw).send_to(&buffer[20..length], (access.p_cscf, 0)).unwrap();
                core.process.wait_for("is replayed");
            }
            core.bob.delivers(theirs.request("UPDATE"), phone);
        }
        phone.delivers(ours.request("BYE"), &mut core.bob);
    }
    let records = std::fs::read_to_string(lab.path("calls")).unwrap();
    assert_eq!(records.matches("caller-hung-up").count(), 2);

    // We connect from the same port again, whether or not the handset has heard the old connection end.
    let phone = &mut core.handset(&mut esp, "hmac-sha-1-96/null", true).phone;
    let (theirs, _) = core.bob.calls(phone);
    core.process.kills();
    core.process = lab.node(&text);
    core.bob.delivers(theirs.request("BYE"), phone);
    assert!(phone.last_way().1);
}

#[test]
fn sets_in_user_space_outlast_a_kill_and_take_no_old_packet() {
    [Kind::Ipv4, Kind::Nat].into_iter().for_each(|kind| survives("userspace", kind, Esp::scapy));
}

#[test]
fn sets_of_either_back_end_outlast_a_kill_for_the_kernels_esp() {
    in_guest(|| {
        for (backend, kind) in
            [("kernel", Kind::Ipv4), ("kernel", Kind::Nat), ("userspace", Kind::Ipv4)]
        {
            survives(backend, kind, Esp::kernel);
        }
    });
}
