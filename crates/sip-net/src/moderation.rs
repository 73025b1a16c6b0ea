//! Lets the messages of a busy thread gather, as a network card moderates its interrupts.
//!
//! A message that wakes a thread finds its caches cold, and costs half as much again as one that
//! follows another. So a thread that is woken often pauses between its turns. One that is not, or
//! whose peers only wait for its answers, takes each message at once.

use std::cell::RefCell;
use std::time::{Duration, SystemTime};

/// How long the traffic is watched before each decision.
const PERIOD: Duration = Duration::from_millis(100);
/// A pause is made if a `SPAN` has at least `FEWEST` messages, and it gathers at most `ENOUGH`. Once a
/// `SPAN` has more, the thread hardly has the time to go cold, and the pause shrinks with the cube of
/// the gap between them, until it would gather fewer than `FEWEST`.
const FEWEST: u32 = 4;
const ENOUGH: u32 = 32;
const SPAN: Duration = Duration::from_millis(10);
/// A shorter pause is not worth its system call.
const SHORTEST: Duration = Duration::from_micros(250);
/// For how long there are no pauses after a period in which they only held peers up, and how many
/// it takes to show that. Traffic that ends leaves one or two such pauses too.
const ABSTENTION: Duration = Duration::from_secs(2);
const FEWEST_PAUSES: u32 = 4;

thread_local! {
    static OWN: RefCell<Moderation> = RefCell::default();
}

/// Its times are counted from the epoch, as the kernel's stamps on packets are.
#[derive(Default)]
struct Moderation {
    /// The time from the start of one turn to that of the next, in this period.
    interval: Duration,
    /// When the turn began, and whether any input has been read in it.
    turn: Duration,
    has_read: bool,
    /// The middle of the last pause, until a message shows that it came later.
    middle: Option<Duration>,
    /// What is left of it.
    abstention: Duration,
    period: Period,
}

#[derive(Default)]
struct Period {
    start: Duration,
    messages: u32,
    pauses: u32,
    /// The pauses in whose second half messages still came.
    fruitful: u32,
}

/// To be called whenever a thread that reads sockets has run out of work. If it is busy, it sleeps
/// until up to `longest` has passed since its turn began.
pub fn moderate(longest: Duration) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    if let Some(pause) = OWN.with_borrow_mut(|own| own.pause(longest, now)) {
        std::thread::sleep(pause);
    }
}

/// This thread has read, at `now`, input that `came` earlier.
pub(crate) fn note(came: Duration, now: Duration) {
    OWN.with_borrow_mut(|own| own.note(came, now));
}

/// Whether the input of this thread comes in batches.
pub(crate) fn is_on() -> bool {
    OWN.with_borrow(|own| !own.interval.is_zero())
}

impl Moderation {
    fn note(&mut self, came: Duration, now: Duration) {
        if !std::mem::replace(&mut self.has_read, true) {
            self.turn = now;
        }
        self.period.messages = self.period.messages.saturating_add(1);
        self.period.fruitful += u32::from(self.middle.take_if(|middle| came >= *middle).is_some());
    }

    fn pause(&mut self, longest: Duration, now: Duration) -> Option<Duration> {
        let length = now.abs_diff(self.period.start);
        if length >= PERIOD {
            self.review(longest, length, now);
        }
        self.middle = None;
        let due = std::mem::take(&mut self.has_read).then_some(self.turn + self.interval)?;
        let pause = due.checked_sub(now).filter(|&pause| pause >= SHORTEST)?.min(self.interval);
        (self.middle, self.period.pauses) = (Some(now + pause / 2), self.period.pauses + 1);
        Some(pause)
    }

    fn review(&mut self, longest: Duration, length: Duration, now: Duration) {
        let Period { messages, pauses, fruitful, .. } =
            std::mem::replace(&mut self.period, Period { start: now, ..Period::default() });
        let is_in_vain = pauses >= FEWEST_PAUSES && 4 * fruitful < pauses;
        self.abstention =
            if is_in_vain { ABSTENTION } else { self.abstention.saturating_sub(length) };
        let span = longest.min(SPAN);
        let gap = length.checked_div(messages).filter(|&gap| gap <= span / FEWEST);
        let gap = gap.filter(|_| self.abstention.is_zero()).unwrap_or_default();
        let share = (gap * ENOUGH).div_duration_f64(span).min(1.0);
        let interval = (gap * ENOUGH).mul_f64(share * share).min(longest);
        self.interval = if interval < gap * FEWEST { Duration::ZERO } else { interval };
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    const LONGEST: Duration = Duration::from_millis(10);
    const WORK: Duration = Duration::from_micros(50);

    /// Serves `count` messages. The `first` are given, and each answer may bring another after
    /// `reply`. Returns the messages of the average turn, and the mean and the longest wait.
    fn serve(first: Vec<Duration>, reply: Option<Duration>, count: u32) -> (u32, [Duration; 2]) {
        serve_with(LONGEST, first, reply, count)
    }

    fn serve_with(
        longest: Duration,
        first: Vec<Duration>,
        reply: Option<Duration>,
        count: u32,
    ) -> (u32, [Duration; 2]) {
        let (mut own, mut socket) = (Moderation::default(), VecDeque::from(first));
        let (mut now, mut turns, mut waits) = (Duration::ZERO, 0, Vec::new());
        while waits.len() < count as usize {
            (now, turns) = (now.max(socket[0]), turns + 1);
            while let Some(came) = socket.pop_front_if(|came| *came <= now) {
                own.note(came, now);
                waits.push(now - came);
                now += WORK;
                socket.extend(reply.map(|reply| now + reply));
            }
            now += own.pause(longest, now).unwrap_or_default();
        }
        (count / turns, [waits.iter().sum::<Duration>() / count, *waits.iter().max().unwrap()])
    }

    fn steady(rate: u32) -> (u32, [Duration; 2]) {
        steady_with(LONGEST, rate)
    }

    fn steady_with(longest: Duration, rate: u32) -> (u32, [Duration; 2]) {
        let times = (0..10 * rate).map(|i| Duration::from_secs(i.into()) / rate);
        serve_with(longest, times.collect(), None, 10 * rate)
    }

    #[test]
    fn a_higher_limit_makes_small_batches_larger_and_changes_no_others() {
        let (batch, [_, wait]) = steady_with(2 * LONGEST, 1000);
        assert!(batch >= 16 && wait <= 2 * LONGEST, "{batch} a turn, up to {wait:?}");
        for rate in [300, 3500, 6000] {
            assert_eq!(steady_with(2 * LONGEST, rate), steady(rate));
        }
    }

    #[test]
    fn light_traffic_never_waits() {
        assert_eq!(steady(300), (1, [Duration::ZERO; 2]));
    }

    #[test]
    fn heavy_traffic_comes_in_batches_and_waits_the_less_the_heavier_it_is() {
        let [(few, [_, long]), (many, [_, short])] = [1000, 6000].map(steady);
        assert!(few >= 8 && long <= LONGEST, "{few} a turn, up to {long:?}");
        let (most, [_, wait]) = steady(3000);
        // Thirty, but for the first period, which has no pauses.
        assert!(most >= 20 && wait <= LONGEST, "{most} a turn, up to {wait:?}");
        assert!(many >= 8 && short <= LONGEST / 6, "{many} a turn, up to {short:?}");
        assert_eq!(steady(9500).1, [Duration::ZERO; 2]);
    }

    #[test]
    fn traffic_that_comes_in_spells_is_taken_in_batches_in_each() {
        let spell = |second: u64| (0..605).map(move |i| Duration::from_millis(1000 * second + i));
        let (batch, _) = serve((0..20).flat_map(spell).collect(), None, 20 * 605);
        assert!(batch >= 3, "{batch} a turn");
    }

    #[test]
    fn peers_that_wait_for_each_answer_are_hardly_slowed() {
        let round_trip = Duration::from_micros(500);
        let (_, [mean, _]) = serve(vec![Duration::ZERO], Some(round_trip), 50_000);
        assert!(mean < round_trip / 10, "{mean:?}");
    }

    #[test]
    fn a_step_of_the_clock_makes_no_longer_pause() {
        let (mut own, hour) = (Moderation::default(), Duration::from_secs(3600));
        (own.interval, own.period.start) = (LONGEST, hour);
        own.note(2 * hour, 2 * hour);
        assert_eq!(own.pause(LONGEST, hour), Some(LONGEST));
    }
}
