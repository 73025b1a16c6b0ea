//! RFC 3261 §17.2.2.

use std::time::Instant;

use bytes::Bytes;

use super::Output;
use super::timers::FlowTimers;
use crate::Response;

pub(super) struct NonInviteServer {
    timers: FlowTimers,
    state: State,
}

enum State {
    Trying,
    Proceeding { last: Bytes },
    Completed { last: Bytes, timer_j: Instant },
    Terminated,
}

impl NonInviteServer {
    pub(super) fn new(timers: FlowTimers) -> Self {
        Self { timers, state: State::Trying }
    }

    pub(super) fn handle_retransmission(&self) -> Output {
        match &self.state {
            State::Proceeding { last } | State::Completed { last, .. } => Output::transmit(last),
            State::Trying | State::Terminated => Output::NOTHING,
        }
    }

    pub(super) fn respond(&mut self, response: &Response, now: Instant) -> Output {
        if !matches!(self.state, State::Trying | State::Proceeding { .. }) {
            return Output::NOTHING;
        }
        let last = response.to_bytes();
        let output = Output::transmit(&last);
        self.state = match self.timers.linger(now, self.timers.base.timeout()) {
            _ if !response.status().is_final() => State::Proceeding { last },
            Some(timer_j) => State::Completed { last, timer_j },
            None => State::Terminated,
        };
        output
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Output {
        if self.deadline().is_some_and(|timer_j| timer_j <= now) {
            self.state = State::Terminated;
        }
        Output::NOTHING
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match self.state {
            State::Completed { timer_j, .. } => Some(timer_j),
            _ => None,
        }
    }

    pub(super) fn is_terminated(&self) -> bool {
        matches!(self.state, State::Terminated)
    }
}
