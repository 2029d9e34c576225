//! libpq's files: the connection services, and the passwords.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::error::{Error, Result};

/// A file in the user's home, by its name on Unix and on Windows.
pub(super) fn in_home(unix: &str, windows: &str) -> Option<PathBuf> {
    match cfg!(windows) {
        true => Some(
            Path::new(&env::var_os("APPDATA")?)
                .join("postgresql")
                .join(windows),
        ),
        false => Some(env::home_dir()?.join(unix)),
    }
}

/// The pairs under `[name]`, in the user's file or else in the system's.
pub(super) fn service(name: &str) -> Result<Vec<(String, String)>> {
    let own = env::var_os("PGSERVICEFILE").map(PathBuf::from);
    let own = own.or_else(|| in_home(".pg_service.conf", ".pg_service.conf"));
    let folder = env::var_os("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
    for path in own
        .into_iter()
        .chain([Path::new(&folder).join("pg_service.conf")])
    {
        let (text, heading) = (read(&path).unwrap_or_default(), format!("[{name}]"));
        let mut lines = text
            .lines()
            .map(str::trim)
            .filter(|it| !it.is_empty() && !it.starts_with('#'));
        if lines.any(|it| it.starts_with(&heading)) {
            let pair = |line: &str| {
                let problem = || {
                    Error::invalid(
                        "service",
                        format!("a line of {heading} in {path:?} is not NAME=VALUE"),
                    )
                };
                line.split_once('=')
                    .map(|(name, value)| (name.to_owned(), value.to_owned()))
                    .ok_or_else(problem)
            };
            return lines
                .take_while(|it| !it.starts_with('['))
                .map(pair)
                .collect();
        }
    }
    Err(Error::not_found("service", name))
}

/// That of the first line that matches a host, a port, a database and a user.
pub(super) fn password(path: &Path, wanted: [&str; 4]) -> Option<String> {
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::mode(&path.metadata().ok()?) & 0o077 != 0 {
        log::warn!("the password file {path:?} is ignored, because others have access to it");
        return None;
    }
    read(path)?
        .lines()
        .filter(|it| !it.starts_with('#'))
        .find_map(|line| {
            let mut rest = line;
            let mut matches = |wanted: &&str| match rest.strip_prefix("*:") {
                Some(after) => {
                    rest = after;
                    true
                }
                None => field(&mut rest) == *wanted,
            };
            wanted.iter().all(&mut matches).then(|| field(&mut rest))
        })
}

/// Takes the text up to a colon, which a backslash can escape.
fn field(rest: &mut &str) -> String {
    let (mut characters, mut field) = (rest.chars(), String::new());
    while let Some(character) = characters.next().filter(|&it| it != ':') {
        field.push(if character == '\\' {
            characters.next().unwrap_or(character)
        } else {
            character
        });
    }
    *rest = characters.as_str();
    field
}

fn read(path: &Path) -> Option<String> {
    Some(
        String::from_utf8_lossy(&fs::read(path).ok()?)
            .trim_start_matches('\u{feff}')
            .to_owned(),
    )
}
