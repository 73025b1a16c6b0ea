//! Service profiles in files.

use std::fs;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use scripted::Socket;

use crate::command_line::outcome;
use crate::{BASE, Daemon, cscfd, folder_with, free_address};

fn profile(server: impl std::fmt::Display, extension: &str) -> String {
    format!(
        "<IMSSubscription><ServiceProfile><InitialFilterCriteria>\n<Priority>1</Priority>\n\
         <TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF><SPT><Group>0</Group><Method>INFO</Method></SPT></TriggerPoint>\n\
         <ApplicationServer><ServerName>sip:{server}</ServerName></ApplicationServer>\n\
         </InitialFilterCriteria>{extension}</ServiceProfile></IMSSubscription>"
    )
}

#[test]
fn a_profile_or_a_set_that_is_named_must_exist() {
    let folder =
        folder_with(format!("{BASE}[hss]\nsubscribers = 'users.csv'\nprofile = 'profile.xml'"));
    let check = |xml: String, users: &str| {
        fs::write(folder.path().join("profile.xml"), xml).unwrap();
        fs::write(folder.path().join("users.csv"), users).unwrap();
        outcome(&mut cscfd("check", &folder.path().join("node.toml")))
    };
    let (code, text) = check(
        profile("as.example", "<Extension><SharedIFCSetID>4</SharedIFCSetID></Extension>"),
        "user,password\n",
    );
    assert!(
        code == 2 && text.contains("profile.xml:5: <SharedIFCSetID>: there is no set 4"),
        "{text}"
    );
    let (code, text) =
        check(profile("as.example", ""), "user,password,service_profile\nal,pw,gold\n");
    assert!(
        code == 2 && text.contains("the profile of al@ims.example.org is not in [hss.profiles]"),
        "{text}"
    );
}

#[test]
fn sighup_puts_a_new_profile_into_force_and_leaves_a_broken_one_out() {
    let [sip, first, second] = [(); 3].map(|()| free_address().to_string());
    let folder = folder_with(format!(
        "{BASE}p-cscf.listen = ['{sip}']\n[hss]\nsubscribers = 'users.csv'\nprofile = 'profile.xml'"
    ));
    let write = |xml: String| fs::write(folder.path().join("profile.xml"), xml).unwrap();
    write(profile(&first, ""));
    let (mut daemon, phone) =
        (Daemon::start(&folder.path().join("node.toml")), Socket::bind("127.0.0.1:0"));
    let request =
        |method| phone.request(method, "sip:ims.example.org", "sip:alice@ims.example.org");
    phone.register(request("REGISTER"), "hunter2", &sip);

    for (xml, told, server) in [
        (
            profile(&second, "").replace(">1<", ">one<"),
            "profile.xml:2: <Priority>: expected a whole number",
            &first,
        ),
        (profile(&second, ""), "the profiles are reloaded", &second),
    ] {
        write(xml);
        kill(Pid::from_raw(daemon.child.id() as i32), Signal::SIGHUP).unwrap();
        daemon.logs(told);
        let server = Socket::bind(server);
        phone.send(&request("INFO").to_bytes(), &sip);
        assert_eq!(server.answers(200).method(), "INFO");
    }
}
