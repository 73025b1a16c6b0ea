//! The files that SIM tools write, as they are and after a spreadsheet.

use std::sync::Arc;

use hss::{EmbeddedOptions, Import, ImportError, Layout, Ledger, Milenage};
use store::{MemoryStore, Store};

use crate::{DOMAIN, K, OP, OPC, read};

const SMSP: &str =
    "ffffffffffffffffffffffffe1ffffffffffffffffffffffff0581005155f5ffffffffffff000000";

/// Each has the SIMs 001010000000101 and 001010000000102, with the keys of TS 35.208 test set 1.
fn files() -> [(Layout, String); 7] {
    let two = |row: &dyn Fn(&str) -> String| {
        row("001010000000101") + "\n" + &row("001010000000102") + "\n"
    };
    let srs = two(&|imsi| match imsi.ends_with('1') {
        true => format!("ue1,mil,{imsi},{K},opc,{OPC},8000,000000000020,7,dynamic"),
        false => format!("ue2,mil,{imsi},{K},op,{OP},8000,000000000020,9,172.16.0.2"),
    });
    let names = "Name,Auth,IMSI,Key,OP_Type,OP/OPc,AMF,SQN,QCI,IP_alloc";
    let vendor = "IMSI,ICCID,ACC,PIN1,PUK1,PIN2,PUK2,Ki,OPC,ADM1,KIC1\n";
    [
        (
            Layout::Header,
            "imsi,iccid,ki,opc\n".to_owned()
                + &two(&|imsi| format!("{imsi},8900101000000001016,{K},{OPC}")),
        ),
        (
            Layout::Header,
            vendor.to_owned()
                + &two(&|imsi| format!("{imsi},8900101000000001040,0010,0,1,0,3,{K},{OPC},5,{OP}")),
        ),
        (Layout::Header, "# imsi,k,opc\n".to_owned() + &two(&|imsi| format!("{imsi},{K},{OPC}"))),
        (Layout::Header, format!("{names}\n{srs}")),
        (
            Layout::PySimLog,
            two(&|imsi| format!("Lab,8900101000000001024,001,01,{imsi},{SMSP},{K},{OPC}")),
        ),
        (
            Layout::SrsRan,
            format!("#\n# Kept in this format: \"{names}\"\n# Auth: XOR or MIL\n{srs}"),
        ),
        (Layout::OldSrsRan, two(&|imsi| format!("ue,{imsi},{K},{OP},9001"))),
    ]
}

/// The IMSIs of the SIMs that have the right keys.
fn sims(bytes: &[u8]) -> Vec<String> {
    let key = |hex: &str| hex::decode(hex).unwrap().try_into().unwrap();
    let autn = |keys: &Milenage| keys.vector([7; 16], 1, [0; 2]).autn;
    let all = read(bytes)
        .unwrap_or_else(|faults| panic!("{faults:?}\n{}", String::from_utf8_lossy(bytes)))
        .subscribers;
    let sound = all
        .iter()
        .filter(|own| autn(own.sim().unwrap().0) == autn(&Milenage::with_opc(key(K), key(OPC))));
    sound.map(|own| own.private_identity().user().to_owned()).collect()
}

fn import(
    ledger: &Ledger,
    text: String,
    change: impl FnOnce(&mut Import),
) -> Result<(Layout, usize, usize), Vec<usize>> {
    let mut import = Import::new(move || Ok(Box::new(std::io::Cursor::new(text.clone()))));
    change(&mut import);
    match tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(ledger.import(&import))
    {
        Ok(done) => Ok((done.layout, done.added, done.replaced)),
        Err(ImportError::Faults(faults)) => Err(faults.iter().map(|fault| fault.line).collect()),
        Err(error) => panic!("{error}"),
    }
}

fn ledger() -> (Ledger, Arc<MemoryStore>) {
    let store = Arc::new(MemoryStore::default());
    let options = EmbeddedOptions::new(DOMAIN.parse().unwrap());
    (Ledger::new(&(store.clone() as Arc<dyn Store>), Vec::new(), options), store)
}

#[test]
fn every_layout_gives_the_same_sims_however_it_was_saved() {
    for (layout, text) in files() {
        assert_eq!(import(&ledger().0, text.clone(), |_| {}), Ok((layout, 2, 0)));
        let each_line = |change: &dyn Fn(&str) -> String| {
            text.lines().map(|line| change(line) + "\n").collect::<String>()
        };
        let utf16: Vec<_> = format!("\u{feff}{}", text.replace(',', "\t"))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let variants = [
            text.clone(),
            text.to_uppercase(),
            format!(
                "\u{feff}sep=;\r\nSIMs; IMSI and keys;;\r\n;;\r\n{}",
                text.replace(',', ";").replace('\n', "\r\n")
            ),
            format!("List of IMSI values\n\n{}# the end", text.replace('\n', "\r\r")),
            format!("SIM batch 7: IMSI Ki OPc\n{text}"),
            text.replace(',', " | "),
            text.replace(',', "   "),
            text.replace("001010000000", "1010000000")
                .replace(",001,01,", ",1,1,")
                .replace("8900101000000001024", "8.9001E+18"),
            each_line(&|line| format!(",{line},,")),
            each_line(&|line| format!("\"{}\"", line.replace('"', "").replace(',', "\",\""))),
        ];
        for variant in variants.into_iter().map(String::into_bytes).chain([utf16]) {
            assert_eq!(
                sims(&variant),
                ["001010000000101", "001010000000102"],
                "{}",
                String::from_utf8_lossy(&variant)
            );
        }
    }
}

#[test]
fn a_damaged_first_row_is_named_and_never_taken_for_a_title() {
    for (_, text) in files() {
        let line = 1 + text.lines().position(|line| line.contains("001010000000101")).unwrap();
        for (sound, damaged, cause) in [
            ("001010000000101", "1.01E+12", "spreadsheet"),
            ("001010000000101", "\"9,997E+14\"", "spreadsheet"),
            ("001010000000101", "2020000000101", "leading zeros"),
            ("001010000000101", "10100000000101", "leading zero"),
            (K, "12345678901234500000000000000000", "spreadsheet"),
            (K, &K[2..], "30 hex digits"),
        ] {
            let faults = read(text.replacen(sound, damaged, 1)).unwrap_err();
            assert!(
                faults.len() == 1 && faults[0].line == line && faults[0].text.contains(cause),
                "{faults:?}\n{text}"
            );
        }
    }
    for first in [
        format!("ue1,001010000000101,{K}"),
        format!("ue1,,{K},{OP},8000"),
        "ue1,001010000000101,1.12E+31,1.12E+31,8000".into(),
    ] {
        assert_eq!(
            read(format!("{first}\nue2,001010000000102,{K},{OP},8000")).unwrap_err()[0].line,
            1
        );
    }
    assert_eq!(
        read(format!("imsi ki opc msisdn sqn\n001010000000101 {K} {OPC}        20")).unwrap_err()
            [0]
        .line,
        2
    );
}

#[test]
fn a_header_holds_against_a_title_before_it_and_against_the_shape_of_its_rows() {
    for top in ["# name,imsi,k,opc,amf", "Delivery: ICCID, IMSI, Ki, OPc\n\nname,imsi,k,opc,amf"] {
        assert_eq!(
            sims(format!("{top}\nue,001010000000101,{K},{OPC},8000").as_bytes()),
            ["001010000000101"]
        );
    }
    assert_eq!(read("password,user\n#first,alice").unwrap().subscribers.len(), 1);
}

#[test]
fn a_card_that_was_programmed_again_has_its_last_keys_and_xor_is_refused() {
    let card = |k| format!("Lab,8900101000000001024,001,01,001010000000102,{SMSP},{k},{OPC}\n");
    assert_eq!(sims((card(OP) + &card(K)).as_bytes()), ["001010000000102"]);
    assert!(sims((card(K) + &card(OP)).as_bytes()).is_empty());
    let xor = format!("ue1,xor,001010123456789,{K},opc,{OPC},9001,000000001234,7,dynamic");
    assert!(read(xor).unwrap_err()[0].text.contains("only Milenage"));
}

#[test]
fn an_import_changes_all_or_nothing() {
    let ((ledger, store), rows) = (ledger(), |rows: &str| format!("user,password,msisdn\n{rows}"));
    assert_eq!(
        import(&ledger, rows("a,p,1\nb,p,2"), |own| own.is_dry_run = true),
        Ok((Layout::Header, 2, 0))
    );
    assert_eq!(import(&ledger, rows("a,p,1\nb,,2\nc,p,3\nd,p,1"), |_| {}), Err(vec![3, 5]));
    assert_eq!(store.census(), []);

    assert_eq!(
        import(&ledger, rows("a,p,1\nb,p"), |own| own.first_msisdn = Some(2)),
        Ok((Layout::Header, 2, 0))
    );
    assert_eq!(import(&ledger, rows("d,p,4\nc,p,2"), |_| {}), Err(vec![3]));
    assert_eq!(import(&ledger, rows("a,p,2\nb,p,1\nc,p"), |_| {}), Ok((Layout::Header, 1, 2)));
    assert_eq!(store.census(), [("subscribers".to_owned(), 3)]);
}

#[test]
fn faults_past_a_thousand_are_counted() {
    let faults = read("user,password\n".to_owned() + &"a\n".repeat(1500)).unwrap_err();
    assert_eq!((faults.len(), faults[999].line), (1001, 1001));
    assert!(faults[1000].text.starts_with("500 more rows"));
}
