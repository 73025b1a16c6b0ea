//! What a phone observes, as lines of a ladder.

use std::time::Instant;

use sip_core::{Flow, Message, Protocol};
use ue::{Event, Observation, Party, Registration, printable};

use crate::ladder::{self, Arrow, Ladder};

/// The rail of the P-CSCF.
const NETWORK: usize = 1;

#[derive(Clone, Copy)]
pub(crate) struct Storyteller {
    pub(crate) ladder: Ladder,
    pub(crate) start: Instant,
    /// That of the phone.
    pub(crate) rail: usize,
    /// What its lines start with, if there are several phones.
    pub(crate) name: Option<&'static str>,
    pub(crate) is_verbose: bool,
}

impl Storyteller {
    pub(crate) fn tell(self, observation: &Observation<'_>) -> Option<String> {
        match *observation {
            Observation::Sent { flow, is_in_esp, message, .. } => {
                Some(self.draw([self.rail, NETWORK], flow, is_in_esp, message, None))
            }
            Observation::Received { flow, is_in_esp, message: Ok(message), discarded, .. } => {
                Some(self.draw([NETWORK, self.rail], flow, is_in_esp, message, discarded))
            }
            Observation::Received { flow, message: Err(fault), .. } => {
                Some(self.note(&format!("what has come from {flow} is discarded: {fault}")))
            }
            Observation::Event(event) => words_for(event).map(|words| self.note(&words)),
            _ => None,
        }
    }

    pub(super) fn note(self, words: &str) -> String {
        let line = self.name.map_or(words.into(), |name| format!("{name}: {words}"));
        Ladder::note(self.start.elapsed(), &printable(&line))
    }

    fn draw(
        self,
        [from, to]: [usize; 2],
        flow: Flow,
        is_in_esp: bool,
        message: &Message,
        discarded: Option<&str>,
    ) -> String {
        let mut details = ladder::details(message);
        details.extend((flow.protocol != Protocol::Udp).then(|| flow.protocol.to_string()));
        details.extend(is_in_esp.then(|| "ESP".into()));
        details.extend(discarded.map(|why| format!("discarded, since {why}")));
        let is_protected = is_in_esp || flow.protocol == Protocol::Tls;
        let arrow = Arrow { from, to, label: ladder::label(message), is_protected, details };
        let line = self.ladder.arrow(self.start.elapsed(), &arrow);
        if self.is_verbose { format!("{line}\n{}", Ladder::listing(message)) } else { line }
    }
}

fn words_for(event: &Event) -> Option<String> {
    let who = |party| if party == Party::Local { "we have" } else { "the other party has" };
    Some(match event {
        Event::Registered(registration) => {
            let Registration { expires, mechanism, .. } = registration;
            let default = registration.identities.first().map(|identity| identity.uri.to_string());
            format!("registered as {} for {expires} s, by {mechanism}", default.unwrap_or_default())
        }
        Event::Reregistered(registration) => {
            format!("re-registered for {} s", registration.expires)
        }
        Event::Deregistered(_) => "de-registered".into(),
        Event::NotRegistered { failure, retry_in: Some(pause), .. } => {
            format!("registering anew in {:.0} s, since {failure}", pause.as_secs_f32())
        }
        Event::Setback(failure) => format!("going on, although {failure}"),
        Event::Incoming { from, .. } => format!("a call comes from {from}"),
        Event::Answered { with, .. } => format!("in a call with {with}"),
        Event::Held(_, party) => format!("{} put the call on hold", who(*party)),
        Event::Resumed(_, party) => format!("{} taken the call off hold", who(*party)),
        Event::Referred(_, target) => format!("transferred to {target}"),
        Event::Transferred(_) => "the other party has reached the target of the transfer".into(),
        Event::Ended(_, Ok(party)) => format!("{} hung up", who(*party)),
        Event::Message { from, text, .. } => format!("{from} writes: {text}"),
        _ => return None,
    })
}
