//! What follows when a REGISTER fails, or a registration ends (TS 24.229 §5.1.1.2, §5.1.1.4).

use std::time::Duration;

use ims_types::PublicUserIdentity;

use super::attempt::{Attempt, Kind};
use super::proxies::SHORT_PAUSE;
use super::{Goal, Registrations, SHORTEST_INTERVAL, Upheaval};
use crate::agent::{Agent, Owner};
use crate::{Event, Failure, Security, Step};

impl Registrations {
    /// §5.1.1.2 and §5.1.1.4.
    pub(super) fn fail(
        &mut self,
        attempt: &Attempt,
        failure: Failure,
        is_silence: bool,
        agent: &mut Agent,
    ) {
        let (identity, now) = (&attempt.identity, agent.now);
        agent.way.sets.abandon(&mut agent.outputs);
        let status = failure.status().map(|status| status.as_u16());
        let retry_after = failure.answer.as_ref().and_then(|answer| answer.retry_after);
        let needs_another_p_cscf = is_silence || status == Some(305);
        if attempt.kind == Kind::Refresh {
            self.follows_refresh = true;
            // It also holds for the initial registration that follows, at once or at expiry.
            retry_after
                .into_iter()
                .for_each(|seconds| self.proxies.pause(agent.way.p_cscf, seconds, now));
        }
        match (attempt.kind, status) {
            (Kind::Removal, _) => self.leave(identity, Err(failure), agent),
            (Kind::Initial, Some(408 | 480 | 500 | 503 | 504 | 600)) => {
                self.try_again(identity, failure, agent)
            }
            (Kind::Initial, _) if needs_another_p_cscf || retry_after.is_some() => {
                self.try_again(identity, failure, agent);
            }
            _ if needs_another_p_cscf => {
                // If it were tried again, it could end the others' registrations over and over.
                if attempt.kind == Kind::Additional {
                    self.give_up(identity, failure.clone(), agent);
                }
                self.proxies.fail(agent.way.p_cscf, retry_after, self.follows_refresh, now);
                self.sever(&failure, agent);
            }
            (Kind::Initial | Kind::Additional, _) => self.give_up(identity, failure, agent),
            (Kind::Refresh, _)
                if agent.way.security == Security::Ipsec
                    && agent.way.sets.established().is_none() =>
            {
                self.start_over(&failure, agent);
            }
            // A 403 to an answer leaves the UE on its old set (§5.1.1.5.1).
            (Kind::Refresh, Some(403 | 408 | 500 | 504))
                if status != Some(403) || attempt.step() != Step::Authentication =>
            {
                self.start_over(&failure, agent);
            }
            (Kind::Refresh, _) => {
                // The registration stands for its time. What cannot pass is not tried again in that.
                let end = agent.bindings.get(identity).map_or(now, |own| own.expires_at);
                let pause = match retry_after {
                    Some(seconds) => Duration::from_secs(seconds.into()),
                    None if attempt.step() == Step::Authentication => end - now,
                    None => (end - now) / 2,
                };
                self.entry(identity)
                    .filter(|entry| entry.goal == Goal::Stay)
                    .into_iter()
                    .for_each(|entry| entry.due = now + pause.max(SHORTEST_INTERVAL));
                agent.tell(Event::Setback(failure));
            }
        }
    }

    /// The way to the P-CSCF is gone, so every identity needs an initial registration.
    pub(crate) fn sever(&mut self, failure: &Failure, agent: &mut Agent) {
        self.upheavals.push(Upheaval::Severed(failure.clone()));
        self.start_over(failure, agent);
        agent.reset("the P-CSCF is lost");
    }

    /// An initial registration has failed for a cause that another P-CSCF, or time, may cure.
    fn try_again(&mut self, identity: &PublicUserIdentity, failure: Failure, agent: &mut Agent) {
        let retry_after = failure.answer.as_ref().and_then(|answer| answer.retry_after);
        if self.proxies.fail(agent.way.p_cscf, retry_after, self.follows_refresh, agent.now) {
            return agent.tell(Event::Setback(failure));
        }
        agent.tell(Event::ProxiesExhausted);
        if !agent.settings.retries {
            return self.give_up(identity, failure, agent);
        }
        let retry_in = self.proxies.next(agent.way.p_cscf, agent.now).map(|(_, at)| at - agent.now);
        agent.tell(Event::NotRegistered { identity: identity.clone(), failure, retry_in });
    }

    pub(super) fn give_up(
        &mut self,
        identity: &PublicUserIdentity,
        failure: Failure,
        agent: &mut Agent,
    ) {
        self.entries.retain(|entry| entry.series.identity != *identity);
        agent.tell(Event::NotRegistered { identity: identity.clone(), failure, retry_in: None });
    }

    /// A de-registration is over. Even if it has failed, the UE no longer refreshes.
    pub(super) fn leave(
        &mut self,
        identity: &PublicUserIdentity,
        verdict: Result<(), Failure>,
        agent: &mut Agent,
    ) {
        self.unbind(identity, verdict.is_ok(), agent);
        match verdict {
            Ok(()) => {
                self.entries
                    .retain(|entry| entry.series.identity != *identity || entry.goal == Goal::Stay);
                agent.tell(Event::Deregistered(identity.clone()));
            }
            Err(failure) => self.give_up(identity, failure, agent),
        }
    }

    /// The network or time has ended a registration. The next begins after `pause`, if any does.
    pub(super) fn lose(
        &mut self,
        identity: &PublicUserIdentity,
        failure: Failure,
        pause: Option<Duration>,
        agent: &mut Agent,
    ) {
        self.unbind(identity, false, agent);
        let (earliest, now) = (self.earliest_start(agent.now), agent.now);
        let next = self.proxies.next(agent.way.p_cscf, now).filter(|_| agent.bindings.is_empty());
        let free_at = next.map_or(now, |(_, at)| at);
        let pause = pause.filter(|_| agent.settings.retries || free_at <= now + SHORT_PAUSE);
        let Some((entry, pause)) = self.entry(identity).zip(pause) else {
            return self.give_up(identity, failure, agent);
        };
        entry.due = earliest.max(now + pause);
        let (identity, retry_in) = (identity.clone(), Some(entry.due.max(free_at) - now));
        agent.tell(Event::NotRegistered { identity, failure, retry_in });
    }

    fn start_over(&mut self, failure: &Failure, agent: &mut Agent) {
        let registered: Vec<_> = agent.bindings.0.iter().map(|own| own.identity.clone()).collect();
        for identity in registered {
            self.lose(&identity, failure.clone(), Some(Duration::ZERO), agent);
        }
        self.abort(agent);
    }

    fn unbind(&mut self, identity: &PublicUserIdentity, is_by_user: bool, agent: &mut Agent) {
        let was_bound = agent.bindings.get(identity).is_some();
        agent.bindings.remove(identity);
        let is_last = was_bound && agent.bindings.is_empty();
        if is_last || self.attempt.as_ref().is_some_and(|attempt| attempt.identity == *identity) {
            self.abort(agent);
        }
        if is_last {
            agent.way.sets.wind_down(agent.now, &mut agent.outputs);
            self.upheavals.push(Upheaval::Lapsed { is_by_user });
        }
    }

    fn abort(&mut self, agent: &mut Agent) {
        if self.attempt.take().is_some() {
            agent.disown(Owner::Registration);
            agent.way.sets.abandon(&mut agent.outputs);
        }
    }
}
