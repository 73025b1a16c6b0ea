//! `cscfd backup` and `cscfd restore`.
//!
//! A running node holds its store, so it hands the backup over itself. That has every key in it, so
//! it goes through no HTTP route but a Unix socket, between processes of one user or of root.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ims_types::Timestamp;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use store::{Backup, EmbeddedStore, Restoration, StoreError};

use super::{Failure, block_on, keep_files_private, load, print};

/// How long either side waits for the other to read or write.
const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) fn backup(config: &Path, file: &Path, as_json: bool) -> Result<(), Failure> {
    let data_dir = data_dir(config)?;
    if !data_dir.join("store").is_dir() {
        return Err(Failure::Usage(format!("{} has no store yet", data_dir.display())));
    }
    let draft = file.with_added_extension(format!("{}.part", std::process::id()));
    let written = write(&data_dir, &draft).and_then(|backup| {
        fs::rename(&draft, file).map(|()| backup).map_err(|cause| unwritable(file, &cause))
    });
    let backup = written.inspect_err(|_| drop(fs::remove_file(&draft)))?;
    if as_json {
        print(serde_json::json!({ "records": backup.records, "file": file.display().to_string() }));
    } else {
        print(format_args!("{} records are in {}", backup.records, file.display()));
    }
    Ok(())
}

pub(crate) fn restore(config: &Path, file: &Path, as_json: bool) -> Result<(), Failure> {
    let (data_dir, now) = (data_dir(config)?, Timestamp::from(SystemTime::now()));
    let restoration = Restoration::begin(file, &data_dir).map_err(|error| match error {
        StoreError::Backup(text) => Failure::Usage(text),
        StoreError::Locked(folder) => {
            io::Error::other(format!("{} is in use; stop the node first", folder.display())).into()
        }
        error => error.into(),
    })?;
    let Backup { records, taken_at, .. } = restoration.backup;
    block_on(async {
        hss::skip_sequence_numbers(&restoration.store(), now.remaining(taken_at)).await?;
        let former = restoration.finish(now).await?.map(|folder| folder.display().to_string());
        if as_json {
            let taken_at = taken_at.to_string();
            print(
                serde_json::json!({ "records": records, "taken_at": taken_at, "former": former }),
            );
        } else {
            print(format_args!("{records} records are back, as they were at {taken_at}"));
            former.inspect(|folder| print(format_args!("the former store is now {folder}")));
        }
        Ok(())
    })
}

/// Hands a backup to each process that may have one, one after the other.
pub(super) async fn serve(store: Arc<EmbeddedStore>, data_dir: PathBuf) {
    let listen = || {
        let listener = UnixListener::bind_addr(&address(&data_dir)?)?;
        listener.set_nonblocking(true)?;
        tokio::net::UnixListener::from_std(listener)
    };
    let listener = match listen() {
        Ok(listener) => listener,
        Err(cause) => return tracing::warn!(%cause, "no backup can be taken while this node runs"),
    };
    loop {
        let Ok(stream) = listener.accept().await.and_then(|(stream, _)| stream.into_std()) else {
            tokio::time::sleep(Duration::from_secs(1)).await;
            continue;
        };
        if !is_entitled(&stream, &data_dir) {
            continue;
        }
        let store = store.clone();
        let hand_over = move || {
            stream.set_nonblocking(false)?;
            stream.set_write_timeout(Some(PATIENCE))?;
            store.back_up(stream, SystemTime::now().into())
        };
        match tokio::task::spawn_blocking(hand_over).await.unwrap_or_else(|own| Err(own.into())) {
            Ok(()) => tracing::info!("a backup has been taken"),
            Err(cause) => tracing::warn!(%cause, "a backup has failed"),
        }
    }
}

fn data_dir(config: &Path) -> Result<PathBuf, Failure> {
    let (config, usage) = (load(Some(config))?, |text: &str| Failure::Usage(text.into()));
    if config.redis.is_some() {
        return Err(usage("this node's store is in Redis; copy it with `redis-cli --rdb FILE`"));
    }
    keep_files_private();
    config.data_dir.ok_or_else(|| usage("this node stores nothing; set data_dir"))
}

fn write(data_dir: &Path, path: &Path) -> Result<Backup, Failure> {
    let create = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    let mut file = create.map_err(|cause| unwritable(path.parent().unwrap_or(path), &cause))?;
    match EmbeddedStore::open(data_dir) {
        Ok(store) => store.back_up(&file, SystemTime::now().into())?,
        Err(StoreError::Locked(_)) => fetch(data_dir, &mut file)?,
        Err(error) => return Err(error.into()),
    }
    file.sync_all()?;
    Ok(Backup::check(path)?)
}

fn fetch(data_dir: &Path, file: &mut File) -> io::Result<()> {
    let stream = UnixStream::connect_addr(&address(data_dir)?).ok();
    let mut stream = stream.filter(|own| is_entitled(own, data_dir)).ok_or_else(|| {
        let remedy = "run this where it runs, as in its container, or stop it first";
        io::Error::other(format!(
            "the node that has {} is out of reach; {remedy}",
            data_dir.display()
        ))
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    io::copy(&mut stream, file).map(drop)
}

/// It is abstract, so nothing of it is left in `data_dir`.
fn address(data_dir: &Path) -> io::Result<SocketAddr> {
    let folder = fs::metadata(data_dir.join("store"))?;
    SocketAddr::from_abstract_name(format!("cscfd/backup/{}/{}", folder.dev(), folder.ino()))
}

/// Whether the process at the other end could read the store's files anyway.
fn is_entitled(stream: &UnixStream, data_dir: &Path) -> bool {
    let owner = fs::metadata(data_dir.join("store")).map(|folder| folder.uid()).ok();
    getsockopt(stream, PeerCredentials)
        .is_ok_and(|peer| peer.uid() == 0 || Some(peer.uid()) == owner)
}

fn unwritable(path: &Path, cause: &io::Error) -> Failure {
    io::Error::new(cause.kind(), format!("cannot write to {}: {cause}", path.display())).into()
}
