//! Splits a URL or a keyword string into pairs. No error quotes it, since it may hold a password.

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};

type Pairs = Vec<(String, String)>;

pub(super) fn pairs(text: &str) -> Result<Pairs> {
    match text
        .strip_prefix("postgresql://")
        .or(text.strip_prefix("postgres://"))
    {
        Some(rest) => of_url(rest).ok_or_else(|| malformed("it cannot be read")),
        None if text.contains('=') || text.trim().is_empty() => {
            of_keywords(text).ok_or_else(|| malformed("it cannot be read"))
        }
        None if text.contains([':', '@']) => Err(malformed("it cannot be read")),
        None => Ok(vec![("dbname".to_owned(), text.to_owned())]),
    }
}

pub(super) fn malformed(cause: &str) -> Error {
    let expected = "expected postgres://USER:PASSWORD@HOST:PORT/DATABASE?OPTIONS, percent-encoded, or pairs such as host=HOST";
    Error::invalid("PostgreSQL URL", format!("{cause}: {expected}"))
}

fn of_url(rest: &str) -> Option<Pairs> {
    let (credentials, rest) = match rest.find(['@', '/']) {
        Some(at) if rest[at..].starts_with('@') => (&rest[..at], &rest[at + 1..]),
        _ => ("", rest),
    };
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    // A raw `@` or `/` in a password would carry the rest of it into a name that errors show.
    if place.contains('@') {
        return None;
    }
    let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
    let (servers, database) = place.split_once('/').unwrap_or((place, ""));
    let (hosts, ports): (Vec<&str>, Vec<&str>) = servers
        .split(',')
        .map(host_and_port)
        .collect::<Option<_>>()?;
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    let parts = parts.into_iter().filter(|it| !it.1.is_empty()).map(Some);
    let options = query
        .split('&')
        .filter(|it| !it.is_empty())
        .map(|it| it.split_once('='));
    let decode = |text: &str| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
    parts
        .chain(options)
        .map(|pair| decode(pair?.0).zip(decode(pair?.1)))
        .collect()
}

fn host_and_port(server: &str) -> Option<(&str, &str)> {
    match server.strip_prefix('[') {
        None => Some(server.split_once(':').unwrap_or((server, ""))),
        Some(rest) => match rest.split_once(']')? {
            (address, "") => Some((address, "")),
            (address, port) => Some((address, port.strip_prefix(':')?)),
        },
    }
}

fn of_keywords(text: &str) -> Option<Pairs> {
    let (mut rest, mut pairs) = (text.trim_ascii_start(), Vec::new());
    while !rest.is_empty() {
        let (name, after) = rest.split_once('=')?;
        let after = after.trim_ascii_start();
        let (is_quoted, mut value) = (after.starts_with('\''), String::new());
        let mut characters = after[usize::from(is_quoted)..].chars();
        loop {
            match characters.next() {
                None if is_quoted => return None,
                None => break,
                Some('\\') => value.extend(characters.next()),
                Some('\'') if is_quoted => break,
                Some(space) if space.is_ascii_whitespace() && !is_quoted => break,
                Some(other) => value.push(other),
            }
        }
        pairs.push((name.trim_ascii_end().to_owned(), value));
        rest = characters.as_str().trim_ascii_start();
    }
    Some(pairs)
}
