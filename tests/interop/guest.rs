//! Runs a test under QEMU, on a kernel that has ESP. The guest has no network device, and no files
//! but this test program, cscfd and a few tools.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::lab::{Lab, setting};

const PASSED: &str = "test result: ok. 1 passed";
const MODULES: [&str; 10] = [
    "arch/x86/crypto",
    "crypto",
    "drivers/net/tun.ko",
    "drivers/net/veth.ko",
    "lib",
    "net/ipv4",
    "net/ipv6",
    "net/netfilter",
    "net/sctp",
    "net/xfrm",
];

pub(crate) fn in_guest(test: impl FnOnce()) {
    in_guest_with(&[], test);
}

/// The guest has these `programs` and libraries too, at the same paths.
pub(crate) fn in_guest_with(programs: &[String], test: impl FnOnce()) {
    if std::env::var_os("CSCFD_IN_GUEST").is_some() {
        return test();
    }
    let (lab, kernel) = (Lab::new(), setting("CSCFD_GUEST_KERNEL"));
    let version = fs::read_dir(format!("{kernel}/lib/modules"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .file_name()
        .into_string()
        .unwrap();
    let root = lab.path("root");
    let place = |path: &str| {
        let path = format!("{root}/{path}");
        fs::create_dir_all(Path::new(&path).parent().unwrap()).unwrap();
        path
    };
    for module in MODULES.map(|module| format!("lib/modules/{version}/kernel/{module}")) {
        lab.output("cp", &["-r", &format!("{kernel}/{module}"), &place(&module)]);
    }
    lab.output("busybox", &["depmod", "-b", &root, &version]);

    let which = |name| lab.output("sh", &["-c", &format!("command -v {name}")]).trim().to_owned();
    let this = std::env::current_exe().unwrap().display().to_string();
    fs::copy(which("busybox"), place("bin/busybox")).unwrap();
    let tools = [
        ("tools/interop", this),
        ("tools/cscfd", setting("CSCFD_BINARY")),
        ("tools/ip", which("ip")),
        ("tools/nft", which("nft")),
    ];
    for (path, program) in
        tools.into_iter().chain(programs.iter().map(|path| (&**path, path.clone())))
    {
        assert!(Path::new(&program).exists(), "the peer {program} is missing");
        lab.output("strip", &["-o", &place(path), &program]);
        for library in
            lab.output("ldd", &[&program]).split_whitespace().filter(|word| word.starts_with('/'))
        {
            fs::copy(library, place(library)).unwrap();
        }
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let init = format!(
        "#!/bin/busybox sh\n/bin/busybox mkdir -p /proc /dev /tmp /sbin /usr/bin /usr/sbin\n/bin/busybox mount -t proc proc /proc\n/bin/busybox --install -s\n\
         mount -t devtmpfs dev /dev\nmodprobe -a tun veth drbg\n\
         PATH=/tools:$PATH CSCFD_IN_GUEST=1 CSCFD_BINARY=/tools/cscfd interop --exact {name}\npoweroff -f\n"
    );
    fs::write(place("init"), init).unwrap();
    fs::set_permissions(place("init"), fs::Permissions::from_mode(0o755)).unwrap();
    lab.output("sh", &["-c", "cd root && find . | busybox cpio -o -H newc > ../initramfs"]);

    let machine = format!(
        "600 qemu-system-x86_64 -accel tcg -m 768 -nodefaults -display none -serial stdio -no-reboot -initrd initramfs -kernel {kernel}/boot/vmlinuz-{version} -append"
    );
    let arguments: Vec<_> =
        machine.split(' ').chain(["console=ttyS0 quiet panic=-1 cryptomgr.notests"]).collect();
    let console = lab.output("timeout", &arguments);
    assert!(console.contains(PASSED), "{console}");
}
