//! A phone with a SIM, behind an access network and someone else's ESP.

use std::net::{SocketAddr, TcpStream, UdpSocket};

use scripted::{Credentials, Sim, Sip};
use socket2::{Domain, Socket, Type};

use super::access::Access;
use super::esp::{Association, Esp};
use super::phone::Phone;
use crate::lab::DOMAIN;

pub(crate) struct Handset<'a> {
    pub(crate) phone: Phone,
    pub(crate) esp: &'a mut Esp,
    /// All that it has installed.
    pub(crate) associations: Vec<Association>,
    pub(crate) is_over_tcp: bool,
    access: &'a Access<'a>,
    imsi: String,
}

impl<'a> Handset<'a> {
    /// It starts at an unprotected `port`, which the system chooses if it is 0.
    pub(crate) fn new(
        access: &'a Access<'a>,
        esp: &'a mut Esp,
        imsi: &str,
        port: u16,
        is_over_tcp: bool,
    ) -> Self {
        let (own, p_cscf) =
            (SocketAddr::new(access.own, port), SocketAddr::new(access.p_cscf, 5060));
        let socket = access.ue.run(|| UdpSocket::bind(own).unwrap());
        let mut phone = Phone::new(format!("sip:{imsi}@{DOMAIN}"), socket.local_addr().unwrap());
        phone.datagrams = Some((phone.hears_datagrams(socket), p_cscf));
        if is_over_tcp {
            phone.connected(access.ue.run(|| TcpStream::connect(p_cscf).unwrap()));
        }
        Self { phone, esp, associations: Vec::new(), is_over_tcp, access, imsi: imsi.into() }
    }

    /// A REGISTER that offers one pair of algorithms, for the `round`th set at `server_port`.
    pub(crate) fn register(&self, algorithms: &str, server_port: u16, round: u16) -> Sip {
        let ((alg, ealg), client_port) = (algorithms.split_once('/').unwrap(), server_port + round);
        let offer = |mode| {
            format!(
                "ipsec-3gpp;alg={alg};ealg={ealg};mod={mode};spi-c=40000{client_port};spi-s={client_port}2;port-c={client_port};port-s={server_port}"
            )
        };
        let credentials = format!(
            r#"Digest username="{}@{DOMAIN}", realm="{DOMAIN}", uri="sip:{DOMAIN}", nonce="", response="""#,
            self.imsi
        );
        let request = self.phone.request("REGISTER", &format!("sip:{DOMAIN}"));
        request
            .with("To", format!("<{}>", self.phone.identity))
            .with("Call-ID", format!("register-{server_port}"))
            .with("CSeq", format!("{round}0 REGISTER"))
            .plus("Expires", 600)
            .plus("Authorization", credentials)
            .plus("Require", "sec-agree")
            .plus("Proxy-Require", "sec-agree")
            .plus("Security-Client", ["trans", "UDP-enc-tun"].map(offer).join(", "))
    }

    /// Sends `request`, sets up the set that its challenge announces, and answers inside that.
    #[track_caller]
    pub(crate) fn authenticates(&mut self, request: Sip) -> Sip {
        let challenge = self.phone.gets(request.clone(), 401);
        self.sets_up(&request, &challenge);
        let cseq: u32 = request.get("CSeq").split(' ').next().unwrap().parse().unwrap();
        let answer = self
            .answering(request, &challenge, "auth")
            .without("Via")
            .with("CSeq", format!("{} REGISTER", cseq + 1));
        self.phone.gets(answer.with("Contact", format!("<sip:{}>", self.phone.sent_by)), 200);
        challenge
    }

    pub(crate) fn answering(&self, request: Sip, challenge: &Sip, qop: &str) -> Sip {
        let (username, password) =
            (format!("{}@{DOMAIN}", self.imsi), Sim::default().password(challenge));
        let credentials = Credentials { username: &username, password: &password, qop, count: 1 }
            .answer(&request, challenge);
        request
            .with("Authorization", credentials)
            .with("Security-Verify", challenge.get("Security-Server"))
    }

    /// Over UDP alone it has no TCP listener, so a large request has to come in fragments.
    pub(crate) fn sets_up(&mut self, request: &Sip, challenge: &Sip) {
        let associations = Association::all(self.access, request, challenge);
        self.esp.install(self.access, &associations);
        let (client, p_cscf, server) =
            (associations[0].from, associations[0].to, associations[1].to);
        if self.associations.is_empty() {
            self.phone.hears_datagrams(self.socket(server, Type::DGRAM).into());
            if self.is_over_tcp {
                let listener = self.socket(server, Type::STREAM);
                listener.listen(4).unwrap();
                self.phone.hears_connections(listener.into());
            }
        }
        (self.phone.sent_by, self.phone.stream) = (server, None);
        self.phone.datagrams =
            Some((std::sync::Arc::new(self.socket(client, Type::DGRAM).into()), p_cscf));
        if self.is_over_tcp {
            let socket = self.socket(client, Type::STREAM);
            socket.connect_timeout(&p_cscf.into(), scripted::PATIENCE).unwrap();
            self.phone.connected(socket.into());
        }
        self.associations.extend(associations);
    }

    fn socket(&self, address: SocketAddr, kind: Type) -> Socket {
        let socket =
            self.access.ue.run(|| Socket::new(Domain::for_address(address), kind, None).unwrap());
        socket.bind_device(self.esp.device().map(str::as_bytes)).unwrap();
        socket.bind(&address.into()).unwrap();
        socket
    }
}
