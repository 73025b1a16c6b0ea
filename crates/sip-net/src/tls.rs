//! A TLS listener's certificate, key and authorities, which follow their files.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection};

use tokio::io::{AsyncRead, AsyncWrite};

use crate::session::{Session, server_name};

/// What a listener shows and believes. Each handshake takes the files as they are then, so a
/// renewed certificate needs no restart and no signal.
pub struct Tls {
    files: TlsFiles,
    is_node: Box<dyn Fn(IpAddr) -> bool + Send + Sync>,
    loaded: Mutex<(Stamps, Arc<Configs>)>,
}

/// Files in PEM.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TlsFiles {
    /// Our certificate, then its intermediates.
    pub certificate: PathBuf,
    /// Its private key.
    pub key: PathBuf,
    /// The authorities of other nodes' certificates. Without them, no connection is opened.
    pub ca: Option<PathBuf>,
}

/// Why one of [`TlsFiles`] is of no use. It never quotes the file.
#[derive(Debug, thiserror::Error)]
#[error("{}: {fault}", path.display())]
#[non_exhaustive]
pub struct TlsError {
    /// The file.
    pub path: PathBuf,
    fault: String,
}

/// What changes when a file is rewritten or replaced.
type Stamps = [Option<(u64, i64, i64, u64)>; 3];

struct Configs {
    /// TS 33.203 annex O: a UE shows no certificate, and is not asked for one.
    for_ues: Arc<ServerConfig>,
    for_nodes: Option<(Arc<ServerConfig>, Arc<ClientConfig>)>,
}

impl Tls {
    /// Reads `files`. With `ca`, a client at an address that `is_node` must show a certificate.
    pub fn load(
        files: TlsFiles,
        is_node: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Result<Self, TlsError> {
        let loaded = Mutex::new((files.stamps(), Arc::new(files.read()?)));
        Ok(Self { files, is_node: Box::new(is_node), loaded })
    }

    /// Runs TLS over `stream` for another protocol, with a client that must show a certificate.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
    ) -> io::Result<impl AsyncRead + AsyncWrite + use<S>> {
        let config = self.current().for_nodes.as_ref().ok_or(ErrorKind::Unsupported)?.0.clone();
        tokio_rustls::TlsAcceptor::from(config).accept(stream).await
    }

    /// The same with a server that must prove that it is `host`.
    pub async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
        host: &str,
    ) -> io::Result<impl AsyncRead + AsyncWrite + use<S>> {
        let config = self.current().for_nodes.as_ref().ok_or(ErrorKind::Unsupported)?.1.clone();
        tokio_rustls::TlsConnector::from(config)
            .connect(host.to_owned().try_into().map_err(io::Error::other)?, stream)
            .await
    }

    pub(crate) fn server(&self, client: IpAddr) -> io::Result<Session> {
        let configs = self.current();
        let for_node = configs.for_nodes.as_ref().filter(|_| (self.is_node)(client));
        let config = for_node.map_or(&configs.for_ues, |(server, _)| server).clone();
        Ok(Session::new(ServerConnection::new(config).map_err(io::Error::other)?.into()))
    }

    pub(crate) fn client(&self, address: IpAddr, server: Option<&str>) -> io::Result<Session> {
        let config = self.current().for_nodes.as_ref().ok_or(ErrorKind::Unsupported)?.1.clone();
        let connection = ClientConnection::new(config, server_name(address, server)?);
        Ok(Session::new(connection.map_err(io::Error::other)?.into()))
    }

    /// Files that are faulty, as they are between the renewal of one and the other, change nothing.
    fn current(&self) -> Arc<Configs> {
        let (stamps, mut loaded) = (self.files.stamps(), self.loaded.lock());
        if std::mem::replace(&mut loaded.0, stamps) != stamps {
            match self.files.read() {
                Ok(configs) => {
                    tracing::info!("reloaded the certificate {}", self.files.certificate.display());
                    loaded.1 = Arc::new(configs);
                }
                Err(error) => tracing::warn!("the former certificate stays in use: {error}"),
            }
        }
        loaded.1.clone()
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.files.fmt(f)
    }
}

impl TlsFiles {
    /// A certificate and its key.
    pub fn new(certificate: PathBuf, key: PathBuf) -> Self {
        Self { certificate, key, ca: None }
    }

    fn stamps(&self) -> Stamps {
        [Some(&self.certificate), Some(&self.key), self.ca.as_ref()].map(|path| {
            let file = fs::metadata(path?).ok()?;
            Some((file.ino(), file.ctime(), file.ctime_nsec(), file.len()))
        })
    }

    fn read(&self) -> Result<Configs, TlsError> {
        let chain = certificates(&self.certificate)?;
        let key = PrivateKeyDer::from_pem_slice(&contents(&self.key)?).map_err(|_| {
            fault(&self.key, "it holds no private key in PEM, or one with a passphrase; convert it with `openssl pkey`")
        })?;
        let unfit = |error| match error {
            rustls::Error::InconsistentKeys(_) => fault(
                &self.key,
                format_args!(
                    "it is not the key of the first certificate in {}",
                    self.certificate.display()
                ),
            ),
            rustls::Error::InvalidCertificate(cause) => fault(
                &self.certificate,
                format_args!("it is no valid X.509 v3 certificate: {cause}"),
            ),
            _ => fault(
                &self.key,
                "it is neither RSA of 2048 bits or more, ECDSA on P-256 or P-384, nor Ed25519",
            ),
        };
        let provider = provider();
        let server = |verifier| {
            let builder = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions();
            let builder = builder.map_err(unfit)?.with_client_cert_verifier(verifier);
            let mut config =
                builder.with_single_cert(chain.clone(), key.clone_key()).map_err(unfit)?;
            // A registration is bound to one session, so there is none to resume.
            (config.session_storage, config.send_tls13_tickets) =
                (Arc::new(NoServerSessionStorage {}), 0);
            Ok(Arc::new(config))
        };
        let for_ues = server(WebPkiClientVerifier::no_client_auth())?;
        let Some(ca) = &self.ca else { return Ok(Configs { for_ues, for_nodes: None }) };

        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates(ca)?);
        let roots = Arc::new(roots);
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let verifier =
            verifier.map_err(|_| fault(ca, "it holds no certificate that can be an authority"))?;
        let client = ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions();
        let client = client.map_err(unfit)?.with_root_certificates(roots);
        let mut client =
            client.with_client_auth_cert(chain.clone(), key.clone_key()).map_err(unfit)?;
        client.resumption = rustls::client::Resumption::disabled();
        Ok(Configs { for_ues, for_nodes: Some((server(verifier)?, Arc::new(client))) })
    }
}

#[expect(deprecated, reason = "ring lacks only post-quantum key exchange, and builds in seconds")]
pub(crate) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&contents(path)?).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or_else(|| {
        fault(path, "it holds no certificate in PEM; convert it with `openssl x509`")
    })
}

fn contents(path: &Path) -> Result<Vec<u8>, TlsError> {
    let bytes = fs::read(path).map_err(|cause| fault(path, cause))?;
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

pub(crate) fn fault(path: &Path, fault: impl fmt::Display) -> TlsError {
    TlsError { path: path.to_owned(), fault: fault.to_string() }
}
