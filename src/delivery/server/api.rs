//! The JSON routes under `/api`.

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::http::Response;
use crate::delivery::config::Position;
use crate::delivery::{StreamConfig, Streams};
use crate::error::Error;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Reset {
    after: Position,
}

pub(super) fn answer(
    streams: &Streams,
    method: &str,
    path: &[&str],
    body: &[u8],
) -> Result<Response, Response> {
    let wrong_method =
        |allowed| Err(Response::error(405, format!("only {allowed}")).with("Allow", allowed));
    let found = |name| {
        streams
            .get(name)?
            .ok_or_else(|| Error::not_found("stream", name))
    };
    match (method, path) {
        ("GET", ["status"]) => return Response::json(&streams.journal.store.status()?),
        ("GET", ["streams"]) => return Response::json(&streams.list()?),
        ("GET", ["streams", _]) => {}
        ("PUT", ["streams", name]) => streams.upsert(name, &StreamConfig(parse(body)?))?,
        ("DELETE", ["streams", name]) => {
            let last = found(name)?;
            streams.delete(name)?;
            return Response::json(&last);
        }
        ("POST", ["streams", name, "start"]) => streams.start(name)?,
        ("POST", ["streams", name, "stop"]) => streams.stop(name)?,
        ("POST", ["streams", name, "reset"]) => {
            streams.reset(name, parse::<Reset>(body)?.after.into())?
        }
        (_, ["status" | "streams"]) => return wrong_method("GET"),
        (_, ["streams", _]) => return wrong_method("GET, PUT, DELETE"),
        (_, ["streams", _, "start" | "stop" | "reset"]) => return wrong_method("POST"),
        _ => return Err(Response::error(404, "no such route")),
    }
    Response::json(&found(path[1])?)
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Response> {
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    serde_json::from_slice(body).map_err(|error| Response::error(400, Error::from(error)))
}
