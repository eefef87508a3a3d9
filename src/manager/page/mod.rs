//! The status page. Its files are public and contain no cluster data. Its script reads
//! `/v1/topology`, which requires the admin token.

use axum::Router;
use axum::routing::get;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};

/// The Content-Security-Policy. It allows any host for requests and media, because the demo's
/// player fetches its clip from the nodes.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src data:; connect-src *; \
                      media-src * blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const SCRIPT: &str = "text/javascript; charset=utf-8";

pub fn routes() -> Router {
    let files = [
        ("/", "text/html; charset=utf-8", include_str!("index.html")),
        (
            "/status/page.css",
            "text/css; charset=utf-8",
            include_str!("page.css"),
        ),
        ("/status/page.js", SCRIPT, include_str!("page.js")),
        ("/status/tree.js", SCRIPT, include_str!("tree.js")),
        ("/status/player.js", SCRIPT, include_str!("player.js")),
    ];
    let mut router = Router::new();
    for (path, content_type, text) in files {
        let headers = [
            (CONTENT_TYPE, content_type),
            (CONTENT_SECURITY_POLICY, POLICY),
            (CACHE_CONTROL, "no-cache"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        router = router.route(path, get((headers, text)));
    }
    router
}
