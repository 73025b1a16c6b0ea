//! A number that answers at once and returns the caller's RTP, so that one phone tests a network.

mod description;
mod reflector;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use cscf_proxy::application::{ApplicationServer, Home, Invocation, Verdict};
use ims_types::service::FilterCriteria;
use ims_types::{Digits, PublicUserIdentity, Rejection};
use parking_lot::Mutex;
use serde::Deserialize;
use sip_core::header::{ALLOW, CONTACT, CONTENT_TYPE, RECORD_ROUTE, REQUIRE, TO, UNSUPPORTED};
use sip_core::sdp::{SDP, sdp_in};
use sip_core::transaction::Timers;
use sip_core::{Dialog, Method, Request, Response, Scheme, StatusCode};
use tokio::sync::{SetOnce, watch};

use self::description::{Description, OFFER};
use self::reflector::Reflector;

const NAME: &str = "echo";
const MAX_CALLS: usize = 100;
const MAX_CALLS_OF_USER: usize = 20;
const LONGEST_CALL: Duration = Duration::from_secs(600);
const METHODS: &str = "INVITE, ACK, CANCEL, BYE, UPDATE, OPTIONS";

/// The settings of the echo number.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct EchoSettings {
    /// Whether there is one.
    pub enabled: bool,
    /// What is dialled for it, besides the user name `echo`.
    pub number: Digits,
    /// The address that its SDP names, if that is not the node's own.
    pub address: Option<IpAddr>,
    /// The first and the last port for RTP.
    pub ports: [u16; 2],
}

/// The echo number.
pub struct Echo {
    settings: EchoSettings,
    /// By our tag.
    calls: Mutex<HashMap<String, Arc<Call>>>,
}

struct Call {
    caller: Option<PublicUserIdentity>,
    dialog: Mutex<Dialog>,
    reflector: Reflector,
    /// The last SDP that we gave, and its version.
    described: Mutex<(String, u32)>,
    /// The CSeq of the last ACK.
    acknowledged: watch::Sender<Option<u32>>,
    ended: SetOnce<HungUpBy>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
enum HungUpBy {
    Caller,
    Echo,
}

impl Default for EchoSettings {
    fn default() -> Self {
        // ECHO on a keypad.
        let number = "3246".parse().expect("they are digits");
        Self { enabled: true, number, address: None, ports: [49152, 65535] }
    }
}

fn refusal(status: StatusCode, reason: &'static str) -> Rejection {
    Rejection::new(status, "RFC 3261 §13.3", reason)
}

impl Echo {
    /// It binds a port only for a call.
    pub fn new(settings: EchoSettings) -> Self {
        Self { settings, calls: Mutex::default() }
    }

    /// A subscriber who has its name or number comes first.
    async fn is_called(&self, Invocation { request, home, .. }: &Invocation<'_>) -> bool {
        let target = request.uri.as_uri();
        let is_at_home = target.scheme() == Scheme::Tel
            || home.domain().is_host_of(target)
            || target.host().is_some_and(|host| host.to_string().parse::<u64>().is_ok());
        match PublicUserIdentity::of(target) {
            Some(identity)
                if identity.is_tel()
                    && !home.can_mean(self.settings.number.as_str(), &identity) =>
            {
                false
            }
            Some(identity) => is_at_home && !home.knows(&identity).await,
            None => is_at_home,
        }
    }

    async fn take_call(self: Arc<Self>, invocation: &Invocation<'_>) -> Result<Verdict, Rejection> {
        let Invocation { request, home, on_behalf, .. } = invocation;
        let required: Vec<_> = request
            .headers
            .values(REQUIRE)
            .filter(|tag| !tag.eq_ignore_ascii_case("timer"))
            .collect();
        if !required.is_empty() {
            return Err(refusal(
                StatusCode::BAD_EXTENSION,
                "the echo number lacks a required extension",
            )
            .with(UNSUPPORTED, required.join(", ")));
        }
        let caller =
            on_behalf.and_then(|user| Some(user.profile.distinct().next()?.identity.clone()));
        let of_caller = self.calls.lock().values().filter(|call| call.caller == caller).count();
        if self.calls.lock().len() >= MAX_CALLS || of_caller >= MAX_CALLS_OF_USER {
            return Err(refusal(
                StatusCode::BUSY_HERE,
                "the echo number has 100 calls already, or 20 of this user",
            ));
        }
        let (offer, source) = (offer_in(request)?, invocation.source());
        let offered = offer.as_ref().map(|offer| offer.address.ip());
        let peer = source
            .filter(|source| offered.is_none_or(|offered| offered.is_ipv4() == source.is_ipv4()))
            .or(offered);
        let own = peer.and_then(|peer| home.address_towards(peer));
        let own = own.ok_or_else(|| {
            refusal(
                StatusCode::NOT_ACCEPTABLE_HERE,
                "the node has no address of the family that the SDP has",
            )
        })?;
        let reflector = Reflector::bind(own, self.settings.ports, source).map_err(|cause| {
            refusal(StatusCode::BUSY_HERE, "the echo number has no free port").because(cause)
        })?;

        let tag = format!("{:016x}", rand::random::<u64>());
        let local = format!("{};tag={tag}", request.headers.get(TO).unwrap_or_default());
        let call = Arc::new(Call {
            caller,
            dialog: Dialog::of_request(&request.headers, &local)?.into(),
            reflector,
            described: Mutex::default(),
            acknowledged: watch::Sender::new(None),
            ended: SetOnce::new(),
        });
        self.calls.lock().insert(tag.clone(), call.clone());
        let mut answer = self.accept(&call, offer, invocation);
        answer.headers.set(TO, local);
        answer.headers.set_lines(RECORD_ROUTE, request.headers.lines(RECORD_ROUTE));
        tokio::spawn(self.hold(tag, call.clone(), home.clone()));
        Ok(call.confirm(answer, invocation).await)
    }

    /// Returns RTP until the call ends.
    async fn hold(self: Arc<Self>, tag: String, call: Arc<Call>, home: Home) {
        let is_ours =
            |address| self.calls.lock().values().any(|call| call.reflector.address == address);
        let hung_up_by = tokio::select! {
            party = call.ended.wait() => *party,
            _ = tokio::time::timeout(LONGEST_CALL, call.reflector.run(is_ours)) => HungUpBy::Echo,
        };
        self.calls.lock().remove(&tag);
        if hung_up_by == HungUpBy::Echo {
            let bye = call.dialog.lock().request(Method::BYE);
            home.send(bye, None).await;
        }
    }

    async fn follow_call(&self, invocation: &Invocation<'_>) -> Result<Verdict, Rejection> {
        let (request, headers) = (invocation.request, &invocation.request.headers);
        let call = headers.recipient_tag().and_then(|tag| self.calls.lock().get(tag).cloned());
        let Some(call) = call.filter(|call| call.dialog.lock().is_of(headers)) else {
            return Ok(Verdict::Pass);
        };
        let mut response = Response::to(request, StatusCode::OK);
        match request.method.as_str() {
            "ACK" => {
                offer_in(request)
                    .into_iter()
                    .flatten()
                    .for_each(|answer| call.reflector.aim(&answer));
                call.acknowledged.send_replace(Some(headers.cseq()?.number));
                return Ok(Verdict::Done);
            }
            "BYE" => drop(call.ended.set(HungUpBy::Caller)),
            "OPTIONS" => {}
            "INVITE" | "UPDATE" => {
                response = self.accept(&call, offer_in(request)?, invocation);
                call.dialog.lock().refresh_target(headers);
                if request.method == Method::INVITE {
                    return Ok(call.confirm(response, invocation).await);
                }
            }
            _ => {
                return Err(refusal(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "the echo number only takes calls",
                )
                .with(ALLOW, METHODS));
            }
        }
        Ok(Verdict::Answer(response))
    }

    /// The 200 to an INVITE or UPDATE. An INVITE without an offer gets one.
    fn accept(
        &self,
        call: &Call,
        offer: Option<Description>,
        Invocation { request, home, .. }: &Invocation<'_>,
    ) -> Response {
        let mut response = Response::to(request, StatusCode::OK);
        response.headers.append(CONTACT, format_args!("<{}>", home.uri(NAME)));
        response.headers.append(ALLOW, METHODS);
        if offer.is_none() && request.method != Method::INVITE {
            return response;
        }
        offer.iter().for_each(|offer| call.reflector.aim(offer));
        let (own, (media, version)) = (call.reflector.address, &mut *call.described.lock());
        let next = match offer {
            Some(offer) => offer.answer(own.port()),
            None if media.is_empty() => format!("m=audio {} {OFFER}", own.port()),
            None => media.clone(),
        };
        *version += u32::from(next != *media);
        *media = next;
        let ip = self
            .settings
            .address
            .filter(|given| given.is_ipv4() == own.is_ipv4())
            .unwrap_or(own.ip());
        let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
        response.headers.append(CONTENT_TYPE, SDP);
        response.body = format!(
            "v=0\r\no=- {} {version} {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n{media}",
            own.port()
        )
        .into();
        response
    }
}

fn offer_in(request: &Request) -> Result<Option<Description>, Rejection> {
    let unusable = || {
        refusal(
            StatusCode::NOT_ACCEPTABLE_HERE,
            "the SDP has no audio over plain RTP at a unicast address",
        )
    };
    sdp_in(&request.headers, &request.body)
        .map(|sdp| Description::read(&sdp).ok_or_else(unusable))
        .transpose()
}

impl Call {
    /// Repeats a 200 until its ACK, and ends the call if none comes (RFC 3261 §13.3.1.4).
    async fn confirm(&self, answer: Response, invocation: &Invocation<'_>) -> Verdict {
        let (timers, cseq) =
            (Timers::default(), answer.headers.cseq().ok().map(|cseq| cseq.number));
        let repeat = async {
            let mut interval = timers.t1;
            loop {
                invocation.respond(answer.clone());
                tokio::time::sleep(interval).await;
                interval = timers.t2.min(2 * interval);
            }
        };
        let mut acknowledged = self.acknowledged.subscribe();
        tokio::select! {
            biased;
            _ = tokio::time::timeout(timers.timeout(), repeat) => drop(self.ended.set(HungUpBy::Echo)),
            _ = acknowledged.wait_for(|last| *last >= cseq) => {}
            _ = self.ended.wait() => {}
        }
        Verdict::Done
    }
}

#[async_trait]
impl ApplicationServer for Echo {
    fn name(&self) -> &'static str {
        NAME
    }

    fn criteria(&self) -> Vec<Arc<FilterCriteria>> {
        let number =
            Some(self.settings.number.as_str()).filter(|number| !number.is_empty()).unwrap_or(NAME);
        let global = format!(r"\+[0-9]*{}", number.trim_start_matches('0'));
        let target =
            format!("<RequestURI>^(sip|tel):({NAME}|{number}|{global})($|[;@])</RequestURI>");
        crate::criteria(&[
            &["<Method>INVITE</Method>"],
            &["<SessionCase>0</SessionCase>", "<SessionCase>3</SessionCase>"],
            &[&target],
        ])
    }

    async fn serve(self: Arc<Self>, invocation: &Invocation<'_>) -> Result<Verdict, Rejection> {
        match invocation.on_behalf {
            Some(_) if self.is_called(invocation).await => self.take_call(invocation).await,
            Some(_) => Ok(Verdict::Pass),
            None => self.follow_call(invocation).await,
        }
    }

    fn footprint(&self) -> usize {
        self.calls.lock().len()
    }
}
