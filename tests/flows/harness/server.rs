//! A scripted application server, and profiles that lead to it.

use super::{DOMAIN, Network, P_CSCF, Peer, S_CSCF, Sip, Topology};

pub(crate) const SERVER: &str = "10.0.0.21:5060";
pub(crate) const OTHER_SERVER: &str = "10.0.0.22:5060";

pub(crate) fn profile(criteria: &[String]) -> String {
    format!(
        "<IMSSubscription><PrivateID>x@{DOMAIN}</PrivateID><ServiceProfile>\
         <PublicIdentity><Identity>sip:x@{DOMAIN}</Identity></PublicIdentity>{}</ServiceProfile></IMSSubscription>",
        criteria.concat()
    )
}

/// Criteria all of whose triggers must hold. `more` goes into ApplicationServer.
pub(crate) fn criteria(priority: u32, triggers: &[String], server: &str, more: &str) -> String {
    let triggers: String =
        triggers.iter().map(|own| format!("<SPT><Group>0</Group>{own}</SPT>")).collect();
    format!(
        "<InitialFilterCriteria><Priority>{priority}</Priority>\
         <TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>{triggers}</TriggerPoint>\
         <ApplicationServer><ServerName>sip:{server}</ServerName>{more}</ApplicationServer></InitialFilterCriteria>"
    )
}

pub(crate) fn method(name: &str) -> String {
    format!("<Method>{name}</Method>")
}

pub(crate) fn case(number: u8) -> String {
    format!("<SessionCase>{number}</SessionCase>")
}

impl Network {
    /// A peer whose requests go to where the S-CSCF is reached.
    pub(crate) fn server(&self, address: &str) -> Peer<'_> {
        self.peer(address).towards(if self.topology == Topology::OneNode { P_CSCF } else { S_CSCF })
    }

    /// The Route by which a server reaches the S-CSCF of its own accord.
    pub(crate) fn route_to_s_cscf(&self, params: &str) -> String {
        match self.topology {
            Topology::OneNode => format!("<sip:{P_CSCF};lr;role=s-cscf{params}>"),
            _ => format!("<sip:{S_CSCF};lr{params}>"),
        }
    }
}

impl Peer<'_> {
    /// Sends a request on along its Route, and stays in its dialog.
    pub(crate) fn proxies(&self, request: &Sip) -> Sip {
        let via = format!("SIP/2.0/UDP {};branch=z9hG4bK{}", self.sent_by, self.network.unique());
        self.sends(
            request
                .popped("Route")
                .pushed("Via", via)
                .pushed("Record-Route", format!("<sip:{};lr>", self.sent_by)),
        )
    }

    /// Waits for a response, and sends it on.
    #[track_caller]
    pub(crate) fn relays(&self, status: u16) -> Sip {
        let response = self.receives(status);
        self.sends(response.popped("Via"));
        response
    }

    /// Sends the next such request on, and returns it as it came.
    #[track_caller]
    pub(crate) fn passes(&self, method: &str) -> Sip {
        let request = self.receives(method);
        self.proxies(&request);
        request
    }
}
