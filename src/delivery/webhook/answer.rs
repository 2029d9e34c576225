//! What a receiver's answer asks for, and the part of it that may be shown.

use std::time::{Duration, SystemTime};

use ureq::http::{HeaderMap, StatusCode, header};

use crate::delivery::failure::Advice;
use crate::delivery::hidden::HIDDEN;

/// A receiver cannot put a stream to sleep for longer.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const SHOWN_BYTES: usize = 500;
/// What is shorter is no secret, and hiding it would garble the text.
const SHORTEST_SECRET: usize = 4;

pub(super) fn advice(status: StatusCode, headers: &HeaderMap) -> Advice {
    let retry_after = headers
        .get(header::RETRY_AFTER)
        .and_then(|it| wait(it.to_str().ok()?));
    match (status.as_u16(), retry_after) {
        (410, _) => Advice::Stop,
        (413, _) => Advice::Split,
        (_, Some(wait)) => Advice::Wait(wait.min(LONGEST_WAIT)),
        // These say nothing about what was sent.
        (300..=399 | 401 | 403..=405 | 407 | 408 | 429 | 502..=504, _) => Advice::None,
        _ => Advice::Isolate,
    }
}

/// A number of seconds, a date in any of HTTP's three forms, or one with an offset as in mail.
fn wait(text: &str) -> Option<Duration> {
    if !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit()) {
        return Some(text.parse().map_or(Duration::MAX, Duration::from_secs));
    }
    let at = httpdate::parse_http_date(text).ok().or_else(|| {
        let parser = jiff::fmt::rfc2822::DateTimeParser::new();
        SystemTime::try_from(parser.parse_timestamp(text).ok()?).ok()
    })?;
    Some(at.duration_since(SystemTime::now()).unwrap_or_default())
}

/// The status and the start of the body, which may echo the request's secrets.
pub(super) fn shown<'a>(
    status: StatusCode,
    body: &[u8],
    secrets: impl Iterator<Item = &'a str>,
) -> String {
    let text = String::from_utf8_lossy(body).replace('\0', "\u{fffd}");
    let mut text = secrets
        .filter(|it| it.len() >= SHORTEST_SECRET)
        .fold(text, |text, it| text.replace(it, HIDDEN));
    text.truncate(text.floor_char_boundary(SHOWN_BYTES));
    format!("{status} {}", text.trim()).trim_end().to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_up_to_a_cap() {
        let asked = |value: &str| {
            let headers = HeaderMap::from_iter([(header::RETRY_AFTER, value.parse().unwrap())]);
            advice(StatusCode::TOO_MANY_REQUESTS, &headers)
        };
        assert_eq!(asked("60"), Advice::Wait(Duration::from_secs(60)));
        for past in [
            "Sun, 06 Nov 1994 08:49:37 GMT",
            "Sunday, 06-Nov-94 08:49:37 GMT",
            "Sun Nov  6 08:49:37 1994",
            "Sun, 06 Nov 1994 08:49:37 +0100",
        ] {
            assert_eq!(asked(past), Advice::Wait(Duration::ZERO), "{past}");
        }
        for far in [
            "99999999999999999999999",
            "Wed, 01 Jan 3000 00:00:00 GMT",
            "Wed Jan  1 00:00:00 3000",
        ] {
            assert_eq!(asked(far), Advice::Wait(LONGEST_WAIT));
        }
        assert_eq!([asked("-1"), asked("soon")], [Advice::None; 2]);
    }
}
