//! An HSS on another node, as the I-CSCF and the S-CSCF use it.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use diameter::avp::USER_NAME;
use diameter::{Client, Handler};
use ims_types::{Domain, PrivateUserIdentity, Profile, Timestamp, UserIdentities};
use store::{Expiring, Store, StoreError};

use super::credentials::{AKA, DIGEST};
use super::held::{Held, Set};
use super::*;
use crate::{
    Access, Bundle, Capabilities, Hss, HssError, Location, Resynchronisation, ServerName, Vector,
};

const MAX_LOCATIONS: usize = 4_000_000;
/// A little longer than the longest registration that a UE asks for.
const LOCATION_MEMORY: Duration = Duration::from_secs(7 * 24 * 3600);

/// The [`Hss`] behind some Diameter peers.
pub struct CxClient {
    client: Client,
    domain: Domain,
    asks_by_imsi: bool,
    held: Arc<Held>,
    /// Where each identity was last served, for when the HSS cannot say.
    locations: Expiring<PublicUserIdentity, ServerName>,
    demands: OnceLock<Box<dyn Demands>>,
}

/// What the HSS can ask of an S-CSCF.
#[async_trait]
pub trait Demands: Send + Sync {
    /// Ends the registrations of `private`, or with `only` those of that identity's set.
    async fn terminate(
        &self,
        private: &PrivateUserIdentity,
        only: Option<&PublicUserIdentity>,
        reason: Termination,
    );

    /// Has its registrations follow a new profile or password.
    async fn follow(&self, private: &PrivateUserIdentity);
}

/// Why the HSS ends a registration (TS 29.229 §6.3.17).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Termination {
    /// The subscription has ended.
    Permanent,
    /// The user has registered at another S-CSCF.
    Moved,
    /// The user is to register again, at another.
    ServerChange,
}

impl CxClient {
    /// Takes up the profiles in `store`, and answers the HSS's requests. `asks_by_imsi` is for an
    /// HSS that does not check whose a public identity is: it then hears of a SIM's temporary
    /// identity alone, and the one that the UE has named must be in the profile.
    pub async fn open(
        client: Client,
        domain: Domain,
        asks_by_imsi: bool,
        store: &Arc<dyn Store>,
    ) -> Result<Arc<Self>, StoreError> {
        let (held, locations) = (Held::load(store, &domain).await?, Expiring::new(MAX_LOCATIONS));
        let own = Arc::new(Self {
            client,
            domain,
            asks_by_imsi,
            held,
            locations,
            demands: OnceLock::new(),
        });
        for user in own.held.all() {
            user.sets.iter().for_each(|set| own.remember(&set.profile, &user.server));
        }
        own.client.node().serve(Application::CX, Arc::downgrade(&own) as _);
        Ok(own)
    }

    /// Names who carries out what the HSS asks.
    pub fn obey(&self, demands: Box<dyn Demands>) {
        let _ = self.demands.set(demands);
    }

    /// The answer, if it is a success.
    async fn ask(&self, command: u32, avps: Vec<Avp>) -> Result<Avps, HssError> {
        let answer = self.client.ask(request(self.client.node(), command, avps)).await;
        let answer = answer.map_err(|error| HssError::Unavailable(error.to_string()))?;
        Err(match answer.status() {
            // Open5GS says so of an identity that it cannot find.
            Some(SERVER_NAME_NOT_STORED) if command == LOCATION_INFO => HssError::UnknownUser,
            Some(status) if status.is_success() => return Ok(answer.avps),
            Some(USER_UNKNOWN) => HssError::UnknownUser,
            Some(IDENTITIES_DONT_MATCH) => HssError::IdentitiesDoNotMatch,
            Some(IDENTITY_NOT_REGISTERED) => HssError::NotRegistered,
            Some(AUTH_SCHEME_NOT_SUPPORTED) => HssError::SchemeNotProvisioned,
            Some(ROAMING_NOT_ALLOWED) => {
                HssError::Refused("the HSS does not let the user roam in this network")
            }
            Some(Status::AUTHORIZATION_REJECTED) => {
                HssError::Refused("the HSS does not let the user register")
            }
            Some(IDENTITY_ALREADY_REGISTERED | ERROR_IN_ASSIGNMENT_TYPE) => {
                HssError::Refused("the HSS does not assign the user to this S-CSCF")
            }
            Some(status) => HssError::Unavailable(format!("it answers {status}")),
            None => HssError::Unavailable("its answer has no result".into()),
        })
    }

    /// TS 24.229 §5.3.1.2: a REGISTER that names no private identity has the one that follows from To.
    fn names(&self, user: &UserIdentities) -> Result<(PrivateUserIdentity, Vec<Avp>), HssError> {
        let derived =
            || PrivateUserIdentity::new(user.public.as_str().split_once(':')?.1, &self.domain);
        let private = user.private.clone().or_else(derived).ok_or(HssError::UnknownUser)?;
        // Open5GS gives an identity to the first SIM that asks for it.
        if is_imsi(private.user())
            && is_imsi(user.public.user())
            && private.user() != user.public.user()
        {
            return Err(HssError::IdentitiesDoNotMatch);
        }
        let public = if self.asks_by_imsi && is_imsi(private.user()) {
            PUBLIC_IDENTITY.bytes(format!("sip:{private}"))
        } else {
            PUBLIC_IDENTITY.bytes(user.public.as_str())
        };
        let avps = vec![USER_NAME.bytes(private.as_str()), public];
        Ok((private, avps))
    }

    async fn fetch(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        scheme: &str,
        more: Option<Avp>,
    ) -> Result<(PrivateUserIdentity, Avps), HssError> {
        let (private, mut avps) = self.names(user)?;
        let item = SIP_AUTH_DATA_ITEM
            .group([SIP_AUTHENTICATION_SCHEME.bytes(scheme)].into_iter().chain(more));
        avps.extend([item, SIP_NUMBER_AUTH_ITEMS.number(1), SERVER_NAME.bytes(server.to_string())]);
        let answer = self.ask(MULTIMEDIA_AUTH, avps).await?;
        let named = answer
            .text(USER_NAME)
            .filter(|_| user.private.is_none())
            .and_then(|name| PrivateUserIdentity::new(name, &self.domain));
        Ok((named.unwrap_or(private), answer.group(SIP_AUTH_DATA_ITEM).unwrap_or_default()))
    }

    async fn download(
        &self,
        names: Vec<Avp>,
        server: &ServerName,
        kind: u32,
    ) -> Result<Option<Set>, HssError> {
        let answer = self.ask(SERVER_ASSIGNMENT, assigning(names, server, kind)).await?;
        answer
            .get(USER_DATA)
            .map(|xml| Set::read(xml.bytes(), charging_functions(&answer)))
            .transpose()
    }

    fn remember(&self, profile: &Profile, server: &ServerName) {
        profile.unbarred().for_each(|entry| self.note(&entry.identity, server));
    }

    fn note(&self, identity: &PublicUserIdentity, server: &ServerName) {
        self.locations.insert(identity.clone(), server.clone(), now() + LOCATION_MEMORY);
    }

    /// §6.2.2.
    async fn take_push(
        &self,
        private: &PrivateUserIdentity,
        request: &Message,
    ) -> Result<(), Fault> {
        let user = self.held.get(private).ok_or(USER_UNKNOWN)?;
        let xml = request.avps.get(USER_DATA).map(Avp::bytes);
        for set in &user.sets {
            let pushed = |xml| {
                set.pushed(xml, charging_functions(&request.avps))
                    .map_err(|_| NOT_SUPPORTED_USER_DATA)
            };
            let new = Some(pushed(xml)?)
                .filter(|new| new.overlaps(set))
                .map_or_else(|| pushed(None), Ok)?;
            set.profile
                .identities
                .iter()
                .for_each(|entry| drop(self.locations.take(&entry.identity, now())));
            self.remember(&new.profile, &user.server);
            self.held
                .put(private, &user.server, new)
                .await
                .map_err(|_| Status::UNABLE_TO_COMPLY)?;
        }
        Ok(())
    }
}

#[async_trait]
impl Hss for CxClient {
    async fn authorize(&self, user: &UserIdentities) -> Result<Location, HssError> {
        let (_, mut avps) = self.names(user)?;
        // Open5GS makes it the domain of the user's number.
        let visited = user.visited_network.as_deref().filter(|_| !self.asks_by_imsi);
        avps.push(VISITED_NETWORK_IDENTIFIER.bytes(visited.unwrap_or(self.domain.as_str())));
        avps.extend(user.is_emergency.then(|| UAR_FLAGS.number(1)));
        Ok(location_in(&self.ask(USER_AUTHORIZATION, avps).await?))
    }

    async fn locate(&self, identity: &PublicUserIdentity) -> Result<Location, HssError> {
        let known = self.locations.with(identity, now(), |server| Location {
            server: Some(server.clone()),
            ..Location::default()
        });
        if let Some(known) = known.clone().filter(|_| !self.client.is_responsive()) {
            return Ok(known);
        }
        let mut answer =
            self.ask(LOCATION_INFO, vec![PUBLIC_IDENTITY.bytes(identity.as_str())]).await;
        // Open5GS knows a number only as it is stored, without its plus.
        if let (Err(HssError::UnknownUser), Some(digits)) =
            (&answer, identity.as_str().strip_prefix("tel:+"))
        {
            answer =
                self.ask(LOCATION_INFO, vec![PUBLIC_IDENTITY.bytes(format!("tel:{digits}"))]).await;
        }
        match (answer.map(|avps| location_in(&avps)), known) {
            // Open5GS forgets its identities when it restarts.
            (Err(HssError::Unavailable(_) | HssError::UnknownUser), Some(known)) => Ok(known),
            (Ok(location), _) => {
                location
                    .server
                    .iter()
                    .filter(|_| location.wildcard.is_none())
                    .for_each(|server| self.note(identity, server));
                Ok(location)
            }
            (failure, _) => failure,
        }
    }

    /// A REGISTER does not show for sure which secret its user has, and an HSS gives a vector only
    /// to one who asks for AKA by name.
    async fn authenticate(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        resynchronisation: Option<&Resynchronisation>,
    ) -> Result<(PrivateUserIdentity, Vector), HssError> {
        let report = resynchronisation
            .map(|own| SIP_AUTHORIZATION.bytes([&own.rand[..], &own.auts].concat()));
        let (private, item) = match self.fetch(user, server, AKA, report).await {
            Err(HssError::SchemeNotProvisioned) if resynchronisation.is_some() => {
                Err(HssError::BadResynchronisation)
            }
            Err(HssError::SchemeNotProvisioned) => self.fetch(user, server, DIGEST, None).await,
            fetched => fetched,
        }?;
        let vector = Vector::of_item(&item, &private).ok_or_else(|| {
            HssError::Unavailable("its answer has no vector that can be read".into())
        })?;
        Ok((private, vector))
    }

    async fn access(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        bundle: Bundle,
    ) -> Result<(PrivateUserIdentity, Access), HssError> {
        let (private, item) = self.fetch(user, server, bundle.scheme(), None).await?;
        Ok((private, Access::of_item(&item, bundle).ok_or(HssError::SchemeNotProvisioned)?))
    }

    async fn assign(
        &self,
        user: &UserIdentities,
        server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        let (private, names) = self.names(user)?;
        let known = self.held.profile(&private, &user.public);
        let kind =
            if known.is_some() { assignment::RE_REGISTRATION } else { assignment::REGISTRATION };
        let Some(set) = self.download(names, server, kind).await? else {
            return known.ok_or_else(|| HssError::Unavailable("its answer has no profile".into()));
        };
        // Neither Open5GS nor PyHSS checks whose identity it is. The former lists it first, as barred.
        let is_borrowed = |entry: &ims_types::ProfileEntry| {
            entry.is_barred
                && set.profile.identities.first() == Some(entry)
                && is_imsi(private.user())
                && entry.identity.user() != private.user()
        };
        set.profile
            .entry(&user.public)
            .filter(|entry| !is_borrowed(entry))
            .ok_or(HssError::IdentitiesDoNotMatch)?;
        let profile = set.profile.clone();
        self.held.put(&private, server, set).await?;
        self.remember(&profile, server);
        Ok(profile)
    }

    async fn recall(
        &self,
        user: &UserIdentities,
        _server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        let (private, _) = self.names(user)?;
        self.held
            .get(&private)
            .ok_or_else(|| HssError::Unavailable("the profile has not been downloaded".into()))?;
        self.held.profile(&private, &user.public).ok_or(HssError::IdentitiesDoNotMatch)
    }

    async fn assign_unregistered(
        &self,
        identity: &PublicUserIdentity,
        server: &ServerName,
    ) -> Result<Arc<Profile>, HssError> {
        let set = self
            .download(
                vec![PUBLIC_IDENTITY.bytes(identity.as_str())],
                server,
                assignment::UNREGISTERED_USER,
            )
            .await?;
        // Open5GS sends a profile only for a registration.
        Ok(set.map(|set| set.profile).unwrap_or_default())
    }

    /// Nothing depends on the answer, so nobody waits for it.
    async fn release(&self, user: &UserIdentities, server: &ServerName) -> Result<(), HssError> {
        let (private, names) = self.names(user)?;
        let held = self.held.take(&private).await?;
        let identities =
            held.iter().flat_map(|own| &own.sets).flat_map(|set| &set.profile.identities);
        identities.for_each(|entry| drop(self.locations.take(&entry.identity, now())));
        let kind = match held {
            Some(own) if own.is_terminated => return Ok(()),
            Some(_) => assignment::USER_DEREGISTRATION,
            None => assignment::AUTHENTICATION_FAILURE,
        };
        let (client, request) = (
            self.client.clone(),
            request(self.client.node(), SERVER_ASSIGNMENT, assigning(names, server, kind)),
        );
        tokio::spawn(async move {
            if let Err(error) = client.ask(request).await {
                tracing::warn!(user = %private, "the HSS has not heard of a de-registration: {error}");
            }
        });
        Ok(())
    }

    async fn note_server(&self, user: &UserIdentities, server: &ServerName) {
        self.note(&user.public, server);
    }
}

#[async_trait]
impl Handler for CxClient {
    async fn handle(&self, request: &Message) -> Result<(Status, Avps), Fault> {
        let demands = self
            .demands
            .get()
            .filter(|_| [REGISTRATION_TERMINATION, PUSH_PROFILE].contains(&request.command));
        let demands = demands.ok_or(Status::COMMAND_UNSUPPORTED)?;
        check(request)?;
        let private_in = |avp: &Avp| PrivateUserIdentity::new(avp.text()?, &self.domain);
        let private = private_in(request.required(USER_NAME)?).ok_or(USER_UNKNOWN)?;
        if request.command == PUSH_PROFILE {
            self.take_push(&private, request).await?;
            demands.follow(&private).await;
            return Ok((Status::SUCCESS, Avps::default()));
        }

        let reason = match request
            .required(DEREGISTRATION_REASON)?
            .group()
            .and_then(|own| own.number(REASON_CODE))
        {
            Some(1) => Termination::Moved,
            Some(2 | 3) => Termination::ServerChange,
            _ => Termination::Permanent,
        };
        let associated = request.avps.group(ASSOCIATED_IDENTITIES).unwrap_or_default();
        let mut only: Vec<_> =
            request.avps.all(PUBLIC_IDENTITY).filter_map(identity_in).map(Some).collect();
        only.extend(request.avps.get(PUBLIC_IDENTITY).is_none().then_some(None));
        for private in [private]
            .into_iter()
            .chain(associated.all(USER_NAME).filter_map(private_in))
            .collect::<Vec<_>>()
        {
            self.held.set_terminated(&private, true);
            for only in &only {
                demands.terminate(&private, only.as_ref(), reason).await;
            }
            self.held.set_terminated(&private, false);
        }
        Ok((Status::SUCCESS, request.avps.all(ASSOCIATED_IDENTITIES).cloned().collect()))
    }
}

fn assigning(mut names: Vec<Avp>, server: &ServerName, kind: u32) -> Vec<Avp> {
    names.extend([
        SERVER_NAME.bytes(server.to_string()),
        SERVER_ASSIGNMENT_TYPE.number(kind),
        USER_DATA_ALREADY_AVAILABLE.number(0),
    ]);
    names
}

fn location_in(answer: &Avps) -> Location {
    let capabilities = answer.group(SERVER_CAPABILITIES).map(|group| {
        let numbers = |name| group.all(name).filter_map(Avp::number).collect();
        Arc::new(Capabilities {
            mandatory: numbers(MANDATORY_CAPABILITY),
            optional: numbers(OPTIONAL_CAPABILITY),
        })
    });
    Location {
        server: answer.text(SERVER_NAME).and_then(server_name),
        capabilities,
        wildcard: answer.get(WILDCARDED_PUBLIC_IDENTITY).and_then(identity_in),
    }
}

/// PyHSS leaves out the scheme.
pub(super) fn server_name(text: &str) -> Option<ServerName> {
    let scheme = if text.starts_with("sip:") || text.starts_with("sips:") { "" } else { "sip:" };
    format!("{scheme}{text}").parse().ok().map(Arc::new)
}

fn is_imsi(user: &str) -> bool {
    (14..=15).contains(&user.len()) && user.bytes().all(|byte| byte.is_ascii_digit())
}

fn now() -> Timestamp {
    SystemTime::now().into()
}
