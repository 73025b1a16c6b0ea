//! The embedded HSS, for the CSCFs of other nodes (TS 29.228 §6).

use std::sync::Arc;

use async_trait::async_trait;
use diameter::Handler;
use diameter::avp::USER_NAME;
use ims_types::{Domain, PrivateUserIdentity, Profile, UserIdentities};
use store::{Store, StoreError};

use super::client::server_name;
use super::credentials::{AKA, DIGEST, UNKNOWN};
use super::notices::Notices;
use super::*;
use crate::{
    Bundle, EmbeddedHss, Hss, HssError, Location, Resynchronisation, ServerName, Subscriber, Vector,
};

const MAX_VECTORS: u32 = 5;

type Answer = Result<(Status, Avps), Fault>;

/// Answers Cx from an [`EmbeddedHss`].
pub struct CxServer {
    hss: Arc<EmbeddedHss>,
    notices: Arc<Notices>,
}

impl CxServer {
    /// Has `node` answer with it, for as long as it lives.
    pub async fn open(
        hss: Arc<EmbeddedHss>,
        node: &Arc<Node>,
        store: &Arc<dyn Store>,
    ) -> Result<Arc<Self>, StoreError> {
        let own = Arc::new(Self { hss, notices: Notices::load(node, store).await?.into() });
        node.serve(Application::CX, Arc::downgrade(&own) as _);
        Ok(own)
    }

    /// Tells `server` what has become of a subscriber that it serves: with a push of each set that
    /// remains (§6.2.2), and the end of each that does not (§6.1.3).
    pub async fn announce(&self, former: &Subscriber, server: &ServerName) {
        const PERMANENT_TERMINATION: u32 = 0;
        let (private, mut requests) = (former.private_identity(), Vec::new());
        let current = self.hss.get(private).map(|own| own.sets).unwrap_or_default();
        for set in &former.sets {
            let is_kept = |new: &&Arc<Profile>| {
                set.identities.iter().any(|entry| new.entry(&entry.identity).is_some())
            };
            requests.push(match current.iter().find(is_kept) {
                Some(new) => (PUSH_PROFILE, user_data(private.as_str(), new)),
                None => {
                    let identities = set
                        .identities
                        .iter()
                        .map(|entry| PUBLIC_IDENTITY.bytes(entry.uri()))
                        .filter(|_| !current.is_empty());
                    (
                        REGISTRATION_TERMINATION,
                        identities
                            .chain([DEREGISTRATION_REASON
                                .group([REASON_CODE.number(PERMANENT_TERMINATION)])])
                            .collect(),
                    )
                }
            });
        }
        for (command, avps) in requests {
            self.notices.tell(server, private, command, avps).await;
        }
    }

    /// §8.1.1: has the S-CSCF that a user is leaving for `server` forget them.
    fn relieve(&self, user: &UserIdentities, server: &ServerName) {
        const NEW_SERVER_ASSIGNED: u32 = 1;
        let Ok(private) = self.hss.find(user).map(|own| own.subscriber.private_identity().clone())
        else {
            return;
        };
        if let Some(former) = self.hss.server_of(&private).filter(|former| former != server) {
            let (notices, reason) = (
                self.notices.clone(),
                DEREGISTRATION_REASON.group([REASON_CODE.number(NEW_SERVER_ASSIGNED)]),
            );
            tokio::spawn(async move {
                notices.tell(&former, &private, REGISTRATION_TERMINATION, vec![reason]).await
            });
        }
    }

    fn domain(&self) -> &Domain {
        &self.hss.domain
    }

    /// A name that a CSCF has only derived from the public identity stands for that one's owner.
    fn user(&self, request: &Message) -> Result<UserIdentities, Fault> {
        let public = identity_in(request.required(PUBLIC_IDENTITY)?).ok_or(USER_UNKNOWN)?;
        let private = request
            .required(USER_NAME)?
            .text()
            .and_then(|name| PrivateUserIdentity::new(name, self.domain()))
            .ok_or(USER_UNKNOWN)?;
        let is_derived = private.user() == public.user() && !self.hss.has(&private);
        Ok(UserIdentities::new(public, (!is_derived).then_some(private)))
    }

    async fn server(&self, request: &Message) -> Result<ServerName, Fault> {
        let named = request.required(SERVER_NAME)?;
        let server = named
            .text()
            .filter(|text| text.len() < 256)
            .and_then(server_name)
            .ok_or_else(|| Fault::of(Status::INVALID_AVP_VALUE, named))?;
        self.notices.learn(&server, request).await;
        Ok(server)
    }

    /// §6.1.1.
    async fn authorize(&self, request: &Message) -> Answer {
        const DE_REGISTRATION: u32 = 1;
        const CAPABILITIES: u32 = 2;
        request.required(VISITED_NETWORK_IDENTIFIER)?;
        let location = self.hss.authorize(&self.user(request)?).await.map_err(fault)?;
        Ok(match (request.avps.number(USER_AUTHORIZATION_TYPE), &location.server) {
            (Some(CAPABILITIES), _) => {
                (Status::SUCCESS, described(Location { server: None, ..location }))
            }
            (Some(DE_REGISTRATION), None) => (IDENTITY_NOT_REGISTERED, Avps::default()),
            (Some(DE_REGISTRATION), Some(_)) => (Status::SUCCESS, described(location)),
            (_, Some(_)) => (SUBSEQUENT_REGISTRATION, described(location)),
            (_, None) => (FIRST_REGISTRATION, described(location)),
        })
    }

    /// §6.1.4. Every user has services while away, since an S-CSCF keeps their messages.
    async fn locate(&self, request: &Message) -> Answer {
        let identity = identity_in(request.required(PUBLIC_IDENTITY)?).ok_or(USER_UNKNOWN)?;
        let location = self.hss.locate(&identity).await.map_err(fault)?;
        Ok((
            if location.server.is_some() { Status::SUCCESS } else { UNREGISTERED_SERVICE },
            described(location),
        ))
    }

    /// §6.3.1.
    async fn authenticate(&self, request: &Message) -> Answer {
        let (user, server, asked) = (
            self.user(request)?,
            self.server(request).await?,
            request.required(SIP_AUTH_DATA_ITEM)?,
        );
        self.relieve(&user, &server);
        let item = asked.group().ok_or_else(|| Fault::of(Status::INVALID_AVP_VALUE, asked))?;
        let scheme = item.text(SIP_AUTHENTICATION_SCHEME).unwrap_or(UNKNOWN);
        let (private, items) =
            match [Bundle::Gprs, Bundle::Nass].into_iter().find(|bundle| bundle.scheme() == scheme)
            {
                Some(bundle) => self
                    .hss
                    .access(&user, &server, bundle)
                    .await
                    .map(|(private, access)| (private, vec![access.to_item()]))
                    .map_err(fault)?,
                None => {
                    self.vectors(
                        &user,
                        &server,
                        &item,
                        request.required(SIP_NUMBER_AUTH_ITEMS)?.number().unwrap_or(1),
                    )
                    .await?
                }
            };
        let usual = [
            USER_NAME.bytes(private.as_str()),
            request.required(PUBLIC_IDENTITY)?.clone(),
            SIP_NUMBER_AUTH_ITEMS.number(items.len() as u32),
        ];
        Ok((Status::SUCCESS, usual.into_iter().chain(items).collect()))
    }

    async fn vectors(
        &self,
        user: &UserIdentities,
        server: &ServerName,
        item: &Avps,
        wanted: u32,
    ) -> Result<(PrivateUserIdentity, Vec<Avp>), Fault> {
        let subscriber = self.hss.find(user).map_err(fault)?.subscriber.clone();
        let own = if subscriber.sim().is_some() { AKA } else { DIGEST };
        let scheme = item.text(SIP_AUTHENTICATION_SCHEME).unwrap_or(UNKNOWN);
        if ![own, UNKNOWN].iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
            return Err(AUTH_SCHEME_NOT_SUPPORTED.into());
        }
        let report = |avp: &Avp| {
            let read = avp.bytes().split_first_chunk().and_then(|(rand, auts)| {
                Some(Resynchronisation { rand: *rand, auts: auts.try_into().ok()? })
            });
            read.ok_or_else(|| Fault::of(Status::INVALID_AVP_VALUE, avp))
        };
        let (mut report, mut items) =
            (item.get(SIP_AUTHORIZATION).map(report).transpose()?, Vec::new());
        for number in 1..=wanted.clamp(1, MAX_VECTORS) {
            let (private, vector) =
                self.hss.authenticate(user, server, report.take().as_ref()).await.map_err(fault)?;
            items.push(vector.to_item(number, &private, self.domain()));
            if !matches!(vector, Vector::Aka(_)) {
                break;
            }
        }
        Ok((subscriber.private_identity().clone(), items))
    }

    /// §6.1.2.
    async fn assign(&self, request: &Message) -> Answer {
        let (server, kind) =
            (self.server(request).await?, request.required(SERVER_ASSIGNMENT_TYPE)?);
        let (name, profile) = match kind.number() {
            Some(kind @ (assignment::REGISTRATION | assignment::RE_REGISTRATION)) => {
                let user = self.user(request)?;
                let private =
                    self.hss.find(&user).map_err(fault)?.subscriber.private_identity().clone();
                self.relieve(&user, &server);
                let profile = self.hss.assign(&user, &server).await.map_err(fault)?;
                if kind == assignment::REGISTRATION {
                    self.hss.assignments.note(&private, &server).await;
                }
                (private.as_str().to_owned(), profile)
            }
            Some(assignment::NONE | assignment::UNREGISTERED_USER) => {
                let public = identity_in(request.required(PUBLIC_IDENTITY)?).ok_or(USER_UNKNOWN)?;
                let owner = self
                    .hss
                    .find(&UserIdentities::new(public.clone(), None))
                    .map(|own| own.subscriber.private_identity().as_str().to_owned());
                let profile =
                    self.hss.assign_unregistered(&public, &server).await.map_err(fault)?;
                (owner.unwrap_or_else(|_| format!("service@{}", self.domain())), profile)
            }
            // A user who is registered stays so. For one who is not, the name does no harm.
            Some(assignment::AUTHENTICATION_FAILURE | assignment::AUTHENTICATION_TIMEOUT) => {
                return Ok((Status::SUCCESS, request.avps.all(USER_NAME).cloned().collect()));
            }
            Some(..=assignment::LAST) => return self.release(request, &server).await,
            _ => return Err(Fault::of(Status::INVALID_AVP_VALUE, kind)),
        };
        let data = user_data(&name, &profile)
            .into_iter()
            .filter(|_| request.avps.number(USER_DATA_ALREADY_AVAILABLE) != Some(1));
        Ok((Status::SUCCESS, [USER_NAME.bytes(name)].into_iter().chain(data).collect()))
    }

    /// Either identity is enough.
    async fn release(&self, request: &Message, server: &ServerName) -> Answer {
        let private = request
            .avps
            .text(USER_NAME)
            .and_then(|name| PrivateUserIdentity::new(name, self.domain()))
            .and_then(|own| self.hss.get(&own));
        let public = request
            .avps
            .get(PUBLIC_IDENTITY)
            .and_then(identity_in)
            .or_else(|| private.as_ref()?.public_identities().next().cloned());
        let user = UserIdentities::new(
            public.ok_or(USER_UNKNOWN)?,
            private.map(|own| own.private_identity().clone()),
        );
        // Another of the user's sets may still be registered there.
        if self.hss.find(&user).map_err(fault)?.subscriber.sets.len() == 1 {
            self.hss.release(&user, server).await.map_err(fault)?;
        }
        Ok((Status::SUCCESS, request.avps.all(USER_NAME).cloned().collect()))
    }
}

#[async_trait]
impl Handler for CxServer {
    async fn handle(&self, request: &Message) -> Answer {
        check(request)?;
        match request.command {
            USER_AUTHORIZATION => self.authorize(request).await,
            SERVER_ASSIGNMENT => self.assign(request).await,
            LOCATION_INFO => self.locate(request).await,
            MULTIMEDIA_AUTH => self.authenticate(request).await,
            _ => Err(Status::COMMAND_UNSUPPORTED.into()),
        }
    }
}

fn described(Location { server, capabilities, wildcard }: Location) -> Avps {
    let needs = capabilities.filter(|_| server.is_none()).map(|own| {
        let mandatory = own.mandatory.iter().map(|&number| MANDATORY_CAPABILITY.number(number));
        SERVER_CAPABILITIES.group(
            mandatory.chain(own.optional.iter().map(|&number| OPTIONAL_CAPABILITY.number(number))),
        )
    });
    let wildcard = wildcard.map(|range| WILDCARDED_PUBLIC_IDENTITY.bytes(range.as_str()));
    [server.map(|name| SERVER_NAME.bytes(name.to_string())), needs, wildcard]
        .into_iter()
        .flatten()
        .collect()
}

fn user_data(private: &str, profile: &Profile) -> Vec<Avp> {
    [USER_DATA.bytes(profile.to_xml(private))]
        .into_iter()
        .chain(profile.charging_functions.as_deref().map(charging_information))
        .collect()
}

fn fault(error: HssError) -> Fault {
    Fault::from(match error {
        HssError::UnknownUser => USER_UNKNOWN,
        HssError::IdentitiesDoNotMatch => IDENTITIES_DONT_MATCH,
        HssError::NotRegistered => IDENTITY_NOT_REGISTERED,
        HssError::SchemeNotProvisioned => AUTH_SCHEME_NOT_SUPPORTED,
        HssError::BadResynchronisation | HssError::Refused(_) => Status::AUTHORIZATION_REJECTED,
        HssError::Unavailable(cause) => {
            tracing::warn!("a request over Cx has failed: {cause}");
            Status::UNABLE_TO_COMPLY
        }
    })
}
