//! RFC 3261 §17.2.1 and RFC 6026 §7.1.

use std::time::Instant;

use bytes::Bytes;

use super::Output;
use super::timers::{FlowTimers, Retransmission};
use crate::Response;

pub(super) struct InviteServer {
    timers: FlowTimers,
    state: State,
}

enum State {
    Proceeding { provisional: Option<Bytes> },
    Completed { failure: Bytes, timers_g_h: Retransmission },
    Confirmed { timer_i: Instant },
    Accepted { timer_l: Instant },
    Terminated,
}

impl InviteServer {
    pub(super) fn new(timers: FlowTimers) -> Self {
        Self { timers, state: State::Proceeding { provisional: None } }
    }

    pub(super) fn handle_retransmission(&self) -> Output {
        match &self.state {
            State::Proceeding { provisional: Some(last) }
            | State::Completed { failure: last, .. } => Output::transmit(last),
            _ => Output::NOTHING,
        }
    }

    pub(super) fn handle_ack(&mut self, now: Instant) -> Output {
        match self.state {
            State::Accepted { .. } => return Output::DELIVER,
            State::Completed { .. } => {
                let timer_i = self.timers.linger(now, self.timers.base.t4);
                self.state =
                    timer_i.map_or(State::Terminated, |timer_i| State::Confirmed { timer_i });
            }
            _ => {}
        }
        Output::NOTHING
    }

    pub(super) fn respond(&mut self, response: &Response, now: Instant) -> Output {
        let status = response.status();
        match self.state {
            State::Proceeding { .. } => {
                let wire = response.to_bytes();
                let output = Output::transmit(&wire);
                self.state = match status.class() {
                    1 => State::Proceeding { provisional: Some(wire) },
                    2 => State::Accepted { timer_l: now + self.timers.base.timeout() },
                    _ => State::Completed {
                        failure: wire,
                        timers_g_h: self.timers.retransmission(now),
                    },
                };
                output
            }
            State::Accepted { .. } if status.is_success() => Output::transmit(&response.to_bytes()),
            _ => Output::NOTHING,
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Output {
        match &mut self.state {
            State::Completed { timers_g_h, .. } if timers_g_h.has_given_up(now) => {
                self.state = State::Terminated;
                return Output::TIMED_OUT;
            }
            State::Completed { failure, timers_g_h } => {
                return Output::transmit_if(timers_g_h.fire(now, self.timers.base.t2), failure);
            }
            State::Confirmed { timer_i: end } | State::Accepted { timer_l: end } if *end <= now => {
                self.state = State::Terminated;
            }
            _ => {}
        }
        Output::NOTHING
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Completed { timers_g_h, .. } => Some(timers_g_h.deadline()),
            State::Confirmed { timer_i: end } | State::Accepted { timer_l: end } => Some(*end),
            State::Proceeding { .. } | State::Terminated => None,
        }
    }

    pub(super) fn is_accepted(&self) -> bool {
        matches!(self.state, State::Accepted { .. })
    }

    pub(super) fn is_terminated(&self) -> bool {
        matches!(self.state, State::Terminated)
    }
}
