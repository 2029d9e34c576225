//! Connection settings, with the sources and the meanings that libpq gives them.

mod files;
mod keywords;
mod text;

use std::collections::BTreeMap;
use std::env;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::error::{Error, Result};
use keywords::{KEYWORDS, Support};

pub(super) struct Conninfo(BTreeMap<&'static str, String>);

/// One of the servers to try.
#[derive(Clone)]
pub(super) struct Address {
    /// A name, or the folder of a Unix socket. It is empty if only `ip` was given.
    pub host: String,
    pub ip: Option<IpAddr>,
    pub port: u16,
}

impl Conninfo {
    /// What `text` leaves out comes from its service, and then from the environment.
    pub fn resolve(text: &str) -> Result<Self> {
        let (pairs, mut info) = (text::pairs(text)?, Self(BTreeMap::new()));
        // An unknown word may be a piece of a password that was not quoted.
        let has_secret = pairs
            .iter()
            .any(|it| it.0.contains("password") || it.0.contains([':', '@']));
        for (name, value) in pairs {
            let unknown = || match has_secret {
                true => text::malformed("it has an option that libpq does not know"),
                false => text::malformed(&format!("libpq does not know the option {name:?}")),
            };
            info.0
                .extend([keywords::canonical(&name, value).ok_or_else(unknown)?]);
        }
        if let Some(service) = info
            .0
            .get("service")
            .cloned()
            .or(variable("PGSERVICE")?)
            .filter(|it| !it.is_empty())
        {
            for (name, value) in files::service(&service)? {
                let unknown = || {
                    Error::invalid(
                        "service",
                        format!("libpq does not know the option {name:?}"),
                    )
                };
                let (name, value) = keywords::canonical(&name, value).ok_or_else(unknown)?;
                info.0.entry(name).or_insert(value);
            }
        }
        for &(name, source, _) in KEYWORDS.iter().filter(|it| !it.1.is_empty()) {
            if let Some(value) = variable(source)? {
                info.0.entry(name).or_insert(value);
            }
        }
        if variable("PGREQUIRESSL")?.is_some_and(|it| it.starts_with('1')) {
            info.0.entry("sslmode").or_insert("require".to_owned());
        }
        info.fill_in_defaults()?;
        info.refuse_unsupported().map(|()| info)
    }

    /// An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .get(name)
            .map(String::as_str)
            .filter(|it| !it.is_empty())
    }

    pub fn number<T: FromStr>(&self, name: &'static str) -> Result<Option<T>> {
        let parse = |it: &str| {
            it.trim()
                .parse()
                .map_err(|_| Error::invalid(name, "must be a whole number"))
        };
        self.get(name).map(parse).transpose()
    }

    /// What the value stands for among `choices`, the first of which is the default.
    pub fn choice<T: Copy>(&self, name: &'static str, choices: &[(&str, T)]) -> Result<T> {
        let given = self.get(name).unwrap_or(choices[0].0);
        let found = choices.iter().find(|it| it.0.eq_ignore_ascii_case(given));
        let names = Vec::from_iter(choices.iter().map(|it| it.0)).join(", ");
        found
            .map(|it| it.1)
            .ok_or_else(|| Error::invalid(name, format!("must be one of {names}")))
    }

    pub fn addresses(&self) -> Result<Vec<Address>> {
        let list = |name| Vec::from_iter(self.get(name).into_iter().flat_map(|it| it.split(',')));
        let (hosts, ips, ports) = (list("host"), list("hostaddr"), list("port"));
        let count = hosts.len().max(ips.len()).max(1);
        if !hosts.is_empty() && !ips.is_empty() && hosts.len() != ips.len() {
            return Err(Error::invalid(
                "hostaddr",
                "it must have one address for each host",
            ));
        }
        if ports.len() > 1 && ports.len() != count {
            return Err(Error::invalid(
                "port",
                "it must have one number, or one for each host",
            ));
        }
        let address = |index: usize| {
            let [host, ip, port] = [
                hosts.get(index),
                ips.get(index),
                ports.get(index).or(ports.first()),
            ]
            .map(|it| it.copied().filter(|it| !it.is_empty()));
            let ip = ip
                .map(str::parse)
                .transpose()
                .map_err(|_| Error::invalid("hostaddr", "must be an IP address"))?;
            let port = port.map_or(Some(5432), |it| it.trim().parse().ok().filter(|&it| it > 0));
            Ok(Address {
                host: host.or(ip.map(|_| "")).unwrap_or(default_host()).to_owned(),
                ip,
                port: port
                    .ok_or_else(|| Error::invalid("port", "must be a number from 1 to 65535"))?,
            })
        };
        (0..count).map(address).collect()
    }

    /// The file is read each time, so that a password can be changed under a running program.
    pub fn password(&self, address: &Address, database: &str) -> Option<String> {
        let (name, port) = (address.name(), address.port.to_string());
        let host = if name == default_host() {
            "localhost"
        } else {
            &name
        };
        let from_file = || {
            files::password(
                self.get("passfile")?.as_ref(),
                [host, &port, database, self.get("user")?],
            )
        };
        self.get("password").map(str::to_owned).or_else(from_file)
    }

    /// The variables with which PostgreSQL's own programs connect in the same way.
    pub fn environment(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        let keywords = KEYWORDS.iter().filter(|it| !it.1.is_empty());
        keywords
            .map(|&(name, variable, _)| (variable, self.get(name).filter(|_| name != "service")))
    }

    fn fill_in_defaults(&mut self) -> Result<()> {
        if self.get("user").is_none() {
            let user = whoami::username().map_err(|_| {
                Error::invalid("user", "none is given, and the system has no name for us")
            })?;
            self.0.insert("user", user);
        }
        let mut default = |name, value: Option<String>| {
            if let (None, Some(value)) = (self.get(name), value) {
                self.0.insert(name, value);
            }
        };
        let text = |path: PathBuf| path.into_os_string().into_string().ok();
        default(
            "passfile",
            files::in_home(".pgpass", "pgpass.conf").and_then(text),
        );
        let certificates = [
            ("sslrootcert", "root.crt"),
            ("sslcrl", "root.crl"),
            ("sslcert", "postgresql.crt"),
            ("sslkey", "postgresql.key"),
        ];
        for (name, file) in certificates {
            let path = files::in_home(&format!(".postgresql/{file}"), file);
            default(name, path.filter(|it| it.exists()).and_then(text));
        }
        if self.get("dbname").is_none() {
            self.0.insert("dbname", self.0["user"].clone());
        }
        Ok(())
    }

    fn refuse_unsupported(&self) -> Result<()> {
        for &(name, _, support) in KEYWORDS {
            match (support, self.get(name)) {
                (_, Some(value)) if value.contains('\0') => {
                    return Err(Error::invalid(name, "it holds a NUL"));
                }
                (Support::Only(harmless), Some(value)) if !harmless.contains(&value) => {
                    return Err(Error::invalid(
                        name,
                        "rowwatch cannot honour this setting, and will not connect without it",
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Address {
    pub fn is_socket(&self) -> bool {
        self.ip.is_none() && self.host.starts_with('/')
    }

    pub fn name(&self) -> String {
        self.ip
            .filter(|_| self.host.is_empty())
            .map_or(self.host.clone(), |it| it.to_string())
    }
}

/// libpq has its folder compiled in: the first by Linux distributions, and the second by PostgreSQL.
fn default_host() -> &'static str {
    match "/var/run/postgresql" {
        _ if cfg!(not(unix)) => "localhost",
        folder if Path::new(folder).is_dir() => folder,
        _ => "/tmp",
    }
}

fn variable(name: &'static str) -> Result<Option<String>> {
    let text = env::var_os(name).map(|it| {
        it.into_string()
            .map_err(|_| Error::invalid(name, "it is not UTF-8"))
    });
    text.transpose()
}
