//! The dashboard: a page that is built into the program, and the JSON that it polls.

mod history;

use std::sync::Arc;

use axum::{
    Json, Router,
    extract::{Query, State},
    http::{HeaderValue, StatusCode, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
use parking_lot::Mutex;
use regrow_daemon::job::{Job, Periodic};
use regrow_proto::v1;
use serde::Deserialize;
use serde_json::json;

use self::history::History;
use crate::{error::Error, service::Office};

const SCRIPT: &str = "text/javascript; charset=utf-8";
/// Paths, content types and contents.
const ASSETS: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/assets/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/assets/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/assets/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/assets/text.js", SCRIPT, include_str!("assets/text.js")),
    ("/assets/repairs.js", SCRIPT, include_str!("assets/repairs.js")),
    ("/assets/traffic.js", SCRIPT, include_str!("assets/traffic.js")),
    ("/assets/layout.js", SCRIPT, include_str!("assets/layout.js")),
];
/// Nothing loads from elsewhere, and with trusted types required the browser refuses to parse any
/// string as HTML, so a key cannot become markup even by a slip in the scripts.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

#[derive(Clone)]
pub(crate) struct Dashboard {
    office: Office,
    history: Arc<Mutex<History>>,
}

impl Dashboard {
    pub fn new(office: Office) -> Self {
        Self { office, history: Arc::default() }
    }

    pub fn pages(&self) -> Router {
        let api = Router::new().route("/api/status", get(status)).route("/api/locate", get(locate));
        let serve = |router: Router<Self>, (path, kind, body): (&str, &'static str, &'static str)| {
            router.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], body)))
        };
        ASSETS.into_iter().fold(api, serve).route_layer(map_response(restrict)).with_state(self.clone())
    }

    /// Samples repair traffic, so that the plot has a past when the page is opened.
    pub fn recorder(&self) -> impl Job + use<> {
        let Self { office, history } = self.clone();
        let step = move || {
            if let Ok(leader) = office.leader() {
                let totals = leader.repairer().totals();
                history.lock().push(leader.term().number(), leader.term().now_ms(), &totals);
            }
            std::future::ready(Ok::<_, std::convert::Infallible>(history::PERIOD))
        };
        Periodic { name: "dashboard", first_rest: std::time::Duration::ZERO, step }
    }
}

async fn restrict(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

async fn status(State(dashboard): State<Dashboard>) -> Response {
    let leader = match dashboard.office.leader() {
        Ok(leader) => leader,
        Err(reason) => return Json(json!({ "standby": reason.to_string() })).into_response(),
    };
    let recent = leader.repairer().recent();
    let history = dashboard.history.lock().samples(leader.term().number());
    Json(json!({ "status": leader.status_reporter().status(), "recent_repairs": recent, "history": history }))
        .into_response()
}

#[derive(Deserialize)]
struct Wanted {
    bucket: String,
    key: String,
    #[serde(default)]
    offset: u64,
}

async fn locate(State(dashboard): State<Dashboard>, Query(Wanted { bucket, key, offset }): Query<Wanted>) -> Response {
    let layout = async { dashboard.office.ready()?.uploads().locate(v1::LocateRequest { bucket, key, offset }).await };
    let error = match layout.await {
        Ok(layout) => return Json(layout).into_response(),
        Err(error) => error,
    };
    let code = match error {
        Error::NoSuchBucket(_) | Error::NoSuchObject(..) => StatusCode::NOT_FOUND,
        Error::Invalid(_) => StatusCode::BAD_REQUEST,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    (code, error.to_string()).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_coordinator_that_does_not_lead_says_why() {
        let office = Office::vacant();
        office.set(Err(Error::Unavailable("another leads".into())));
        let response = status(State(Dashboard::new(office))).await;
        let body = axum::body::to_bytes(response.into_body(), 1024).await.unwrap();
        assert_eq!(body, r#"{"standby":"another leads"}"#);
    }
}
