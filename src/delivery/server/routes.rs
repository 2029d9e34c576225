//! Answers one connection.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use super::guard::Guard;
use super::http::{self, Request, Response};
use super::{api, events, metrics, page};
use crate::delivery::Streams;
use crate::delivery::courier::Outlets;
use crate::delivery::sockets;
use crate::journal::Poller;
use crate::store::Stop;

pub(super) struct Site {
    pub streams: Streams,
    pub outlets: Arc<Outlets>,
    pub guard: Guard,
    pub idle_timeout: Duration,
    pub stop: Stop,
}

/// What follows the response.
enum Then {
    Close,
    WebSocket,
    Events(Box<Poller>),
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
                    Then::WebSocket => sockets::serve(
                        &self.outlets.hub,
                        &|name| self.objection_to(name),
                        socket,
                        request.unread,
                        self.idle_timeout,
                        &self.stop,
                    )?,
                    Then::Events(poller) => events::follow(
                        *poller,
                        &request,
                        socket,
                        self.idle_timeout / 4,
                        &self.stop,
                    )?,
                }
            }
        }
        http::hang_up(socket, Duration::from_secs(1));
        Ok(())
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
    ) -> Result<(Response, Then), Response> {
        self.guard.check_site(request)?;
        let path: Vec<String> = request.path.split('/').skip(1).map(http::decode).collect();
        let path: Vec<&str> = path.iter().map(String::as_str).collect();
        let is_upgrade = request
            .header("upgrade")
            .is_some_and(|it| it.eq_ignore_ascii_case("websocket"));
        let has_token = self
            .guard
            .has_token(request, is_upgrade || path == ["events"]);
        let (streams, journal) = (&self.streams, &self.streams.journal);
        let response = match (&*request.method.clone(), &path[..]) {
            ("OPTIONS", _) => Response::new(200, "text/plain", ""),
            ("GET" | "HEAD", ["health"]) => match journal.head() {
                Ok(_) => Response::json(&serde_json::json!({"status": "ok"}))?,
                Err(_) => Response::error(503, "the database cannot be read"),
            },
            // The page holds no data, and asks for the token.
            ("GET", [""]) if !has_token && !is_upgrade => {
                page::response(401).with("WWW-Authenticate", "Bearer")
            }
            _ if !has_token => {
                Response::error(401, "a bearer token is needed").with("WWW-Authenticate", "Bearer")
            }
            ("GET", ["ws" | ""]) if is_upgrade => {
                return Ok((handshake(request)?, Then::WebSocket));
            }
            ("GET", ["ws"]) => {
                Response::error(426, "this route is a WebSocket").with("Upgrade", "websocket")
            }
            ("GET", ["events"]) => {
                let poller = Box::new(events::poller(journal, request)?);
                return Ok((
                    Response::opening(200).with("Content-Type", "text/event-stream"),
                    Then::Events(poller),
                ));
            }
            ("GET" | "HEAD", [""]) => page::response(200),
            ("GET" | "HEAD", ["metrics"]) => Response::new(
                200,
                "text/plain; version=0.0.4; charset=utf-8",
                metrics::text(&self.streams, &self.outlets.hub)?,
            ),
            (_, ["" | "ws" | "events" | "metrics" | "health"]) => {
                Response::error(405, "only GET").with("Allow", "GET")
            }
            (method, ["api", rest @ ..]) => {
                api::answer(streams, method, rest, request.body(socket)?)?
            }
            _ => Response::error(404, "no such route"),
        };
        Ok((response, Then::Close))
    }
}

fn handshake(request: &Request) -> Result<Response, Response> {
    let (Some(key), Some("13")) = (
        request.header("sec-websocket-key"),
        request.header("sec-websocket-version"),
    ) else {
        return Err(
            Response::error(400, "a WebSocket needs a key and version 13")
                .with("Sec-WebSocket-Version", "13"),
        );
    };
    Ok(Response::opening(101)
        .with("Connection", "Upgrade")
        .with("Upgrade", "websocket")
        .with(
            "Sec-WebSocket-Accept",
            tungstenite::handshake::derive_accept_key(key.as_bytes()),
        ))
}
