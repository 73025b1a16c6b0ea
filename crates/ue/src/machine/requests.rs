//! Which procedure a request is for, and the answers that need none (RFC 3261 §8.2).

use sip_core::header::{ACCEPT, ALLOW, REQUIRE, SUPPORTED, UNSUPPORTED};
use sip_core::sdp::SDP;
use sip_core::{Flow, Request, StatusCode};

use super::{MAX_CALLS, Ue};
use crate::agent::{Incoming, METHODS};
use crate::call::Call;
use crate::{CallId, Party, message};

impl Ue {
    pub(super) fn take_request(
        &mut self,
        flow: Flow,
        request: Request,
    ) -> Result<(), &'static str> {
        self.agent.way.check_request(flow, &request)?;
        let Some(incoming) = self.agent.take_request(flow, request) else { return Ok(()) };
        let request = &incoming.request;
        let call = self.calls.iter().position(|call| call.owns(request));
        let unknown: Vec<_> =
            request.headers.values(REQUIRE).filter(|tag| !self.supports(tag)).collect();
        let agent = &mut self.agent;
        match (request.method.as_str(), call) {
            ("ACK", Some(at)) => self.calls[at].handle_request(&incoming, agent),
            ("ACK", None) => {}
            ("CANCEL", _) => self.take_cancel(&incoming),
            ("SUBSCRIBE", _) => agent.answer(&incoming, StatusCode::BAD_EVENT),
            ("INFO" | "PUBLISH" | "REGISTER", _) => {
                agent.answer_with(&incoming, StatusCode::METHOD_NOT_ALLOWED, ALLOW, METHODS)
            }
            (method, _) if !METHODS.split(',').any(|known| known == method) => {
                agent.answer_with(&incoming, StatusCode::NOT_IMPLEMENTED, ALLOW, METHODS);
            }
            _ if !unknown.is_empty() => agent.answer_with(
                &incoming,
                StatusCode::BAD_EXTENSION,
                UNSUPPORTED,
                &unknown.join(", "),
            ),
            ("OPTIONS", _) if call.is_some() || !request.is_in_dialog() => {
                self.take_options(&incoming)
            }
            (_, Some(at)) => self.calls[at].handle_request(&incoming, agent),
            ("NOTIFY", None) if self.subscription.owns(request) => self.take_notify(&incoming),
            ("INVITE", None) if !request.is_in_dialog() => self.take_invite(incoming),
            ("MESSAGE", None) if !request.is_in_dialog() => {
                message::receive(&incoming, None, agent)
            }
            ("REFER", None) if !request.is_in_dialog() => {
                agent.refuse(&incoming, StatusCode::FORBIDDEN, "REFER is taken only inside a call")
            }
            _ => agent.answer(&incoming, StatusCode::CALL_DOES_NOT_EXIST),
        }
        Ok(())
    }

    fn take_invite(&mut self, invite: Incoming) {
        let persona = self.agent.persona_called_by(&invite.request);
        let is_staying = |(_, registered): &(_, _)| !self.registrations.is_leaving(registered);
        match persona.filter(|persona| persona.identity.as_ref().is_some_and(is_staying)) {
            None => self.agent.refuse(
                &invite,
                StatusCode::TEMPORARILY_UNAVAILABLE,
                "the UE is not registered",
            ),
            Some(_) if self.calls.len() == MAX_CALLS => {
                self.agent.answer(&invite, StatusCode::BUSY_HERE)
            }
            Some(persona) => {
                let id = CallId(self.next_serial());
                self.calls.extend(Call::receive(id, invite, persona, &mut self.agent));
            }
        }
    }

    /// RFC 3261 §9.2.
    fn take_cancel(&mut self, cancel: &Incoming) {
        let agent = &mut self.agent;
        let mut ringing = self.calls.iter_mut();
        let Some((tag, call)) = ringing.find_map(|call| Some((call.tag_of_invite(cancel)?, call)))
        else {
            let status = if agent.knows_target_of(cancel) {
                StatusCode::OK
            } else {
                StatusCode::CALL_DOES_NOT_EXIST
            };
            return agent.answer(cancel, status);
        };
        agent.answer(&cancel.tagged(tag), StatusCode::OK);
        call.reject(StatusCode::REQUEST_TERMINATED, Ok(Party::Remote), agent);
    }

    fn take_notify(&mut self, notify: &Incoming) {
        if let Some(document) = self.subscription.handle_notify(notify, &mut self.agent) {
            self.registrations.notified(&document, &mut self.agent);
        }
        // It was the last, for which a de-registration has waited.
        if !self.subscription.is_on() && self.registrations.upheavals.is_empty() {
            self.lingers_until = None;
        }
    }

    /// RFC 3261 §11.2.
    fn take_options(&mut self, options: &Incoming) {
        let mut response = options.response(StatusCode::OK);
        response.headers.append(ALLOW, METHODS);
        response.headers.append(ACCEPT, format_args!("{SDP}, text/plain"));
        let tags =
            ["100rel", "precondition", "199", "gruu"].into_iter().filter(|tag| self.supports(tag));
        response.headers.append(SUPPORTED, tags.collect::<Vec<_>>().join(", "));
        self.agent.respond(options, response);
    }

    /// `sec-agree` is for the caller's P-CSCF, but not every one removes it.
    fn supports(&self, tag: &str) -> bool {
        ["100rel", "199", "gruu", "sec-agree"].iter().any(|known| known.eq_ignore_ascii_case(tag))
            || self.agent.settings.preconditions && tag.eq_ignore_ascii_case("precondition")
    }
}
