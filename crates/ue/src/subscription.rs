//! The subscription to the reg event (TS 24.229 §5.1.1.3, §5.1.2).

use std::time::{Duration, Instant};

use ims_types::Timestamp;
use reg_event::document::RegInfo;
use reg_event::{Standing, Subscriber};
use sip_core::header::{CSEQ, SUBSCRIPTION_STATE, delta_seconds};
use sip_core::{Request, Scheme, StatusCode};

use crate::agent::{Agent, Incoming, Outcome, Owner, new_call_id};

use crate::settings::DESIRED_EXPIRY;
use crate::{Event, Failure, RegisteredIdentity, Step};

/// The network cannot make us subscribe anew faster than this.
const SHORTEST_LIFE: Duration = Duration::from_secs(5);

/// After the notifier has ended a subscription, and named no time for the next.
const PAUSE: Duration = Duration::from_secs(60);

pub(crate) struct Subscription {
    /// What the subscriber's timestamps count from.
    epoch: Instant,
    state: State,
}

enum State {
    Off,
    Due(Instant),
    On(Box<Running>),
}

struct Running {
    subscriber: Subscriber,

    started_at: Instant,
    /// The last CSeq, which an answer to a challenge takes beyond the subscriber's own.
    cseq: u32,
}

impl Subscription {
    pub(crate) fn new(epoch: Instant) -> Self {
        Self { epoch, state: State::Off }
    }

    /// A new contact is registered, which needs a subscription of its own.
    pub(crate) fn begin(&mut self, agent: &mut Agent) {
        self.end(agent);
        // §5.1.6.3.
        if agent.settings.subscribes && !agent.settings.is_emergency {
            self.state = State::Due(agent.now);
        }
    }

    /// §5.1.1.6: it counts as cancelled, without a word to the network.
    pub(crate) fn end(&mut self, agent: &mut Agent) {
        agent.disown(Owner::Subscription);
        self.state = State::Off;
    }

    pub(crate) fn is_on(&self) -> bool {
        matches!(self.state, State::On(_))
    }

    pub(crate) fn advance(&mut self, agent: &mut Agent) {
        let now = self.timestamp(agent.now);
        if let State::On(running) = &mut self.state {
            let (standing, refresh) = running.subscriber.handle_timeout(now);
            refresh.into_iter().for_each(|request| running.send(request, agent));
            self.stand(standing, agent);
        }
        if matches!(self.state, State::Due(at) if at <= agent.now) {
            self.state =
                Running::start(now, agent).map_or(State::Off, |running| State::On(running.into()));
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Off => None,
            State::Due(at) => Some(*at),
            State::On(running) => {
                Some(self.epoch + running.subscriber.deadline().remaining(Timestamp::default()))
            }
        }
    }

    pub(crate) fn next_cseq(&mut self) -> Option<u32> {
        let State::On(running) = &mut self.state else { return None };
        running.cseq += 1;
        Some(running.cseq)
    }

    pub(crate) fn handle_outcome(&mut self, outcome: &Outcome, agent: &mut Agent) {
        let now = self.timestamp(agent.now);
        let State::On(running) = &mut self.state else { return };
        if outcome.success().is_none() {
            agent.tell(Event::Setback(agent.diagnose(Step::Subscription, outcome)));
        }
        let standing = running.subscriber.handle_response(outcome.result.as_ref().ok(), now);
        self.stand(standing, agent);
    }

    pub(crate) fn owns(&self, request: &Request) -> bool {
        matches!(&self.state, State::On(running) if running.subscriber.call_id() == request.headers.call_id())
    }

    /// Answers a NOTIFY, and returns its news.
    pub(crate) fn handle_notify(
        &mut self,
        notify: &Incoming,
        agent: &mut Agent,
    ) -> Option<RegInfo> {
        let now = self.timestamp(agent.now);
        let State::On(running) = &mut self.state else { return None };
        match running.subscriber.handle_notify(&notify.request, now) {
            Ok((standing, document)) => {
                agent.answer(notify, StatusCode::OK);
                self.stand(standing, agent);
                // Whatever stays registered needs another. If the network objects, it refuses that.
                if standing == Standing::Ended {
                    let state = notify.request.headers.word(SUBSCRIPTION_STATE);
                    let asked =
                        state.and_then(|(_, params)| delta_seconds(params.get("retry-after")?));
                    let pause = asked.map_or(PAUSE, |seconds| Duration::from_secs(seconds.into()));
                    self.state = State::Due(agent.now + pause.max(SHORTEST_LIFE));
                }
                document
            }
            Err(rejection) => {
                let mut response =
                    notify.response(rejection.status().unwrap_or(StatusCode::BAD_REQUEST));
                rejection.explain(&mut response, "ue");
                agent.respond(notify, response);
                agent.tell(Event::Setback(Failure::new(Step::Subscription, rejection.reason())));
                None
            }
        }
    }

    fn stand(&mut self, standing: Standing, agent: &mut Agent) {
        let State::On(running) = &self.state else { return };
        let again_at = running.started_at + SHORTEST_LIFE;
        if standing != Standing::Alive {
            self.end(agent);
        }
        if standing == Standing::Lost {
            self.state = State::Due(again_at);
        }
    }

    fn timestamp(&self, now: Instant) -> Timestamp {
        Timestamp::default() + (now - self.epoch)
    }
}

impl Running {
    fn start(now: Timestamp, agent: &mut Agent) -> Option<Self> {
        // The default identity is never barred. Only a lab makes a tel URI the default.
        let (registration, default) = agent.bindings.find(None)?;
        let is_sip = |own: &&RegisteredIdentity| own.uri.as_uri().scheme() == Scheme::Sip;
        let identity = registration.identities.iter().find(is_sip).unwrap_or(default);
        let (persona, uri) =
            (agent.persona(Some(identity.uri.as_uri()), false)?, identity.uri.to_string());
        let contact = registration.contact.to_string();
        let (subscriber, mut request) =
            Subscriber::start(&uri, &uri, &contact, &new_call_id(), DESIRED_EXPIRY, now).ok()?;
        let mut running = Self { subscriber, started_at: agent.now, cseq: 0 };
        agent.originate(&mut request.headers, &persona);
        running.send(request, agent);
        Some(running)
    }

    fn send(&mut self, mut request: Request, agent: &mut Agent) {
        self.cseq += 1;
        request.headers.set(CSEQ, format_args!("{} SUBSCRIBE", self.cseq));
        agent.send(request, Owner::Subscription);
    }
}
