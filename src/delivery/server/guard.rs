//! Who may use the server.

use std::net::{IpAddr, Ipv6Addr};

use subtle::ConstantTimeEq;
use ureq::http::uri::Authority;

use super::http::{Request, Response};

#[derive(Default)]
pub(super) struct Guard {
    pub token: Option<String>,
    pub read_token: Option<String>,
    pub hosts: Vec<String>,
    pub origins: Vec<String>,
}

/// What a request's token opens.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Clearance {
    Nothing,
    Events,
    Everything,
}

impl Guard {
    /// Refuses a page of another site: one that says so in `Origin`, and one that has pointed its
    /// own name at this address.
    pub fn check_site(&self, request: &Request) -> Result<(), Response> {
        let host = match (
            request.authority.as_deref(),
            &Vec::from_iter(request.headers("host"))[..],
        ) {
            (Some(host), [_]) | (None, &[host]) => host,
            // No browser speaks HTTP/1.0, and a load balancer's check may.
            (authority, []) if request.is_http_1_0 => authority.unwrap_or("localhost"),
            _ => return Err(Response::error(400, "a request needs one Host")),
        };
        if !request.headers("host").chain([host]).all(is_host) {
            return Err(Response::error(
                400,
                "Host must be a name or an address, with or without a port",
            ));
        }
        if !self.allows_host(host) {
            return Err(Response::error(
                403,
                "this Host is not allowed: see --allow-host",
            ));
        }
        let is_own = |origin: &str| {
            let authority = origin
                .strip_prefix("http://")
                .or(origin.strip_prefix("https://"));
            authority.is_some_and(|it| it.eq_ignore_ascii_case(host))
        };
        match request
            .headers("origin")
            .all(|it| is_own(it) || self.allowed_origin(it).is_some())
        {
            true => Ok(()),
            false => Err(Response::error(
                403,
                "this Origin is not allowed: see --allow-origin",
            )),
        }
    }

    /// Lets a page of an allowed origin read the response.
    pub fn share(&self, request: &Request, response: Response) -> Response {
        let Some(origin) = request
            .header("origin")
            .and_then(|it| self.allowed_origin(it))
        else {
            return response;
        };
        response
            .with("Access-Control-Allow-Origin", origin)
            .with("Access-Control-Allow-Methods", "GET, PUT, POST, DELETE")
            .with(
                "Access-Control-Allow-Headers",
                "Authorization, Content-Type, Last-Event-ID",
            )
    }

    /// A browser's WebSocket and EventSource cannot set a header, so theirs may be in the query.
    pub fn clearance(&self, request: &Request, may_be_in_query: bool) -> Clearance {
        let credentials = request
            .header("authorization")
            .and_then(|it| it.split_once(' '));
        let bearer = credentials
            .filter(|it| it.0.eq_ignore_ascii_case("bearer"))
            .map(|it| it.1.trim().to_owned());
        let given = bearer.or_else(|| request.parameters("access_token").find(|_| may_be_in_query));
        let is_given = |token: &String| {
            given
                .as_ref()
                .is_some_and(|it| it.as_bytes().ct_eq(token.as_bytes()).into())
        };
        match (
            self.token.as_ref().is_none_or(is_given),
            self.read_token.as_ref().is_some_and(is_given),
        ) {
            (true, _) => Clearance::Everything,
            (_, true) => Clearance::Events,
            _ => Clearance::Nothing,
        }
    }

    fn allowed_origin(&self, origin: &str) -> Option<&str> {
        self.origins
            .iter()
            .map(String::as_str)
            .find(|it| it.eq_ignore_ascii_case(origin))
    }

    fn allows_host(&self, host: &str) -> bool {
        let Ok(authority) = host.parse::<Authority>() else {
            return false;
        };
        let is_named = |name: &str| {
            name.eq_ignore_ascii_case(authority.host()) || name.eq_ignore_ascii_case(host)
        };
        let address = authority.host().trim_matches(['[', ']']).parse::<IpAddr>();
        address.is_ok_and(|it| it.to_canonical().is_loopback() || self.token.is_some())
            || is_named("localhost")
            || self.hosts.iter().any(|it| is_named(it))
    }
}

/// The parser also takes a user, and anything as a port or between brackets.
fn is_host(text: &str) -> bool {
    let Ok(authority) = text.parse::<Authority>() else {
        return false;
    };
    let is_port = |rest: &str| {
        let digits = rest.strip_prefix(':');
        rest.is_empty() || digits.is_some_and(|it| it.bytes().all(|it| it.is_ascii_digit()))
    };
    let name = authority.host();
    let literal = name.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
    !name.is_empty()
        && text.strip_prefix(name).is_some_and(is_port)
        && literal.is_none_or(|it| it.parse::<Ipv6Addr>().is_ok())
}
