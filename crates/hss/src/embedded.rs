use std::sync::Arc;

use async_trait::async_trait;
use dashmap::DashMap;
use ims_types::{PrivateUserIdentity, Profile, PublicUserIdentity, UserIdentities};
use parking_lot::Mutex;
use store::{Store, StoreError};

use crate::sequence::{Counter, SequenceNumbers};
use crate::subscriber::{Credentials, Sim};
use crate::{
    AkaVector, DigestVector, Hss, HssError, Location, Resynchronisation, ServerName, Subscriber,
    Vector,
};

/// An HSS in this process. Subscribers are in memory, and their SQNs in the store.
pub struct EmbeddedHss {
    options: EmbeddedOptions,
    by_private: DashMap<PrivateUserIdentity, Arc<Entry>>,
    by_public: DashMap<PublicUserIdentity, Arc<Entry>>,
    sequence_numbers: SequenceNumbers,
}

/// The settings of an [`EmbeddedHss`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EmbeddedOptions {
    /// Draw RAND again until RES has no zero byte, for clients that treat RES as a C string.
    pub avoid_zero_byte_res: bool,
}

struct Entry {
    subscriber: Subscriber,
    counter: Counter,
    server: Mutex<Option<ServerName>>,
}

impl EmbeddedHss {
    /// Starts to serve `subscribers`, each with an SQN above any that `store` has seen used.
    pub async fn open(
        store: &Arc<dyn Store>,
        subscribers: Vec<Subscriber>,
        options: EmbeddedOptions,
    ) -> Result<Self, StoreError> {
        let (sequence_numbers, marks) = SequenceNumbers::open(store).await?;
        let (by_private, by_public) = (DashMap::with_capacity(subscribers.len()), DashMap::new());
        for subscriber in subscribers {
            let private = subscriber.private_identity().clone();
            let counter = match &subscriber.credentials {
                Credentials::Sim(sim) => {
                    sequence_numbers.resume(&private, marks.get(&private), sim.sqn).await?
                }
                Credentials::Password(_) => Counter::default(),
            };
            let entry = Arc::new(Entry { subscriber, counter, server: Mutex::default() });
            for public in entry.subscriber.public_identities() {
                by_public.insert(public.clone(), entry.clone());
            }
            by_private.insert(private, entry);
        }
        sequence_numbers.sync().await?;
        Ok(Self { options, by_private, by_public, sequence_numbers })
    }

    /// A REGISTER without credentials names no private identity. TS 24.229 §5.3.1.2 derives one
    /// from the public identity; asking for that identity's owner also works for its aliases.
    fn find(&self, user: &UserIdentities) -> Result<Arc<Entry>, HssError> {
        let entry = match &user.private {
            Some(private) => self.by_private.get(private).map(|entry| entry.clone()),
            None => self.by_public.get(&user.public).map(|entry| entry.clone()),
        };
        let entry = entry.ok_or(HssError::UnknownUser)?;
        entry.subscriber.profile_of(&user.public).ok_or(HssError::IdentitiesDoNotMatch)?;
        Ok(entry)
    }

    async fn aka_vector(
        &self,
        entry: &Entry,
        sim: &Sim,
        resynchronisation: Option<&Resynchronisation>,
    ) -> Result<AkaVector, HssError> {
        if let Some(report) = resynchronisation {
            entry.counter.resynchronise(
                sim.keys.sim_sequence_number(report).ok_or(HssError::BadResynchronisation)?,
            );
        }
        let sqn =
            self.sequence_numbers.next(entry.subscriber.private_identity(), &entry.counter).await?;
        loop {
            let vector = sim.keys.vector(rand::random(), sqn, sim.amf);
            if !(self.options.avoid_zero_byte_res && vector.xres.expose().contains(&0)) {
                return Ok(vector);
            }
        }
    }
}

#[async_trait]
impl Hss for EmbeddedHss {
    async fn authorize(&self, user: &UserIdentities) -> Result<Location, HssError> {
        Ok(self.find(user)?.location())
    }

    async fn locate(&self, identity: &PublicUserIdentity) -> Result<Location, HssError> {
        let entry = self.by_public.get(identity).ok_or(HssError::UnknownUser)?;
        let is_barred = entry
            .subscriber
            .profile_of(identity)
            .and_then(|p| p.entry(identity))
            .is_none_or(|e| e.is_barred);
        // A barred identity is answered like an unknown one (TS 24.229 §5.4.3.3), registered or not.
        if is_barred { Err(HssError::UnknownUser) } else { Ok(entry.location()) }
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
            Credentials::Password(password) => Vector::Digest(DigestVector(password.clone())),
        };
        *entry.server.lock() = Some(server.clone());
        Ok((entry.subscriber.private_identity().clone(), vector))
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

    async fn release(&self, user: &UserIdentities, server: &ServerName) -> Result<(), HssError> {
        self.find(user)?.server.lock().take_if(|assigned| assigned == server);
        Ok(())
    }

    fn note_server(&self, user: &UserIdentities, server: &ServerName) {
        if let Ok(entry) = self.find(user) {
            *entry.server.lock() = Some(server.clone());
        }
    }
}

impl Entry {
    fn location(&self) -> Location {
        Location { server: self.server.lock().clone() }
    }
}
