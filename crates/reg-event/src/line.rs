use std::collections::VecDeque;

use parking_lot::Mutex;
use sip_core::Request;

/// Each NOTIFY has the full state, so a subscriber who falls further behind loses the oldest.
const MAX_WAITING: usize = 4;

/// The NOTIFYs of one subscription. Each waits for the answer to the one before it.
#[derive(Debug, Default)]
pub struct Line(Mutex<State>);

#[derive(Debug, Default)]
enum State {
    #[default]
    Idle,
    #[expect(clippy::box_collection, reason = "each subscription has one, and nearly all are idle")]
    Busy(Box<VecDeque<Request>>),
    Closed,
}

impl Line {
    /// Gives `notify` back if it is to be sent now. Its sender then calls [`Self::advance`].
    pub fn join(&self, notify: Request) -> Option<Request> {
        let mut state = self.0.lock();
        match &mut *state {
            State::Idle => {
                *state = State::Busy(Box::default());
                return Some(notify);
            }
            State::Busy(waiting) => {
                if waiting.len() == MAX_WAITING {
                    waiting.pop_front();
                }
                waiting.push_back(notify);
            }
            State::Closed => {}
        }
        None
    }

    /// A NOTIFY has had its answer. Returns the next, if the subscriber `is_listening` still.
    pub fn advance(&self, is_listening: bool) -> Option<Request> {
        let mut state = self.0.lock();
        if let (State::Busy(waiting), true) = (&mut *state, is_listening)
            && let Some(next) = waiting.pop_front()
        {
            return Some(next);
        }
        *state = if is_listening { State::Idle } else { State::Closed };
        None
    }
}
