//! `/api/streams`.

use serde::Deserialize;

use super::{Answer, Call, no_route, only};
use crate::delivery::config::Position;
use crate::delivery::server::http::Response;
use crate::delivery::{StreamConfig, StreamInfo, StreamStatus, StreamWarning};
use crate::error::Error;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Reset {
    after: Position,
}

pub(super) fn answer(call: &Call<'_>) -> Answer {
    let (streams, attended) = (call.streams, call.hub.client_counts());
    let with_clients = |mut stream: StreamInfo| {
        let has_client = attended.iter().any(|it| it.0 == stream.name);
        if stream.is_for_websockets() && stream.status == StreamStatus::Running && !has_client {
            stream.warning = Some(StreamWarning::NoClient);
        }
        stream
    };
    let found = |name| {
        streams
            .get(name)?
            .map(with_clients)
            .ok_or_else(|| Error::not_found("stream", name))
    };
    match (call.method, &call.path[1..]) {
        ("GET", []) => {
            return Response::json(&Vec::from_iter(
                streams.list()?.into_iter().map(with_clients),
            ));
        }
        ("GET", [_]) => {}
        ("PUT", [name]) => streams.upsert(name, &StreamConfig(call.parsed_body()?))?,
        ("DELETE", [name]) => {
            let last = found(name)?;
            streams.delete(name)?;
            return Response::json(&last);
        }
        ("POST", [name, "start"]) => streams.start(name)?,
        ("POST", [name, "stop"]) => streams.stop(name)?,
        ("POST", [name, "reset"]) => {
            streams.reset(name, call.parsed_body::<Reset>()?.after.into())?
        }
        (_, []) => return only("GET"),
        (_, [_]) => return only("GET, PUT, DELETE"),
        (_, [_, "start" | "stop" | "reset"]) => return only("POST"),
        _ => return no_route(),
    }
    Response::json(&found(call.path[1])?)
}
