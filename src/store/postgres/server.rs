//! Which server is meant, and how a connection to it is opened.

use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use postgres::config::{ChannelBinding, SslMode, SslNegotiation};
use postgres::error::SqlState;
use postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::{Connection, Standing};
use super::conninfo::{Address, Conninfo};
use super::tls::{self, Mode};
use crate::error::{Error, Result};
use crate::store::Backoff;

/// Longer names are cut short without an error.
const MAX_IDENTIFIER_BYTES: usize = 63;

/// A wait for the server that may last this long is announced.
const WORTH_A_WARNING: Duration = Duration::from_secs(5);

type Suits = fn(Standing) -> bool;

/// For each value of `target_session_attrs`, what a server should be, and what else will do.
const TARGETS: [(&str, &[Suits]); 6] = [
    ("any", &[|_| true]),
    ("read-write", &[|it| !it.is_read_only]),
    ("read-only", &[|it| it.is_read_only]),
    ("primary", &[|it| !it.is_standby]),
    ("standby", &[|it| it.is_standby]),
    ("prefer-standby", &[|it| it.is_standby, |_| true]),
];

pub(super) struct Server {
    pub info: Conninfo,
    addresses: Vec<Address>,
    is_shuffled: bool,
    target: &'static [Suits],
    /// What every address shares.
    config: Config,
    mode: Mode,
    connector: MakeRustlsConnect,
}

impl Server {
    pub fn at(text: &str) -> Result<Self> {
        let info = Conninfo::resolve(text)?;
        let (mode, addresses) = (Mode::of(&info)?, info.addresses()?);
        if mode == Mode::VerifyFull && addresses.iter().any(|it| it.host.is_empty()) {
            return Err(Error::invalid(
                "sslmode",
                "verify-full needs a host beside hostaddr",
            ));
        }
        Ok(Self {
            is_shuffled: info.choice(
                "load_balance_hosts",
                &[("disable", false), ("random", true)],
            )?,
            target: info.choice("target_session_attrs", &TARGETS)?,
            config: shared_config(&info)?,
            connector: tls::connector(&info, mode)?,
            addresses,
            mode,
            info,
        })
    }

    pub fn database(&self) -> &str {
        self.info.get("dbname").unwrap_or_default()
    }

    pub fn connect(&self) -> Result<Connection> {
        self.connect_to(self.database())
    }

    /// The first connection. It waits for a server that is restarting.
    pub fn bootstrap(&self, may_create: bool, deadline: Instant) -> Result<Connection> {
        let mut connection = match self.connect_once_up(deadline) {
            Err(error) if may_create && has_state(&error, &[SqlState::INVALID_CATALOG_NAME]) => {
                self.create_database()?;
                self.connect()?
            }
            other => other?,
        };
        let encoding: String = connection.call(|client| {
            client
                .query_typed_one("SHOW server_encoding", &[])?
                .try_get(0)
        })?;
        match &*encoding {
            "UTF8" | "SQL_ASCII" => Ok(connection),
            _ => Err(Error::invalid(
                "database",
                format!("its encoding is {encoding}, not UTF8"),
            )),
        }
    }

    fn connect_once_up(&self, deadline: Instant) -> Result<Connection> {
        let mut failures = 0;
        loop {
            failures += 1;
            let pause = Backoff::for_outages().pause(failures);
            match self.connect() {
                Err(error) if is_down(&error) && Instant::now() + pause < deadline => {
                    if failures == 1 && deadline > Instant::now() + WORTH_A_WARNING {
                        log::warn!("waiting for PostgreSQL: {error}");
                    }
                    std::thread::sleep(pause);
                }
                outcome => return outcome,
            }
        }
    }

    /// As libpq does, it goes on to the next address unless a server has refused us.
    fn connect_to(&self, database: &str) -> Result<Connection> {
        let mut addresses = self.addresses.clone();
        if self.is_shuffled {
            fastrand::shuffle(&mut addresses);
        }
        let mut failure = Error::Closed;
        for (suits, address) in self
            .target
            .iter()
            .flat_map(|suits| addresses.iter().map(move |it| (suits, it)))
        {
            failure = match self.connect_at(address, database) {
                Ok(connection) if suits(connection.standing) => return Ok(connection),
                Ok(_) => Error::timeout("a server that suits target_session_attrs"),
                Err(error) if error.sql_state().is_some() && !is_down(&error) => return Err(error),
                Err(error) => error,
            };
        }
        Err(failure)
    }

    fn connect_at(&self, address: &Address, database: &str) -> Result<Connection> {
        let mut config = self.config.clone();
        config
            .host(&address.name())
            .port(address.port)
            .dbname(database);
        address.ip.map(|it| config.hostaddr(it));
        self.info
            .password(address, database)
            .map(|it| config.password(it));
        let mode = if address.is_socket() {
            Mode::Disable
        } else {
            self.mode
        };
        let (first, second) = mode.attempts();
        match (self.attempt(config.clone(), first), second) {
            (Err(error), Some(second)) if may_be_about_tls(&error) => {
                self.attempt(config, second).map_err(|_| error)
            }
            (outcome, _) => outcome,
        }
    }

    /// The client's own timeout ends once the socket is open, so a silent server would hang it.
    fn attempt(&self, mut config: Config, mode: SslMode) -> Result<Connection> {
        let patience = config
            .get_connect_timeout()
            .map_or(Duration::MAX, |it| it.saturating_mul(2));
        let (connector, (sender, opened)) = (self.connector.clone(), crossbeam_channel::bounded(1));
        let connect = move || {
            let set_up = |client: Client, config: &Config| {
                Connection::new(client, config.get_application_name().unwrap_or_default())
            };
            let _ = sender.send(
                config
                    .ssl_mode(mode)
                    .connect(connector)
                    .and_then(|it| set_up(it, &config)),
            );
        };
        std::thread::Builder::new()
            .name("rowwatch-connect".into())
            .spawn(connect)?;
        Ok(opened
            .recv_timeout(patience)
            .map_err(|_| Error::timeout("the server to answer"))??)
    }

    fn create_database(&self) -> Result<()> {
        let name = self.database();
        let is_plain = name.starts_with(|it: char| !it.is_ascii_digit())
            && name
                .bytes()
                .all(|it| it.is_ascii_alphanumeric() || it == b'_');
        if !is_plain || name.len() > MAX_IDENTIFIER_BYTES {
            return Err(Error::invalid(
                "database",
                "it is missing, and only a name of letters, digits and _ is created",
            ));
        }
        let mut admin = self.connect_to("postgres")?;
        let sql = format!("CREATE DATABASE \"{name}\" ENCODING 'UTF8' TEMPLATE template0");
        match admin.call(|client| client.batch_execute(&sql)) {
            // Another process has come first.
            Err(error)
                if has_state(
                    &error,
                    &[SqlState::DUPLICATE_DATABASE, SqlState::UNIQUE_VIOLATION],
                ) =>
            {
                Ok(())
            }
            other => other,
        }
    }
}

fn has_state(error: &Error, states: &[SqlState]) -> bool {
    error.sql_state().is_some_and(|it| states.contains(it))
}

fn shared_config(info: &Conninfo) -> Result<Config> {
    let mut config = Config::new();
    let bindings = [
        ("prefer", ChannelBinding::Prefer),
        ("disable", ChannelBinding::Disable),
        ("require", ChannelBinding::Require),
    ];
    let negotiations = [
        ("postgres", SslNegotiation::Postgres),
        ("direct", SslNegotiation::Direct),
    ];
    config
        .user(info.get("user").unwrap_or_default())
        .application_name(&application_name(info))
        .channel_binding(info.choice("channel_binding", &bindings)?)
        .ssl_negotiation(info.choice("sslnegotiation", &negotiations)?)
        .keepalives(info.number("keepalives")? != Some(0))
        .notice_callback(|notice| log::debug!("PostgreSQL: {}", notice.message()));
    info.get("options").map(|it| config.options(it));
    // The system's defaults notice a server that has vanished only after hours. Zero asks for them.
    let number = |name, default: i32| {
        Ok::<_, Error>(
            u32::try_from(info.number(name)?.unwrap_or(default))
                .ok()
                .filter(|&it| it > 0),
        )
    };
    let seconds = |it: u32| Duration::from_secs(it.into());
    number("connect_timeout", 5)?.map(|it| config.connect_timeout(seconds(it)));
    number("keepalives_idle", 15)?.map(|it| config.keepalives_idle(seconds(it)));
    number("keepalives_interval", 5)?.map(|it| config.keepalives_interval(seconds(it)));
    number("keepalives_count", 3)?.map(|it| config.keepalives_retries(it));
    number("tcp_user_timeout", 30_000)?
        .map(|it| config.tcp_user_timeout(Duration::from_millis(it.into())));
    Ok(config)
}

/// The name as a server would store it. A name that comes back changed is then a sign of a pooler.
fn application_name(info: &Conninfo) -> String {
    let given = info
        .get("application_name")
        .or(info.get("fallback_application_name"));
    let printable = |byte| match byte {
        b' '..=b'~' => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    let mut name = String::from_iter(given.unwrap_or("rowwatch").bytes().map(printable));
    name.truncate(MAX_IDENTIFIER_BYTES);
    name
}

fn io_error(error: &Error) -> Option<&io::Error> {
    match error {
        Error::Postgres(error) => error.source()?.downcast_ref(),
        _ => None,
    }
}

/// Whether the server is stopped, stopping or starting.
fn is_down(error: &Error) -> bool {
    let kinds = [
        ErrorKind::ConnectionRefused,
        ErrorKind::ConnectionReset,
        ErrorKind::NotFound,
    ];
    has_state(
        error,
        &[SqlState::CANNOT_CONNECT_NOW, SqlState::ADMIN_SHUTDOWN],
    ) || io_error(error).is_some_and(|it| kinds.contains(&it.kind()))
        || matches!(error, Error::Postgres(it) if it.is_closed())
}

/// A handshake has failed, or `pg_hba.conf` has no line for this kind of connection.
fn may_be_about_tls(error: &Error) -> bool {
    has_state(error, &[SqlState::INVALID_AUTHORIZATION_SPECIFICATION])
        || io_error(error).is_some_and(|it| it.kind() == ErrorKind::InvalidData)
}
