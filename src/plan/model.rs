//! The planner as the simulators drive it: for a plain GET of an object that is one slice, stays
//! fresh, and is never sent wrongly.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use http::header::{CACHE_CONTROL, CONTENT_LENGTH, DATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::error::{PeerError, PeerErrorKind};
use super::facts::{Cluster, Facts};
use super::planner::Planner;
use super::request::Request;
use super::step::{Event, HomeResult, OriginHead, PeerHead, Step};
use crate::config::Validation;
use crate::http_cache::{BodyRange, Lifetimes, RequestDirectives, Slicing, Timing, Version};
use crate::overlay::{NodeName, QueryOutcome};

const TIMING: Timing = Timing {
    requested: SystemTime::UNIX_EPOCH,
    received: SystemTime::UNIX_EPOCH,
};

static RESPONSE: LazyLock<HeaderMap> = LazyLock::new(|| {
    let headers = [
        (CACHE_CONTROL, "max-age=60"),
        (CONTENT_LENGTH, "1"),
        (DATE, "Thu, 01 Jan 1970 00:00:00 GMT"),
    ];
    headers
        .into_iter()
        .map(|(name, value)| (name, HeaderValue::from_static(value)))
        .collect()
});

/// What happens to a miss on a model network.
pub enum ModelEvent {
    Start,
    QueryEnded(QueryOutcome),
    PeerFailed(NodeName, PeerErrorKind),
    /// See [`PeerHead::home`].
    PeerResponded(Option<HomeResult>),
    OriginResponded,
}

/// One simulated miss. It ends with [`super::Action::Store`].
#[derive(Default)]
pub struct ModelMiss {
    planner: Planner,
    /// The viewer's request headers.
    pub headers: HeaderMap,
}

impl ModelMiss {
    pub fn next(&mut self, event: ModelEvent, cluster: &dyn Cluster, now: Duration) -> Step {
        let request = Request {
            method: &Method::GET,
            headers: &self.headers,
            directives: &RequestDirectives::default(),
            is_prefetch: false,
            lifetimes: Lifetimes::default(),
            validation: Validation::Strict,
        };
        let event = match event {
            ModelEvent::Start => Event::NeedHeaders { is_leader: true },
            ModelEvent::QueryEnded(outcome) => Event::QueryEnded(outcome),
            ModelEvent::PeerFailed(peer, kind) => Event::PeerFailed(PeerError {
                peer,
                kind,
                cause: String::new(),
            }),
            ModelEvent::PeerResponded(home) => Event::PeerResponded(Box::new(PeerHead {
                head: request.head_of(StatusCode::OK, &RESPONSE, None, TIMING),
                version: Version::Single([0; 16]),
                body_range: BodyRange::whole(Some(1)),
                requested: TIMING.requested,
                is_purged_here: false,
                home,
            })),
            ModelEvent::OriginResponded => {
                let headers = RESPONSE.clone();
                Event::OriginResponded(OriginHead {
                    status: StatusCode::OK,
                    headers,
                    timing: TIMING,
                    refuses_node: false,
                    id: [0; 16],
                })
            }
        };
        let facts = Facts {
            now,
            request,
            slicing: Slicing { size: u64::MAX },
            object: None,
            cluster: Some(cluster),
        };
        self.planner.next(&facts, event)
    }
}
