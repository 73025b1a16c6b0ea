use super::*;

fn bytes<const N: usize>(digits: &str) -> [u8; N] {
    hex::decode(digits).unwrap().try_into().unwrap()
}

/// Test set 1 of TS 35.208.
fn keys() -> Milenage {
    Milenage::with_op(
        bytes("465b5ce8b199b49faa5f0a2ee238a6bc"),
        bytes("cdc202d5123e20f62b6d676ac72cb318"),
    )
}

fn accepts(usim: &mut Usim, sqn: u64) -> bool {
    let vector = keys().vector([7; 16], sqn, [0x80, 0]);
    matches!(usim.check(vector.rand, vector.autn).unwrap(), Verdict::Genuine(_))
}

fn owner(name: &str) -> PrivateUserIdentity {
    PrivateUserIdentity::new(name, &"example.org".parse().unwrap()).unwrap()
}

#[test]
fn the_usim_matches_test_set_1_and_takes_its_challenge_once() {
    let (rand, autn) =
        (bytes("23553cbe9637a89d218ae64dae47bf35"), bytes("55f328b43577b9b94a9ffac354dfafb3"));
    let mut usim = Usim::new(keys(), 0);
    for at in 0..16 {
        let mut damaged = autn;
        damaged[at] ^= 1;
        assert!(matches!(usim.check(rand, damaged), Ok(Verdict::WrongMac)));
    }
    let Ok(Verdict::Genuine(vector)) = usim.check(rand, autn) else { panic!() };
    assert_eq!(**vector.xres.expose(), bytes::<8>("a54211d5e3ba50bf"));
    assert_eq!(*vector.ik.expose(), bytes("f769bcd751044604127672711c6d3441"));
    assert_eq!(usim.sqn(), 0xff9b_b4d0_b607);

    // SQN ⊕ f5*, which is 451e8beca43b.
    let Ok(Verdict::OutOfStep(auts)) = usim.check(rand, autn) else { panic!() };
    assert_eq!(auts[..6], bytes::<6>("ba853f3c123c"));
}

#[test]
fn each_index_has_its_own_counter_and_none_jumps_past_the_limit() {
    let mut usim = Usim::new(keys(), 64);
    let verdicts = [64, 65, 320, 97, 288, 320 + LONGEST_JUMP + 1, 320 + LONGEST_JUMP];
    assert_eq!(
        verdicts.map(|sqn| accepts(&mut usim, sqn)),
        [false, true, true, true, false, false, true]
    );
}

#[test]
fn the_sqn_outlasts_the_process_and_a_foreign_file_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("sqn");
    let open = |name| Usim::new(keys(), 0).kept_in(&path, &owner(name));
    assert!(accepts(&mut open("a").unwrap(), 96));
    assert!(!accepts(&mut open("a").unwrap(), 96));
    assert!(open("b").unwrap_err().to_string().contains("another SIM"));

    let first_version = format!(
        "\u{feff}version = 1\r\nprivate_identity = \"a@example.org\"\r\nsqn = [0, 0x41{}]\r\n",
        ", 0".repeat(30)
    );
    std::fs::write(&path, first_version).unwrap();
    assert_eq!(open("a").unwrap().sqn(), 65);

    for (text, cause) in [("version = 2", "a later release"), ("k,opc\n1,2", "no SQN file")] {
        std::fs::write(&path, text).unwrap();
        assert!(open("a").unwrap_err().to_string().contains(cause));
        assert_eq!(std::fs::read_to_string(&path).unwrap(), text);
    }
}
