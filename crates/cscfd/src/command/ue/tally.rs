//! What has come of the operations of one kind in a load.

use std::fmt;
use std::time::Duration;

use serde_json::{Value, json};
use ue::Failure;

use super::report;

/// Further causes are counted, but not told apart.
const MAX_CAUSES: usize = 20;
const PERCENTILES: [(&str, usize); 4] = [("p50", 50), ("p90", 90), ("p99", 99), ("max", 100)];

pub(super) struct Tally {
    pub(super) name: &'static str,
    pub(super) succeeded: usize,
    pub(super) failed: usize,
    pub(super) elapsed: Duration,
    latencies: Vec<Duration>,
    causes: Causes,
}

#[derive(Default)]
pub(super) struct Causes(Vec<(Failure, usize)>);

impl Tally {
    pub(super) fn new(name: &'static str) -> Self {
        Self {
            name,
            succeeded: 0,
            failed: 0,
            elapsed: Duration::ZERO,
            latencies: Vec::new(),
            causes: Causes::default(),
        }
    }

    /// Takes an operation, with its latency if it has one.
    pub(super) fn add(&mut self, outcome: Result<Option<Duration>, Failure>) {
        match outcome {
            Ok(latency) => {
                self.succeeded += 1;
                self.latencies.extend(latency);
            }
            Err(failure) => {
                self.failed += 1;
                self.causes.add(failure);
            }
        }
    }

    pub(super) fn close(&mut self, elapsed: Duration) {
        self.elapsed = elapsed;
        self.latencies.sort_unstable();
    }

    pub(super) fn heading() -> String {
        let percentiles: String =
            PERCENTILES.iter().map(|(name, _)| format!("{:>10}", format!("{name} ms"))).collect();
        format!("{:16}{:>10}{:>8}{:>9}{percentiles}", "", "succeeded", "failed", "seconds")
    }

    pub(super) fn to_json(&self) -> Value {
        let latency = PERCENTILES.iter().map(|&(name, percent)| (name, self.milliseconds(percent)));
        json!({
            "succeeded": self.succeeded,
            "failed": self.failed,
            "seconds": report::seconds(self.elapsed),
            "latency_ms": latency.collect::<Value>(),
            "failures": self.causes.to_json(),
        })
    }

    /// By the nearest rank.
    fn milliseconds(&self, percent: usize) -> Option<f64> {
        let rank = (self.latencies.len() * percent).div_ceil(100);
        Some(self.latencies.get(rank.checked_sub(1)?)?.as_micros() as f64 / 1000.0)
    }
}

impl Causes {
    pub(super) fn add(&mut self, failure: Failure) {
        let is_alike = |known: &Failure| {
            (known.step, known.status(), &known.cause)
                == (failure.step, failure.status(), &failure.cause)
        };
        match self.0.iter().position(|(known, _)| is_alike(known)) {
            Some(at) => self.0[at].1 += 1,
            None if self.0.len() < MAX_CAUSES => self.0.push((failure, 1)),
            None if self.0.len() == MAX_CAUSES => {
                self.0.push((Failure::new(failure.step, "other causes"), 1))
            }
            None => self.0[MAX_CAUSES].1 += 1,
        }
    }

    pub(super) fn to_json(&self) -> Value {
        let item = |(failure, count): &(Failure, usize)| {
            let mut item = report::failure(failure);
            item["count"] = (*count).into();
            item
        };
        self.0.iter().map(item).collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, succeeded, failed, elapsed, causes, .. } = self;
        write!(f, "{name:16}{succeeded:>10}{failed:>8}{:>9.2}", elapsed.as_secs_f64())?;
        PERCENTILES
            .iter()
            .filter_map(|&(_, percent)| self.milliseconds(percent))
            .try_for_each(|time| write!(f, "{time:>10.2}"))?;
        causes.fmt(f)
    }
}

impl fmt::Display for Causes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(failure, count)| write!(f, "\n{count:>8} × {failure}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_go_by_the_nearest_rank_and_failures_by_their_cause() {
        let mut tally = Tally::new("call");
        (1..=200).rev().for_each(|ms| tally.add(Ok(Some(Duration::from_millis(ms)))));
        (0..30).chain([0]).for_each(|cause| tally.add(Err(Failure::new(ue::Step::Call, cause))));
        tally.close(Duration::ZERO);

        let json = tally.to_json();
        assert_eq!(
            json["latency_ms"],
            json!({ "p50": 100.0, "p90": 180.0, "p99": 198.0, "max": 200.0 })
        );
        assert_eq!([0, 1, MAX_CAUSES].map(|at| json["failures"][at]["count"].clone()), [2, 1, 10]);
    }
}
