//! What an operator can see and do on a running node.

use std::sync::Arc;

use charging::{CallRecord, Cause};
use ims_types::{PrivateUserIdentity, Profile, PublicUserIdentity, Rejection};
use registrar::{Order, Scheme};
use sip_core::header::CONTENT_TYPE;
use sip_core::{Method, StatusCode, UriBuf};

use crate::application::Home;
use crate::calls::CallKey;
use crate::s_cscf::SCscf;
use crate::{Attempt, Names, Node, Statistics, Tracer};

/// One registered contact.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Registration {
    /// Who authenticated.
    pub private: PrivateUserIdentity,
    /// The identities that it serves, the default first.
    pub identities: Vec<PublicUserIdentity>,
    /// Where the device is.
    pub contact: UriBuf,
    /// Seconds until it ends.
    pub expires_in: u32,
    /// How the user authenticated.
    pub scheme: Scheme,
    /// Whether the P-CSCF of this node has security associations for it.
    pub has_ipsec: bool,
    /// The network at the other end of a roaming registration.
    pub other_network: Option<String>,
    /// The ICID of its last REGISTER. Only an S-CSCF keeps that.
    pub icid: Option<String>,
}

/// Whose registrations are meant.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Selection {
    /// All of one private identity.
    Private(PrivateUserIdentity),
    /// All whose implicit set holds this identity, whoever has registered them.
    Public(PublicUserIdentity),
    /// Those of one private identity whose implicit set holds this public one.
    Set(PrivateUserIdentity, PublicUserIdentity),
}

/// What a node holds at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Census {
    /// The private identities that its S-CSCF has registered, or without one the flows of its P-CSCF.
    pub registrations: usize,
    /// The calls that ring or are up.
    pub calls: usize,
    /// The server transactions.
    pub transactions: usize,
}

/// Picks by a private identity, a public identity or a contact.
pub(crate) type Wanted<'a> = &'a (dyn Fn(&str) -> bool + Sync);

impl Registration {
    pub(crate) fn is_wanted(
        is_wanted: Wanted<'_>,
        private: &PrivateUserIdentity,
        profile: &Profile,
        contact: &UriBuf,
    ) -> bool {
        let public = profile.identities.iter().map(|entry| entry.identity.as_str());
        [private.as_str(), contact.as_uri().as_str()].into_iter().chain(public).any(is_wanted)
    }

    pub(crate) fn identities_of(profile: &Profile) -> Vec<PublicUserIdentity> {
        profile.unbarred().map(|entry| entry.identity.clone()).collect()
    }
}

impl Node {
    /// The registrations of the first `limit` private identities that follow `after`, in their
    /// order: those of the S-CSCF, or on a node without one those of the P-CSCF.
    pub async fn registrations(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
    ) -> Result<Vec<Registration>, Rejection> {
        self.search_registrations(after, limit, &|_| true).await
    }

    /// The same, of those with a private identity, a public identity or a contact that `is_wanted`.
    pub async fn search_registrations(
        &self,
        after: Option<&PrivateUserIdentity>,
        limit: usize,
        is_wanted: &(dyn Fn(&str) -> bool + Sync),
    ) -> Result<Vec<Registration>, Rejection> {
        let (roles, now) = (&self.proxy.roles, self.proxy.clock.now());
        match (&roles.s_cscf, &roles.p_cscf) {
            (Some(s_cscf), p_cscf) => {
                let mut all = s_cscf.registrations(after, limit, is_wanted, now).await?;
                for one in &mut all {
                    one.has_ipsec =
                        p_cscf.as_ref().is_some_and(|p_cscf| p_cscf.has_ipsec_for(one, now));
                }
                Ok(all)
            }
            (None, Some(p_cscf)) => Ok(p_cscf.registrations(after, limit, is_wanted, now)),
            (None, None) => Ok(Vec::new()),
        }
    }

    /// What it holds now.
    pub fn census(&self) -> Census {
        let roles = &self.proxy.roles;
        let of_p_cscf = || roles.p_cscf.as_ref().map_or(0, |own| own.flows());
        Census {
            registrations: self.s_cscf().map_or_else(of_p_cscf, SCscf::users),
            calls: roles.calls().map(|calls| calls.count()).sum(),
            transactions: self.proxy.transactions(),
        }
    }

    /// Each peer of its IBCF, and whether that answers.
    pub fn peers(&self) -> Vec<(UriBuf, bool)> {
        self.proxy.routes().ibcf.states()
    }

    /// What it has done since its start.
    pub fn statistics(&self) -> &Statistics {
        &self.proxy.statistics
    }

    /// Up to `limit` of the recent attempts of `user`, or of everyone's failures. The latest is first.
    pub fn attempts(&self, user: Option<&Names>, limit: usize) -> Vec<Attempt> {
        self.proxy.history.attempts(user, limit, self.proxy.clock.now())
    }

    /// Adds to `names` the other identities that are registered with one of `readings`.
    pub async fn find_aliases(&self, readings: &[Selection], names: &mut Names) {
        let (roles, now) = (&self.proxy.roles, self.proxy.clock.now());
        for selection in readings {
            if let Some(own) = &roles.s_cscf {
                own.find_aliases(selection, names, now).await;
            }
            if let (Some(own), Selection::Public(identity)) = (&roles.p_cscf, selection) {
                own.find_aliases(identity, names, now);
            }
        }
    }

    /// Starts or ends tracing. A node has one tracer at a time.
    pub fn trace(&self, tracer: Option<Arc<dyn Tracer>>) {
        self.proxy.tap.set(tracer);
    }

    /// Carries out `order`, tells every subscriber, and says whether anyone was registered.
    pub async fn order(&self, order: Order, selection: &Selection) -> Result<bool, Rejection> {
        let no_registrar = || {
            Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.4.1.5",
                "only an S-CSCF can end or shorten a registration",
            )
        };
        self.s_cscf().ok_or_else(no_registrar)?.order(order, selection, &self.proxy).await
    }

    /// Makes the registrations of `private` follow a change or a removal in the HSS.
    pub async fn subscriber_changed(&self, private: &PrivateUserIdentity) -> Result<(), Rejection> {
        match self.s_cscf() {
            Some(s_cscf) => s_cscf.subscriber_changed(private, &self.proxy).await,
            None => Ok(()),
        }
    }

    /// Up to `limit` of the calls that follow `after`, in the order of their keys.
    pub fn calls(&self, after: Option<CallKey>, limit: usize) -> Vec<(CallKey, CallRecord)> {
        let mut all: Vec<_> =
            self.proxy.roles.calls().flat_map(|calls| calls.list(after, limit)).collect();
        all.sort_by_key(|&(key, _)| key);
        all.truncate(limit);
        all
    }

    /// Cancels or hangs up one of those, and says whether it was there.
    pub fn release(&self, call: CallKey) -> bool {
        self.proxy.roles.calls().any(|calls| calls.release(call, Cause::Released, &self.proxy))
    }

    /// Has the S-CSCF send a user `text`, in its own name or as `from`. Returns the final status.
    pub async fn send_message(
        &self,
        mut to: UriBuf,
        from: Option<&PublicUserIdentity>,
        text: &str,
    ) -> Result<StatusCode, Rejection> {
        let no_sender = || {
            Rejection::new(
                StatusCode::FORBIDDEN,
                "TS 24.229 §5.4.3.1",
                "only an S-CSCF can send a message",
            )
        };
        let (home, domain) = (
            self.s_cscf().map(|_| Home::new(&self.proxy)).ok_or_else(no_sender)?,
            &self.proxy.domain,
        );
        self.proxy.numbers.normalise(&mut to, domain).await;
        let from = from.map_or_else(|| format!("sip:network@{domain}"), ToString::to_string);
        let mut request = home.request(Method::MESSAGE, to, &from);
        request.headers.append(CONTENT_TYPE, "text/plain;charset=UTF-8");
        request.body = text.to_owned().into();
        Ok(home.send(request, None).await)
    }

    fn s_cscf(&self) -> Option<&SCscf> {
        self.proxy.roles.s_cscf.as_ref()
    }
}
