//! RFC 3261 §17.1.2.

use std::time::Instant;

use bytes::Bytes;

use super::Output;
use super::timers::{FlowTimers, Retransmission};
use crate::StatusCode;

pub(super) struct NonInviteClient {
    timers: FlowTimers,
    state: State,
}

enum State {
    /// Trying and Proceeding, which differ only in the interval of timer E.
    Waiting {
        wire: Bytes,
        timers_e_f: Retransmission,
    },
    Completed {
        timer_k: Instant,
    },
    Terminated,
}

impl NonInviteClient {
    pub(super) fn new(wire: Bytes, timers: FlowTimers, now: Instant) -> Self {
        Self { timers, state: State::Waiting { wire, timers_e_f: timers.retransmission(now) } }
    }

    pub(super) fn handle_response(&mut self, status: StatusCode, now: Instant) -> Output {
        let State::Waiting { timers_e_f, .. } = &mut self.state else { return Output::NOTHING };
        if status.is_final() {
            let timer_k = self.timers.linger(now, self.timers.base.t4);
            self.state = timer_k.map_or(State::Terminated, |timer_k| State::Completed { timer_k });
        } else {
            timers_e_f.interval = self.timers.base.t2;
        }
        Output::DELIVER
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Output {
        match &mut self.state {
            State::Waiting { timers_e_f, .. } if timers_e_f.has_given_up(now) => {
                self.state = State::Terminated;
                return Output::TIMED_OUT;
            }
            State::Waiting { wire, timers_e_f } => {
                return Output::transmit_if(timers_e_f.fire(now, self.timers.base.t2), wire);
            }
            State::Completed { timer_k } if *timer_k <= now => self.state = State::Terminated,
            State::Completed { .. } | State::Terminated => {}
        }
        Output::NOTHING
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Waiting { timers_e_f, .. } => Some(timers_e_f.deadline()),
            State::Completed { timer_k } => Some(*timer_k),
            State::Terminated => None,
        }
    }
}
