//! Random days in a network that loses, delays and repeats datagrams, and whose nodes are killed.
//! Nothing that was acknowledged may be lost, and no state may be left.

use std::collections::BTreeSet;
use std::time::Duration;

use proptest::prelude::*;

use crate::harness::*;

const USERS: [&str; 4] = ["alice", "bob", "carol", IMSI];

#[derive(Clone, Debug)]
enum Action {
    /// Registers, while the node with this number is killed so many milliseconds into the answer.
    Register(Option<(usize, u64)>),
    Deregister,
    Call(usize),
    Text(usize),
    Modify,
    HangUp,
    Kill(usize),
    Wait(u64),
}

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        3 => prop::option::of((0..3_usize, prop_oneof![0..8_u64, 0..600_u64])).prop_map(Action::Register),
        1 => Just(Action::Deregister),
        3 => (0..USERS.len()).prop_map(Action::Call),
        1 => (0..USERS.len()).prop_map(Action::Text),
        1 => Just(Action::Modify),
        1 => Just(Action::HangUp),
        3 => (0..3_usize).prop_map(Action::Kill),
        1 => (1..40_u64).prop_map(Action::Wait),
    ]
}

struct Day<'a> {
    network: &'a Network,
    phones: [Phone<'a>; 4],
    registered: BTreeSet<usize>,
    /// Each party of each call, with its side of the dialog.
    calls: Vec<[(usize, Dialog); 2]>,
    hung_up: Vec<String>,
    sqns: Vec<u64>,
}

impl Day<'_> {
    fn act(&mut self, user: usize, action: &Action) {
        let is_in = |call: &[(usize, Dialog); 2]| call.iter().any(|party| party.0 == user);
        let call = self.calls.iter().position(is_in);
        let reaches = |other: &usize| {
            *other != user && [user, *other].iter().all(|own| self.registered.contains(own))
        };
        match (action, call) {
            (Action::Register(kill), _) => {
                self.register(user, 7000, *kill);
                self.registered.insert(user);
            }
            (Action::Deregister, None) if self.registered.contains(&user) => {
                self.register(user, 0, None);
                self.registered.remove(&user);
            }
            (Action::Call(other), _) if reaches(other) => {
                let (ours, theirs) =
                    self.phones[user].calls(&self.phones[*other], &address(*other));
                self.calls.push([(user, ours), (*other, theirs)]);
            }
            (Action::Text(other), _) if reaches(other) => {
                self.phones[user].texts(&self.phones[*other], &address(*other));
            }
            (Action::Modify, Some(call)) => drop(self.sends_in(call, user, "UPDATE")),
            (Action::HangUp, Some(call)) => self.hang_up(call, user),
            (Action::Kill(node), _) => self.network.restart(*node),
            (Action::Wait(seconds), _) => self.network.advance(*seconds),
            _ => {}
        }
        // A copy of a request that outlives its node's transaction would be a new request.
        self.network.advance(9);
    }

    /// Tries until it has a 200, as a phone does.
    fn register(&mut self, user: usize, expires: u32, mut kill: Option<(usize, u64)>) {
        let phone = &self.phones[user];
        for _ in 0..3 {
            let request = phone.register(expires);
            let challenge = phone.gets(request.clone(), 401);
            self.sqns.extend(phone.sim.as_ref().map(|sim| sim.run(&challenge).1.unwrap()));
            let answer = phone.sends(phone.answering(&request, &challenge, 1));
            if let Some((node, milliseconds)) = kill.take() {
                self.network.pass(Duration::from_millis(milliseconds));
                self.network.restart(node);
            }
            if phone.outcome_of(&answer).status() == Some(200) {
                return;
            }
        }
        panic!("{} cannot register", USERS[user]);
    }

    fn sends_in(&self, call: usize, user: usize, method: &str) -> Sip {
        let own = usize::from(self.calls[call][1].0 == user);
        let (dialog, other) = (&self.calls[call][own].1, self.calls[call][1 - own].0);
        self.phones[user].delivers(dialog.request(method), &self.phones[other])
    }

    fn hang_up(&mut self, call: usize, user: usize) {
        let bye = self.sends_in(call, user, "BYE");
        self.hung_up.push(bye.get("Call-ID").into());
        self.calls.remove(call);
    }

    fn end(mut self) {
        (0..3).for_each(|node| self.network.restart(node));
        assert_eq!(self.network.calls().len(), self.calls.len());
        while let Some(caller) = self.calls.first().map(|call| call[0].0) {
            self.hang_up(0, caller);
        }
        let records = self.network.records();
        let recorded = records.iter().map(|record| record["call_id"].as_str().unwrap());
        assert_eq!(recorded.collect::<Vec<_>>(), self.hung_up);
        assert!(self.sqns.is_sorted_by(|a, b| a < b), "{:?}", self.sqns);
        assert_eq!(self.network.registrations().pop().unwrap().len(), self.registered.len());
        for &user in &self.registered {
            self.phones[user].texts(&self.phones[user], &address(user));
        }
        self.network.advance(9);
        self.phones.iter().for_each(|phone| phone.forgets_all());
    }
}

fn address(user: usize) -> String {
    format!("sip:{}@{DOMAIN}", USERS[user].replace(IMSI, "+15550104"))
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn nothing_acknowledged_is_lost_and_no_state_is_left(
        steps in prop::collection::vec((0..USERS.len(), action()), 10..45),
        seed: u64,
    ) {
        for topology in [Topology::OneNode, Topology::Split] {
            Network::new(topology, Some(seed), &[("S_CSCF__SESSION_EXPIRES", "0")]).run(|network| {
                let (registered, calls, hung_up, sqns) = Default::default();
                let phones = USERS.map(|user| network.phone(user));
                let mut day = Day { network, phones, registered, calls, hung_up, sqns };
                (0..3).for_each(|user| day.act(user, &Action::Register(None)));
                steps.iter().for_each(|(user, action)| day.act(*user, action));
                day.end();
            });
        }
    }
}
