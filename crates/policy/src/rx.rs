//! A PCRF, over Rx (TS 29.214).

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use diameter::avp::{
    AUTH_APPLICATION_ID, DESTINATION_HOST, DESTINATION_REALM, ORIGIN_HOST, ORIGIN_REALM,
    SESSION_ID, THREE_GPP, framed,
};
use diameter::{Application, Avp, Avps, Client, Fault, Handler, Message, Status, names};

use crate::{Losses, Policy, PolicyError, Service, Session, Stream};

const RE_AUTH: u32 = 258;
const AA: u32 = 265;
const ABORT_SESSION: u32 = 274;
const SESSION_TERMINATION: u32 = 275;
/// The values of Specific-Action for a bearer that is lost, released, or cannot be had.
const LOSSES: [u32; 3] = [2, 4, 9];

names! { 0;
    TERMINATION_CAUSE 295;
}
names! { THREE_GPP;
    AF_APPLICATION_IDENTIFIER 504;
    AF_CHARGING_IDENTIFIER 505;
    FLOW_DESCRIPTION 507;
    FLOW_NUMBER 509;
    FLOWS 510;
    FLOW_STATUS 511;
    FLOW_USAGE 512;
    SPECIFIC_ACTION 513;
    MAX_REQUESTED_BANDWIDTH_DL 515;
    MAX_REQUESTED_BANDWIDTH_UL 516;
    MEDIA_COMPONENT_DESCRIPTION 517;
    MEDIA_COMPONENT_NUMBER 518;
    MEDIA_SUB_COMPONENT 519;
    MEDIA_TYPE 520;
    RR_BANDWIDTH 521;
    RS_BANDWIDTH 522;
    CODEC_DATA 524;
    SERVICE_URN 525;
    RX_REQUEST_TYPE 533 optional;
}

/// The [`Policy`] behind some Diameter peers.
pub struct Rx {
    client: Client,
    listener: OnceLock<Box<dyn Losses>>,
}

impl Rx {
    /// It answers the PCRF's requests too.
    pub fn new(client: Client) -> Arc<Self> {
        let own = Arc::new(Self { client, listener: OnceLock::new() });
        own.client.node().serve(Application::RX, Arc::downgrade(&own) as _);
        own
    }

    /// The answer, if it is a success.
    async fn ask(&self, request: Message) -> Result<Avps, PolicyError> {
        let answer = self.client.ask(request).await;
        let answer = answer.map_err(|error| PolicyError::Unreachable(error.to_string()))?;
        Err(PolicyError::Refused(match answer.status() {
            Some(status) if status.is_success() => return Ok(answer.avps),
            Some(Status::UNKNOWN_SESSION_ID) => return Err(PolicyError::Gone),
            Some(Status::Experimental(5065)) => {
                "the PCRF has no session for the UE's address; on a 5G core, use N5".into()
            }
            Some(Status::Experimental(5063)) => {
                "the PCRF does not authorise the media; audio needs a rule with QCI 1, video 2"
                    .into()
            }
            Some(status) => format!("the PCRF answers {status}"),
            None => "the PCRF's answer has no result".into(),
        }))
    }
}

/// A session is its Session-Id and the PCRF's host and realm, a line each.
fn request(command: u32, session: &str, avps: impl IntoIterator<Item = Avp>) -> Message {
    let names = [SESSION_ID, DESTINATION_HOST, DESTINATION_REALM]
        .into_iter()
        .zip(session.lines())
        .map(|(name, value)| name.bytes(value));
    Message::request(
        Application::RX,
        command,
        names.chain([AUTH_APPLICATION_ID.number(Application::RX.id())]).chain(avps),
    )
}

fn component(stream: &Stream) -> Avp {
    let flows = (1..).zip(&stream.flows).map(|(number, filters)| {
        let filters = filters.iter().map(|filter| FLOW_DESCRIPTION.bytes(filter));
        MEDIA_SUB_COMPONENT.group(
            [FLOW_NUMBER.number(number)]
                .into_iter()
                .chain(filters)
                .chain((number > 1).then(|| FLOW_USAGE.number(1))),
        )
    });
    let rest = [
        MEDIA_TYPE.number(stream.kind as u32),
        MAX_REQUESTED_BANDWIDTH_UL.number(stream.uplink),
        MAX_REQUESTED_BANDWIDTH_DL.number(stream.downlink),
        FLOW_STATUS.number(stream.gate as u32),
    ];
    let rtcp = [RS_BANDWIDTH, RR_BANDWIDTH]
        .into_iter()
        .zip(stream.rtcp)
        .filter_map(|(name, rate)| Some(name.number(rate?)));
    let codecs = stream.codecs.iter().map(|own| CODEC_DATA.bytes(own));
    MEDIA_COMPONENT_DESCRIPTION.group(
        [MEDIA_COMPONENT_NUMBER.number(stream.number)]
            .into_iter()
            .chain(flows)
            .chain(rest)
            .chain(rtcp)
            .chain(codecs),
    )
}

#[async_trait]
impl Policy for Rx {
    async fn authorize(
        &self,
        service: &Service,
        session: Option<&Session>,
    ) -> Result<Session, PolicyError> {
        let name = session.map_or_else(
            || format!("{};{:x}", self.client.node().session_id(), service.key),
            |own| own.0.clone(),
        );
        let mut avps = vec![AF_APPLICATION_IDENTIFIER.bytes("IMS Services")];
        avps.extend(service.streams.iter().map(component));
        avps.extend(service.icid.iter().map(|icid| AF_CHARGING_IDENTIFIER.bytes(icid)));
        avps.extend(
            LOSSES
                .map(|action| SPECIFIC_ACTION.number(action))
                .into_iter()
                .filter(|_| session.is_none()),
        );
        avps.extend([framed(service.ue, 128), RX_REQUEST_TYPE.number(session.is_some().into())]);
        avps.extend(service.is_emergency.then(|| SERVICE_URN.bytes("sos")));
        let answer = self.ask(request(AA, &name, avps)).await?;
        let origin = [ORIGIN_HOST, ORIGIN_REALM].into_iter().map_while(|own| answer.text(own));
        let lines: Vec<_> =
            [&*name].into_iter().chain(origin.filter(|_| session.is_none())).collect();
        Ok(Session(lines.join("\n")))
    }

    async fn end(&self, session: &Session) -> Result<(), PolicyError> {
        const LOGOUT: u32 = 1;
        self.ask(request(SESSION_TERMINATION, &session.0, [TERMINATION_CAUSE.number(LOGOUT)]))
            .await
            .map(drop)
    }

    fn is_connected(&self) -> bool {
        self.client.is_connected()
    }

    fn report_to(&self, listener: Box<dyn Losses>) {
        let _ = self.listener.set(listener);
    }
}

#[async_trait]
impl Handler for Rx {
    async fn handle(&self, request: &Message) -> Result<(Status, Avps), Fault> {
        let avps = &request.avps;
        let is_loss = match request.command {
            ABORT_SESSION => true,
            RE_AUTH => avps
                .all(SPECIFIC_ACTION)
                .filter_map(Avp::number)
                .any(|action| LOSSES.contains(&action)),
            _ => return Err(Status::COMMAND_UNSUPPORTED.into()),
        };
        let key = avps
            .text(SESSION_ID)
            .and_then(|id| u64::from_str_radix(id.rsplit(';').next()?, 16).ok());
        let streams: Vec<_> =
            avps.all(FLOWS).filter_map(|own| own.group()?.number(MEDIA_COMPONENT_NUMBER)).collect();
        let is_known = !is_loss
            || self
                .listener
                .get()
                .zip(key)
                .is_some_and(|(listener, key)| listener.lost(key, &streams));
        Ok((if is_known { Status::SUCCESS } else { Status::UNKNOWN_SESSION_ID }, Avps::default()))
    }
}
