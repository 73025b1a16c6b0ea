//! TLS for a client that shows no certificate, as a UE is (TS 33.203 annex O).

use std::io;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
};

use crate::TlsError;
use crate::session::{Session, server_name};
use crate::tls::{certificates, fault, provider};

/// Whose certificates a client believes.
#[derive(Clone, Debug)]
pub struct TlsClient(Arc<ClientConfig>);

/// Believes what its authorities have signed, and those authorities themselves: a lab's server
/// often has a self-signed certificate that calls itself one.
#[derive(Debug)]
struct Verifier {
    authorities: Vec<CertificateDer<'static>>,
    signed: Arc<WebPkiServerVerifier>,
}

impl TlsClient {
    /// Believes the certificates in the PEM file `ca`, or else the system's authorities.
    pub fn load(ca: Option<&Path>) -> Result<Self, TlsError> {
        let system = || Ok(rustls_native_certs::load_native_certs().certs);
        let authorities = ca.map_or_else(system, certificates)?;
        let unfit = || {
            let path = ca.unwrap_or(Path::new("the system's certificates"));
            fault(path, "there is no certificate that can be an authority")
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(authorities.iter().cloned());
        let signed = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
        let verifier = Verifier { authorities, signed: signed.map_err(|_| unfit())? };
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|_| unfit())?.dangerous();
        let mut config =
            builder.with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth();
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Self(config.into()))
    }

    /// Its settings, for a protocol other than SIP.
    pub fn config(&self) -> Arc<ClientConfig> {
        self.0.clone()
    }

    pub(crate) fn open(&self, address: IpAddr, server: Option<&str>) -> io::Result<Session> {
        let connection = ClientConnection::new(self.0.clone(), server_name(address, server)?);
        Ok(Session::new(connection.map_err(io::Error::other)?.into()))
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.signed.verify_server_cert(own, intermediates, name, ocsp, now) {
            // An authority in a server's place is an `Other` fault. Dates are checked before it.
            Err(Error::InvalidCertificate(CertificateError::Other(_)))
                if self.authorities.iter().any(|known| known == own) =>
            {
                rustls::client::verify_server_name(&own.try_into()?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signed.verify_tls12_signature(message, own, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signed.verify_tls13_signature(message, own, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.signed.supported_verify_schemes()
    }
}
