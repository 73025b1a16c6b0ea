use std::sync::Arc;

use hss::{
    AkaVector, EmbeddedHss, EmbeddedOptions, Hss, HssError, Milenage, Resynchronisation,
    ServerName, Vector,
};
use ims_types::{PrivateUserIdentity, PublicUserIdentity, UserIdentities};
use store::{MemoryStore, Store};

use crate::{DOMAIN, K, OP, OPC, read};

pub(crate) const IMSI: &str = "001010000000001";

fn bytes<const N: usize>(digits: &str) -> [u8; N] {
    hex::decode(digits).unwrap().try_into().unwrap()
}

pub(crate) fn server() -> ServerName {
    Arc::new("sip:scscf".parse().unwrap())
}

pub(crate) fn user(public: &str, private: &str) -> UserIdentities {
    let domain = DOMAIN.parse().unwrap();
    UserIdentities::new(
        PublicUserIdentity::sip(public, &domain).unwrap(),
        PrivateUserIdentity::new(private, &domain),
    )
}

pub(crate) fn options() -> EmbeddedOptions {
    EmbeddedOptions::new(DOMAIN.parse().unwrap())
}

pub(crate) fn memory() -> Arc<dyn Store> {
    Arc::new(MemoryStore::default())
}

async fn open(store: &Arc<dyn Store>, sqn: &str, options: EmbeddedOptions) -> EmbeddedHss {
    let file =
        format!("imsi,k,op,sqn,msisdn,user,password\n{IMSI},{K},{OP},{sqn},15550101\n,,,,,bob,pw");
    EmbeddedHss::open(store, read(file).unwrap().subscribers, options).await.unwrap()
}

async fn vector(
    hss: &EmbeddedHss,
    report: Option<&Resynchronisation>,
) -> Result<AkaVector, HssError> {
    match hss.authenticate(&user(IMSI, IMSI), &server(), report).await?.1 {
        Vector::Aka(vector) => Ok(vector),
        other => panic!("{other:?}"),
    }
}

/// With an SQN of zero, AUTN starts with the anonymity key itself.
fn sqn_in(vector: &AkaVector) -> u64 {
    let mask = Milenage::with_opc(bytes(K), bytes(OPC)).vector(vector.rand, 0, [0; 2]).autn;
    (0..6).fold(0, |sqn, i| sqn << 8 | u64::from(vector.autn[i] ^ mask[i]))
}

#[test]
fn milenage_matches_test_set_1_of_ts_35_208() {
    for keys in [Milenage::with_op(bytes(K), bytes(OP)), Milenage::with_opc(bytes(K), bytes(OPC))] {
        let vector =
            keys.vector(bytes("23553cbe9637a89d218ae64dae47bf35"), 0xff9b_b4d0_b607, [0xb9; 2]);
        assert_eq!(hex::encode(vector.autn), "55f328b43577b9b94a9ffac354dfafb3");
        assert_eq!(hex::encode(vector.xres.expose()), "a54211d5e3ba50bf");
        assert_eq!(hex::encode(vector.ck.expose()), "b40ba9a3c58b2a05bbf0d987b21bf8cb");
        assert_eq!(hex::encode(vector.ik.expose()), "f769bcd751044604127672711c6d3441");
    }
}

#[tokio::test]
async fn an_sqn_rises_over_restarts_whatever_the_file_says() {
    let (store, mut last) = (memory(), 0);
    for (provisioned, vectors) in
        [("", 3), ("100000", 2500), ("20", 1), ("", 1024), ("", 0), ("", 1)]
    {
        let hss = open(&store, provisioned, options()).await;
        last = last.max(u64::from_str_radix(provisioned, 16).unwrap_or(0));
        for _ in 0..vectors {
            let sqn = sqn_in(&vector(&hss, None).await.unwrap());
            assert!(sqn > last && sqn - last < 1 << 20, "{sqn} after {last}");
            last = sqn;
        }
    }
}

#[tokio::test]
async fn a_sim_that_is_removed_and_added_again_goes_on_from_its_sqn() {
    let (hss, private) = (open(&memory(), "", options()).await, user(IMSI, IMSI).private.unwrap());
    let columns = || {
        [("imsi", IMSI), ("k", K), ("op", OP)]
            .map(|(name, cell)| (name.into(), cell.into()))
            .to_vec()
    };
    let first = sqn_in(&vector(&hss, None).await.unwrap());
    hss.remove(&private).await.unwrap();
    assert!(matches!(vector(&hss, None).await, Err(HssError::UnknownUser)));

    hss.add(columns()).await.unwrap();
    let second = sqn_in(&vector(&hss, None).await.unwrap());
    hss.replace(&private, columns()).await.unwrap();
    assert!(first < second && second < sqn_in(&vector(&hss, None).await.unwrap()));
}

/// AUTS is for SQN 0x7fff0000, and `osmo-auc-gen` reads the same from it.
#[tokio::test]
async fn auts_moves_the_sqn_for_good_and_a_forged_one_does_not() {
    let mut report = Resynchronisation {
        rand: bytes("23553cbe9637a89d218ae64dae47bf35"),
        auts: bytes("451ef413a43b3ed80565d605a148"),
    };
    let store = memory();
    for provisioned in ["", "ffff00000000"] {
        let hss = open(&store, provisioned, options()).await;
        assert_eq!(sqn_in(&vector(&hss, Some(&report)).await.unwrap()), 0x7fff_0020);
    }

    let hss = open(&store, "", options()).await;
    report.auts[0] ^= 1;
    assert!(matches!(vector(&hss, Some(&report)).await, Err(HssError::BadResynchronisation)));
    assert!((0x7fff_0021..0x8000_0000).contains(&sqn_in(&vector(&hss, None).await.unwrap())));
}

#[tokio::test]
async fn res_has_a_zero_byte_unless_that_is_switched_off() {
    for avoid in [false, true] {
        let mut options = options();
        options.avoid_zero_byte_res = avoid;
        let (hss, mut has_zero) = (open(&memory(), "", options).await, false);
        for _ in 0..1000 {
            has_zero |= vector(&hss, None).await.unwrap().xres.expose().contains(&0);
        }
        assert_eq!(has_zero, !avoid);
    }
}

#[tokio::test]
async fn a_public_identity_serves_only_its_own_private_identity() {
    let hss = open(&memory(), "", options()).await;
    assert!(matches!(
        hss.authorize(&user("+15550101", "bob")).await,
        Err(HssError::IdentitiesDoNotMatch)
    ));
    assert!(matches!(hss.authorize(&user("bob", "eve")).await, Err(HssError::UnknownUser)));

    let by_number = user("+15550101", "");
    assert_eq!(hss.authenticate(&by_number, &server(), None).await.unwrap().0.user(), IMSI);
    assert_eq!(hss.locate(&by_number.public).await.unwrap().server, Some(server()));
    assert!(matches!(hss.locate(&user(IMSI, "").public).await, Err(HssError::UnknownUser)));
    hss.release(&by_number, &server()).await.unwrap();
    assert_eq!(hss.locate(&by_number.public).await.unwrap().server, None);
}
