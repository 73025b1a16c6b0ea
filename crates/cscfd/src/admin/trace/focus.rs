//! Which messages are one user's: those that name the user, and all others of their calls and sessions.

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash, RandomState};

use cscf_proxy::{Names, Passage};
use diameter::Avps;
use diameter::avp::SESSION_ID;
use ims_types::ChargingVector;
use ims_types::header::{
    P_ASSERTED_IDENTITY, P_CALLED_PARTY_ID, P_PREFERRED_IDENTITY, P_SERVED_USER,
};
use sip_core::header::{AUTHORIZATION, AuthParams, FROM, TO};
use sip_core::{Discard, Message, Method};

const MAX_THREADS: usize = 50_000;
/// How far down in its groups a Diameter message may name a user.
const DEEPEST: u8 = 4;

pub(super) struct Focus {
    /// Without any, every message is wanted.
    names: Option<Names>,
    /// Hashes of the Call-IDs, ICIDs, Session-Ids and addresses that have been seen with the user:
    /// the latest, and those before them.
    threads: [HashSet<u64>; 2],
    hasher: RandomState,
}

impl Focus {
    pub(super) fn on(names: Option<Names>) -> Self {
        Self { names, threads: Default::default(), hasher: RandomState::new() }
    }

    pub(super) fn has_sip(&mut self, passage: Passage, message: &Message) -> bool {
        let (Some(names), headers) = (&self.names, message.headers()) else { return true };
        let is_register = headers.cseq().is_ok_and(|cseq| cseq.method == Method::REGISTER);
        let is_named = |identity: &str| {
            if is_register { names.resemble(identity) } else { names.include(identity) }
        };
        let naming =
            [FROM, TO, P_ASSERTED_IDENTITY, P_PREFERRED_IDENTITY, P_CALLED_PARTY_ID, P_SERVED_USER];
        let mut addresses = naming.into_iter().flat_map(|name| headers.addresses(name)).flatten();
        let is_wanted = self.knows(headers.call_id())
            || addresses.any(|address| is_named(address.uri.as_str()))
            || matches!(message, Message::Request(request) if is_named(request.uri.as_uri().as_str()))
            || headers
                .get(AUTHORIZATION)
                .and_then(|own| AuthParams::parse(own)?.get("username"))
                .is_some_and(|own| is_named(&own));
        if is_wanted {
            self.learn(headers.call_id());
            ChargingVector::of(headers).into_iter().for_each(|vector| self.learn(vector.icid));
            if let (Passage::Incoming(edge), true) = (passage, is_register) {
                self.learn(edge.flow.remote.ip());
            }
        }
        is_wanted
    }

    pub(super) fn has_diameter(&mut self, message: &diameter::Message) -> bool {
        let is_wanted =
            self.names.as_ref().is_none_or(|names| self.is_in(&message.avps, names, DEEPEST));
        message
            .avps
            .text(SESSION_ID)
            .filter(|_| is_wanted)
            .into_iter()
            .for_each(|session| self.learn(session));
        is_wanted
    }

    /// The kernel says of what it drops neither whose it was nor where it came from.
    pub(super) fn has_discard(&self, discard: &Discard) -> bool {
        match (&self.names, &discard.user) {
            (None, _) => true,
            (Some(names), Some(user)) => names.resemble(user),
            (Some(_), None) => discard.source.is_none_or(|source| self.knows(source)),
        }
    }

    fn is_in(&self, avps: &Avps, names: &Names, depth: u8) -> bool {
        avps.clone().into_iter().any(|avp| {
            avp.text().is_some_and(|text| self.knows(text) || names.include(text))
                || depth > 0
                    && avp.group().is_some_and(|members| self.is_in(&members, names, depth - 1))
        })
    }

    fn knows(&self, thread: impl Hash) -> bool {
        let hash = self.hasher.hash_one(thread);
        self.threads.iter().any(|known| known.contains(&hash))
    }

    fn learn(&mut self, thread: impl Hash) {
        if self.threads[0].len() == MAX_THREADS {
            self.threads[1] = std::mem::take(&mut self.threads[0]);
        }
        self.threads[0].insert(self.hasher.hash_one(thread));
    }
}
