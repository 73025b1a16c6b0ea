//! Durable records and expiring tables.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use ims_types::Timestamp;
use proptest::prelude::*;
use serde::{Deserialize, Serialize};
use store::{
    EmbeddedStore, Expiring, Index, MemoryStore, Record, Store, StoreError, Table, secret_key,
};

#[derive(Debug, Deserialize, PartialEq, Serialize)]
struct Note(String);

impl Record for Note {
    const TABLE: &'static str = "notes";
    const VERSION: u8 = 2;

    fn migrate(_: u8, bytes: &[u8]) -> Option<Self> {
        String::from_utf8(bytes.to_vec()).ok().map(Self)
    }
}

#[tokio::test]
async fn records_and_keys_are_there_after_reopening_and_only_for_the_owner() {
    let folder = tempfile::tempdir().unwrap();
    let open = || -> Arc<dyn Store> { Arc::new(EmbeddedStore::open(folder.path()).unwrap()) };
    let key = {
        let store = open();
        let notes = Table::new(&store);
        for name in ["kept", "removed"] {
            notes.put(name.as_bytes(), &Note(name.into())).await.unwrap();
        }
        notes.remove(b"removed").await.unwrap();
        store.put("notes2", b"other", vec![0xff]).await.unwrap();
        secret_key(&store, "k").await.unwrap()
    };

    let (store, mut found) = (open(), Vec::new());
    Table::new(&store).scan(|Note(text)| found.push(text)).await.unwrap();
    assert_eq!(found, ["kept"]);
    assert_eq!(secret_key(&store, "k").await.unwrap().expose(), key.expose());
    assert_ne!(secret_key(&store, "l").await.unwrap().expose(), key.expose());
    assert_eq!(folder.path().join("store").metadata().unwrap().permissions().mode() & 0o777, 0o700);
    assert!(matches!(EmbeddedStore::open(folder.path()), Err(StoreError::Locked(_))));
}

#[tokio::test]
async fn an_older_record_is_migrated_and_a_newer_or_damaged_one_is_refused() {
    let store: Arc<dyn Store> = Arc::new(MemoryStore::default());
    let read = async |bytes: &[u8]| {
        store.put("notes", b"k", bytes.to_vec()).await.unwrap();
        Table::<Note>::new(&store).get(b"k").await
    };
    assert_eq!(read(b"\x01old").await.unwrap(), Some(Note("old".into())));
    assert!(matches!(read(b"\x03").await, Err(StoreError::Newer("notes"))));
    assert!(matches!(read(b"\x02\x09x").await, Err(StoreError::Damaged("notes"))));
}

#[tokio::test]
async fn staged_changes_reach_the_journal_together_and_the_last_of_a_key_counts() {
    let folder = tempfile::tempdir().unwrap();
    let is_in_journal = |text: &[u8]| {
        let journal = std::fs::read(folder.path().join("store/journal-0")).unwrap();
        journal.windows(text.len()).any(|own| own == text)
    };
    let store = EmbeddedStore::open(folder.path()).unwrap();
    store.put("notes", b"gone", b"old".into()).await.unwrap();
    for (key, value) in [("kept", Some("first")), ("gone", None), ("kept", Some("second"))] {
        store.stage("notes", key.as_bytes(), value.map(Into::into)).await.unwrap();
    }
    assert!(is_in_journal(b"old") && !is_in_journal(b"second"));
    store.flush().await.unwrap();
    assert!(is_in_journal(b"second"));

    for _ in 0..13 {
        assert!(!is_in_journal(b"crowd"));
        store.stage("notes", b"many", Some(b"crowd".repeat(1024))).await.unwrap();
    }
    assert!(is_in_journal(b"crowd"));

    store.stage("notes", b"late", Some(b"read".into())).await.unwrap();
    assert_eq!(store.get("notes", b"late").await.unwrap().unwrap(), b"read");
    drop(store);
    let store = EmbeddedStore::open(folder.path()).unwrap();
    assert_eq!(store.get("notes", b"kept").await.unwrap().unwrap(), b"second");
    assert_eq!(store.get("notes", b"gone").await.unwrap(), None);
}

proptest! {
    #[test]
    fn an_index_is_a_list_in_which_values_are_found_by_their_keys(steps in prop::collection::vec((any::<bool>(), 0..6_u8, 0..40_u8), 0..200)) {
        // Two keys have each hash.
        let (mut index, mut model) = (Index::default(), Vec::new());
        for (is_new, key, number) in steps {
            let place = model.iter().position(|own| *own == (key, number));
            if is_new && place.is_none() {
                index.insert(key / 2, (key, number));
                model.push((key, number));
            } else {
                prop_assert_eq!(index.remove(key / 2, |own| *own == (key, number)), place.map(|at| model.remove(at)));
            }
            prop_assert!(index.get(key / 2, |own| own.0 == key).eq(model.iter().filter(|own| own.0 == key)));
            prop_assert_eq!((index.count(), index.values().count()), (model.len(), model.len()));
        }
    }
    #[test]
    fn an_expiring_map_is_a_map_that_forgets(steps in prop::collection::vec((0..4_u8, 0..8_u8, 1..9_u32), 0..60)) {
        let (map, mut model) = (Expiring::new(4), HashMap::new());
        let mut now = Timestamp::default();
        for (action, key, seconds) in steps {
            match action {
                0 | 1 => {
                    map.insert(key, seconds, now.after_seconds(seconds));
                    model.insert(key, (now.after_seconds(seconds), seconds));
                    if model.len() > 4 {
                        let soonest = model.iter().map(|(key, (time, _))| (*time, *key)).min().unwrap();
                        model.remove(&soonest.1);
                    }
                }
                2 => prop_assert_eq!(map.take(&key, now), model.remove(&key).map(|entry| entry.1)),
                _ => {
                    now = now.after_seconds(seconds / 2);
                    model.retain(|_, (time, _)| *time > now);
                    prop_assert_eq!(map.with(&key, now, |value| *value), model.get(&key).map(|entry| entry.1));
                    map.sweep(now, drop);
                }
            }
            prop_assert_eq!(map.count(), model.len());
        }
    }
}
