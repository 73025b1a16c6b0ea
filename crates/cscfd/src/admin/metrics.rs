//! `/metrics`. No label holds anything that came in a message, so their number has a bound.

use std::fmt;
use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use cscf_proxy::Histogram;
use cscfd::Core;
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use super::status::Facts;

const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";

type Labels<'a> = &'a [(&'a str, &'a str)];

/// A node's figures in Prometheus's text format.
struct Metrics<'a>(&'a Core, &'a Facts);

/// One metric, whose samples follow its heading.
struct Family<'a, 'b>(&'a mut fmt::Formatter<'b>, &'static str);

pub(super) async fn show(
    State(core): State<Arc<Core>>,
    Extension(facts): Extension<Arc<Facts>>,
) -> impl IntoResponse {
    ([(CONTENT_TYPE, TEXT_FORMAT)], Metrics(&core, &facts).to_string())
}

impl fmt::Display for Metrics<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.state(f)?;
        self.traffic(f)?;
        process(f)
    }
}

impl Metrics<'_> {
    fn state(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (core, census) = (self.0, self.0.node().census());
        Family::new(f, "build_info", "gauge", "The release.")?
            .sample(&[("version", env!("CARGO_PKG_VERSION"))], 1)?;
        for (name, help, value) in [
            ("ready", "Whether /readyz answers 200.", core.faults().is_empty().into()),
            (
                "uptime_seconds",
                "The time since the start.",
                self.1.started.elapsed().as_secs() as usize,
            ),
            ("subscribers", "The subscribers of the embedded HSS.", core.hss().count()),
            ("registrations", "The users who are registered.", census.registrations),
            ("active_calls", "The calls that ring or are up.", census.calls),
            ("transactions", "The open server transactions.", census.transactions),
        ] {
            Family::new(f, name, "gauge", help)?.sample(&[], value)?;
        }
        let mut peers: Vec<_> =
            core.peers().into_iter().map(|own| (own.kind.as_str(), own.name, own.is_up)).collect();
        peers.sort();
        peers.dedup_by(|a, b| (a.0, &a.1) == (b.0, &b.1));
        let mut family = Family::new(
            f,
            "peer_up",
            "gauge",
            "Whether a configured peer is connected, or answers.",
        )?;
        peers.iter().try_for_each(|(kind, name, is_up)| {
            family.sample(&[("kind", kind), ("peer", name)], u8::from(*is_up))
        })
    }

    fn traffic(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let statistics = self.0.node().statistics();
        let mut family = Family::new(
            f,
            "requests_total",
            "counter",
            "Requests received, without retransmissions.",
        )?;
        statistics
            .methods()
            .try_for_each(|(method, own)| family.sample(&[("method", method)], own.requests()))?;

        let help = "Final responses to those requests. 401 and 407 are the class challenge.";
        let mut family = Family::new(f, "responses_total", "counter", help)?;
        let answered = || statistics.methods().filter(|own| own.0 != "ACK");
        for (method, own) in answered() {
            own.responses().try_for_each(|(class, count)| {
                family.sample(&[("method", method), ("class", class)], count)
            })?;
        }
        let mut family = Family::new(
            f,
            "calls_total",
            "counter",
            "Calls whose INVITE has had its final response.",
        )?;
        let mut outcomes = ["answered", "unanswered"].into_iter().zip(statistics.calls());
        outcomes.try_for_each(|(outcome, count)| family.sample(&[("outcome", outcome)], count))?;

        let mut family =
            Family::new(f, "refusals_total", "counter", "Refusals, drops and setbacks.")?;
        self.0
            .node()
            .refusals()
            .into_iter()
            .try_for_each(|(cause, count)| family.sample(&[("cause", cause)], count))?;

        let help = "From a request's arrival until its final response.";
        let mut family = Family::new(f, "request_duration_seconds", "histogram", help)?;
        answered()
            .try_for_each(|(method, own)| family.histogram(&[("method", method)], &own.duration))?;
        let help = "From a call's INVITE until it rings, is answered or fails.";
        Family::new(f, "call_setup_seconds", "histogram", help)?
            .histogram(&[], &statistics.call_setup)?;
        let help = "How long messages have waited in their sockets.";
        Family::new(f, "queue_wait_seconds", "histogram", help)?
            .histogram(&[], &statistics.queue_wait)
    }
}

fn process(f: &mut fmt::Formatter<'_>) -> fmt::Result {
    if let Ok(usage) = getrusage(UsageWho::RUSAGE_SELF) {
        let seconds = (usage.user_time() + usage.system_time()).num_microseconds() as f64 / 1e6;
        Family::new(f, "cpu_seconds_total", "counter", "The CPU time of the process.")?
            .sample(&[], seconds)?;
    }
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let resident = status.lines().find_map(|line| {
        line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<u64>().ok()
    });
    let mut family =
        Family::new(f, "resident_memory_bytes", "gauge", "The memory of the process.")?;
    resident.into_iter().try_for_each(|kibibytes| family.sample(&[], kibibytes << 10))
}

impl<'a, 'b> Family<'a, 'b> {
    fn new(
        f: &'a mut fmt::Formatter<'b>,
        name: &'static str,
        kind: &str,
        help: &str,
    ) -> Result<Self, fmt::Error> {
        writeln!(f, "# HELP cscfd_{name} {help}\n# TYPE cscfd_{name} {kind}")
            .map(|()| Self(f, name))
    }

    fn sample(&mut self, labels: Labels<'_>, value: impl fmt::Display) -> fmt::Result {
        self.line("", labels, value)
    }

    fn histogram(&mut self, labels: Labels<'_>, histogram: &Histogram) -> fmt::Result {
        let mut count = 0;
        for (bound, own) in histogram.buckets() {
            count += own;
            let bound = if bound.is_finite() { bound.to_string() } else { "+Inf".into() };
            self.line("_bucket", &[labels, &[("le", &bound)]].concat(), count)?;
        }
        self.line("_sum", labels, histogram.sum().as_secs_f64())?;
        self.line("_count", labels, count)
    }

    fn line(&mut self, suffix: &str, labels: Labels<'_>, value: impl fmt::Display) -> fmt::Result {
        let escaped =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> =
            labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escaped(text))).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        writeln!(self.0, "cscfd_{}{suffix}{labels} {value}", self.1)
    }
}
