use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use ims_types::service::SharedSubscription;
use ims_types::{
    Domain, PrivateUserIdentity, Profile, ProfileEntry, PublicUserIdentity, UserIdentities,
};
use parking_lot::{Mutex, RwLock};
use store::{Store, StoreError, Table};

use crate::assignment::Assignments;
use crate::directory::{Directory, Entry};
use crate::provisioning::StoredRow;
use crate::sequence::{Mark, SequenceNumbers};
use crate::sharing::{Listed, Observer};
use crate::subscriber::{Credentials, Sim};
use crate::{
    Access, AkaVector, Bundle, DigestVector, Hss, HssError, Location, Resynchronisation,
    ServerName, Subscriber, Vector,
};

/// An HSS in this process. Its subscribers are those that it is opened with, and those that were
/// added to its store.
pub struct EmbeddedHss {
    pub(crate) domain: Domain,
    pub(crate) options: RwLock<Arc<EmbeddedOptions>>,
    pub(crate) directory: RwLock<Directory>,
    pub(crate) sequence_numbers: SequenceNumbers,
    pub(crate) rows: Table<StoredRow>,
    pub(crate) listed: Table<Listed>,
    pub(crate) observer: OnceLock<Observer>,
    pub(crate) has_left_rows: AtomicBool,
    /// Whether a shared row or the options have changed since the last review.
    pub(crate) has_news: AtomicBool,
    pub(crate) assignments: Assignments,
    pub(crate) provisioning: tokio::sync::Mutex<()>,
}

/// The settings of an [`EmbeddedHss`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct EmbeddedOptions {
    /// The home domain.
    pub domain: Domain,
    /// Draw RAND again until RES has no zero byte, for clients that treat RES as a C string.
    pub avoid_zero_byte_res: bool,
    /// Every subscriber's P-Charging-Function-Addresses.
    pub charging_functions: Option<Arc<str>>,
    /// The services of each subscriber who names no profile, and the public service identities.
    pub profile: Option<SharedSubscription>,
    /// The profiles that a subscriber can name.
    pub profiles: HashMap<String, SharedSubscription>,
}

impl EmbeddedOptions {
    /// The defaults.
    pub fn new(domain: Domain) -> Self {
        Self {
            domain,
            avoid_zero_byte_res: false,
            charging_functions: None,
            profile: None,
            profiles: HashMap::new(),
        }
    }

    /// Refuses a subscriber whose profile is not here.
    pub fn check(&self, subscriber: &Subscriber) -> Result<(), String> {
        match &subscriber.profile {
            Some(name) if !self.profiles.contains_key(&**name) => Err(format!(
                "the profile of {} is not in [hss.profiles]; add it there, or empty the cell",
                subscriber.private_identity()
            )),
            _ => Ok(()),
        }
    }
}

impl EmbeddedHss {
    /// Starts to serve, each SIM with an SQN above any that `store` has seen used. Where a stored
    /// subscriber clashes with one of `subscribers`, the latter is served.
    pub async fn open(
        store: &Arc<dyn Store>,
        mut subscribers: Vec<Subscriber>,
        options: EmbeddedOptions,
    ) -> Result<Self, StoreError> {
        let (sequence_numbers, marks) = SequenceNumbers::open(store).await?;
        let hss = Self {
            domain: options.domain.clone(),
            options: RwLock::new(options.into()),
            listed: Table::new(store),
            observer: OnceLock::new(),
            has_left_rows: false.into(),
            has_news: true.into(),
            directory: RwLock::default(),
            sequence_numbers,
            rows: Table::new(store),
            assignments: Assignments::new(store),
            provisioning: Default::default(),
        };
        hss.publish(&mut subscribers, &[]).await?;
        let mut entries = Vec::with_capacity(subscribers.len());
        for subscriber in subscribers {
            entries.push(hss.take_up(subscriber, &marks).await?);
        }
        *hss.directory.write() = Directory::of(&entries);
        let mut stored = Vec::new();
        hss.rows.scan(|row| stored.push(row.read(&hss.options()))).await?;
        for subscriber in stored {
            match subscriber {
                Ok(subscriber)
                    if hss.directory.read().get(subscriber.private_identity()).is_some() => {}
                Ok(subscriber) if hss.directory.read().clash(&subscriber).is_some() => {
                    let user = subscriber.private_identity();
                    tracing::warn!(%user, "a stored subscriber is left out, because the file gives one of its identities to another");
                }
                Ok(subscriber) => {
                    let entry = hss.take_up(subscriber, &marks).await?;
                    hss.directory.write().insert(entry);
                }
                Err(error) => tracing::warn!("a stored subscriber is left out: {error}"),
            }
        }
        hss.assignments.restore(&hss.directory).await?;
        hss.sequence_numbers.sync().await?;
        Ok(hss)
    }

    pub(crate) fn options(&self) -> Arc<EmbeddedOptions> {
        self.options.read().clone()
    }

    async fn take_up(
        &self,
        subscriber: Subscriber,
        marks: &HashMap<PrivateUserIdentity, Mark>,
    ) -> Result<Arc<Entry>, StoreError> {
        let private = subscriber.private_identity();
        let counter = self
            .sequence_numbers
            .resume(private, marks.get(private), subscriber.credentials.sqn())
            .await?;
        Ok(self.entry(subscriber, counter.into(), None))
    }

    pub(crate) fn entry(
        &self,
        mut subscriber: Subscriber,
        counter: Arc<crate::sequence::Counter>,
        server: Option<ServerName>,
    ) -> Arc<Entry> {
        let options = self.options();
        let own = subscriber.profile.as_deref().and_then(|name| options.profiles.get(name));
        for set in subscriber.sets.iter_mut().map(Arc::make_mut) {
            set.charging_functions = options.charging_functions.clone();
            set.services = own.or(options.profile.as_ref()).cloned();
        }
        Arc::new(Entry { subscriber, counter, server: Mutex::new(server) })
    }

    /// A REGISTER without credentials names no private identity. TS 24.229 §5.3.1.2 derives one
    /// from the public identity; asking for that identity's owner also works for its aliases. Of
    /// several owners it is one with a password, because a SIM always names itself.
    pub(crate) fn find(&self, user: &UserIdentities) -> Result<Arc<Entry>, HssError> {
        let directory = self.directory.read();
        let mut owners = directory.owners(&user.public);
        let entry = match &user.private {
            // The tree of private identities is the slower way, and only a mismatch needs it.
            Some(private) => owners
                .find(|owner| owner.subscriber.private_identity() == private)
                .or_else(|| directory.get(private)),
            None => owners
                .min_by_key(|owner| matches!(owner.subscriber.credentials, Credentials::Sim(_))),
        };
        let entry = entry.ok_or(HssError::UnknownUser)?;
        entry
            .subscriber
            .profile_of(&user.public)
            .filter(|_| !user.public.is_wildcard())
            .ok_or(HssError::IdentitiesDoNotMatch)?;
        Ok(entry.clone())
    }

    fn service_identity(
        &self,
        identity: &PublicUserIdentity,
    ) -> Result<PublicUserIdentity, HssError> {
        self.options()
            .profile
            .as_ref()
            .and_then(|profile| profile.service_identity(identity))
            .ok_or(HssError::UnknownUser)
    }

    async fn aka_vector(
        &self,
        entry: &Entry,
        sim: &Sim,
        resynchronisation: Option<&Resynchronisation>,
    ) -> Result<AkaVector, HssError> {
        let reported = resynchronisation.map(|report| {
            sim.keys.sim_sequence_number(report).ok_or(HssError::BadResynchronisation)
        });
        let (private, numbers) = (entry.subscriber.private_identity(), &self.sequence_numbers);
        let sqn = numbers.next(private, &entry.counter, reported.transpose()?).await?;
        loop {
            let vector = sim.keys.vector(rand::random(), sqn, sim.amf);
            if !(self.options.read().avoid_zero_byte_res && vector.xres.expose().contains(&0)) {
                return Ok(vector);
            }
        }
    }
}

#[async_trait]
impl Hss for EmbeddedHss {
    /// All who share an identity are served by one S-CSCF, so that it can ring them all.
    async fn authorize(&self, user: &UserIdentities) -> Result<Location, HssError> {
        let entry = self.find(user)?;
        let own = entry.server.lock().clone();
        let directory = self.directory.read();
        let mut sharers = entry
            .subscriber
            .public_identities()
            .filter(|id| entry.subscriber.shares(id))
            .flat_map(|id| directory.owners(id));
        let server = own.or_else(|| sharers.find_map(|sharer| sharer.server.lock().clone()));
        Ok(Location { server, capabilities: entry.subscriber.capabilities.clone(), wildcard: None })
    }

    async fn locate(&self, identity: &PublicUserIdentity) -> Result<Location, HssError> {
        let directory = self.directory.read();
        // TS 23.003 §13.4A: a distinct identity comes before any range that holds it.
        let is_distinct = directory.has(identity);
        let range = (!is_distinct).then(|| directory.range_of(identity)).flatten();
        let wildcard = range.map(|range| range.identity().clone());
        let key = wildcard.as_ref().unwrap_or(identity);
        if !is_distinct && wildcard.is_none() {
            let wildcard =
                Some(self.service_identity(identity)?).filter(PublicUserIdentity::is_wildcard);
            return Ok(Location { wildcard, ..Location::default() });
        }
        // A barred identity is answered like an unknown one (TS 24.229 §5.4.3.3), registered or not.
        let owners = || {
            directory
                .owners(key)
                .filter(|owner| owner.subscriber.profile_of(key).is_some_and(|set| set.allows(key)))
        };
        let capabilities =
            owners().next().ok_or(HssError::UnknownUser)?.subscriber.capabilities.clone();
        let server = owners().find_map(|owner| owner.server.lock().clone());
        Ok(Location { server, capabilities, wildcard })
    }

    async fn authenticate(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        resynchronisation: Option<&Resynchronisation>,
    ) -> Result<(PrivateUserIdentity, Vector), HssError> {
        let entry = self.find(user)?;
        let vector = match &entry.subscriber.credentials {
            Credentials::Sim(sim) => {
                Vector::Aka(self.aka_vector(&entry, sim, resynchronisation).await?)
            }
            Credentials::Password(password) => Vector::Digest(DigestVector(
                crate::vector::DigestSecret::Password(password.clone()),
            )),
            Credentials::None => return Err(HssError::SchemeNotProvisioned),
        };
        *entry.server.lock() = Some(server.clone());
        Ok((entry.subscriber.private_identity().clone(), vector))
    }

    async fn access(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        bundle: Bundle,
    ) -> Result<(PrivateUserIdentity, Access), HssError> {
        let entry = self.find(user)?;
        let access = entry.subscriber.accesses.iter().find(|access| access.bundle() == bundle);
        let access = access.ok_or(HssError::SchemeNotProvisioned)?.clone();
        *entry.server.lock() = Some(server.clone());
        Ok((entry.subscriber.private_identity().clone(), access))
    }

    async fn assign(
        &self,
        user: &UserIdentities,
        server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        let entry = self.find(user)?;
        *entry.server.lock() = Some(server.clone());
        entry.subscriber.profile_of(&user.public).cloned().ok_or(HssError::IdentitiesDoNotMatch)
    }

    /// A row that this node has had to leave out still stands at the others.
    async fn recall(
        &self,
        user: &UserIdentities,
        server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        if let Some(private) = &user.private
            && self.has_left_out(private).await?
        {
            return Err(HssError::Unavailable(format!("this node has left {private} out")));
        }
        self.assign(user, server).await
    }

    async fn assign_unregistered(
        &self,
        identity: &PublicUserIdentity,
        _server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        let directory = self.directory.read();
        let sets =
            directory.owners(identity).filter_map(|owner| owner.subscriber.profile_of(identity));
        if let Some(set) = sets.max_by_key(|set| set.allows(identity)) {
            return Ok(set.clone());
        }
        let mut profile = Profile::new(vec![ProfileEntry::new(self.service_identity(identity)?)]);
        (profile.charging_functions, profile.services) =
            (self.options().charging_functions.clone(), self.options().profile.clone());
        Ok(profile.into())
    }

    async fn release(&self, user: &UserIdentities, server: &ServerName) -> Result<(), HssError> {
        self.find(user)?.server.lock().take_if(|assigned| assigned == server);
        Ok(())
    }

    fn is_barred(&self, identity: &PublicUserIdentity) -> bool {
        let directory = self.directory.read();
        let mut sets =
            directory.owners(identity).filter_map(|own| own.subscriber.profile_of(identity));
        sets.any(|set| !set.allows(identity))
    }

    fn copies(
        &self,
        private: &PrivateUserIdentity,
        public: &PublicUserIdentity,
    ) -> Option<(PrivateUserIdentity, Arc<Profile>)> {
        let directory = self.directory.read();
        let own = &directory
            .owners(public)
            .find(|own| own.subscriber.private_identity() == private)?
            .subscriber;
        Some((own.private_identity().clone(), own.profile_of(public)?.clone()))
    }

    async fn note_server(&self, user: &UserIdentities, server: &ServerName) {
        let Ok(entry) = self.find(user) else { return };
        if entry.server.lock().replace(server.clone()).as_ref() != Some(server) {
            self.assignments.note(entry.subscriber.private_identity(), server).await;
        }
    }
}
