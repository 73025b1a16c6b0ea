//! The P-CSCF's sessions at the PCRF or PCF, one for each UE in a call (TS 24.229 §5.2.7, §5.2.8).

use std::sync::{Arc, Weak};
use std::time::Duration;

use charging::Cause;
use ims_types::{Rejection, Timestamp, Trouble};
use policy::{Gate, Kind, Losses, Policy, PolicyError, Service, Session, Stream};
use sip_core::StatusCode;
use store::Expiring;

use crate::calls::CallKey;
use crate::proxy::{Hop, Proxy};
use crate::seal::Seal;
use crate::settings::{RoleKind, WhenDown};

pub(crate) const CLAUSE: &str = "TS 24.229 §5.2.7";
const MAX_SESSIONS: usize = 1_000_000;
/// How often a session is checked for a call that has ended without a BYE.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// For an emergency call, which is in no table here.
const LONGEST_CALL: Duration = Duration::from_secs(24 * 3600);
const END_ATTEMPTS: u32 = 12;
const END_INTERVAL: Duration = Duration::from_secs(5);
/// An entry that is due is checked, and is not gone.
const ALWAYS: fn() -> Timestamp = Timestamp::default;

pub(crate) struct Bearers {
    policy: Arc<dyn Policy>,
    is_needed: bool,
    sessions: Expiring<Seal, Granted>,
}

struct Granted {
    key: Seal,
    session: Session,
    streams: Vec<Stream>,
    /// Whether a change has failed, and may or may not have been made.
    is_stale: bool,
    call: Option<CallKey>,
    since: Timestamp,
}

struct Listener(Weak<Proxy>);

impl Bearers {
    pub(crate) fn new(policy: Arc<dyn Policy>, without: WhenDown) -> Self {
        Self { policy, is_needed: without == WhenDown::Fail, sessions: Expiring::new(MAX_SESSIONS) }
    }

    pub(crate) fn listen(&self, proxy: &Arc<Proxy>) {
        self.policy.report_to(Box::new(Listener(Arc::downgrade(proxy))));
    }

    /// Refuses a call at once if it needs a bearer and nobody can be asked for one.
    pub(crate) fn admit(&self) -> Result<(), Rejection> {
        let reason = "no PCRF or PCF is connected, and calls need a bearer";
        (!self.is_needed || self.policy.is_connected()).then_some(()).ok_or_else(|| {
            Rejection::new(StatusCode::SERVICE_UNAVAILABLE, CLAUSE, reason)
                .marked(Trouble::BearerFailed)
        })
    }

    /// Asks for what an offer and its answer have agreed on, unless that is granted already. If the
    /// answer is in a 2xx that `awaits_ack`, a release waits too.
    pub(crate) async fn authorize(
        &self,
        mut service: Service,
        call: Option<CallKey>,
        awaits_ack: bool,
        hop: &Hop<'_>,
    ) {
        let (key, proxy) = (Seal(service.key), hop.proxy);
        let known = self
            .sessions
            .with(&key, ALWAYS(), |own| (own.session.clone(), own.streams.clone(), own.is_stale));
        let had = |number| known.iter().flat_map(|own| &own.1).any(|own| own.number == number);
        service.streams.retain(|stream| stream.gate != Gate::Removed || had(stream.number));
        if service.streams.is_empty()
            || known
                .as_ref()
                .is_some_and(|(_, streams, is_stale)| *streams == service.streams && !is_stale)
        {
            return;
        }
        match self.ask(&mut service, known.as_ref().map(|own| &own.0), hop).await {
            Ok(session) => {
                let since = proxy.clock.now();
                let granted = Granted {
                    key,
                    session,
                    streams: service.streams,
                    is_stale: false,
                    call,
                    since,
                };
                self.sessions.insert(key, granted, since + CHECK_INTERVAL);
            }
            // A call that has its first bearer keeps that.
            Err(error) if self.is_needed && !service.is_emergency && known.is_none() => {
                let cause = failure("a call is released for want of a bearer", error);
                proxy.refusals.setback(&cause);
                hop.note(|entry| entry.doom(RoleKind::PCscf, &cause));
                match call.zip(proxy.roles.p_cscf.as_ref()) {
                    Some((call, own)) if awaits_ack => {
                        own.calls.release_at_ack(call, proxy.clock.now())
                    }
                    _ => release(call, proxy),
                }
            }
            Err(error) => {
                self.sessions.with(&key, ALWAYS(), |own| own.is_stale = true);
                hop.setback(&failure("a call goes on without the bearer that it asks for", error));
            }
        }
    }

    /// A session that is forgotten is made anew. A refusal of other media must not cost the voice.
    async fn ask(
        &self,
        service: &mut Service,
        mut session: Option<&Session>,
        hop: &Hop<'_>,
    ) -> Result<Session, PolicyError> {
        loop {
            let audio = service.streams.iter().filter(|own| own.kind == Kind::Audio).count();
            match self.policy.authorize(service, session).await {
                Err(PolicyError::Gone) if session.is_some() => session = None,
                Err(error @ PolicyError::Refused(_))
                    if (1..service.streams.len()).contains(&audio) =>
                {
                    hop.setback(&failure("a call asks for a bearer for its audio alone", error));
                    service.streams.retain(|own| own.kind == Kind::Audio);
                }
                outcome => return outcome,
            }
        }
    }

    /// Ends a session, unless a BYE has ended one of several dialogs.
    pub(crate) fn end_unless_up(&self, key: Seal, is_bye: bool, proxy: &Arc<Proxy>) {
        let call = self.sessions.with(&key, ALWAYS(), |own| own.call).flatten();
        let is_forked = call
            .zip(proxy.roles.p_cscf.as_ref())
            .is_some_and(|(call, own)| own.calls.dialogs(call) > Some(1));
        if !(is_bye && is_forked) {
            self.end(key, proxy);
        }
    }

    fn end(&self, key: Seal, proxy: &Arc<Proxy>) {
        self.sessions
            .take(&key, ALWAYS())
            .into_iter()
            .for_each(|granted| self.give_back(granted, proxy));
    }

    /// To be called once a second.
    pub(crate) fn expire(&self, proxy: &Arc<Proxy>) {
        let (now, mut due) = (proxy.clock.now(), Vec::new());
        self.sessions.sweep(now, |granted| due.push(granted));
        for granted in due {
            match granted.call.zip(proxy.roles.p_cscf.as_ref()) {
                Some((call, own)) if own.calls.dialogs(call).is_none() => {
                    self.give_back(granted, proxy)
                }
                None if granted.since + LONGEST_CALL <= now => self.give_back(granted, proxy),
                _ => self.sessions.insert(granted.key, granted, now + CHECK_INTERVAL),
            }
        }
    }

    pub(crate) fn footprint(&self) -> usize {
        self.sessions.count()
    }

    fn give_back(&self, granted: Granted, proxy: &Arc<Proxy>) {
        let policy = self.policy.clone();
        proxy.spawn(async move |proxy| {
            for attempts_left in (0..END_ATTEMPTS).rev() {
                match policy.end(&granted.session).await {
                    Ok(()) | Err(PolicyError::Gone) => return,
                    Err(PolicyError::Unreachable(_)) if attempts_left > 0 => {
                        tokio::time::sleep(END_INTERVAL).await
                    }
                    Err(error) => {
                        return proxy.refusals.setback(&failure("a bearer is not released", error));
                    }
                }
            }
        });
    }
}

impl Losses for Listener {
    /// §5.2.8.1: a call that has lost only its video goes on.
    fn lost(&self, key: u64, streams: &[u32]) -> bool {
        let Some(proxy) = self.0.upgrade() else { return false };
        let Some(bearers) = proxy.roles.p_cscf.as_ref().and_then(|own| own.bearers()) else {
            return false;
        };
        let goes_on = |stream: &Stream| {
            !streams.is_empty()
                && !streams.contains(&stream.number)
                && stream.kind == Kind::Audio
                && stream.gate != Gate::Removed
        };
        let found = bearers
            .sessions
            .with(&Seal(key), ALWAYS(), |own| (own.call, own.streams.iter().any(goes_on)));
        if let Some((call, false)) = found {
            // The answer to the packet core is to leave before our end of the session.
            tokio::spawn(async move {
                proxy.refusals.setback(&Rejection::silent(
                    "TS 24.229 §5.2.8.1",
                    "a call has lost its bearer",
                ));
                release(call, &proxy);
                proxy
                    .roles
                    .p_cscf
                    .iter()
                    .filter_map(|own| own.bearers())
                    .for_each(|own| own.end(Seal(key), &proxy));
            });
        }
        found.is_some()
    }
}

fn release(call: Option<CallKey>, proxy: &Arc<Proxy>) {
    if let Some((call, own)) = call.zip(proxy.roles.p_cscf.as_ref()) {
        own.calls.release(call, Cause::NoBearer, proxy);
    }
}

fn failure(what: &'static str, cause: PolicyError) -> Rejection {
    Rejection::silent(CLAUSE, what).because(cause).marked(Trouble::BearerFailed)
}
