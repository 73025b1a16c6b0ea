//! The image with its compose files, and the Debian package. They need a statically linked binary.

use std::process::Command;

use crate::lab::{Lab, eventually, source};

/// The containers of one compose file, under a name of their own. They end with it.
struct Project<'a> {
    lab: &'a Lab,
    name: String,
    file: String,
    images: &'a Images,
}

/// Ours, and one of this host's Redis, so that nothing is pulled.
struct Images([String; 2]);

impl Images {
    fn build(lab: &Lab) -> Self {
        let images =
            Self(["cscfd", "redis"].map(|name| format!("{name}-test-{}", rand::random::<u32>())));
        lab.output(&source("config/packaging/image"), &[&images.0[0]]);
        let files = "/usr/bin/redis-server $(ldd /usr/bin/redis-server | grep -o '/[^ ]*')";
        lab.output(
            "bash",
            &["-c", &format!("set -o pipefail; tar -ch {files} | docker import - {}", images.0[1])],
        );
        images
    }
}

impl<'a> Project<'a> {
    fn up(lab: &'a Lab, images: &'a Images, file: &str, nodes: usize) -> Self {
        let project = Self {
            lab,
            name: format!("test{}", rand::random::<u32>()),
            file: source(file),
            images,
        };
        project.compose("up --detach");
        let filter = format!("label=com.docker.compose.project={}", project.name);
        let healthy = || {
            lab.output("docker", &["ps", "-q", "-f", "health=healthy", "-f", &filter])
                .lines()
                .count()
        };
        assert!(eventually(|| healthy() == nodes), "{}", project.compose("logs"));
        project
    }

    fn command(&self, line: &str) -> Command {
        let mut command = self
            .lab
            .command("docker-compose", &["--project-name", &self.name, "--file", &self.file]);
        let [cscfd, redis] = &self.images.0;
        command.args(line.split(' ')).envs([
            ("CSCFD_IMAGE", &**cscfd),
            ("REDIS_IMAGE", redis),
            ("CSCFD_CONSOLE_PORT", "0"),
        ]);
        command
    }

    #[track_caller]
    fn compose(&self, line: &str) -> String {
        let output = self.command(line).output().expect("docker-compose is missing");
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{line}: {text}");
        text
    }
}

impl Drop for Project<'_> {
    fn drop(&mut self) {
        let _ = self.command("--profile phones down --volumes --timeout 0").output();
    }
}

impl Drop for Images {
    fn drop(&mut self) {
        let _ = Command::new("docker").arg("rmi").args(&self.0).output();
    }
}

#[test]
fn phones_in_containers_register_over_ipsec_and_call_with_the_documented_capabilities() {
    let lab = Lab::new();
    let images = Images::build(&lab);

    for (file, nodes, p_cscf) in [("lab", 1, "core"), ("split", 4, "p-cscf")] {
        let project = Project::up(&lab, &images, &format!("config/container/{file}.yaml"), nodes);
        project.compose("up --detach callee");
        assert!(eventually(|| project.compose("logs callee").contains("waiting for a call")));
        assert!(
            project
                .compose(&format!("exec -T {p_cscf} cscfd registrations"))
                .contains("ipsec-3gpp")
        );
        let call = project.compose("run --rm -T caller");
        assert!(call.contains("by IMS AKA with IPsec") && call.contains("in a call"), "{call}");
    }
}

#[test]
fn the_debian_package_has_a_demo_that_passes_and_a_unit_that_systemd_finds_hardened() {
    let lab = Lab::new();
    let package = lab.output(&source("config/packaging/deb"), &[&lab.path("")]);
    lab.output("dpkg-deb", &["--extract", package.trim(), "root"]);
    let binary = lab.path("root/usr/bin/cscfd");
    assert!(lab.output(&binary, &["demo"]).contains("Bob: de-registered"));
    lab.output(&binary, &["check", "--config", "root/etc/cscfd/cscfd.toml"]);
    lab.output(
        "bash",
        &["-ec", "source root/usr/share/bash-completion/completions/cscfd; complete -p cscfd"],
    );
    lab.output(
        "systemd-analyze",
        &[
            "security",
            "--offline=true",
            "--threshold=25",
            "root/usr/lib/systemd/system/cscfd.service",
        ],
    );
}
