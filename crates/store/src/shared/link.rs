//! The connection to whichever Redis server is the master.

use std::collections::BTreeSet;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisError, RedisResult,
    ScriptInvocation, cmd,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::RedisOptions;
use super::address::Login;

/// How long a server may take to connect or to answer.
const PATIENCE: Duration = Duration::from_secs(1);
/// How often the sentinels are asked whether the master is still the same.
const WATCH: Duration = Duration::from_secs(1);
const MAX_SERVERS: usize = 64;

pub(super) struct Link {
    options: RedisOptions,
    /// The servers of the address, then those that a cluster has named. The first is tried next.
    servers: Vec<String>,
    master: Option<Connection>,
    /// Ends when the sentinels name another master.
    watch: JoinSet<()>,
}

struct Connection {
    server: String,
    commands: MultiplexedConnection,
    _io: JoinSet<()>,
}

/// What has gone wrong. It names a server, and never a password.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Away(String),
    /// Trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("its records were written by a newer release")]
    Newer,
    #[error("one of its keys holds what cscfd has not written")]
    Foreign,
}

impl Link {
    pub(super) fn new(options: RedisOptions) -> Self {
        let servers = options.address.servers.clone();
        Self { options, servers, master: None, watch: JoinSet::new() }
    }

    /// Connects anew: to the master that the sentinels name, or to the next server in turn.
    pub(super) async fn open(&mut self) -> Result<(), Fault> {
        (self.master, self.watch) = (None, JoinSet::new());
        let (options, next) = (self.options.clone(), self.servers[0].clone());
        self.servers.rotate_left(1);
        if options.address.master.is_none() {
            let mut connection = Connection::open(&next, &options.address.login, &options).await?;
            self.learn_cluster(&mut connection).await;
            self.master = Some(connection);
            return Ok(());
        }
        let mut sentinel = Connection::to_sentinel(&next, &options).await?;
        let master = sentinel.master(&options).await?;
        self.master = Some(Connection::open(&master, &options.address.login, &options).await?);
        self.watch.spawn(watch(master, options));
        Ok(())
    }

    pub(super) async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Fault> {
        let master = self.master()?;
        let outcome = command.query_async(&mut master.commands).await;
        self.conclude(outcome)
    }

    pub(super) async fn invoke<T: FromRedisValue>(
        &mut self,
        script: &ScriptInvocation<'_>,
    ) -> Result<T, Fault> {
        let master = self.master()?;
        let outcome = script.invoke_async(&mut master.commands).await;
        self.conclude(outcome)
    }

    fn master(&mut self) -> Result<&mut Connection, Fault> {
        let is_current = self.watch.try_join_next().is_none();
        let replaced = || Fault::Away("the sentinels have chosen another master".into());
        self.master.as_mut().filter(|_| is_current).ok_or_else(replaced)
    }

    /// A cluster says where our slot is, and that server is tried next.
    fn conclude<T>(&mut self, outcome: RedisResult<T>) -> Result<T, Fault> {
        outcome.map_err(|error| {
            if let Some((owner, _)) = error.redirect_node() {
                self.servers.retain(|server| server != owner);
                self.servers.insert(0, owner.into());
                self.servers.truncate(MAX_SERVERS);
            }
            fault(self.master.as_ref().map_or("", |own| &own.server), &error)
        })
    }

    /// Notes the other servers of a cluster, in case those of the address fail.
    async fn learn_cluster(&mut self, connection: &mut Connection) {
        let nodes = cmd("CLUSTER").arg("NODES").query_async(&mut connection.commands).await;
        let nodes: String = nodes.unwrap_or_default();
        let servers: BTreeSet<_> =
            nodes.lines().filter_map(|line| line.split([' ', '@']).nth(1)).collect();
        for server in servers.into_iter().filter(|server| !server.starts_with(':')) {
            if self.servers.len() < MAX_SERVERS && !self.servers.iter().any(|own| own == server) {
                self.servers.push(server.into());
            }
        }
    }
}

/// A master that is replaced while it lives goes on taking writes for some seconds.
async fn watch(master: String, options: RedisOptions) {
    for server in options.address.servers.iter().cycle() {
        let mut due = Instant::now() + WATCH;
        if let Ok(mut sentinel) = Connection::to_sentinel(server, &options).await {
            while let Ok(named) = sentinel.master(&options).await {
                if named != master {
                    return;
                }
                tokio::time::sleep_until(due).await;
                due = Instant::now() + WATCH;
            }
        }
        tokio::time::sleep_until(due).await;
    }
}

impl Connection {
    async fn open(server: &str, login: &Login, options: &RedisOptions) -> Result<Self, Fault> {
        let away = |cause: &dyn std::fmt::Display| Fault::Away(format!("{server}: {cause}"));
        let (host, port) = server.rsplit_once(':').unwrap_or_default();
        let (host, port) = (host.trim_matches(['[', ']']), port.parse().map_err(|own| away(&own))?);
        let open = async {
            let stream = TcpStream::connect((host, port)).await.map_err(|cause| away(&cause))?;
            let _ = stream.set_nodelay(true);
            let Some(tls) = options.tls.clone() else {
                return Self::over(stream, server, login).await;
            };
            let name = host.to_owned().try_into().map_err(|cause| away(&cause))?;
            match TlsConnector::from(tls).connect(name, stream).await {
                Ok(stream) => Self::over(stream, server, login).await,
                Err(cause) if cause.kind() == std::io::ErrorKind::InvalidData => {
                    Err(Fault::Refused(format!(
                        "TLS to Redis at {server} fails: {cause}; see store.ca"
                    )))
                }
                Err(cause) => Err(away(&cause)),
            }
        };
        timeout(PATIENCE, open).await.unwrap_or_else(|_| Err(away(&"it does not answer")))
    }

    /// A sentinel has either the master's password or none.
    async fn to_sentinel(server: &str, options: &RedisOptions) -> Result<Self, Fault> {
        let login = Login { database: 0, ..options.address.login.clone() };
        match Self::open(server, &login, options).await {
            Err(Fault::Refused(_)) => Self::open(server, &Login::default(), options).await,
            outcome => outcome,
        }
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        server: &str,
        login: &Login,
    ) -> Result<Self, Fault> {
        let mut info = RedisConnectionInfo::default().set_db(login.database.into());
        if let Some(user) = &login.user {
            info = info.set_username(user);
        }
        if let Some(password) = &login.password {
            info = info.set_password(password.expose());
        }
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(PATIENCE));
        let opened = MultiplexedConnection::new_with_config(&info, stream, config).await;
        let (commands, work) = opened.map_err(|error| fault(server, &error))?;
        let mut io = JoinSet::new();
        io.spawn(work);
        Ok(Self { server: server.into(), commands, _io: io })
    }

    /// Asks a sentinel where the master is.
    async fn master(&mut self, options: &RedisOptions) -> Result<String, Fault> {
        let name = options.address.master.as_deref().unwrap_or_default();
        let mut question = cmd("SENTINEL");
        question.arg("get-master-addr-by-name").arg(name);
        match question.query_async::<Option<(String, u16)>>(&mut self.commands).await {
            Ok(Some((host, port))) => Ok(format!("{host}:{port}")),
            Ok(None) => Err(Fault::Refused(format!(
                "the sentinel at {} knows no master called {name}",
                self.server
            ))),
            Err(error) => Err(fault(&self.server, &error)),
        }
    }
}

fn fault(server: &str, error: &RedisError) -> Fault {
    let is_login = matches!(error.code(), Some("NOAUTH" | "WRONGPASS"))
        || error.kind() == redis::ErrorKind::AuthenticationFailed;
    if is_login {
        Fault::Refused(format!(
            "Redis at {server} does not take the user and password in store.url"
        ))
    } else {
        Fault::Away(format!("{server}: {error}"))
    }
}
