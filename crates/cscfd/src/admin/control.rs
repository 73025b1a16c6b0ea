//! The socket by which commands reach a node on their host, with or without `[admin]`.
//!
//! It serves the same routes as HTTP. In the place of the token, the kernel says who is at each end.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{self, SocketAddr};

use axum::Router;
use cscfd::Outline;
use nix::unistd::geteuid;
use tokio::net::{UnixListener, UnixStream};

use super::server::take_all;

pub(crate) fn bind(node: &Outline) -> io::Result<UnixListener> {
    let listener = net::UnixListener::bind_addr(&address(node)?)?;
    listener.set_nonblocking(true)?;
    UnixListener::from_std(listener)
}

/// Serves root, the node's own user, and the owner of its `data_dir`.
pub(crate) async fn serve(listener: UnixListener, node: Outline, router: Router) {
    let (listener, owner) = (&listener, owner(&node));
    let accept = || async move {
        let (stream, _) = listener.accept().await?;
        Ok(Some(stream).filter(|stream| is_one_of_us(stream, owner)))
    };
    take_all(accept, router).await;
}

/// Connects to a node that will serve this process. Anybody can take the name of a node that does not
/// run, so only root, we, or the owner of its `data_dir` is fit to be told a secret.
pub(crate) fn connect(node: &Outline, has_secrets: bool) -> io::Result<UnixStream> {
    let stream = net::UnixStream::connect_addr(&address(node)?)?;
    stream.set_nonblocking(true)?;
    let (stream, own) = (UnixStream::from_std(stream)?, geteuid());
    let is_served =
        [Some(0), Some(stream.peer_cred()?.uid()), owner(node)].contains(&Some(own.as_raw()));
    let is_fit = !has_secrets || is_one_of_us(&stream, owner(node));
    (is_served && is_fit).then_some(stream).ok_or(io::ErrorKind::PermissionDenied.into())
}

fn owner(node: &Outline) -> Option<u32> {
    Some(node.data_dir.as_ref()?.metadata().ok()?.uid())
}

fn is_one_of_us(stream: &UnixStream, owner: Option<u32>) -> bool {
    let us = [Some(0), Some(geteuid().as_raw()), owner];
    stream.peer_cred().is_ok_and(|peer| us.contains(&Some(peer.uid())))
}

/// It is abstract, so no file is left behind, and a container needs no folder for it.
fn address(node: &Outline) -> io::Result<SocketAddr> {
    let name = match node.data_dir.as_ref().map(|dir| dir.metadata()).transpose()? {
        Some(folder) => format!("{}/{}", folder.dev(), folder.ino()),
        None => node.listener.clone(),
    };
    SocketAddr::from_abstract_name(format!("cscfd/control/{name:.90}"))
}
