//! Offers and answers (RFC 3264) in one dialog, with preconditions (RFC 3312).

use std::net::SocketAddr;

use bytes::Bytes;
use sip_core::header::{CONTENT_TYPE, Headers, REQUIRE, SUPPORTED};
use sip_core::sdp::SDP;

use super::description::{Codec, Description};

/// The media of a call, as it is agreed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Stream {
    /// Where the other party receives.
    pub remote: SocketAddr,
    /// What we send.
    pub codec: Codec,
    /// Its number in RTP.
    pub payload_type: u8,
    /// Whether we send.
    pub sends: bool,
    /// Whether the other party does.
    pub receives: bool,
}

#[derive(Clone)]
pub(super) struct Session {
    pub(super) local: SocketAddr,
    id: u32,
    version: u32,
    /// Our last description, from `s=` on.
    last: String,
    /// The last of theirs that is agreed.
    theirs: Option<Description>,
    /// If preconditions are in use, whether we have said that ours are met. A software UE has no
    /// bearer to wait for, but a caller begins as a handset does, without one.
    reservation: Option<bool>,
    /// Whether an offer of ours awaits its answer.
    pub(super) is_offering: bool,
    pub(super) is_holding: bool,
}

impl Session {
    pub(super) fn new(local: SocketAddr, has_preconditions: bool) -> Self {
        Self {
            local,
            id: rand::random::<u32>() >> 1,
            version: 0,
            last: String::new(),
            theirs: None,
            reservation: has_preconditions.then_some(false),
            is_offering: false,
            is_holding: false,
        }
    }

    /// Makes an offer the body that goes with `headers`.
    pub(super) fn offer(&mut self, headers: &mut Headers) -> Bytes {
        self.is_offering = true;
        let Some(theirs) = &self.theirs else {
            return self.describe(&Codec::ALL, [true; 2], headers);
        };
        self.reservation = self.reservation.map(|_| true);
        self.describe(&[(theirs.codec, theirs.payload_type)], [true, !self.is_holding], headers)
    }

    /// Does the same with the answer to `offer`.
    pub(super) fn answer(
        &mut self,
        offer: Description,
        has_preconditions: bool,
        headers: &mut Headers,
    ) -> Bytes {
        let (format, direction) =
            ((offer.codec, offer.payload_type), [offer.receives, offer.sends && !self.is_holding]);
        self.reservation = offer.is_reserved.filter(|_| has_preconditions).map(|_| true);
        self.theirs = Some(offer);
        self.describe(&[format], direction, headers)
    }

    pub(super) fn take_answer(&mut self, sdp: Option<Bytes>) -> Result<(), String> {
        self.is_offering = false;
        let answer =
            Description::read(&sdp.ok_or("no SDP has come to answer our offer")?, self.local.ip())?;
        self.reservation = self.reservation.filter(|_| answer.is_reserved.is_some());
        // The streams of a session are those of its offer.
        let refusals = self.theirs.take().map(|former| former.refusals).unwrap_or_default();
        self.theirs = Some(Description { refusals, ..answer });
        Ok(())
    }

    /// Whether the other party waits to hear that our resources are there.
    pub(super) fn owes_confirmation(&self) -> bool {
        self.theirs.is_some() && self.reservation == Some(false)
    }

    /// Whether nothing keeps the user from being alerted.
    pub(super) fn is_reserved(&self) -> bool {
        self.reservation.is_none()
            || self.theirs.as_ref().is_none_or(|theirs| theirs.is_reserved != Some(false))
    }

    pub(super) fn has_begun(&self) -> bool {
        self.version > 0
    }

    pub(super) fn stream(&self) -> Option<Stream> {
        self.theirs.as_ref().map(|theirs| Stream {
            remote: theirs.address,
            codec: theirs.codec,
            payload_type: theirs.payload_type,
            sends: theirs.receives,
            receives: theirs.sends && !self.is_holding,
        })
    }

    fn describe(
        &mut self,
        formats: &[(Codec, u8)],
        direction: [bool; 2],
        headers: &mut Headers,
    ) -> Bytes {
        let (ip, port) = (self.local.ip(), self.local.port());
        let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
        let [before, after] =
            self.theirs.as_ref().map(|theirs| theirs.refusals.clone()).unwrap_or_default();
        let numbers: String = formats.iter().map(|(_, number)| format!(" {number}")).collect();
        let maps: String = formats
            .iter()
            .map(|(codec, number)| format!("a=rtpmap:{number} {}/8000\r\n", codec.name()))
            .collect();
        let direction = match direction {
            [true, true] => "sendrecv",
            [true, false] => "sendonly",
            [false, true] => "recvonly",
            [false, false] => "inactive",
        };
        // TS 24.229 §6.1.1 asks for the bandwidths. RFC 3556: there is no RTCP.
        let text = format!(
            "s=-\r\nc={address}\r\nt=0 0\r\n{before}m=audio {port} RTP/AVP{numbers}\r\nb=AS:{}\r\nb=RS:0\r\nb=RR:0\r\n\
             {maps}a=ptime:20\r\n{}a={direction}\r\n{after}",
            if ip.is_ipv4() { 80 } else { 88 },
            self.preconditions()
        );
        self.version = self.version.saturating_add((text != self.last).into());
        self.last = text;

        headers.set(CONTENT_TYPE, SDP);
        // TS 24.229 §5.1.3.1: the first offer must not require them.
        if self.reservation.is_some() {
            headers.append(if self.theirs.is_some() { REQUIRE } else { SUPPORTED }, "precondition");
        }
        format!("v=0\r\no=- {} {} {address}\r\n{}", self.id, self.version, self.last).into()
    }

    fn preconditions(&self) -> String {
        let Some(is_ours_met) = self.reservation else { return String::new() };
        let is_theirs_met =
            self.theirs.as_ref().is_some_and(|theirs| theirs.is_reserved == Some(true));
        let [ours, theirs] =
            [is_ours_met, is_theirs_met].map(|is_met| if is_met { "sendrecv" } else { "none" });
        let strength = if self.theirs.is_some() { "mandatory" } else { "optional" };
        let confirm =
            if !self.is_offering && !is_theirs_met { "a=conf:qos remote sendrecv\r\n" } else { "" };
        format!(
            "a=curr:qos local {ours}\r\na=curr:qos remote {theirs}\r\na=des:qos mandatory local sendrecv\r\n\
             a=des:qos {strength} remote sendrecv\r\n{confirm}"
        )
    }
}
