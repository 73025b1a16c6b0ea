//! Random lives of registrations, against a model that is a map of expiry times.

use std::collections::BTreeMap;

use proptest::prelude::*;
use registrar::{ContactEvent, Order};

use crate::harness::*;

/// Carol's devices have instances and stand side by side. Of Bob's and the SIM's, each replaces
/// the other.
const DEVICES: [(&str, u8); 6] =
    [("carol", 1), ("carol", 2), ("bob", 0), ("bob", 0), (IMSI, 0), (IMSI, 0)];
/// Every step takes this long, and no registration ends near a multiple of it.
const STEP: u64 = 100;

#[derive(Clone, Debug)]
enum Action {
    /// Registers or refreshes for so many steps and a half.
    Register(u64),
    Deregister,
    WrongPassword,
    Subscribe,
    NetworkEnds,
    Reauthenticate,
    Wait,
    Restart,
}

fn action() -> impl Strategy<Value = Action> {
    let others = [
        Action::Deregister,
        Action::WrongPassword,
        Action::Subscribe,
        Action::NetworkEnds,
        Action::Reauthenticate,
        Action::Wait,
        Action::Restart,
    ];
    prop_oneof![2 => (1..6_u64).prop_map(Action::Register), 3 => prop::sample::select(others.to_vec())]
}

fn run(network: &Network, steps: &[(usize, Action)]) {
    let phones = DEVICES.map(|(user, number)| {
        if number > 0 { network.phone(user).device(number, 0) } else { network.phone(user) }
    });
    // For each registered device, the last step at whose end it still is.
    let mut model: BTreeMap<usize, u64> = BTreeMap::new();
    for (now, (device, action)) in (0..).zip(steps) {
        let (phone, (user, instance)) = (&phones[*device], DEVICES[*device]);
        let is_users = |other: &usize| DEVICES[*other].0 == user;
        match action {
            Action::Register(steps) => {
                phone.authenticates(phone.register((steps * STEP + STEP / 2) as u32), 200);
                model.retain(|other, _| instance > 0 || !is_users(other));
                model.insert(*device, now + steps);
            }
            Action::Deregister => drop(phone.authenticates(
                phone.register(0),
                if model.remove(device).is_some() { 200 } else { 481 },
            )),
            Action::WrongPassword => {
                let request = phone.register(0);
                let answer = phone.answering(&request, &phone.gets(request.clone(), 401), 1);
                phone.gets(
                    answer.clone().with(
                        "Authorization",
                        answer.get("Authorization").replace("cnonce=\"c", "cnonce=\"d"),
                    ),
                    403,
                );
            }
            Action::Subscribe if model.contains_key(device) => {
                drop(phone.gets(phone.subscribe(&phone.identity.replace(IMSI, "+15550104")), 200))
            }
            Action::NetworkEnds | Action::Reauthenticate => {
                let order = if let Action::NetworkEnds = action {
                    Order::Deregister(ContactEvent::Deactivated)
                } else {
                    Order::Reauthenticate(50)
                };
                assert_eq!(network.order(order, user), model.keys().any(is_users));
                model.retain(|other, _| !is_users(other));
            }
            Action::Restart => network.restart_with(SUBSCRIBERS),
            Action::Subscribe | Action::Wait => {}
        }
        while network.elapsed().as_secs() < (now + 1) * STEP {
            network.advance(2);
            phones.iter().for_each(|phone| phone.accepts_any("NOTIFY"));
        }

        model.retain(|_, last| *last > now);
        let mut expected: Vec<_> = model.keys().map(|&device| phones[device].contact()).collect();
        expected.sort();
        for node in network.registrations() {
            let mut listed: Vec<_> =
                node.iter().map(|registration| registration.contact.to_string()).collect();
            listed.sort();
            assert_eq!(listed, expected, "after step {now}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    /// `Network::run` ends by checking that no node holds any state, in memory or in its store.
    #[test]
    fn every_node_lists_what_the_model_holds_and_nothing_is_left_at_the_end(
        steps in prop::collection::vec((0..DEVICES.len(), action()), 1..30),
        seed in prop::option::of(any::<u64>()),
    ) {
        for topology in [Topology::OneNode, Topology::Split] {
            Network::new(topology, seed, &[]).run(|network| run(network, &steps));
        }
    }
}
