//! `/api/v1/trace`: a line of JSON for each message, for as long as the request lasts.

mod event;
mod focus;

use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use cscf_proxy::{Passage, Tracer};
use cscfd::Core;
use diameter::Sighting;
use parking_lot::Mutex;
use serde::Deserialize;
use sip_core::{Discard, Message};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

pub(crate) use self::event::{Event, Kind, Rail};
use self::focus::Focus;
use super::{Problem, identity};

const MAX_WATCHERS: usize = 8;
/// What waits for one watcher. Past it, messages are counted and lost.
const BACKLOG: usize = 16 << 20;
/// An empty line goes out after so long, so that a watcher who has vanished is noticed.
const HEARTBEAT: Duration = Duration::from_secs(10);

/// Hands what a node shows to those who watch. It is the node's tracer only while there are any.
pub(super) struct Hub {
    core: Weak<Core>,
    watchers: Mutex<Vec<Watcher>>,
}

struct Watcher {
    focus: Focus,
    lines: mpsc::UnboundedSender<Line>,
    room: Arc<Semaphore>,
    lost: u64,
}

type Line = (Bytes, OwnedSemaphorePermit);

/// The other end of a watcher, which ends with it.
struct Feed(Arc<Hub>, mpsc::UnboundedReceiver<Line>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Subject {
    identity: Option<String>,
}

pub(super) async fn watch(
    State(core): State<Arc<Core>>,
    Extension(hub): Extension<Arc<Hub>>,
    subject: Result<Query<Subject>, QueryRejection>,
) -> Result<Response, Problem> {
    let mut names = None;
    if let Some(identity) = &subject?.identity {
        names = Some(identity::names(identity, &core).await);
    }
    let lines =
        futures_util::stream::unfold(hub.join(Focus::on(names), &core)?, async |mut feed| {
            let line = tokio::time::timeout(HEARTBEAT, feed.1.recv()).await;
            Some((
                Ok::<_, Infallible>(line.map_or(Some("\n".into()), |line| line.map(|own| own.0))?),
                feed,
            ))
        });
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(lines)).into_response())
}

impl Hub {
    pub(super) fn new(core: &Arc<Core>) -> Arc<Self> {
        Arc::new(Self { core: Arc::downgrade(core), watchers: Mutex::default() })
    }

    fn join(self: Arc<Self>, focus: Focus, core: &Core) -> Result<Feed, Problem> {
        let ((lines, feed), mut watchers) = (mpsc::unbounded_channel(), self.watchers.lock());
        if watchers.len() == MAX_WATCHERS {
            return Err(Problem::new(
                StatusCode::TOO_MANY_REQUESTS,
                "8 traces run already; end one of them",
            ));
        }
        watchers.push(Watcher { focus, lines, room: Semaphore::new(BACKLOG).into(), lost: 0 });
        let own = self.clone();
        core.node().trace(Some(own.clone()));
        core.trace_diameter(Some(Arc::new(move |sighting| own.see_diameter(&sighting))));
        Ok(Feed(self.clone(), feed))
    }

    fn see_diameter(&self, sighting: &Sighting<'_>) {
        self.tell(|focus| focus.has_diameter(&sighting.message), || Event::of_diameter(sighting));
    }

    /// The event is made once, and only if someone wants it.
    fn tell(&self, is_wanted: impl Fn(&mut Focus) -> bool, event: impl Fn() -> Option<Event>) {
        let mut line = None;
        for watcher in self.watchers.lock().iter_mut() {
            if !is_wanted(&mut watcher.focus) {
                continue;
            }
            if watcher.room.available_permits()
                < if watcher.lost > 0 { BACKLOG / 2 } else { BACKLOG / 16 }
            {
                watcher.lost += 1;
            } else if let Some(line) =
                line.get_or_insert_with(|| event().map(|event| event.to_line()))
            {
                watcher.send(line.clone());
            }
        }
    }
}

impl Watcher {
    fn send(&mut self, line: Bytes) {
        let lost = (self.lost > 0)
            .then(|| format!("{} messages were lost, as they were not read in time", self.lost));
        self.lost = 0;
        for line in lost.map(|text| Event::note(text).to_line()).into_iter().chain([line]) {
            if let Ok(room) = self.room.clone().try_acquire_many_owned(line.len() as u32) {
                let _ = self.lines.send((line, room));
            }
        }
    }
}

impl Tracer for Hub {
    fn see(&self, passage: Passage, message: &Message) {
        self.tell(|focus| focus.has_sip(passage, message), || Event::of_sip(passage, message));
    }

    fn miss(&self, discard: &Discard) {
        let note = || Some(Event::note(format!("dropped: {}: {}", discard.cause, discard.detail)));
        self.tell(|focus| focus.has_discard(discard), note);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.1.close();
        let mut watchers = self.0.watchers.lock();
        watchers.retain(|watcher| !watcher.lines.is_closed());
        if let Some(core) = self.0.core.upgrade().filter(|_| watchers.is_empty()) {
            core.node().trace(None);
            core.trace_diameter(None);
        }
    }
}
