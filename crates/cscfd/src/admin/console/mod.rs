//! The console: a page, and the scripts and styles that it loads. They hold nothing of the node's,
//! so they need no token; what they show, they ask of the API.

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::routing::get;

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Much of what the console shows comes from phones. With Trusted Types required and no policy
/// allowed, a browser refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

/// The path, the media type and the content of each file.
const FILES: &[(&str, &str, &str)] = &[
    ("/", HTML, include_str!("index.html")),
    ("/console/style.css", CSS, include_str!("style.css")),
    ("/console/action.js", SCRIPT, include_str!("action.js")),
    ("/console/api.js", SCRIPT, include_str!("api.js")),
    ("/console/calls.js", SCRIPT, include_str!("calls.js")),
    ("/console/chart.js", SCRIPT, include_str!("chart.js")),
    ("/console/dom.js", SCRIPT, include_str!("dom.js")),
    ("/console/format.js", SCRIPT, include_str!("format.js")),
    ("/console/identity.js", SCRIPT, include_str!("identity.js")),
    ("/console/ladder.js", SCRIPT, include_str!("ladder.js")),
    ("/console/list.js", SCRIPT, include_str!("list.js")),
    ("/console/main.js", SCRIPT, include_str!("main.js")),
    ("/console/monitor.js", SCRIPT, include_str!("monitor.js")),
    ("/console/overview.js", SCRIPT, include_str!("overview.js")),
    ("/console/poll.js", SCRIPT, include_str!("poll.js")),
    ("/console/provision.js", SCRIPT, include_str!("provision.js")),
    ("/console/registrations.js", SCRIPT, include_str!("registrations.js")),
    ("/console/subscribers.js", SCRIPT, include_str!("subscribers.js")),
    ("/console/table.js", SCRIPT, include_str!("table.js")),
    ("/console/trace.js", SCRIPT, include_str!("trace.js")),
    ("/console/user.js", SCRIPT, include_str!("user.js")),
    ("/console/why.js", SCRIPT, include_str!("why.js")),
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.iter().fold(Router::new(), |router, &(path, media_type, content)| {
        let headers = [
            (CONTENT_TYPE, media_type),
            (CONTENT_SECURITY_POLICY, POLICY),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (REFERRER_POLICY, "no-referrer"),
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, content)))
    })
}
