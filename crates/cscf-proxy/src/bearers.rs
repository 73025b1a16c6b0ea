//! The P-CSCF's sessions at the PCRF or PCF, one for each UE in a call (TS 24.229 §5.2.7, §5.2.8).

use std::sync::{Arc, Weak};
use std::time::Duration;

use charging::Cause;
use ims_types::{Rejection, Timestamp};
use policy::{Gate, Kind, Losses, Policy, Service, Session, Stream};
use sip_core::StatusCode;
use store::Expiring;

use crate::calls::CallKey;
use crate::proxy::Proxy;
use crate::seal::Seal;
use crate::settings::WhenDown;

pub(crate) const CLAUSE: &str = "TS 24.229 §5.2.7";
const MAX_SESSIONS: usize = 1_000_000;
/// How often a session is checked for a call that has ended without a BYE.
const CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// For an emergency call, which is in no table here.
const LONGEST_CALL: Duration = Duration::from_secs(24 * 3600);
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
        (!self.is_needed || self.policy.is_connected())
            .then_some(())
            .ok_or_else(|| Rejection::new(StatusCode::SERVICE_UNAVAILABLE, CLAUSE, reason))
    }

    /// Asks for what an offer and its answer have agreed on, unless that is granted already.
    pub(crate) async fn authorize(
        &self,
        service: Service,
        call: Option<CallKey>,
        proxy: &Arc<Proxy>,
    ) {
        let key = Seal(service.key);
        let known = self
            .sessions
            .with(&key, ALWAYS(), |own| (own.session.clone(), own.streams == service.streams));
        if service.streams.is_empty() || matches!(known, Some((_, true))) {
            return;
        }
        match self.policy.authorize(&service, known.as_ref().map(|own| &own.0)).await {
            Ok(session) => {
                let since = proxy.clock.now();
                self.sessions.insert(
                    key,
                    Granted { key, session, streams: service.streams, call, since },
                    since + CHECK_INTERVAL,
                );
            }
            // A call that has its first bearer keeps that.
            Err(error) if self.is_needed && !service.is_emergency && known.is_none() => {
                proxy.refusals.setback(
                    &Rejection::silent(CLAUSE, "a call is released for want of a bearer")
                        .because(error),
                );
                release(call, proxy);
            }
            Err(error) => proxy.refusals.setback(
                &Rejection::silent(CLAUSE, "a call goes on without the bearer that it asks for")
                    .because(error),
            ),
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
        proxy.spawn(async move |_| policy.end(&granted.session).await);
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
