//! The JSON that describes a service to the PCF (TS 29.514 §5.6.2).

use serde_json::{Map, Value, json};

use crate::{Gate, Service, Stream};

pub(super) const FAILED_ALLOCATION: &str = "FAILED_RESOURCES_ALLOCATION";

/// An AppSessionContext.
pub(super) fn create(service: &Service, notify_at: &str) -> Value {
    let mut data = json!({
        "afAppId": "IMS Services",
        "notifUri": notify_at,
        "suppFeat": "0",
        "evSubsc": { "events": [{ "event": FAILED_ALLOCATION }], "notifUri": notify_at },
        "medComponents": components(service),
    });
    data[if service.ue.is_ipv4() { "ueIpv4" } else { "ueIpv6" }] = service.ue.to_string().into();
    if let Some(icid) = &service.icid {
        data["afChargId"] = icid.as_str().into();
    }
    if service.is_emergency {
        data["servUrn"] = "sos".into();
    }
    json!({ "ascReqData": data })
}

/// An AppSessionContextUpdateDataPatch. It repeats all of each component, as Open5GS needs.
pub(super) fn update(service: &Service) -> Value {
    json!({ "ascReqData": { "medComponents": components(service) } })
}

fn components(service: &Service) -> Map<String, Value> {
    service.streams.iter().map(|stream| (stream.number.to_string(), component(stream))).collect()
}

fn component(stream: &Stream) -> Value {
    let status = match stream.gate {
        Gate::Uplink => "ENABLED-UPLINK",
        Gate::Downlink => "ENABLED-DOWNLINK",
        Gate::Open => "ENABLED",
        Gate::Closed => "DISABLED",
        Gate::Removed => "REMOVED",
    };
    let mut component = json!({
        "medCompN": stream.number,
        "medType": format!("{:?}", stream.kind).to_uppercase(),
        "fStatus": status,
        "marBwUl": format!("{} Kbps", stream.uplink / 1000),
        "marBwDl": format!("{} Kbps", stream.downlink / 1000),
        "codecs": stream.codecs,
    });
    for (number, filters) in (1..).zip(&stream.flows) {
        let usage = if number == 1 { "NO_INFO" } else { "RTCP" };
        component["medSubComps"][number.to_string()] =
            json!({ "fNum": number, "fDescs": filters, "flowUsage": usage });
    }
    for (key, rate) in
        ["rsBw", "rrBw"].into_iter().zip(stream.rtcp).filter_map(|(key, rate)| Some((key, rate?)))
    {
        component[key] = format!("{rate} bps").into();
    }
    component
}
