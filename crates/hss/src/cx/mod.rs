//! Cx (TS 29.228, TS 29.229): an HSS on another node, and the embedded one for other nodes.

mod client;
mod credentials;
mod held;
mod notices;
mod server;

use diameter::avp::{AUTH_SESSION_STATE, SESSION_ID, THREE_GPP};
use diameter::{Application, Avp, Avps, Fault, Message, Node, Status, names};
use ims_types::PublicUserIdentity;
use sip_core::{Params, Quoted};

pub use self::client::{CxClient, Demands, Termination};
pub use self::server::CxServer;

const USER_AUTHORIZATION: u32 = 300;
const SERVER_ASSIGNMENT: u32 = 301;
const LOCATION_INFO: u32 = 302;
const MULTIMEDIA_AUTH: u32 = 303;
const REGISTRATION_TERMINATION: u32 = 304;
const PUSH_PROFILE: u32 = 305;

names! { THREE_GPP;
    VISITED_NETWORK_IDENTIFIER 600;
    PUBLIC_IDENTITY 601;
    SERVER_NAME 602;
    SERVER_CAPABILITIES 603;
    MANDATORY_CAPABILITY 604;
    OPTIONAL_CAPABILITY 605;
    USER_DATA 606;
    SIP_NUMBER_AUTH_ITEMS 607;
    SIP_AUTHENTICATION_SCHEME 608;
    SIP_AUTHORIZATION 610;
    SIP_AUTH_DATA_ITEM 612;
    SERVER_ASSIGNMENT_TYPE 614;
    DEREGISTRATION_REASON 615;
    REASON_CODE 616;
    CHARGING_INFORMATION 618;
    PRIMARY_EVENT_FUNCTION 619;
    SECONDARY_EVENT_FUNCTION 620;
    PRIMARY_COLLECTION_FUNCTION 621;
    SECONDARY_COLLECTION_FUNCTION 622;
    USER_AUTHORIZATION_TYPE 623;
    USER_DATA_ALREADY_AVAILABLE 624;
    ASSOCIATED_IDENTITIES 632 optional;
    WILDCARDED_PUBLIC_IDENTITY 634 optional;
    UAR_FLAGS 637 optional;
}

const FIRST_REGISTRATION: Status = Status::Experimental(2001);
const SUBSEQUENT_REGISTRATION: Status = Status::Experimental(2002);
const UNREGISTERED_SERVICE: Status = Status::Experimental(2003);
const SERVER_NAME_NOT_STORED: Status = Status::Experimental(2004);
const USER_UNKNOWN: Status = Status::Experimental(5001);
const IDENTITIES_DONT_MATCH: Status = Status::Experimental(5002);
const IDENTITY_NOT_REGISTERED: Status = Status::Experimental(5003);
const ROAMING_NOT_ALLOWED: Status = Status::Experimental(5004);
const IDENTITY_ALREADY_REGISTERED: Status = Status::Experimental(5005);
const AUTH_SCHEME_NOT_SUPPORTED: Status = Status::Experimental(5006);
const ERROR_IN_ASSIGNMENT_TYPE: Status = Status::Experimental(5007);
const NOT_SUPPORTED_USER_DATA: Status = Status::Experimental(5009);

/// Values of Server-Assignment-Type (§6.3.15). Those up to `LAST` that are not named end an assignment.
mod assignment {
    pub(super) const NONE: u32 = 0;
    pub(super) const REGISTRATION: u32 = 1;
    pub(super) const RE_REGISTRATION: u32 = 2;
    pub(super) const UNREGISTERED_USER: u32 = 3;
    pub(super) const USER_DEREGISTRATION: u32 = 5;
    pub(super) const AUTHENTICATION_FAILURE: u32 = 9;
    pub(super) const AUTHENTICATION_TIMEOUT: u32 = 10;
    pub(super) const LAST: u32 = 11;
}

const FUNCTIONS: [(&str, [diameter::avp::Name; 2]); 2] = [
    ("ccf", [PRIMARY_COLLECTION_FUNCTION, SECONDARY_COLLECTION_FUNCTION]),
    ("ecf", [PRIMARY_EVENT_FUNCTION, SECONDARY_EVENT_FUNCTION]),
];

fn request(node: &Node, command: u32, avps: impl IntoIterator<Item = Avp>) -> Message {
    const NO_STATE_MAINTAINED: u32 = 1;
    let usual = [
        SESSION_ID.bytes(node.session_id()),
        Application::CX.to_avp(),
        AUTH_SESSION_STATE.number(NO_STATE_MAINTAINED),
    ];
    Message::request(Application::CX, command, usual.into_iter().chain(avps))
}

/// Refuses a request with a mandatory AVP that is not of Cx.
fn check(request: &Message) -> Result<(), Fault> {
    let unknown = request
        .avps
        .not_understood(|vendor, code| vendor == THREE_GPP && (600..700).contains(&code));
    unknown.map_or(Ok(()), |avp| Err(Fault::of(Status::AVP_UNSUPPORTED, avp)))
}

/// Lab HSSs leave the plus out of a number.
fn identity_in(avp: &Avp) -> Option<PublicUserIdentity> {
    let text = avp.text()?;
    PublicUserIdentity::parse(text)
        .or_else(|| PublicUserIdentity::number(&format!("+{}", text.strip_prefix("tel:")?)))
}

/// Charging-Information, from the value of P-Charging-Function-Addresses.
fn charging_information(header: &str) -> Avp {
    let params = format!(";{header}");
    let of_kind = |(kind, names): (&'static str, [diameter::avp::Name; 2])| {
        let addresses = Params::new(&params).iter().filter(move |(name, _)| *name == kind);
        names
            .into_iter()
            .zip(addresses)
            .map(|(name, (_, address))| name.bytes(address.trim_matches('"')))
    };
    CHARGING_INFORMATION.group(FUNCTIONS.into_iter().flat_map(of_kind))
}

/// The other way round.
fn charging_functions(avps: &Avps) -> Option<String> {
    let information = avps.group(CHARGING_INFORMATION)?;
    let names = FUNCTIONS.into_iter().flat_map(|(kind, names)| names.map(|name| (kind, name)));
    let is_fit =
        |address: &&str| (1..256).contains(&address.len()) && !address.contains(char::is_control);
    let params: Vec<_> = names
        .filter_map(|(kind, name)| {
            Some(format!("{kind}={}", Quoted(information.text(name).filter(is_fit)?)))
        })
        .collect();
    Some(params.join(";")).filter(|header| !header.is_empty())
}
