//! The life of a UE's registrations (TS 24.229 §5.1.1): which REGISTER is due when.

mod agreement;
mod attempt;
mod authentication;
mod grant;
mod notification;
mod proxies;
mod recovery;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ims_types::PublicUserIdentity;
use sip_core::{Response, UriBuf};

use self::attempt::{Attempt, Kind, Scene, Series};
use self::authentication::Authentication;
use self::proxies::Proxies;
use crate::agent::{Agent, Outcome};
use crate::{Event, Failure, Security, Step};

/// The network cannot make us start attempts faster than this.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Registrations {
    /// One for each identity that the user wants registered, or that still is.
    entries: Vec<Entry>,
    /// §5.1.1.2: there is one at a time.
    attempt: Option<Attempt>,
    last_start: Option<Instant>,
    authentication: Option<Authentication>,
    proxies: Proxies,
    /// Whether it is a failed refresh that has called for an initial registration.
    follows_refresh: bool,
    /// What the other procedures have yet to hear of.
    pub(crate) upheavals: Vec<Upheaval>,
}

struct Entry {
    series: Series,
    goal: Goal,
    /// When its next attempt starts.
    due: Instant,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum Goal {
    Stay,
    /// §5.1.1.6: it leaves once its calls have ended.
    Leave,
}

/// A change of registration that reaches dialogs.
pub(crate) enum Upheaval {
    /// An initial registration has succeeded.
    Attached,
    /// Nothing is registered any more. The network may still have something to say about that.
    Lapsed { is_by_user: bool },
    /// The network has withdrawn this identity, so its calls are to be released.
    Release(UriBuf),
    /// The P-CSCF is lost, and every dialog with it.
    Severed(Failure),
}

/// Which registrations have calls.
pub(crate) type InUse<'a> = &'a dyn Fn(&PublicUserIdentity) -> bool;

impl Registrations {
    pub(crate) fn discover(&mut self, proxies: &[SocketAddr]) {
        self.proxies.discover(proxies);
    }

    /// Registers `identity`, or refreshes its registration.
    pub(crate) fn register(&mut self, identity: PublicUserIdentity, agent: &Agent) {
        match self.entry(&identity) {
            Some(entry) => (entry.goal, entry.due) = (Goal::Stay, agent.now),
            None => {
                let series = Series::new(identity, agent.settings.expires.max(1));
                self.entries.push(Entry { series, goal: Goal::Stay, due: agent.now });
            }
        }
    }

    pub(crate) fn deregister(&mut self, identity: &PublicUserIdentity, agent: &mut Agent) {
        match self.entry(identity) {
            Some(entry) => (entry.goal, entry.due) = (Goal::Leave, agent.now),
            None => agent.tell(Event::Deregistered(identity.clone())),
        }
    }

    pub(crate) fn refresh_all(&mut self, agent: &Agent) {
        agent.bindings.0.iter().for_each(|registration| self.hasten(&registration.identity, agent));
    }

    pub(crate) fn identities(&self) -> Vec<PublicUserIdentity> {
        self.entries.iter().map(|entry| entry.series.identity.clone()).collect()
    }

    pub(crate) fn is_leaving(&self, identity: &PublicUserIdentity) -> bool {
        self.entries
            .iter()
            .any(|entry| entry.series.identity == *identity && entry.goal == Goal::Leave)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.entries.is_empty()
    }

    /// Ends what has run out, and starts what is due.
    pub(crate) fn advance(&mut self, in_use: InUse<'_>, agent: &mut Agent) {
        while self.attempt.is_none() {
            let now = agent.now;
            if let Some(expired) = agent.bindings.0.iter().find(|own| own.expires_at <= now) {
                let (identity, pause) = (expired.identity.clone(), Some(Duration::ZERO));
                let failure = Failure::new(Step::Registration, "it has expired");
                self.lose(
                    &identity,
                    failure,
                    pause.filter(|_| !agent.settings.is_emergency),
                    agent,
                );
                continue;
            }
            let is_due =
                |entry: &&Entry| self.start_time(entry, in_use, agent).is_some_and(|at| at <= now);
            let Some(entry) = self.entries.iter().find(is_due) else { return };
            self.start(entry.series.identity.clone(), entry.goal, agent);
        }
    }

    pub(crate) fn deadline(&self, in_use: InUse<'_>, agent: &Agent) -> Option<Instant> {
        let starts = self.entries.iter().filter_map(|entry| self.start_time(entry, in_use, agent));
        let ends = agent.bindings.0.iter().map(|own| own.expires_at);
        starts.chain(ends).min().filter(|_| self.attempt.is_none())
    }

    pub(crate) fn handle_outcome(&mut self, outcome: &Outcome, agent: &mut Agent) {
        let Some(mut attempt) = self.attempt.take() else { return };
        let Some(mut scene) = self.scene(&attempt.identity, agent) else { return };
        let verdict = match (attempt.goes_on(outcome, &mut scene), outcome.success()) {
            (Ok(_), Some(response)) => self.succeed(&mut attempt, response, outcome, agent),
            (Ok(_), None) => return self.attempt = Some(attempt),
            (Err(failure), _) => Err(failure),
        };
        if let Err(failure) = verdict {
            self.fail(&attempt, failure, outcome.result.is_err(), agent);
        }
    }

    fn start_time(&self, entry: &Entry, in_use: InUse<'_>, agent: &Agent) -> Option<Instant> {
        let identity = &entry.series.identity;
        match (entry.goal, agent.bindings.get(identity)) {
            (Goal::Leave, _) => (!in_use(identity)).then_some(entry.due),
            // §5.1.6.4.
            (Goal::Stay, Some(_)) if agent.settings.is_emergency => {
                in_use(identity).then_some(entry.due)
            }
            (Goal::Stay, None) if agent.bindings.is_empty() => {
                let next = self.proxies.next(agent.way.p_cscf, agent.now);
                Some(next.map_or(entry.due, |(_, at)| at.max(entry.due)))
            }
            (Goal::Stay, _) => Some(entry.due),
        }
    }

    fn start(&mut self, identity: PublicUserIdentity, goal: Goal, agent: &mut Agent) {
        let kind = match (goal, agent.bindings.get(&identity)) {
            // §5.1.6.6: an emergency registration is left to expire.
            (Goal::Leave, known) if known.is_none() || agent.settings.is_emergency => {
                return self.leave(&identity, Ok(()), agent);
            }
            (Goal::Leave, _) => Kind::Removal,
            (Goal::Stay, Some(_)) => Kind::Refresh,
            (Goal::Stay, None) if agent.bindings.is_empty() => Kind::Initial,
            (Goal::Stay, None) => Kind::Additional,
        };
        if kind == Kind::Initial {
            let Some((p_cscf, _)) = self.proxies.next(agent.way.p_cscf, agent.now) else {
                return self.give_up(
                    &identity,
                    Failure::new(Step::Registration, "no P-CSCF is known"),
                    agent,
                );
            };
            // A new agreement needs a new session.
            if p_cscf != agent.way.p_cscf || matches!(agent.way.security, Security::AgreedTls(_)) {
                agent.way.clear(&mut agent.outputs);
            }
            (agent.way.p_cscf, self.authentication) = (p_cscf, None);
        }
        self.last_start = Some(agent.now);
        let mut attempt = Attempt::new(kind, identity.clone());
        let Some(mut scene) = self.scene(&identity, agent) else { return };
        if matches!(kind, Kind::Initial | Kind::Additional) {
            scene.series.begin_anew();
        }
        match attempt.ask(&mut scene, None) {
            Ok(()) => self.attempt = Some(attempt),
            Err(failure) => self.fail(&attempt, failure, true, agent),
        }
    }

    fn succeed(
        &mut self,
        attempt: &mut Attempt,
        response: &Response,
        outcome: &Outcome,
        agent: &mut Agent,
    ) -> Result<(), Failure> {
        let Some(mut scene) = self.scene(&attempt.identity, agent) else { return Ok(()) };
        attempt.verify(response, &mut scene)?;
        let granted = (attempt.kind != Kind::Removal).then(|| {
            let mechanism = grant::mechanism(
                outcome,
                attempt.answering.is_some() || scene.last.is_some(),
                scene.agent,
            );
            grant::read(&response.headers, outcome, scene.series, mechanism, scene.agent)
        });
        let step =
            if attempt.kind == Kind::Refresh { Step::Reregistration } else { Step::Registration };
        let granted =
            granted.transpose().map_err(|cause| Failure::new(step, cause).answered(response))?;
        self.authentication = attempt.answering.take().or(self.authentication.take());
        agent
            .way
            .sets
            .accept(granted.as_ref().map_or(agent.now, |own| own.expires_at), &mut agent.outputs);
        let Some(granted) = granted else {
            self.leave(&attempt.identity, Ok(()), agent);
            return Ok(());
        };

        agent.way.hold_open(agent.now);
        self.proxies.succeed(agent.way.p_cscf);
        self.follows_refresh = false;
        if let Some(entry) = self.entry(&attempt.identity).filter(|entry| entry.goal == Goal::Stay)
        {
            entry.due = match agent.settings.is_emergency {
                true => agent.now + (granted.expires_at - agent.now) / 2,
                false => grant::refresh_time(granted.expires, agent.now),
            };
        }
        let stored = agent.bindings.store(granted);
        agent.tell(if attempt.kind == Kind::Refresh {
            Event::Reregistered(stored)
        } else {
            Event::Registered(stored)
        });
        self.upheavals.extend((attempt.kind == Kind::Initial).then_some(Upheaval::Attached));
        Ok(())
    }

    /// Refreshes `identity` as soon as may be.
    fn hasten(&mut self, identity: &PublicUserIdentity, agent: &Agent) {
        let earliest = self.earliest_start(agent.now);
        self.entry(identity).into_iter().for_each(|entry| entry.due = entry.due.min(earliest));
    }

    fn earliest_start(&self, now: Instant) -> Instant {
        self.last_start.map_or(now, |last| now.max(last + SHORTEST_INTERVAL))
    }

    fn entry(&mut self, identity: &PublicUserIdentity) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.series.identity == *identity)
    }

    fn scene<'a>(
        &'a mut self,
        identity: &PublicUserIdentity,
        agent: &'a mut Agent,
    ) -> Option<Scene<'a>> {
        let entry = self.entries.iter_mut().find(|entry| entry.series.identity == *identity)?;
        Some(Scene { agent, series: &mut entry.series, last: &mut self.authentication })
    }
}
