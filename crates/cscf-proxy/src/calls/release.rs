//! Calls that the network ends (TS 24.229 §5.2.8.1, §5.4.5.1, §5.4.5.3).

use std::sync::Arc;

use charging::Cause;
use futures_util::future::join_all;
use ims_types::Timestamp;
use registrar::Ended;
use sip_core::header::REASON;
use sip_core::{Method, Request, StatusCode};

use super::call::{Call, Near, Stage};
use super::passage::ACK_PATIENCE;
use super::{AFTERMATH, CallKey, Calls, Side, Table};
use crate::proxy::{CancelReason, Next, Proxy};
use crate::settings::RoleKind;

impl Calls {
    /// Cancels or hangs up a call, and says whether there was one.
    pub(crate) fn release(&self, id: CallKey, cause: Cause, proxy: &Arc<Proxy>) -> bool {
        let mut table = self.table_of(id);
        let call = table.get_mut(&id).filter(|call| !call.has_ended());
        call.map(|call| self.release_call(id, call, cause, proxy)).is_some()
    }

    /// Releases a call without a bearer whose 2xx is passing, once that has had its ACK.
    pub(crate) fn release_at_ack(&self, id: CallKey, now: Timestamp) {
        if let Some(call) = self.table_of(id).get_mut(&id) {
            call.deadline = Some((now + ACK_PATIENCE, Cause::NoBearer));
        }
    }

    /// §5.4.5.1.2A: releases the calls that have lost their registration.
    pub(crate) fn release_all(&self, ended: &Ended, proxy: &Arc<Proxy>) {
        let owner = ended.binding.id.0;
        let mut table = self.table_of_owner(owner);
        for id in table.keys_of(owner) {
            if let Some(call) = table.get_mut(&id).filter(|call| !call.has_ended())
                && matches!(&call.near, Near::Device(_, served) if ended.survivor.is_none() || ended.has_lost(served))
            {
                self.release_call(id, call, Cause::Deregistered, proxy);
            }
        }
    }

    /// Releases the calls that have had no answer, as the node stops.
    pub(crate) fn release_ringing(&self, proxy: &Arc<Proxy>) {
        self.visit(|id, call| {
            if call.stage == Stage::Ringing {
                self.release_call(id, call, Cause::NodeStopped, proxy);
            }
        });
    }

    /// §5.2.8.1.4: the calls of a flow go with it, without a word.
    pub(crate) fn forget_all(&self, owner: u64) {
        let mut table = self.table_of_owner(owner);
        for id in table.keys_of(owner) {
            self.remove(&mut table, id);
        }
    }

    /// To be called once a second.
    pub(crate) fn expire(&self, proxy: &Arc<Proxy>) {
        let now = proxy.clock.now();
        self.journal.iter().for_each(|journal| journal.retry());
        while let Some(id) = self.agenda.pop_due(now) {
            let mut table = self.table_of(id);
            let Some(call) = table.get_mut(&id) else { continue };
            match call.deadline.filter(|&(at, _)| at <= now) {
                _ if call.has_ended() => self.remove(&mut table, id),
                _ if call.stage == Stage::Ringing => {}
                Some((_, cause @ (Cause::MediaRefused | Cause::NoBearer))) => {
                    self.release_call(id, call, cause, proxy)
                }
                None if self.probe_interval(call).is_some() => {
                    self.hear(id, call, now);
                    probe(self.role, id, call, proxy);
                }
                // RFC 4028 §8.3 has a proxy send no BYE. But a callee that knows no timers would
                // then stay in a call whose record is closed.
                Some((_, Cause::SessionExpired)) if self.probe_interval(call).is_some() => {
                    self.release_call(id, call, Cause::SessionExpired, proxy)
                }
                lapsed => {
                    self.write_record(
                        call,
                        now,
                        StatusCode::OK,
                        lapsed.map_or(Cause::Vanished, |(_, cause)| cause),
                        None,
                    );
                    self.forget(&mut table, id);
                }
            }
        }
    }

    pub(super) fn release_call(
        &self,
        id: CallKey,
        call: &mut Call,
        cause: Cause,
        proxy: &Arc<Proxy>,
    ) {
        let status =
            if call.stage == Stage::Answered { StatusCode::OK } else { self.status_of_release() };
        self.write_record(call, proxy.clock.now(), status, cause, Some(reason(cause)));
        (call.stage, call.deadline) = (Stage::Released(cause), None);
        self.save(id, call);
        if let Some(stop) = &call.stop {
            stop.set(CancelReason(vec![reason(cause).into()]));
        }
        self.hang_up(id, call, cause, proxy);
        if let Near::Peer { .. } = call.near {
            call.near = Near::Nobody;
        }
        self.postpone(id, call, proxy.clock.now() + AFTERMATH);
    }

    /// Sends a BYE to each end of each dialog. Their outcome changes nothing.
    pub(super) fn hang_up(&self, id: CallKey, call: &mut Call, cause: Cause, proxy: &Arc<Proxy>) {
        self.send_byes(id, call, cause, |_, _| true, proxy);
        call.to_callees.clear();
    }

    pub(super) fn send_byes(
        &self,
        id: CallKey,
        call: &Call,
        cause: Cause,
        is_wanted: impl Fn(Side, &Request) -> bool,
        proxy: &Arc<Proxy>,
    ) {
        let role = self.role;
        for (_, mut bye) in call
            .requests(Method::BYE, id.leg)
            .into_iter()
            .filter(|(party, bye)| is_wanted(*party, bye))
        {
            bye.headers.append(REASON, reason(cause));
            proxy.spawn(async move |proxy| drop(proxy.send(role, bye, Next::RouteAnywhere).await));
        }
    }

    /// Writes the record of each call that the next run will not know, as the node stops.
    pub(crate) fn close_records(&self, now: Timestamp) {
        let is_stored = |id| self.journal.as_ref().is_some_and(|journal| journal.has(id));
        self.visit(|id, call| {
            let status = if call.stage == Stage::Ringing {
                StatusCode::REQUEST_TIMEOUT
            } else {
                StatusCode::OK
            };
            if !is_stored(id) {
                self.write_record(call, now, status, Cause::NodeStopped, None);
            }
        });
    }

    /// The caller's answer to an INVITE that the network has released.
    pub(super) fn status_of_release(&self) -> StatusCode {
        if self.role == RoleKind::PCscf {
            StatusCode::SERVER_INTERNAL_ERROR
        } else {
            StatusCode::TEMPORARILY_UNAVAILABLE
        }
    }

    pub(super) fn write_record(
        &self,
        call: &mut Call,
        at: Timestamp,
        status: StatusCode,
        cause: Cause,
        reason: Option<&str>,
    ) {
        if let (Some(mut record), Some(charging)) = (call.record.take(), &self.rules.charging) {
            record.close(at, status, cause, reason);
            charging.record(&record);
        }
    }

    /// Drops a call that has ended, once no further answer can come.
    pub(super) fn forget(&self, table: &mut Table, id: CallKey) {
        match table.get_mut(&id) {
            Some(call) if call.stop.is_some() => {
                (call.stage, call.near) = (Stage::Over, Near::Nobody);
                self.save(id, call);
            }
            _ => self.remove(table, id),
        }
    }
}

/// Asks each party whether it is still in the call, and releases that if one is not.
fn probe(role: RoleKind, id: CallKey, call: &Call, proxy: &Arc<Proxy>) {
    let requests = call.requests(Method::OPTIONS, id.leg);
    proxy.spawn(async move |proxy| {
        let sent =
            requests.into_iter().map(|(_, options)| proxy.send(role, options, Next::RouteAnywhere));
        let statuses = join_all(sent).await.into_iter().map(|outcome| match outcome {
            Ok(response) => response.map(|response| response.status()),
            // Our own overload says nothing of the party.
            Err(rejection) => {
                rejection.status().filter(|&status| status == StatusCode::SERVICE_UNAVAILABLE)
            }
        });
        let is_gone = |status: Option<StatusCode>| {
            status.is_none_or(|status| matches!(status.as_u16(), 408 | 480 | 481))
        };
        if let (true, Some(own)) =
            (statuses.into_iter().any(is_gone), proxy.roles.calls().find(|own| own.role == role))
        {
            own.release(id, Cause::Vanished, &proxy);
        }
    });
}

/// The cause that one of our own BYEs gives as its Reason.
pub(super) fn cause_of(given: &str) -> Option<Cause> {
    [Cause::Deregistered, Cause::MediaRefused, Cause::NoBearer, Cause::Released]
        .into_iter()
        .find(|&cause| reason(cause) == given)
}

fn reason(cause: Cause) -> &'static str {
    match cause {
        Cause::SessionExpired => r#"SIP;cause=408;text="The session was not refreshed""#,
        Cause::Deregistered => r#"SIP;cause=480;text="The registration has ended""#,
        Cause::Vanished => r#"SIP;cause=408;text="A party no longer answers""#,
        Cause::MediaRefused => r#"SIP;cause=488;text="The media are not allowed""#,
        Cause::NoBearer => r#"SIP;cause=503;text="There is no bearer for the media""#,
        Cause::CallerHungUp | Cause::CalleeHungUp => r#"SIP;cause=487;text="The call has ended""#,
        _ => r#"SIP;cause=503;text="Released by the network""#,
    }
}
