use proptest::prelude::*;

use crate::{DOMAIN, K, OP, OPC, read};

fn clean() -> String {
    format!(
        "imsi,k,opc,user,password,msisdn\n001010000000001,{K},{OPC},,,15550101\n,,,zoë,secret,\n"
    )
}

fn identities(bytes: impl AsRef<[u8]>) -> Vec<String> {
    let subscribers = read(bytes).unwrap().subscribers;
    let all = subscribers
        .iter()
        .flat_map(|s| s.public_identities().map(move |p| format!("{} {p}", s.private_identity())));
    all.map(|text| text.replace(DOMAIN, "home")).collect()
}

#[test]
fn rows_of_both_kinds_give_their_identities() {
    assert_eq!(
        identities(clean()),
        [
            "001010000000001@home sip:+15550101@home",
            "001010000000001@home tel:+15550101",
            "001010000000001@home sip:001010000000001@home",
            "zoë@home sip:zo%C3%AB@home",
        ]
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = clean();
    let utf16 = |order: fn(u16) -> [u8; 2], text: &str| {
        text.encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let variants: [Vec<u8>; 14] = [
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        text.replace('\n', "\r").into(),
        text.trim_end().into(),
        format!("sep=;\n{}", text.replace(',', ";")).into(),
        format!("SIM cards, batch 2\n\n# user,password\n{text}\n,,,\n# it's \"over").into(),
        text.replace(',', " , ").replace("imsi , k", "IMSI , Ki").into(),
        text.lines().map(|line| format!(",{line},\n")).collect::<String>().into(),
        text.lines()
            .map(|line| format!("\"{}\"\n", line.replace(',', "\", \"")))
            .collect::<String>()
            .into(),
        text.replace("001010000000001", "1010000000001").into(),
        text.replace("001010000000001", "=\"001010000000001\"").replace("1555", "+1 555-").into(),
        text.replace("opc", "op").replace(OPC, &OP.to_uppercase()).into(),
        utf16(u16::to_le_bytes, &format!("\u{feff}{}", text.replace(',', "\t"))),
        utf16(u16::to_be_bytes, &text),
        text.chars().map(|c| c as u8).collect(),
    ];
    for (i, variant) in variants.iter().enumerate() {
        assert_eq!(identities(variant), identities(&text), "variant {i}");
    }
}

#[test]
fn unknown_columns_and_mended_cells_each_give_one_warning() {
    let file = read(format!(
        "iccid,imsi,k,opc,pin\n1,1010000000001,{K},{OPC},2\n3,1010000000002,{K},{OPC},4"
    ))
    .unwrap();
    let warnings: Vec<_> =
        file.warnings.iter().map(|w| format!("{}: {}", w.line, w.text)).collect();
    assert_eq!(warnings.len(), 2);
    assert_eq!(warnings[0], r#"1: unknown columns are skipped: "iccid", "pin""#);
    assert!(warnings[1].starts_with("2: imsi had lost its leading zeros"));
}

#[test]
fn a_fault_is_named_with_its_line_and_without_the_key() {
    let imsi = "001010000000002";
    for (row, cause) in [
        (format!("{imsi},{},{OPC}", &K[1..]), "k has 31 hex digits"),
        (format!("{imsi},{K}x,{OPC}"), "k may hold only"),
        (format!("{imsi},{K}"), "neither opc nor op"),
        (format!("{K},{imsi},{OPC}"), "imsi must be 15 digits"),
        (format!("1.01E+12,{K},{OPC}"), "scientific notation"),
        (format!("2020000000001,{K},{OPC}"), "leading zeros"),
        (format!("001010000000001,{K},{OPC}"), "already on line 2"),
        (",,,bob,pw,15550101".into(), "already on line 2"),
        (",,,bob,pw,15550102.0".into(), "ends in decimals"),
        (",,,bob".into(), "no password"),
        (",,,bob@elsewhere,pw".into(), "not of the domain"),
        (",,,bob,p,w,15550102".into(), "more cells than the header"),
        (",,,bob,pw,\"1\n,,,eve,pw".into(), "never closed"),
    ] {
        let errors = read(format!("{}\r\n# comment\n\n{row}\n", clean())).unwrap_err();
        assert_eq!((errors.len(), errors[0].line), (1, 7), "{errors:?}");
        assert!(errors[0].text.contains(cause) && !errors[0].text.contains(&K[1..9]), "{errors:?}");
    }
}

#[test]
fn a_file_that_is_no_table_of_subscribers_says_what_it_lacks() {
    for (text, cause) in [
        ("", "no line names the columns"),
        ("alice,secret\n", "no line names the columns"),
        ("imsi,k,ki\n", "two columns give k"),
        ("PK\x03\x04", "save the sheet as CSV"),
    ] {
        assert!(read(text).unwrap_err()[0].text.contains(cause), "{text}");
    }
}

#[test]
fn further_identities_are_listed_in_any_of_their_forms() {
    let text = format!(
        "user,password,identities,separate\na,p,\"b, sip:c@{DOMAIN} +1-555 d![0-9]+!\",tel:+2"
    );
    let expected = [
        "sip:a@home",
        "sip:b@home",
        "sip:c@home",
        "sip:+1555@home",
        "tel:+1555",
        "sip:d!%5B0-9%5D+!@home",
        "sip:+2@home",
        "tel:+2",
    ];
    assert_eq!(identities(text), expected.map(|identity| format!("a@home {identity}")));
}

#[test]
fn an_identity_is_shared_only_if_every_row_says_so() {
    let rows =
        |second: &str| read(format!("user,password,identities,shared,separate\na,p,,+1\n{second}"));
    assert_eq!(rows("b,p,,+1\nc,p,,+1,+1").unwrap().subscribers.len(), 3);
    let crowd: String = (0..16).map(|i| format!("u{i},p,,+1\n")).collect();
    for (second, cause) in [
        ("b,p,+1", "already on line 2"),
        ("b,p,,a", "already on line 2"),
        (&crowd, "in up to 16 rows"),
        ("b,p,x![!", "item 1 of identities"),
        ("b,p,x,,x", "cannot be separate"),
    ] {
        assert!(rows(second).unwrap_err()[0].text.contains(cause), "{second}");
    }
}

#[test]
fn debug_shows_no_secret() {
    let shown = format!("{:?}", read(clean()).unwrap());
    assert!(
        shown.contains("zoë") && !shown.contains("secret") && !shown.contains("70, 91"),
        "{shown}"
    );
}

proptest! {
    #[test]
    fn no_text_makes_the_reader_panic_or_name_a_line_that_is_not_there(rows in "[a1,;\"#\r\n é\u{feff}\u{ffff}]{0,30}") {
        let text = format!("user,password\n{rows}");
        let lines = text.split(['\r', '\n']).count() + 1;
        prop_assert!(read(&text).err().unwrap_or_default().iter().all(|error| error.line <= lines));
    }
}

#[test]
fn an_address_or_a_line_can_take_the_place_of_a_secret() {
    for (row, fault) in [
        ("001010000000002,,,10.45.0.2", None),
        ("001010000000002,,,2001:db8:0:7::/64", None),
        (",bob,,,eth 1/2/3", None),
        (",bob,,10.45.0.0/16", Some("ip must be one address")),
        (",bob,,dynamic", Some("ip must be one address")),
        (&format!("001010000000002,,{OPC},10.45.0.2"), Some("no k")),
    ] {
        let outcome = read(format!("imsi,user,opc,ip,line_id\n{row}\n"));
        let told = outcome.err().map(|errors| errors[0].text.clone());
        assert!(
            told.is_some() == fault.is_some()
                && told.iter().zip(fault).all(|(told, fault)| told.contains(fault)),
            "{row}: {told:?}"
        );
    }
}
