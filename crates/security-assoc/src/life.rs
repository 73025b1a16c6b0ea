//! The sets that a P-CSCF holds for one UE, and their lifetimes (TS 24.229 table 5.2.2-1).

use std::sync::Arc;
use std::time::Duration;

use ims_types::Timestamp;
use smallvec::SmallVec;

use crate::{SaSet, Spi};

/// 64·T1: as long as any transaction on a set can last.
pub(crate) const TRANSACTION: Duration = Duration::from_secs(32);
/// How long a set whose authentication has failed stays, to carry the refusal and its copies.
const LAST_WORDS: Duration = Duration::from_secs(4);

/// Where a set is in its life.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Stage {
    /// Its challenge has had no right answer yet. It carries only REGISTER.
    Temporary,
    /// Its authentication has failed. It takes nothing new.
    Failed,
    /// It is from the last authentication that succeeded.
    Established,
    /// It is from the one before.
    Old,
}

/// Each method that ends sets returns them, for the caller to remove.
#[derive(Default)]
pub(crate) struct Sets {
    temporary: Option<Temporary>,
    registered: Option<Registered>,
}

pub(crate) type Ended = SmallVec<[Arc<SaSet>; 2]>;

pub(crate) struct Held {
    pub(crate) set: Arc<SaSet>,
    pub(crate) expires_at: Timestamp,
}

struct Temporary {
    held: Held,
    /// The set that protected the REGISTER that was challenged.
    began_on: Option<Spi>,
    has_failed: bool,
}

struct Registered {
    established: Held,
    old: Option<Old>,
}

struct Old {
    held: Held,
    /// It is, until the UE shows that it has the established set.
    is_in_use: bool,
}

impl Sets {
    /// What [`Self::registered`] has given.
    pub(crate) fn of_registered(established: Held, old: Option<(Held, bool)>) -> Self {
        let old = old.map(|(held, is_in_use)| Old { held, is_in_use });
        Self { temporary: None, registered: Some(Registered { established, old }) }
    }

    /// The established set, and the old one with whether it is in use.
    pub(crate) fn registered(&self) -> Option<(&Held, Option<(&Held, bool)>)> {
        let Registered { established, old } = self.registered.as_ref()?;
        Some((established, old.as_ref().map(|old| (&old.held, old.is_in_use))))
    }
    /// A challenge makes `set` the temporary one. The former must have been discarded.
    pub(crate) fn challenge(
        &mut self,
        set: Arc<SaSet>,
        began_on: Option<Spi>,
        expires_at: Timestamp,
    ) {
        self.temporary =
            Some(Temporary { held: Held { set, expires_at }, began_on, has_failed: false });
    }

    /// A 200 to a REGISTER that came `on` a set: the UE is registered, and needs a set `until` then.
    pub(crate) fn accept(&mut self, on: Spi, until: Timestamp) -> Ended {
        let Some(Temporary { held, began_on, .. }) =
            self.temporary.take_if(|own| own.held.set.spi() == on && !own.has_failed)
        else {
            if let Some(Registered { established, .. }) = &mut self.registered {
                established.expires_at = established.expires_at.max(until);
            }
            return Ended::new();
        };
        let former = self.registered.take().into_iter().flat_map(Registered::into_held);
        let (mut ended, mut old, mut expires_at) = (Ended::new(), None, until);
        for held in former {
            expires_at = expires_at.max(held.expires_at);
            if Some(held.set.spi()) == began_on {
                old = Some(Old { held, is_in_use: true });
            } else {
                ended.push(held.set);
            }
        }
        self.registered = Some(Registered { established: Held { expires_at, ..held }, old });
        ended
    }

    /// The authentication that the temporary set is for has failed.
    pub(crate) fn fail(&mut self, now: Timestamp) {
        if let Some(temporary) = &mut self.temporary {
            temporary.has_failed = true;
            temporary.held.cut(now + LAST_WORDS);
        }
    }

    /// A message has come `on` a set.
    pub(crate) fn hear(&mut self, on: Spi, now: Timestamp) {
        if let Some(Registered { established, old: Some(old) }) = &mut self.registered
            && established.set.spi() == on
        {
            old.is_in_use = false;
            old.held.cut(now + TRANSACTION);
        }
    }

    /// The registration is over. Its sets last for the transactions that tell of it.
    pub(crate) fn wind_down(&mut self, now: Timestamp) {
        if let Some(Registered { established, old }) = &mut self.registered {
            established.cut(now + TRANSACTION);
            old.iter_mut().for_each(|old| old.held.cut(now + TRANSACTION));
        }
    }

    /// Ends one set before its time. If it is the established one, the old takes its place.
    pub(crate) fn discard(&mut self, spi: Spi) -> Ended {
        if let Some(Registered { established, old: Some(old) }) = &mut self.registered
            && established.set.spi() == spi
        {
            std::mem::swap(&mut established.set, &mut old.held.set);
        }
        self.end_where(|held| held.set.spi() == spi)
    }

    pub(crate) fn expire(&mut self, now: Timestamp) -> Ended {
        self.end_where(|held| held.expires_at <= now)
    }

    /// When [`Self::expire`] is due. `None` if no set is left.
    pub(crate) fn deadline(&self) -> Option<Timestamp> {
        self.all().map(|(held, _)| held.expires_at).min()
    }

    /// The set for a new request to the UE.
    pub(crate) fn in_use(&self, now: Timestamp) -> Option<&Arc<SaSet>> {
        let Registered { established, old } = self.registered.as_ref()?;
        let old =
            old.as_ref().filter(|old| old.is_in_use && old.held.expires_at > now + TRANSACTION);
        Some(&old.map_or(established, |old| &old.held).set)
    }

    pub(crate) fn get(&self, spi: Spi) -> Option<(&Arc<SaSet>, Stage)> {
        self.iter().find(|(set, _)| set.spi() == spi)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&Arc<SaSet>, Stage)> {
        self.all().map(|(held, stage)| (&held.set, stage))
    }

    /// The temporary set, when it expires, and the set that its re-authentication began on.
    pub(crate) fn temporary(&self) -> Option<(&Arc<SaSet>, Timestamp, Option<Spi>)> {
        self.temporary.as_ref().map(|own| (&own.held.set, own.held.expires_at, own.began_on))
    }

    fn all(&self) -> impl Iterator<Item = (&Held, Stage)> {
        let registered = self.registered.as_ref();
        let all = [
            self.temporary.as_ref().map(|own| {
                (&own.held, if own.has_failed { Stage::Failed } else { Stage::Temporary })
            }),
            registered.map(|own| (&own.established, Stage::Established)),
            registered.and_then(|own| Some((&own.old.as_ref()?.held, Stage::Old))),
        ];
        all.into_iter().flatten()
    }

    fn end_where(&mut self, is_over: impl Fn(&Held) -> bool) -> Ended {
        let temporary = self.temporary.take_if(|own| is_over(&own.held)).map(|own| own.held);
        let both = self
            .registered
            .take_if(|own| is_over(&own.established))
            .into_iter()
            .flat_map(Registered::into_held);
        let old = self
            .registered
            .as_mut()
            .and_then(|own| own.old.take_if(|old| is_over(&old.held)))
            .map(|old| old.held);
        both.chain(temporary).chain(old).map(|held| held.set).collect()
    }
}

impl Held {
    fn cut(&mut self, latest: Timestamp) {
        self.expires_at = self.expires_at.min(latest);
    }
}

impl Registered {
    fn into_held(self) -> impl Iterator<Item = Held> {
        std::iter::once(self.established).chain(self.old.map(|old| old.held))
    }
}
