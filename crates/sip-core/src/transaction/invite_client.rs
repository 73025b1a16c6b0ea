//! RFC 3261 §17.1.1 and RFC 6026 §7.2.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Output;
use super::timers::{FlowTimers, Retransmission};
use crate::{Request, Response};

const SHORTEST_TIMER_D: Duration = Duration::from_secs(32);

pub(super) struct InviteClient {
    timers: FlowTimers,
    state: State,
}

enum State {
    Calling { invite: Box<Request>, wire: Bytes, timers_a_b: Retransmission },
    Proceeding { invite: Box<Request> },
    Completed { ack: Bytes, timer_d: Instant },
    Accepted { timer_m: Instant },
    Terminated,
}

impl InviteClient {
    pub(super) fn new(invite: Request, wire: Bytes, timers: FlowTimers, now: Instant) -> Self {
        let state =
            State::Calling { invite: invite.into(), wire, timers_a_b: timers.retransmission(now) };
        Self { timers, state }
    }

    pub(super) fn handle_response(&mut self, response: &Response, now: Instant) -> Output {
        let status = response.status();
        let invite = match std::mem::replace(&mut self.state, State::Terminated) {
            State::Calling { invite, .. } | State::Proceeding { invite } => invite,
            settled => {
                self.state = settled;
                return match &self.state {
                    State::Completed { ack, .. } if status.is_failure() => Output::transmit(ack),
                    State::Accepted { .. } if status.is_success() => Output::DELIVER,
                    _ => Output::NOTHING,
                };
            }
        };
        if status.is_failure() {
            let ack = invite.acknowledge(response).to_bytes();
            let output = Output { deliver: true, ..Output::transmit(&ack) };
            if let Some(timer_d) =
                self.timers.linger(now, self.timers.base.timeout().max(SHORTEST_TIMER_D))
            {
                self.state = State::Completed { ack, timer_d };
            }
            return output;
        }
        self.state = if status.is_success() {
            State::Accepted { timer_m: now + self.timers.base.timeout() }
        } else {
            State::Proceeding { invite }
        };
        Output::DELIVER
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) -> Output {
        match &mut self.state {
            State::Calling { timers_a_b, .. } if timers_a_b.has_given_up(now) => {
                self.state = State::Terminated;
                return Output::TIMED_OUT;
            }
            State::Calling { wire, timers_a_b, .. } => {
                return Output::transmit_if(timers_a_b.fire(now, Duration::MAX), wire);
            }
            State::Completed { timer_d: end, .. } | State::Accepted { timer_m: end }
                if *end <= now =>
            {
                self.state = State::Terminated;
            }
            _ => {}
        }
        Output::NOTHING
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Calling { timers_a_b, .. } => Some(timers_a_b.deadline()),
            State::Completed { timer_d: end, .. } | State::Accepted { timer_m: end } => Some(*end),
            State::Proceeding { .. } | State::Terminated => None,
        }
    }

    pub(super) fn cancellable(&self) -> Option<&Request> {
        match &self.state {
            State::Proceeding { invite } => Some(invite),
            _ => None,
        }
    }
}
