//! Answers one connection.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::events::{self, Feed};
use super::guard::{Clearance, Guard};
use super::http::{self, Request, Response};
use super::seats::{self, Seat, Seats};
use super::{api, metrics, page};
use crate::delivery::Streams;
use crate::delivery::courier::Outlets;
use crate::delivery::sockets;
use crate::store::Stop;

pub(super) struct Site {
    pub streams: Streams,
    pub outlets: Arc<Outlets>,
    pub guard: Guard,
    pub seats: Seats,
    pub idle_timeout: Duration,
    pub stop: Stop,
}

/// What follows the response.
enum Then<'a> {
    Close,
    WebSocket(Seat<'a>),
    Events(Box<Feed>, Seat<'a>),
}

impl Site {
    pub fn serve(&self, socket: &Arc<TcpStream>) -> io::Result<()> {
        socket.set_nodelay(true)?;
        socket.set_write_timeout(Some(self.idle_timeout / 4))?;
        match Request::read(socket, self.idle_timeout / 4) {
            Err(refusal) => refusal.write(socket, true)?,
            Ok(mut request) => {
                let (response, then) = self
                    .route(&mut request, socket)
                    .unwrap_or_else(|refusal| (refusal, Then::Close));
                self.guard
                    .share(&request, response)
                    .write(socket, request.method != "HEAD")?;
                match then {
                    Then::Close => {}
                    Then::WebSocket(_seat) => sockets::serve(
                        &self.outlets.hub,
                        &|name| self.objection_to(name),
                        socket,
                        request.unread,
                        self.idle_timeout,
                        &self.stop,
                    )?,
                    Then::Events(feed, _seat) => {
                        feed.follow(socket, self.idle_timeout / 4, &self.stop)?
                    }
                }
            }
        }
        http::hang_up(socket, Duration::from_secs(1));
        Ok(())
    }

    /// Runs on the accepting thread, which cannot wait long.
    pub fn turn_away(&self, socket: &TcpStream) {
        const PATIENCE: Duration = Duration::from_millis(5);
        let response = match Request::read(socket, 2 * PATIENCE) {
            Ok(request) => self.guard.share(&request, too_busy_for(&request)),
            Err(_) => seats::none_free(),
        };
        let _ = response.write(socket, true);
        http::hang_up(socket, PATIENCE);
    }

    fn objection_to(&self, name: &str) -> Option<&'static str> {
        match self.streams.get(name).ok()? {
            None => Some("there is no such stream"),
            Some(stream) => (!stream.is_for_websockets())
                .then_some("this stream does not deliver to WebSockets"),
        }
    }

    fn route(
        &self,
        request: &mut Request,
        socket: &TcpStream,
    ) -> Result<(Response, Then<'_>), Response> {
        self.guard.check_site(request)?;
        request.body_length()?;
        let path: Vec<String> = request.path.split('/').skip(1).map(http::decode).collect();
        let path: Vec<&str> = path.iter().map(String::as_str).collect();
        let is_upgrade = request.lists("upgrade", "websocket");
        let clearance = self
            .guard
            .clearance(request, is_upgrade || path == ["events"]);
        let (streams, journal) = (&self.streams, &self.streams.journal);
        let is_head = request.method == "HEAD";
        let response = match (if is_head { "GET" } else { &request.method }, &path[..]) {
            ("OPTIONS", _) => Response::new(200, "text/plain", ""),
            ("GET", ["health"]) => match journal.head() {
                Ok(_) => Response::json(&serde_json::json!({"status": "ok"}))?,
                Err(_) => Response::error(503, "the database cannot be read"),
            },
            // The page holds no data, and asks for the token.
            ("GET", [""]) if clearance != Clearance::Everything && !is_upgrade => {
                page::response(401).with("WWW-Authenticate", "Bearer")
            }
            _ if clearance == Clearance::Events && path != ["events"] => {
                Response::error(403, "this token opens only /events")
            }
            _ if clearance == Clearance::Nothing => {
                Response::error(401, "a bearer token is needed").with("WWW-Authenticate", "Bearer")
            }
            ("GET", ["ws" | ""]) if is_upgrade && !is_head => {
                return Ok((handshake(request)?, Then::WebSocket(self.seats.take()?)));
            }
            ("GET", ["ws"]) => {
                Response::error(426, "this route is a WebSocket").with("Upgrade", "websocket")
            }
            ("GET", ["events"]) => {
                let feed = match Feed::asked_for(journal, request).map_err(Response::from) {
                    Err(refusal) if refusal.status >= 500 => return Err(events::come_back()),
                    feed => Box::new(feed?),
                };
                // Without the second header, nginx holds the events back until its buffer is full.
                let head = Response::opening(200)
                    .with("Content-Type", events::MEDIA_TYPE)
                    .with("X-Accel-Buffering", "no");
                if is_head {
                    return Ok((head, Then::Close));
                }
                let seat = self.seats.take().map_err(|_| too_busy_for(request))?;
                return Ok((head, Then::Events(feed, seat)));
            }
            ("GET", [""]) => page::response(200),
            ("GET", ["metrics"]) => Response::new(
                200,
                "text/plain; version=0.0.4; charset=utf-8",
                metrics::text(&self.streams, &self.outlets)?,
            ),
            (_, ["" | "ws" | "events" | "metrics" | "health"]) => Response::only("GET"),
            (method, ["api", rest @ ..]) => {
                let (method, hub) = (&method.to_owned(), &self.outlets.hub);
                let body = &request.body(socket)?;
                api::Call {
                    streams,
                    hub,
                    request,
                    method,
                    path: rest,
                    body,
                }
                .answer()?
            }
            _ => Response::error(404, "no such route"),
        };
        Ok((response, Then::Close))
    }
}

fn too_busy_for(request: &Request) -> Response {
    match request.path == "/events" && request.lists("accept", events::MEDIA_TYPE) {
        true => events::come_back(),
        false => seats::none_free(),
    }
}

fn handshake(request: &Request) -> Result<Response, Response> {
    let is_nonce = |key: &&str| STANDARD.decode(key).is_ok_and(|it| it.len() == 16);
    let (true, Some(key), Some("13")) = (
        request.lists("connection", "upgrade") && !request.is_http_1_0,
        request.header("sec-websocket-key").filter(is_nonce),
        request.header("sec-websocket-version"),
    ) else {
        return Err(Response::error(
            400,
            "a WebSocket needs HTTP/1.1, Connection: Upgrade, a key of 16 bytes and version 13",
        )
        .with("Sec-WebSocket-Version", "13"));
    };
    Ok(Response::opening(101).with("Upgrade", "websocket").with(
        "Sec-WebSocket-Accept",
        tungstenite::handshake::derive_accept_key(key.as_bytes()),
    ))
}
