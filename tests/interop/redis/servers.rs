//! Debian's Redis: alone, with a replica and sentinels, or as a cluster.

use crate::lab::{Lab, Process, eventually};

pub(crate) const PASSWORD: &str = "s3cret";

/// Starts a server that saves nothing, with more lines of configuration.
pub(crate) fn server(lab: &Lab, host: &str, port: u16, more: &str) -> Process {
    let common = format!(
        "bind {host}\nport {port}\nsave ''\nrepl-diskless-sync-delay 0\ndbfilename {port}.rdb"
    );
    let text = format!("{common}\nrequirepass {PASSWORD}\nmasterauth {PASSWORD}\n{more}\n");
    let process = lab.start("redis-server", &[&lab.write(&format!("{port}.conf"), text)]);
    process.wait_for("Ready to accept");
    process
}

pub(crate) fn ask(lab: &Lab, host: &str, port: u16, words: &str) -> String {
    let line = format!("--no-auth-warning -a {PASSWORD} -h {host} -p {port} {words}");
    lab.output("redis-cli", &line.split(' ').collect::<Vec<_>>())
}

/// A master on port 7000, its replica on 7001, and three sentinels. Returns them with their URL.
pub(crate) fn watched(lab: &Lab, host: &str) -> (Vec<Process>, String) {
    let mut all = vec![
        server(lab, host, 7000, ""),
        server(lab, host, 7001, &format!("replicaof {host} 7000")),
    ];
    all[1].wait_for("Finished with success");
    for port in 26379..=26381 {
        let text = format!(
            "bind {host}\nport {port}\nprotected-mode no\nsentinel monitor ims {host} 7000 2\nsentinel auth-pass ims {PASSWORD}\n\
             sentinel down-after-milliseconds ims 1000\nsentinel failover-timeout ims 3000\n"
        );
        all.push(
            lab.start("redis-server", &[&lab.write(&format!("{port}.conf"), text), "--sentinel"]),
        );
    }
    let knows_all =
        |own: &Process| own.log().matches("+sentinel").count() >= 2 && own.log().contains("+slave");
    assert!(eventually(|| all[2..].iter().all(knows_all)));
    (all, format!("redis+sentinel://:{PASSWORD}@{host}:26379,{host}:26380,{host}:26381/ims"))
}
