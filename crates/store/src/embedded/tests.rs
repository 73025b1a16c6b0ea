//! Here a segment of the journal is so small that a few writes fill it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::MetadataExt;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

async fn values(store: &EmbeddedStore, table: &str) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    let mut keep = |value: &[u8]| {
        all.push(value.to_vec());
        Ok(())
    };
    store.scan(table, &mut keep).await.unwrap();
    all
}

fn segments(data_dir: &Path) -> Vec<std::path::PathBuf> {
    files(data_dir, "/journal-")
}

fn files(data_dir: &Path, part: &str) -> Vec<std::path::PathBuf> {
    let paths = fs::read_dir(data_dir.join(FOLDER)).unwrap().map(|own| own.unwrap().path());
    paths.filter(|own| own.to_str().unwrap().contains(part)).collect()
}

/// A store of format 1, whose records are all in the database's own journal.
fn write_format_1(data_dir: &Path, records: &BTreeMap<(&str, [u8; 1]), Vec<u8>>) {
    let folder = data_dir.join(FOLDER);
    let database = fjall::Database::builder(&folder).open().unwrap();
    let own = database.keyspace("records", fjall::KeyspaceCreateOptions::default).unwrap();
    records
        .iter()
        .for_each(|((table, key), value)| own.insert(full_key(table, key), value).unwrap());
    own.insert("syncs", 57_u64.to_be_bytes()).unwrap();
    fs::write(folder.join("synced"), format!("{:020}\n", 57)).unwrap();
    fs::write(folder.join("format"), "1\n").unwrap();
}

#[tokio::test]
async fn from_format_1_on_it_is_a_map_through_handovers_merges_and_restarts() {
    let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(24229));
    let mut model = (0..30).map(|key| (("a", [key]), vec![key])).collect();
    write_format_1(folder.path(), &model);
    for run in 0..12 {
        if run > 6 {
            // The database no longer writes to it, so someone may remove it.
            fs::remove_file(&files(folder.path(), ".jnl")[0]).unwrap();
        }
        let store = EmbeddedStore::open(folder.path()).unwrap();
        for _ in 0..random.random_range(0..300) {
            let (table, key) =
                (["a", "ab"][random.random_range(0..2)], [random.random_range(0..20)]);
            let value = vec![random.random(); random.random_range(0..80)];
            match random.random_range(0..8) {
                0..2 => store
                    .put(table, &key, value.clone())
                    .await
                    .map(|()| model.insert((table, key), value)),
                2..4 if !model.contains_key(&(table, key)) => store
                    .stage_all(table, &[Change::Create(&key, &value)])
                    .await
                    .map(|()| model.insert((table, key), value)),
                2..4 => store
                    .stage(table, &key, Some(value.clone()))
                    .await
                    .map(|()| model.insert((table, key), value)),
                4..6 => store.remove(table, &key).await.map(|()| model.remove(&(table, key))),
                6 => {
                    assert_eq!(
                        store.get(table, &key).await.unwrap().as_ref(),
                        model.get(&(table, key))
                    );
                    continue;
                }
                _ => {
                    let expected = model.iter().filter(|own| own.0.0 == table).map(|own| own.1);
                    assert!(values(&store, table).await.iter().eq(expected));
                    continue;
                }
            }
            .unwrap();
        }
        store.sync().await.unwrap();
        drop(store);
        assert_eq!(segments(folder.path()).len(), 1);
    }
    assert!(EmbeddedStore::open(folder.path()).unwrap().tree.end().unwrap() > 20_000);
    assert_eq!(fs::read(folder.path().join("store/format")).unwrap(), b"2\n");
}

#[tokio::test]
async fn a_segment_that_a_kill_has_kept_from_the_database_is_taken_in_unless_it_is_cut_short() {
    let (first, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let store = EmbeddedStore::open(first.path()).unwrap();
    let kept = copy.path().join("kept");
    fs::hard_link(&segments(first.path())[0], &kept).unwrap();
    for (key, size) in [(b"1", 10), (b"2", 300), (b"3", 10)] {
        store.put("a", key, vec![key[0]; size]).await.unwrap();
    }
    store.sync().await.unwrap();
    drop(store);

    // A database that has neither, beside both.
    drop(EmbeddedStore::open(copy.path()).unwrap());
    for path in [&segments(first.path())[0], &first.path().join("store/synced")] {
        fs::copy(path, copy.path().join(FOLDER).join(path.file_name().unwrap())).unwrap();
    }
    let (whole, place) = (fs::read(kept).unwrap(), copy.path().join("store/journal-0"));
    fs::write(&place, &whole[..whole.len() - 10]).unwrap();
    assert!(matches!(EmbeddedStore::open(copy.path()), Err(StoreError::Damaged(_))));
    fs::write(&place, whole).unwrap();
    let store = EmbeddedStore::open(copy.path()).unwrap();
    assert!(values(&store, "a").await.iter().map(|own| own[0]).eq(*b"123"));
    assert_eq!(segments(copy.path()).len(), 1);
}

#[tokio::test]
async fn the_files_of_the_journal_are_written_over_but_for_one_that_has_another_link() {
    let folder = tempfile::tempdir().unwrap();
    let store = EmbeddedStore::open(folder.path()).unwrap();
    let (link, mut files) = (folder.path().join("link"), Vec::new());
    fs::hard_link(&segments(folder.path())[0], &link).unwrap();
    for count in 0..10 {
        // So large a write waits for the last handover, and begins the next.
        store.put("a", &[count], vec![count; 1100]).await.unwrap();
        let name = format!("store/journal-{}", store.journal.lock().open.start);
        // While it is open, no other file gets its number.
        files.push(fs::File::open(folder.path().join(name)).unwrap());
    }
    let numbers = BTreeSet::from_iter(files.iter().map(|file| file.metadata().unwrap().ino()));
    assert_eq!(numbers.len(), 2);
    let linked = Segment::new(0, fs::read(link).unwrap());
    assert!(linked.changes().eq([(&b"a/\0"[..], Some(&[0; 1100][..]))]));

    store.put("a", &[10], vec![10]).await.unwrap();
    drop(store);
    let kept = values(&EmbeddedStore::open(folder.path()).unwrap(), "a").await;
    assert!(kept.iter().map(|value| value[0]).eq(0..=10));
}

#[tokio::test]
async fn after_a_handover_has_failed_it_takes_no_write_and_has_lost_none() {
    let folder = tempfile::tempdir().unwrap();
    let store = EmbeddedStore::open(folder.path()).unwrap();
    let (tables, aside) =
        (folder.path().join("store/keyspaces/1/tables"), folder.path().join("aside"));
    fs::rename(&tables, &aside).unwrap();
    let mut count = 0;
    while store.put("a", &[count], vec![count; 100]).await.is_ok() {
        count += 1;
    }
    assert!(store.sync().await.is_err());
    assert_eq!(values(&store, "a").await.len(), count.into());
    drop(store);
    fs::rename(aside, tables).unwrap();
    assert_eq!(values(&EmbeddedStore::open(folder.path()).unwrap(), "a").await.len(), count.into());
}
