//! What an operator can see and do on a running node.

use charging::{CallRecord, Cause};
use ims_types::{PrivateUserIdentity, Profile, PublicUserIdentity, Rejection};
use registrar::{Order, Scheme};
use sip_core::header::CONTENT_TYPE;
use sip_core::{Method, StatusCode, UriBuf};

use crate::Node;
use crate::application::Home;
use crate::calls::CallKey;
use crate::s_cscf::SCscf;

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

impl Registration {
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
        let (roles, now) = (&self.proxy.roles, self.proxy.clock.now());
        match (&roles.s_cscf, &roles.p_cscf) {
            (Some(s_cscf), p_cscf) => {
                let mut all = s_cscf.registrations(after, limit, now).await?;
                for one in &mut all {
                    one.has_ipsec =
                        p_cscf.as_ref().is_some_and(|p_cscf| p_cscf.has_ipsec_for(one, now));
                }
                Ok(all)
            }
            (None, Some(p_cscf)) => Ok(p_cscf.registrations(after, limit, now)),
            (None, None) => Ok(Vec::new()),
        }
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
