//! What follows when a subscriber is replaced or removed, by whichever way.

use std::sync::{Arc, Weak};
use std::time::Duration;

use app_server::ServiceCentre;
use cscf_proxy::Node;
use hss::{CxServer, EmbeddedHss, Hss, ServerName, Subscriber};
use ims_types::Rejection;
use tokio::sync::mpsc::UnboundedReceiver;

const RETRY: Duration = Duration::from_secs(1);

/// A subscriber as it was, with the S-CSCF that served it.
pub(crate) type Changed = (Subscriber, Option<ServerName>);

pub(crate) struct Consequences {
    pub(crate) node: Weak<Node>,
    pub(crate) hss: Arc<EmbeddedHss>,
    pub(crate) centre: Option<Arc<ServiceCentre>>,
    pub(crate) cx_server: Option<Arc<CxServer>>,
}

impl Consequences {
    /// Its registrations follow, and the mail of each identity that has gone is thrown away.
    /// The S-CSCF is taken out of the change, so that another attempt does not tell it again.
    pub(crate) async fn draw(&self, (former, server): &mut Changed) -> Result<(), Rejection> {
        if let Some((cx, server)) = self.cx_server.as_ref().zip(server.take()) {
            cx.announce(former, &server).await;
        }
        if let Some(node) = self.node.upgrade() {
            node.subscriber_changed(former.private_identity()).await?;
        }
        let Some(centre) = &self.centre else { return Ok(()) };
        for identity in former.public_identities().cloned().collect::<Vec<_>>() {
            if !self.hss.locate(&identity).await.is_ok_and(|found| found.wildcard.is_none()) {
                centre.discard(&identity).await?;
            }
        }
        Ok(())
    }

    /// Draws them for each change that another node has made, or that has failed at first.
    pub(crate) async fn pursue(self: Arc<Self>, mut changes: UnboundedReceiver<Changed>) {
        let (mut failed, mut retry) = (Vec::new(), tokio::time::interval(RETRY));
        retry.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let due = tokio::select! {
                Some(changed) = changes.recv() => vec![changed],
                _ = retry.tick(), if !failed.is_empty() => std::mem::take(&mut failed),
                else => return,
            };
            for mut changed in due {
                if self.draw(&mut changed).await.is_err() {
                    failed.push(changed);
                }
            }
        }
    }

    /// Once a second, lets the HSS take the rows of other nodes that it has had to leave.
    pub(crate) async fn review(hss: Arc<EmbeddedHss>) {
        loop {
            tokio::time::sleep(RETRY).await;
            if let Err(error) = hss.review().await {
                tracing::warn!("the subscribers of other nodes cannot be read: {error}");
            }
        }
    }
}
