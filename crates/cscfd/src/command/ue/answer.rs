use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use clap::Args;
use sip_core::StatusCode;
use tokio::sync::Notify;
use ue::{CallId, Event, Phone, Step};

use super::Failure;
use super::options::seconds;
use super::report::Report;
use super::session::{Plan, Session};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    manner: Manner,
    /// Withhold the identity
    #[arg(long)]
    anonymous: bool,
    #[command(flatten)]
    plan: Plan,
}

#[derive(Args)]
struct Manner {
    /// End after so many calls and messages [default: 1, or with --hold all that come]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    count: Option<u32>,
    /// Ring this long before answering
    #[arg(long, value_name = "SECONDS", default_value = "0", value_parser = seconds)]
    delay: Duration,
    /// Hang up after this long [default: wait for the caller to]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    duration: Option<Duration>,
    /// Refuse calls with this status
    #[arg(long, value_name = "STATUS", value_parser = clap::value_parser!(u16).range(300..700))]
    reject: Option<u16>,
    /// Succeed even if no RTP comes
    #[arg(long)]
    no_media_check: bool,
}

/// The calls that are under way, and what has come of the others.
struct Desk<'a> {
    phone: &'a Phone,
    report: &'a Report,
    manner: &'a Manner,
    calls: HashMap<CallId, Line>,
    /// The calls that were answered, refused or have failed.
    served: u32,
    first_failure: Option<ue::Failure>,
}

#[derive(Default)]
struct Line {
    answered_at: Option<Instant>,
    /// When it is answered, or else hung up on.
    due: Option<Instant>,
    /// Whether it is one that we make because we were transferred.
    is_referred: bool,
}

pub(super) async fn answer(
    Arguments { manner, anonymous, plan }: Arguments,
) -> Result<(), Failure> {
    let mut session = Session::prepare(plan).await?;
    let (hold, stop) = (session.hold(), Rc::new(Notify::new()));
    (session.stop, session.settings.answers_privately) = (Some(stop.clone()), anonymous);
    session.settings.ring_time += manner.delay;
    let work = async |phone: &Phone, report: &Report| {
        let mut desk = Desk {
            phone,
            report,
            manner: &manner,
            calls: HashMap::new(),
            served: 0,
            first_failure: None,
        };
        report.note("waiting for a call or a message");
        tokio::select! {
            () = desk.serve(manner.count.or(hold.is_none().then_some(1))) => {}
            () = stop.notified() => {}
        }
        desk.close().await
    };
    session.run(Step::Call, work).await
}

impl Desk<'_> {
    async fn serve(&mut self, count: Option<u32>) {
        while count.is_none_or(|count| self.served + self.report.texts() < count)
            || !self.calls.is_empty()
        {
            let next = self
                .calls
                .iter()
                .filter_map(|(&call, line)| Some((line.due?, call)))
                .min_by_key(|&(due, _)| due);
            let wait = next
                .map_or(Duration::MAX, |(due, _)| due.saturating_duration_since(Instant::now()));
            // The loss of the registration is for the session to take.
            let event = self.phone.until(|event| {
                (!matches!(event, Event::NotRegistered { .. })).then(|| event.clone())
            });
            match (tokio::time::timeout(wait, event).await, next) {
                (Ok(event), _) => self.take(event),
                (Err(_), Some((_, call))) => self.act(call),
                (Err(_), None) => {}
            }
        }
    }

    fn take(&mut self, event: Event) {
        let now = Instant::now();
        match event {
            Event::Incoming { call, .. } => {
                self.calls
                    .insert(call, Line { due: Some(now + self.manner.delay), ..Line::default() });
            }
            Event::Answered { call, .. } => {
                let line = self.calls.entry(call).or_default();
                (line.answered_at, line.due) =
                    (Some(now), self.manner.duration.map(|duration| now + duration));
            }
            Event::Ended(call, how) => self.settle(call, how.map(drop)),
            Event::Referred(..) => {
                for call in self.phone.calls() {
                    self.calls.entry(call).or_insert(Line { is_referred: true, ..Line::default() });
                }
            }
            Event::Setback(failure) if failure.step == Step::Offer => {
                self.served += 1;
                self.first_failure.get_or_insert(failure);
            }
            _ => {}
        }
    }

    fn act(&mut self, call: CallId) {
        let line = self.calls.entry(call).or_default();
        line.due = None;
        match (line.answered_at, self.manner.reject.and_then(StatusCode::new)) {
            (Some(_), _) => drop(self.phone.with(|ue, now| ue.hang_up(call, now))),
            (None, None) => drop(self.phone.with(|ue, now| ue.answer(call, now))),
            (None, Some(status)) => {
                self.phone.reject(call, status);
                self.served += 1;
            }
        }
    }

    /// A call that was cancelled does not count. How a transfer fares is for the transferor to judge.
    fn settle(&mut self, call: CallId, how: Result<(), ue::Failure>) {
        let Some(Line { answered_at, is_referred, .. }) = self.calls.remove(&call) else { return };
        if is_referred && answered_at.is_none() {
            return;
        }
        self.served += u32::from(!is_referred && (answered_at.is_some() || how.is_err()));
        let judge = |at: Instant| {
            let to_prove = if self.manner.no_media_check { Duration::ZERO } else { at.elapsed() };
            self.report.judge_media(self.phone.media(call), at.elapsed(), to_prove)
        };
        let verdict = how.and(answered_at.map_or(Ok(()), judge));
        self.first_failure = self.first_failure.take().or(verdict.err());
    }

    async fn close(mut self) -> Result<(), ue::Failure> {
        for call in self.calls.keys().copied().collect::<Vec<_>>() {
            let how = self.phone.hang_up(call).await;
            self.settle(call, how.map(drop));
        }
        let shortfall = match (self.served + self.report.texts(), self.manner.count) {
            (0, _) => Some("no call has been answered, and no message has come".into()),
            (served, Some(count)) if served < count => {
                Some(format!("only {served} of {count} calls or messages have come"))
            }
            _ => None,
        };
        self.first_failure
            .or(shortfall.map(|cause| ue::Failure::new(Step::Call, cause)))
            .map_or(Ok(()), Err)
    }
}
