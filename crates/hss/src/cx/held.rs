//! The profiles that an S-CSCF has downloaded. They are stored, so that it starts with its users'
//! filter criteria while the HSS is away.

use std::sync::Arc;

use ims_types::service::{SharedSubscription, Subscription};
use ims_types::{Domain, PrivateUserIdentity, Profile, PublicUserIdentity};
use serde::{Deserialize, Serialize};
use store::{Follower, Map, News, Record, Store, StoreError, Table};

use crate::{HssError, ServerName};

const MAX_SETS: usize = 32;

pub(super) struct Held {
    table: Table<User>,
    users: Map<PrivateUserIdentity, User>,
    domain: Domain,
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct User {
    private: PrivateUserIdentity,
    pub(super) server: ServerName,
    pub(super) sets: Vec<Set>,
    /// Whether the HSS has ended the registration itself, and so needs no word of that.
    #[serde(skip)]
    pub(super) is_terminated: bool,
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Set {
    xml: Arc<[u8]>,
    charging: Option<String>,
    #[serde(skip)]
    pub(super) profile: Arc<Profile>,
}

impl Record for User {
    const TABLE: &'static str = "downloaded profiles";
    const VERSION: u8 = 1;
    const IS_SHARED: bool = true;
}

impl Set {
    pub(super) fn read(xml: &[u8], charging: Option<String>) -> Result<Self, HssError> {
        let subscription = Subscription::parse(xml).map_err(|error| {
            HssError::Unavailable(format!("its profile cannot be read: {error}"))
        })?;
        let mut profile = Profile::new(subscription.identities());
        profile.charging_functions = charging.as_deref().map(Into::into);
        profile.services = subscription.has_services().then(|| {
            let shared = SharedSubscription::default();
            shared.replace(subscription);
            shared
        });
        Ok(Self { xml: xml.into(), charging, profile: profile.into() })
    }

    /// The same with what a push has brought.
    pub(super) fn pushed(
        &self,
        xml: Option<&[u8]>,
        charging: Option<String>,
    ) -> Result<Self, HssError> {
        Self::read(xml.unwrap_or(&self.xml), charging.or_else(|| self.charging.clone()))
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.profile.identities.iter().any(|entry| other.profile.entry(&entry.identity).is_some())
    }
}

impl Held {
    pub(super) async fn load(
        store: &Arc<dyn Store>,
        domain: &Domain,
    ) -> Result<Arc<Self>, StoreError> {
        let (table, users, domain) = (Table::new(store), Map::default(), domain.clone());
        let held = Arc::new(Self { table, users, domain });
        held.table.follow(Arc::downgrade(&held) as _);
        held.table.scan(|user| held.take_up(user)).await?;
        Ok(held)
    }

    fn take_up(&self, mut user: User) {
        user.sets = user.sets.iter().filter_map(|set| set.pushed(None, None).ok()).collect();
        self.users.insert(user.private.clone(), user);
    }

    pub(super) fn all(&self) -> Vec<User> {
        self.users.iter().map(|user| user.clone()).collect()
    }

    pub(super) fn get(&self, private: &PrivateUserIdentity) -> Option<User> {
        self.users.get(private).map(|user| user.clone())
    }

    pub(super) fn profile(
        &self,
        private: &PrivateUserIdentity,
        public: &PublicUserIdentity,
    ) -> Option<Arc<Profile>> {
        self.users
            .get(private)?
            .sets
            .iter()
            .map(|set| set.profile.clone())
            .find(|profile| profile.entry(public).is_some())
    }

    /// Takes `set` in the place of those that share an identity with it.
    pub(super) async fn put(
        &self,
        private: &PrivateUserIdentity,
        server: &ServerName,
        set: Set,
    ) -> Result<(), StoreError> {
        let mut sets = self.get(private).map(|user| user.sets).unwrap_or_default();
        let is_known =
            sets.iter().any(|own| (&own.xml, &own.charging) == (&set.xml, &set.charging));
        sets.retain(|own| !own.overlaps(&set));
        sets.truncate(MAX_SETS);
        sets.push(set);
        let user =
            User { private: private.clone(), server: server.clone(), sets, is_terminated: false };
        if !is_known {
            self.table.put(private.as_str().as_bytes(), &user).await?;
        }
        self.users.insert(private.clone(), user);
        Ok(())
    }

    pub(super) fn set_terminated(&self, private: &PrivateUserIdentity, is_terminated: bool) {
        self.users
            .get_mut(private)
            .into_iter()
            .for_each(|mut user| user.is_terminated = is_terminated);
    }

    pub(super) async fn take(
        &self,
        private: &PrivateUserIdentity,
    ) -> Result<Option<User>, StoreError> {
        let Some((_, user)) = self.users.remove(private) else { return Ok(None) };
        self.table.remove(private.as_str().as_bytes()).await.map(|()| Some(user))
    }
}

/// Another S-CSCF has downloaded a profile, or has given it up.
#[async_trait::async_trait]
impl Follower<User> for Held {
    async fn follow(&self, news: News<'_, User>) {
        let private = PrivateUserIdentity::new(&String::from_utf8_lossy(news.key), &self.domain);
        match (news.record, private) {
            _ if news.is_own => {}
            (Some(user), _) => self.take_up(user),
            (None, private) => drop(private.map(|private| self.users.remove(&private))),
        }
    }
}
