//! What is particular to emergency calls (TS 24.229 §5.1.6, §7.6).

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use ims_types::IMS_XML;
use ims_types::header::GEOLOCATION;
use quick_xml::Reader;
use quick_xml::events::Event;
use sip_core::header::{CONTENT_TYPE, HeaderName};
use sip_core::multipart::body_of_type;
use sip_core::{Request, Response, Scheme, StatusCode, Uri, UriBuf};

use crate::Settings;
use crate::agent::token;
use crate::failure::excerpt;

/// The type of the body that a 380 has.
const SOS: &str = "urn:service:sos";
const GEOLOCATION_ROUTING: HeaderName = HeaderName::new("Geolocation-Routing");

/// A call is to be made in the CS domain, which is beyond this UE.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub struct Fallback {
    /// Whether it is to be an emergency call there.
    pub is_emergency: bool,
    /// Whether the network would also take it after an emergency registration.
    pub takes_emergency_registration: bool,
    /// What the network gives for the user to read.
    pub reason: Option<String>,
}

/// A point on the earth, in degrees of WGS 84. It is written `latitude,longitude`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Location {
    latitude: f64,
    longitude: f64,
}

impl Settings {
    /// The service URN to call in the place of `uri`, if that is an emergency number or URN.
    pub fn emergency_service(&self, uri: Uri<'_>) -> Option<UriBuf> {
        let text = uri.as_str().to_ascii_lowercase();
        if text.strip_prefix(SOS).is_some_and(|rest| rest.is_empty() || rest.starts_with('.')) {
            return text.parse().ok();
        }
        let is_dialled = uri.scheme() == Scheme::Tel || self.identities.domain.is_host_of(uri);
        let number =
            uri.user().filter(|_| is_dialled)?.split(';').next()?.replace(['-', '.', '(', ')'], "");
        self.emergency_numbers.contains(&number).then(|| SOS.parse().ok())?
    }
}

impl Fallback {
    pub(crate) fn of_emergency() -> Self {
        Self { is_emergency: true, ..Self::default() }
    }

    /// What a 380 asks for. One whose body cannot be read asks for an ordinary call.
    pub(crate) fn asked_by(response: &Response) -> Option<Self> {
        if response.status() != StatusCode::ALTERNATIVE_SERVICE {
            return None;
        }
        let body = body_of_type(IMS_XML, &response.headers, &response.body).unwrap_or_default();
        let (mut fallback, mut reader) = (Self::default(), Reader::from_reader(&body[..]));
        let (mut buffer, mut text) = (Vec::new(), String::new());
        loop {
            match reader.read_event_into(&mut buffer) {
                Ok(Event::Start(_)) => text.clear(),
                // Release 5 has an element where later ones have text.
                Ok(Event::Empty(element)) => {
                    text = String::from_utf8_lossy(element.local_name().as_ref()).into()
                }
                Ok(Event::Text(part)) => text += &part.decode().unwrap_or_default(),
                Ok(Event::GeneralRef(name)) => {
                    let reference = format!("&{};", name.decode().unwrap_or_default());
                    text += &quick_xml::escape::unescape(&reference).unwrap_or_default();
                }
                Ok(Event::End(element)) => match (element.local_name().as_ref(), text.trim()) {
                    (b"type", "emergency") => fallback.is_emergency = true,
                    (b"action", "emergency-registration") => {
                        fallback.takes_emergency_registration = true
                    }
                    (b"reason", reason) if !reason.is_empty() => {
                        fallback.reason = Some(excerpt(reason))
                    }
                    _ => {}
                },
                Ok(Event::Eof) | Err(_) => return Some(fallback),
                Ok(_) => {}
            }
        }
    }
}

impl fmt::Display for Fallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.is_emergency { "an emergency call" } else { "the call" };
        write!(f, "fall back to the CS domain, and make {kind} there")?;
        if self.takes_emergency_registration {
            f.write_str(", or make an emergency registration first")?;
        }
        self.reason.iter().try_for_each(|reason| write!(f, "; the network says: {reason}"))
    }
}

impl Location {
    /// Puts it beside the SDP in the body of `invite` (RFC 6442, RFC 5491).
    pub(crate) fn attach(self, invite: &mut Request) {
        let (Self { latitude, longitude }, boundary) = (self, token());
        let (id, sdp) = (format!("{boundary}@ue.invalid"), String::from_utf8_lossy(&invite.body));
        let body = format!(
            "--{boundary}\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n\
             --{boundary}\r\nContent-Type: application/pidf+xml\r\nContent-ID: <{id}>\r\n\
             Content-Disposition: render;handling=optional\r\n\r\n\
             <?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n\
             <presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:gp=\"urn:ietf:params:xml:ns:pidf:geopriv10\" \
             xmlns:gml=\"http://www.opengis.net/gml\" entity=\"pres:{id}\"><tuple id=\"ue\"><status><gp:geopriv>\
             <gp:location-info><gml:Point srsName=\"urn:ogc:def:crs:EPSG::4326\">\
             <gml:pos>{latitude} {longitude}</gml:pos></gml:Point></gp:location-info>\
             <gp:usage-rules/></gp:geopriv></status></tuple></presence>\r\n\
             --{boundary}--\r\n"
        );
        invite.headers.set(CONTENT_TYPE, format_args!("multipart/mixed;boundary={boundary}"));
        invite.headers.append(GEOLOCATION, format_args!("<cid:{id}>"));
        invite.headers.append(GEOLOCATION_ROUTING, "yes");
        invite.body = Bytes::from(body);
    }
}

impl FromStr for Location {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let degrees = |text: &str, most: f64| {
            text.trim().parse().ok().filter(|value: &f64| value.abs() <= most)
        };
        let read = |(north, east)| {
            Some(Self { latitude: degrees(north, 90.0)?, longitude: degrees(east, 180.0)? })
        };
        text.split_once(',')
            .and_then(read)
            .ok_or("expected latitude and longitude in degrees, such as 48.2,16.37")
    }
}
