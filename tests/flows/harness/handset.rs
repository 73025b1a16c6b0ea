//! A phone with a SIM and IPsec. The simulated network has no ESP: a packet is protected if it is
//! between the ports of an installed set.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};

use super::{IMSI, Network, Overrides, Phone, Sip};

pub(crate) const IPSEC: Overrides<'_> =
    &[("P_CSCF__IPSEC__SERVER_PORT", "5100"), ("P_CSCF__AKA_WITHOUT_IPSEC", "false")];

pub(crate) struct Handset<'a> {
    phone: Phone<'a>,
    /// What its Security-Client has besides ports and SPIs, for each entry.
    pub(crate) entries: Vec<&'static str>,
    pub(crate) server_port: u16,
    /// The client port that it offers. It takes the next once a set with this one is established.
    pub(crate) client_port: Cell<u16>,
}

impl Network {
    pub(crate) fn handset(&self) -> Handset<'_> {
        Handset::new(self.phone(IMSI), 6000)
    }
}

impl<'a> Handset<'a> {
    pub(crate) fn new(mut phone: Phone<'a>, server_port: u16) -> Self {
        phone.sent_by = std::net::SocketAddr::new(phone.address.ip(), server_port).to_string();
        phone.listens_on(server_port);
        Self {
            phone,
            entries: vec!["alg=hmac-sha-1-96;ealg=aes-cbc"],
            server_port,
            client_port: Cell::new(server_port + 1),
        }
    }

    /// A REGISTER that asks for IPsec.
    pub(crate) fn register(&self, expires: u32) -> Sip {
        let (client, server) = (self.client_port.get(), self.server_port);
        let entry = |entry| {
            format!(
                "ipsec-3gpp; {entry}; spi-c=40000{client}1; spi-s={client}2; port-c={client}; port-s={server}"
            )
        };
        let offers: Vec<_> = self.entries.iter().map(entry).collect();
        let request = self
            .phone
            .register(expires)
            .plus("Require", "sec-agree")
            .plus("Proxy-Require", "sec-agree");
        request.plus("Security-Client", offers.join(","))
    }

    /// Changes to the set that `challenge` announces, and returns the answer.
    pub(crate) fn answering(&self, request: &Sip, challenge: &Sip) -> Sip {
        self.sends_from(Some(self.client_port.get()));
        self.phone
            .answering(request, challenge, 1)
            .with("Security-Verify", challenge.get("Security-Server"))
    }

    /// Registers or authenticates again, and returns the 401 and the 200.
    #[track_caller]
    pub(crate) fn registers_for(&self, expires: u32) -> (Sip, Sip) {
        let request = self.register(expires);
        let challenge = self.gets(request.clone(), 401);
        let ok = self.gets(self.answering(&request, &challenge), 200);
        self.client_port.set(self.client_port.get() + 1);
        (challenge, ok)
    }

    #[track_caller]
    pub(crate) fn registers(&self) -> Sip {
        self.registers_for(3600).0
    }
}

impl<'a> Deref for Handset<'a> {
    type Target = Phone<'a>;

    fn deref(&self) -> &Phone<'a> {
        &self.phone
    }
}

impl DerefMut for Handset<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.phone
    }
}
