//! The JSON routes under `/api`.

mod failures;
#[cfg(feature = "jobs")]
mod jobs;
mod journal;
mod streams;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::http::{Request, Response};
use crate::delivery::Streams;
use crate::delivery::sockets::Hub;
use crate::error::{Error, Result};
use crate::store::json;

const USUAL_PAGE: usize = 50;
const MAX_PAGE: usize = 1000;
/// A page ends with the item that takes it past this size.
const PAGE_BYTES: usize = 4 << 20;

type Answer = Result<Response, Response>;

/// A request, with HEAD taken for GET.
pub(super) struct Call<'a> {
    pub streams: &'a Streams,
    pub hub: &'a Hub,
    pub request: &'a Request,
    pub method: &'a str,
    pub path: &'a [&'a str],
    pub body: &'a [u8],
}

impl Call<'_> {
    pub fn answer(&self) -> Answer {
        // A browser resolves a name such as `..` in a path, even if it is percent-encoded.
        if let ([kind @ ("queues" | "streams"), "-", rest @ ..], Some(name)) =
            (self.path, self.parameter("name"))
        {
            let path = &[&[*kind, &name], rest].concat();
            return Call { path, ..*self }.route();
        }
        self.route()
    }

    fn route(&self) -> Answer {
        match (self.method, self.path) {
            ("GET", ["status"]) => self.status(),
            (_, ["failures", ..]) => failures::answer(self),
            (_, ["status"]) => only("GET"),
            (_, ["streams", ..]) => streams::answer(self),
            (_, ["events" | "dead-letters", ..]) => journal::answer(self),
            #[cfg(feature = "jobs")]
            (_, ["jobs" | "queues" | "schedules", ..]) => jobs::answer(self),
            _ => no_route(),
        }
    }

    /// Each problem gains the sentence that the command prints for it.
    fn status(&self) -> Answer {
        let status = self.streams.journal.store.status()?;
        let mut value = serde_json::to_value(&status).map_err(Error::from)?;
        for (index, problem) in status.problems.iter().enumerate() {
            value["problems"][index]["message"] = problem.to_string().into();
        }
        Response::json(&value)
    }

    fn parsed_body<T: DeserializeOwned>(&self) -> Result<T, Response> {
        let body = self
            .body
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(self.body);
        serde_json::from_slice(body).map_err(|error| {
            Response::error(400, json::explain(&String::from_utf8_lossy(body), error))
        })
    }

    fn parameter(&self, name: &str) -> Option<String> {
        self.request.parameters(name).next()
    }

    fn number(&self, name: &'static str) -> Result<Option<u64>> {
        self.parameter(name).map(|it| number(name, &it)).transpose()
    }

    /// For a route that changes many things, where a misspelt filter would widen it to all.
    fn allow_only(&self, names: &[&str]) -> Result<()> {
        let is_stray =
            |(name, value): &&(String, String)| !names.contains(&&**name) || value.is_empty();
        match self.request.query.iter().find(is_stray) {
            Some(_) => Err(Error::invalid(
                "query",
                format!("it may have only {}=…", names.join("=… and ")),
            )),
            None => Ok(()),
        }
    }

    fn limit(&self) -> Result<usize> {
        match self.number("limit")?.map_or(USUAL_PAGE, |it| it as usize) {
            limit @ 1..=MAX_PAGE => Ok(limit),
            _ => Err(Error::invalid("limit", "must be from 1 to 1,000")),
        }
    }

    fn page<T: Serialize>(&self, items: impl Iterator<Item = Result<T>>) -> Answer {
        let (mut page, mut bytes) = (Vec::new(), 0);
        for item in items.take(self.limit()?) {
            bytes += page
                .push_mut(serde_json::value::to_raw_value(&item?).map_err(Error::from)?)
                .get()
                .len();
            if bytes > PAGE_BYTES {
                break;
            }
        }
        Response::json(&page)
    }
}

fn number(name: &'static str, text: &str) -> Result<u64> {
    text.parse()
        .map_err(|_| Error::invalid(name, "must be a whole number"))
}

/// For a change to any number of things.
fn count(count: u64) -> Answer {
    Response::json(&serde_json::json!({ "count": count }))
}

fn only(methods: &'static str) -> Answer {
    Err(Response::only(methods))
}

fn no_route() -> Answer {
    Err(Response::error(404, "no such route"))
}
