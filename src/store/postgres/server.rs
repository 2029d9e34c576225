//! Where the server is, and how a connection to it is opened.

use std::time::Duration;

use postgres::Config;
use postgres::error::SqlState;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::Connection;
use super::tls::Tls;
use crate::error::{Error, Result};

/// Longer names are cut short without an error.
const MAX_IDENTIFIER_BYTES: usize = 63;

/// So that the server lets go of a session's locks soon after its machine has vanished, and not
/// because it is quiet.
const SET_UP: &str = "SELECT set_config(name, value, false) FROM pg_settings JOIN (VALUES \
    ('tcp_keepalives_idle', '15'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '3'), \
    ('idle_session_timeout', '0')) AS wanted (name, value) USING (name)";

pub(super) struct Server {
    pub config: Config,
    pub tls: Tls,
    connector: MakeRustlsConnect,
}

impl Server {
    pub fn at(url: &str) -> Result<Self> {
        let (url, tls) = Tls::split_from(url)?;
        // The parser's error may quote a part of the password.
        let malformed = "expected postgres://USER:PASSWORD@HOST:PORT/DATABASE?OPTIONS, percent-encoded, with known options";
        let mut config: Config = url
            .parse()
            .map_err(|_| Error::invalid("PostgreSQL URL", malformed))?;
        // A raw `@` or `/` in a password would carry the rest of it into a name that errors show.
        let after_scheme = url
            .split_once("://")
            .map_or("", |it| it.1)
            .split('?')
            .next()
            .unwrap_or_default();
        if after_scheme
            .rsplit_once('@')
            .is_some_and(|(user, _)| user.contains(['@', '/']))
        {
            return Err(Error::invalid("PostgreSQL URL", malformed));
        }
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        let name = config
            .get_application_name()
            .unwrap_or("rowwatch")
            .to_owned();
        let connect_timeout = config
            .get_connect_timeout()
            .copied()
            .unwrap_or(Duration::from_secs(5));
        config
            .application_name(&name)
            .connect_timeout(connect_timeout)
            .ssl_mode(tls.negotiation());
        // The defaults notice a server that has vanished only after hours.
        if !url.contains("keepalives") && !url.contains("tcp_user_timeout") {
            config
                .keepalives_idle(Duration::from_secs(15))
                .keepalives_interval(Duration::from_secs(5));
            config
                .keepalives_retries(3)
                .tcp_user_timeout(Duration::from_secs(30));
        }
        config.notice_callback(|notice| log::debug!("PostgreSQL: {}", notice.message()));
        Ok(Self {
            connector: tls.connector()?,
            config,
            tls,
        })
    }

    pub fn connect(&self) -> Result<Connection> {
        self.connect_with(&self.config)
    }

    /// The first connection.
    pub fn bootstrap(&self, may_create: bool) -> Result<Connection> {
        let mut connection = match self.connect() {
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

    /// The client's own timeout ends once the socket is open, so a silent server would hang it.
    fn connect_with(&self, config: &Config) -> Result<Connection> {
        let each_host = config.get_connect_timeout().copied().unwrap_or_default();
        let patience = each_host.saturating_mul(config.get_hosts().len() as u32 + 1);
        let (config, connector, (sender, opened)) = (
            config.clone(),
            self.connector.clone(),
            crossbeam_channel::bounded(1),
        );
        std::thread::Builder::new()
            .name("rowwatch-connect".into())
            .spawn(move || {
                let client = config
                    .connect(connector)
                    .and_then(|mut it| it.batch_execute(SET_UP).map(|()| it));
                let _ = sender.send(client.map(Connection::new));
            })?;
        Ok(opened
            .recv_timeout(patience)
            .map_err(|_| Error::timeout("the server to answer"))??)
    }

    fn create_database(&self) -> Result<()> {
        let name = self.config.get_dbname().unwrap_or_default();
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
        let mut admin = self.connect_with(self.config.clone().dbname("postgres"))?;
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
