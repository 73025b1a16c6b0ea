//! A new temporary set: its ports and SPIs, and the room for it (TS 33.203 §7.1, §7.2, §M.7.1).

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ims_types::{PrivateUserIdentity, Timestamp};
use smallvec::SmallVec;

use super::{Challenge, Found, SaTable, SetId, State, Ue, UeId};
use crate::life::TRANSACTION;
use crate::{End, Mode, Offer, SaSet, SessionKeys, Spi, Stage};

/// Six associations in each direction.
const MAX_SETS_OF_USER: usize = 3;
const MAX_TEMPORARY_SETS: usize = 65_536;

/// A temporary set that is planned, and not yet installed.
#[derive(Debug)]
pub struct Draft {
    ue: UeId,
    set: SaSet,
    began_on: Option<Spi>,
    made_at: Timestamp,
    /// The sets that must make way for it.
    ousted: SmallVec<[SetId; 2]>,
}

/// Why a UE gets no temporary set.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// Its address and port are those of another set.
    #[error("a set of security associations has the UE's address and port {0}")]
    PortInUse(u16),
    /// It has as many as it may.
    #[error("the user has {MAX_SETS_OF_USER} sets of security associations")]
    TooMany,
    /// It is authenticating again inside its set, and an unprotected REGISTER may not spoil that.
    #[error("a protected re-authentication is under way")]
    Busy,
    /// The back end has failed.
    #[error(transparent)]
    Backend(#[from] io::Error),
}

impl Draft {
    /// Our side of it, for Security-Server.
    pub fn offer(&self) -> Offer {
        self.set.offer()
    }
}

impl SaSet {
    /// Our side of it, as Security-Server has stated it.
    pub fn offer(&self) -> Offer {
        Offer { algorithms: self.algorithms, mode: self.mode, end: self.local }
    }
}

impl SaTable {
    /// Plans the set that answers `offer` at our address `ip`, for a REGISTER that came `on` a set
    /// or unprotected. A set that carries a registration never makes way for an unprotected one.
    pub fn draft(
        &self,
        (ue, user): (UeId, &PrivateUserIdentity),
        on: Option<SetId>,
        ip: IpAddr,
        offer: Offer,
        keys: SessionKeys,
        now: Timestamp,
    ) -> Result<Draft, SetupError> {
        let state = self.state.lock();
        if on.is_none() && state.ues.get(&ue).is_some_and(|own| own.is_renewing(now)) {
            return Err(SetupError::Busy);
        }
        let temporary = state.ues.get(&ue).and_then(|own| own.sets.temporary());
        let began_on = match (on, temporary) {
            (Some(on), Some((set, _, began_on))) if set.spi() == on.spi => began_on,
            _ => on.map(|on| on.spi),
        };
        let ousted = temporary.iter().map(|(set, ..)| SetId { ue, spi: set.spi() }).collect();
        let mut room = Room { state: &state, ue, began_on, ousted };

        let (remote, server) = (offer.end, (ip, self.ports.server).into());
        room.clear(state.holder(server, remote.client()), false)
            .ok_or(SetupError::PortInUse(remote.client_port))?;
        let client_port = self
            .client_port(&mut room, ip, offer)
            .ok_or(SetupError::PortInUse(remote.server_port))?;
        // To refuse a re-authentication would end a registration that is within the limit.
        if !room.limit(user, remote.ip) && began_on.is_none() {
            return Err(SetupError::TooMany);
        }

        let mut taken = SmallVec::<[_; 4]>::from_slice(&[remote.client_spi, remote.server_spi]);
        let [client_spi, server_spi] = [(); 2].map(|()| {
            loop {
                let spi = Spi::random();
                if !taken.contains(&spi) && !state.spis.contains(&spi) {
                    taken.push(spi);
                    break spi;
                }
            }
        });
        let local = End { ip, client_port, server_port: self.ports.server, client_spi, server_spi };
        let set = SaSet::new(user.clone(), local, offer, keys);
        Ok(Draft { ue, set, began_on, made_at: now, ousted: room.ousted })
    }

    /// Makes `draft` its UE's temporary set, until `expires_at`.
    pub fn install(
        &self,
        draft: Draft,
        challenge: Challenge,
        expires_at: Timestamp,
    ) -> Result<(), SetupError> {
        let (state, Draft { ue, set, began_on, made_at, mut ousted }) =
            (&mut *self.state.lock(), draft);
        let temporary = |ue| Some(SetId { ue, spi: state.ues.get(&ue)?.sets.temporary()?.0.spi() });
        let oldest =
            state.temporaries.first().filter(|_| state.temporaries.len() >= MAX_TEMPORARY_SETS);
        ousted.extend(
            [Some(ue), oldest.map(|&(_, other)| other)].into_iter().flatten().filter_map(temporary),
        );
        for id in ousted {
            self.change(state, id.ue, |sets| sets.discard(id.spi));
        }
        let pairs = set.pairs();
        if let Some(taken) =
            pairs.iter().find(|pair| state.holder(pair.local, pair.remote).is_some())
        {
            return Err(SetupError::PortInUse(taken.remote.port()));
        }
        let set = Arc::new(set);
        self.backend.install_shared(&set, None)?;

        state.index(ue, &set);
        let entry = state.ues.entry(ue).or_insert_with(|| {
            state.by_user.insert(&set.user, ue);
            Ue::new(set.user.clone(), challenge, made_at).into()
        });
        (entry.challenge, entry.challenged_at) = (challenge, made_at);
        self.keep(state, ue, |sets| sets.challenge(set, began_on, expires_at));
        Ok(())
    }

    /// One of our client ports that has no set with the UE's server port, taking them in turn.
    fn client_port(&self, room: &mut Room<'_>, ip: IpAddr, offer: Offer) -> Option<u16> {
        let (state, clients) = (room.state, &self.ports.clients);
        let holder = |port: u16| state.holder((ip, port).into(), offer.end.server());
        // Behind a NAT, only the server port tells one UE from another.
        for other in clients.iter().filter_map(|&port| state.get(holder(port)?)) {
            if other.id.ue != room.ue && [offer.mode, other.set.mode].contains(&Mode::UdpTunnel) {
                room.clear(Some(other.id), false)?;
            }
        }
        let own = state.ues.get(&room.ue).into_iter().flat_map(|own| own.sets.iter());
        let last = own
            .filter(|&(_, stage)| stage == Stage::Established)
            .map(|(set, _)| set.local.client_port)
            .next();
        let first = clients.iter().position(|&port| Some(port) == last).map_or(0, |at| at + 1);
        let mut ports = clients.iter().copied().cycle().skip(first).take(clients.len());
        let free =
            ports.clone().find(|&port| holder(port).is_none_or(|id| room.ousted.contains(&id)));
        free.or_else(|| ports.find(|&port| room.clear(holder(port), true).is_some()))
    }
}

impl Ue {
    /// Whether the answer to a challenge that went inside its set may be on its way.
    fn is_renewing(&self, now: Timestamp) -> bool {
        self.sets.temporary().is_some_and(|(.., began_on)| began_on.is_some())
            && self.sets.iter().any(|(_, stage)| stage == Stage::Temporary)
            && now < self.challenged_at + TRANSACTION
    }
}

/// The search for what must make way for a new set of `ue`.
struct Room<'a> {
    state: &'a State,
    ue: UeId,
    began_on: Option<Spi>,
    ousted: SmallVec<[SetId; 2]>,
}

impl Room<'_> {
    /// Ousts the set `id`, if there is one. `None` if it may not go. `or_own` lets a UE that
    /// authenticates again give up the set that it has not used for that.
    fn clear(&mut self, id: Option<SetId>, or_own: bool) -> Option<()> {
        let Some(found) =
            id.filter(|id| !self.ousted.contains(id)).and_then(|id| self.state.get(id))
        else {
            return Some(());
        };
        let is_outranked = self.began_on.is_some()
            && (self.unproved_until(&found).is_some() || or_own && found.id.ue == self.ue);
        let may_go = (self.is_spent(&found) || is_outranked) && Some(found.id.spi) != self.began_on;
        may_go.then(|| self.ousted.push(found.id))
    }

    /// Ousts what it can to keep `user` within the limit, and says whether that is enough. Spent
    /// sets go first, then the unproved ones from `source` itself, then the oldest of the others.
    /// So a stranger's challenges in the user's name displace each other.
    fn limit(&mut self, user: &PrivateUserIdentity, source: IpAddr) -> bool {
        let state = self.state;
        let sets: Vec<_> = state
            .of_user(user)
            .flat_map(|ue| state.ues[&ue].sets.iter().map(move |(set, _)| (ue, set.spi())))
            .filter_map(|(ue, spi)| state.get(SetId { ue, spi }))
            .filter(|found| !self.ousted.contains(&found.id))
            .collect();
        let excess = (sets.len() + 1).saturating_sub(MAX_SETS_OF_USER);
        let mut spare: Vec<_> = (sets.iter())
            .filter(|found| Some(found.id.spi) != self.began_on)
            .filter(|found| self.is_spent(found) || self.unproved_until(found).is_some())
            .collect();
        spare.sort_by_key(|found| {
            self.unproved_until(found).map(|until| (found.set.remote.ip != source, until))
        });
        self.ousted.extend(spare.iter().take(excess).map(|found| found.id));
        spare.len() >= excess
    }

    /// When a set expires, if it is one that anybody could have asked for.
    fn unproved_until(&self, found: &Found) -> Option<Timestamp> {
        let (_, expires_at, began_on) = self.state.ues[&found.id.ue].sets.temporary()?;
        (found.stage == Stage::Temporary && began_on.is_none()).then_some(expires_at)
    }

    /// Whether a set has only its last transactions left to carry.
    fn is_spent(&self, found: &Found) -> bool {
        match found.stage {
            Stage::Temporary => false,
            Stage::Failed => true,
            Stage::Established | Stage::Old => self.state.ues[&found.id.ue].holders.is_empty(),
        }
    }
}
