//! The status page.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha2::{Digest, Sha256};

use super::http::Response;

const HTML: &str = include_str!("page/page.html");
const STYLE: &str = include_str!("page/page.css");
const SCRIPT: &str = concat!(
    include_str!("page/json.js"),
    include_str!("page/dom.js"),
    include_str!("page/api.js"),
    include_str!("page/actions.js"),
    include_str!("page/pager.js"),
    include_str!("page/details.js"),
    include_str!("page/failures.js"),
    include_str!("page/page.js")
);

pub(super) fn response(status: u16) -> Response {
    // A browser hashes the text with its line ends made LF, however the files were checked out.
    let [style, script] = [STYLE, SCRIPT].map(|it| it.replace("\r\n", "\n"));
    let hash = |text: &str| STANDARD.encode(Sha256::digest(text));
    let policy = format!(
        "default-src 'none'; connect-src 'self'; img-src data:; style-src 'sha256-{}'; script-src 'sha256-{}'; \
         base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
        hash(&style),
        hash(&script)
    );
    let html = HTML
        .replace("/* page.css */", &style)
        .replace("/* page.js */", &script);
    Response::new(status, "text/html; charset=utf-8", html).with("Content-Security-Policy", policy)
}
