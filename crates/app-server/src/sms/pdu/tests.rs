use std::time::Duration;

use ims_types::Timestamp;
use proptest::prelude::*;

use super::*;

/// 2027-01-15 08:00:00 UTC.
fn now() -> Timestamp {
    Timestamp::default().after_seconds(1_800_000_000)
}

fn submit(digits: &str) -> Result<Submit, Cause> {
    Submit::read(&hex::decode(digits).unwrap(), now())
}

/// The PDU is the worked example of Lars Pettersson's "SMS and the PDU format".
#[test]
fn a_published_submit_reads_and_becomes_a_deliver_with_the_same_user_data() {
    let read = submit("11000B916407281553F80000AA0AE8329BFD4697D9EC37").unwrap();
    assert_eq!(
        (read.destination.text(), read.validity),
        ("+46708251358".into(), Some(Duration::from_secs(4 * 86400)))
    );
    assert_eq!(UserData::text_of([&read.data].into_iter()), "hellohello");
    assert_eq!(UserData::of_text("hellohello", 0, 1).unwrap(), std::slice::from_ref(&read.data));

    let deliver = Deliver {
        origin: &Address::of("+46708251358"),
        protocol: 0,
        accepted_at: now(),
        is_reported: false,
        data: &read.data,
    };
    assert_eq!(
        hex::encode_upper(deliver.to_bytes()),
        "040B916407281553F80000721051800000000AE8329BFD4697D9EC37"
    );
}

#[test]
fn each_form_of_the_validity_period_is_read() {
    let validity = |flags, period| {
        submit(&format!("{flags}000181F10000{period}00")).unwrap().validity.map(|own| own.as_secs())
    };
    assert_eq!(
        [validity("11", "00"), validity("11", "A7"), validity("11", "FF")],
        [300, 86400, 63 * 7 * 86400].map(Some)
    );
    assert_eq!(validity("09", "03100203000000"), Some(3600 + 20 * 60 + 30));
    // Nine o'clock, an hour west of Greenwich.
    assert_eq!(validity("19", "72105190000048"), Some(7200));
    assert_eq!((validity("19", "62105190000000"), validity("01", "")), (None, None));
}

#[test]
fn a_text_is_cut_only_where_it_must_be_and_never_inside_a_character() {
    let lengths = |text: String| {
        UserData::of_text(&text, 7, 9).unwrap().iter().map(|part| part.length).collect::<Vec<_>>()
    };
    assert_eq!(lengths("a".repeat(160)), [160]);
    assert_eq!(lengths("a".repeat(161)), [160, 7 + 8]);
    assert_eq!(lengths("a".repeat(152) + "€1234567"), [159, 7 + 9]);
    assert_eq!(lengths("я".repeat(70)), [140]);
    assert_eq!(lengths("я".repeat(66) + "😀яяя"), [138, 6 + 10]);
    assert_eq!(UserData::of_text(&"a".repeat(307), 0, 2), None);
}

#[test]
fn what_is_cut_short_or_too_long_is_refused() {
    for broken in [
        "",
        "01",
        "01000B9164",
        "01000181F100000AE832",
        "41000181F10004020500",
        "0100159100000000000000000000000000",
    ] {
        assert_eq!(submit(broken), Err(Cause::InvalidMessage), "{broken}");
    }
    assert_eq!(
        submit(&format!("01000181F100048D{}", "00".repeat(141))),
        Err(Cause::InvalidMessage)
    );
    assert_eq!(FromMobile::read(&[0, 9, 0, 2, 0x91]), Err((9, Cause::InvalidMandatoryInformation)));
    assert_eq!(FromMobile::read(&[1, 9]), Err((9, Cause::UnknownType)));
}

proptest! {
    #[test]
    fn any_text_comes_through_its_parts(text in "[ -~€äΩ@\n]{1,400}|\\PC{1,200}") {
        let parts = UserData::of_text(&text, 7, 64).unwrap();
        for (number, part) in (1..).zip(&parts) {
            let bytes = [&[part.length], &part.octets[..]].concat();
            prop_assert_eq!(&UserData::read(part.coding, part.has_header, &mut Reader(&bytes)).unwrap(), part);
            prop_assert_eq!(part.part().map(|own| own.number), (parts.len() > 1).then_some(number));
        }
        prop_assert_eq!(UserData::text_of(parts.iter()), text);
    }

    #[test]
    fn an_address_reads_as_it_was_made(user in "\\+?[0-9]{1,15}|[a-z][a-z.]{0,10}") {
        prop_assert_eq!(Address::read(&mut Reader(&Address::of(&user).in_transfer_layer())).unwrap().text(), user);
    }

    #[test]
    fn whatever_is_accepted_fits_a_deliver(flags: u8, digits in 0..22_u8, rest in prop::collection::vec(prop_oneof![0..12_u8, any::<u8>()], 0..200)) {
        if let Ok(read) = Submit::read(&[&[flags & !2 | 1, 0, digits], &rest[..]].concat(), now()) {
            let characters = UserData::text_of([&read.data].into_iter()).chars().count();
            prop_assert!(characters <= 160 && read.data.part().is_none_or(|part| part.number <= part.total));
            let deliver = Deliver { origin: &read.destination, protocol: 0, accepted_at: now(), is_reported: false, data: &read.data };
            prop_assert!(deliver.to_bytes().len() <= 163 && read.destination.text().chars().count() <= 21);
        }
    }
}
