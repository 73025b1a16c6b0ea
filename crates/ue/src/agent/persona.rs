//! TS 24.229 §5.1.2A: as whom a UE speaks in a dialog or a standalone transaction.

use ims_types::PublicUserIdentity;
use ims_types::header::{P_ASSERTED_IDENTITY, P_CALLED_PARTY_ID, P_PREFERRED_IDENTITY};
use sip_core::header::{
    CALL_ID, CONTACT, CSEQ, FROM, HeaderName, Headers, MAX_FORWARDS, PRIVACY, ROUTE, SUPPORTED, TO,
};
use sip_core::{Flow, Method, Request, Uri, UriBuf};

use super::{Agent, new_call_id, token};
use crate::identity::names;
use crate::way::without_scope;
use crate::{Failure, Step, Target};

/// TS 23.003 §13.6.
const ANONYMOUS: &str = r#""Anonymous" <sip:anonymous@anonymous.invalid>"#;

#[derive(Clone)]
pub(crate) struct Persona {
    /// The identity that it speaks as, and the one that registered that. An emergency call may
    /// have neither.
    pub(crate) identity: Option<(UriBuf, PublicUserIdentity)>,
    is_private: bool,
    /// The value of Contact, which stays the same within a dialog.
    contact: String,
    pub(crate) has_gruu: bool,
}

impl Agent {
    /// The persona of a request for `target`, and its Request-URI.
    pub(crate) fn address(
        &self,
        target: &Target,
        step: Step,
    ) -> Result<(Persona, UriBuf), Failure> {
        let (uri_of, failure) =
            (|text| self.settings.identities.uri_of(text), |cause| Failure::new(step, cause));
        let uri = uri_of(&target.address)
            .ok_or(failure("the target is no SIP URI, tel URI, number or user"))?;
        let preferred = target
            .identity
            .as_deref()
            .map(|text| uri_of(text).ok_or(failure("the preferred identity is no URI")));
        let preferred = preferred.transpose()?;
        let persona = self.persona(preferred.as_ref().map(UriBuf::as_uri), target.is_private);
        let cause = match self.bindings.is_empty() {
            true => "the UE is not registered",
            false => "the preferred identity is barred or not registered",
        };
        Ok((persona.ok_or(failure(cause))?, uri))
    }

    /// Speaks as the registered identity `uri`, or else as the default one.
    pub(crate) fn persona(&self, uri: Option<Uri<'_>>, is_private: bool) -> Option<Persona> {
        let (registration, identity) = self.bindings.find(uri)?;
        let gruu = if is_private { &identity.temporary_gruu } else { &identity.public_gruu };
        let gruu = gruu.as_ref().filter(|_| self.settings.gruu);
        Some(Persona {
            identity: Some((identity.uri.clone(), registration.identity.clone())),
            is_private,
            contact: self.with_features(gruu.unwrap_or(&registration.contact)),
            has_gruu: gruu.is_some(),
        })
    }

    /// §5.1.2A.2: answers as the identity that was called.
    pub(crate) fn persona_called_by(&self, request: &Request) -> Option<Persona> {
        let called = request.headers.first_address(P_CALLED_PARTY_ID).ok().flatten();
        let is_private = self.settings.answers_privately;
        self.persona(called.map(|called| called.uri), is_private)
            .or_else(|| self.persona(None, is_private))
    }

    /// §5.1.6.8.2: the caller of an emergency call without a registration.
    pub(crate) fn unregistered_persona(&self) -> Persona {
        let contact =
            self.with_features(&self.contact_uri(self.way.flow())) + &self.instance_param();
        Persona { identity: None, is_private: false, contact, has_gruu: false }
    }

    /// A request outside any dialog.
    pub(crate) fn initial_request(
        &self,
        method: Method,
        uri: UriBuf,
        persona: &Persona,
    ) -> Request {
        let mut request = Request::new(method, uri);
        let headers = &mut request.headers;
        headers.append(MAX_FORWARDS, Request::INITIAL_MAX_FORWARDS);
        match persona.identity.as_ref().filter(|_| !persona.is_private) {
            Some((identity, _)) => {
                headers.append(FROM, format_args!("<{identity}>;tag={}", token()))
            }
            None => headers.append(FROM, format_args!("{ANONYMOUS};tag={}", token())),
        }
        headers.append(TO, format_args!("<{}>", request.uri));
        headers.append(CALL_ID, new_call_id());
        headers.append(CSEQ, format_args!("1 {}", request.method));
        self.originate(headers, persona);
        request
    }

    /// §5.1.2A.1: the preloaded Route, the preferred identity, and privacy.
    pub(crate) fn originate(&self, headers: &mut Headers, persona: &Persona) {
        let (flow, identity) = (self.way.flow(), persona.identity.as_ref());
        let p_cscf =
            format!("<sip:{}{};lr>", without_scope(flow.remote), flow.protocol.uri_param());
        let registration = identity.and_then(|(_, registered)| self.bindings.get(registered));
        let service_route = registration.into_iter().flat_map(|own| &own.service_route);
        headers.append(ROUTE, service_route.fold(p_cscf, |route, hop| route + ", " + hop));

        let temporary = self.settings.identities.temporary();
        if let Some((uri, _)) = identity
            && !temporary.is_some_and(|temporary| names(uri.as_uri(), temporary))
        {
            headers.append(P_PREFERRED_IDENTITY, format_args!("<{uri}>"));
        }
        persona.ask_for_privacy(headers);
    }

    /// Where we are reached by what `flow` leads to.
    pub(crate) fn contact_uri(&self, flow: Flow) -> UriBuf {
        // A set carries both transports, so the P-CSCF is left the choice.
        let transport = if self.way.is_in_esp(flow) { "" } else { flow.protocol.uri_param() };
        let (address, sos) =
            (self.way.sent_by(flow), if self.settings.is_emergency { ";sos" } else { "" });
        let uri = format!("sip:{}@{address}{transport}{sos}", self.contact_user);
        uri.parse().expect("an address and a port make a URI")
    }

    pub(crate) fn with_features(&self, uri: &UriBuf) -> String {
        self.settings.features.iter().fold(format!("<{uri}>"), |contact, tag| contact + ";" + tag)
    }

    pub(crate) fn instance_param(&self) -> String {
        format!(";+sip.instance={}", sip_core::Quoted(&format!("<{}>", self.settings.instance)))
    }
}

impl Persona {
    /// Adds Contact, and the tag that a GRUU in it calls for.
    pub(crate) fn sign(&self, headers: &mut Headers) {
        headers.set(CONTACT, &self.contact);
        if self.has_gruu {
            headers.append(SUPPORTED, "gruu");
        }
    }

    pub(crate) fn ask_for_privacy(&self, headers: &mut Headers) {
        headers.set_lines(PRIVACY, self.is_private.then_some("id"));
    }

    pub(crate) fn is_private(&self) -> bool {
        self.is_private
    }

    pub(crate) fn is_of(&self, registered: &PublicUserIdentity) -> bool {
        self.identity.as_ref().is_some_and(|(_, own)| own == registered)
    }
}

/// Who the network says that the other party is, or else who `claim` does.
pub(crate) fn asserted_in(headers: &Headers, claim: HeaderName) -> UriBuf {
    let mut addresses =
        headers.addresses(P_ASSERTED_IDENTITY).chain(headers.addresses(claim)).flatten();
    let anonymous = || "sip:anonymous@anonymous.invalid".parse().expect("it is a URI");
    addresses.next().map_or_else(anonymous, |address| address.uri.into())
}
