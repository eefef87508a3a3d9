//! What the planner's tests share.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};

use super::facts::{Cluster, DigestedSlices, Facts, StoredObject};
use super::planner::Planner;
use super::request::Request;
use super::step::{Action, Event, OriginHead, PeerHead, Step};
use crate::config::Validation;
use crate::http_cache::testing::{at, head, headers};
use crate::http_cache::{
    BodyRange, Head, Lifetimes, RequestDirectives, SliceIndex, Slicing, Span, Timing, Version,
};
use crate::overlay::{NodeName, OriginDelay};

pub const SLICING: Slicing = Slicing { size: 1000 };
pub const FRESH: &str = "Cache-Control: max-age=60";

/// A planner with a request and a store of one object, which does what the planner says to store.
pub struct TestMiss {
    planner: Planner,
    pub method: Method,
    pub headers: HeaderMap,
    pub object: Option<StoredObject>,
    pub cluster: Option<TestCluster>,
    pub now: Duration,
}

impl TestMiss {
    /// A GET with these header lines, on a lone node that holds nothing.
    pub fn new(request: &str) -> Self {
        Self {
            planner: Planner::default(),
            method: Method::GET,
            headers: headers(request),
            object: None,
            cluster: None,
            now: Duration::ZERO,
        }
    }

    pub fn in_cluster(self) -> Self {
        let cluster = TestCluster {
            deadline: Duration::from_millis(100),
            ..TestCluster::default()
        };
        Self {
            cluster: Some(cluster),
            ..self
        }
    }

    pub fn holding(self, response: &str, length: u64) -> Self {
        let head = head(200, response);
        let version = version_of(&head);
        Self {
            object: Some(stored(head, version, Some(length))),
            ..self
        }
    }

    pub fn next(&mut self, event: Event) -> Step {
        let request = Request {
            method: &self.method,
            headers: &self.headers,
            directives: &RequestDirectives::of(&self.headers),
            is_prefetch: false,
            lifetimes: Lifetimes::default(),
            validation: Validation::Strict,
        };
        let cluster = self.cluster.as_ref().map(|cluster| cluster as &dyn Cluster);
        let facts = Facts {
            now: self.now,
            request,
            slicing: SLICING,
            object: self.object.clone(),
            cluster,
        };
        let step = self.planner.next(&facts, event);
        if let Action::Store(new) = &step.action {
            let object = stored(new.head.clone(), new.version, new.body_range.total);
            self.object = Some(StoredObject {
                ranges_work: new.ranges_work,
                ..object
            });
        }
        step
    }

    /// Expects the action and reason that the debug log would show.
    #[track_caller]
    pub fn expect(&mut self, event: Event, action: &str, reason: &str) -> Action {
        let step = self.next(event);
        assert_eq!(
            (step.action.to_string().as_str(), step.reason.label()),
            (action, reason)
        );
        step.action
    }
}

fn version_of(head: &Head) -> Version {
    Version::validated(head, Validation::Strict).unwrap_or(Version::Single([0; 16]))
}

fn stored(head: Head, version: Version, length: Option<u64>) -> StoredObject {
    let nothing = DigestedSlices {
        first: SliceIndex(0),
        frontier: SliceIndex(0),
        is_empty: true,
    };
    let digested = if version.has_strong_validator() {
        None
    } else {
        Some(nothing)
    };
    StoredObject {
        head: Arc::new(head),
        version,
        length,
        ranges_work: true,
        invalidation: None,
        can_serve_request: true,
        has_wanted_bytes: false,
        is_head_only: false,
        digested,
    }
}

pub fn origin_responds(status: u16, lines: &str) -> Event {
    Event::OriginResponded(OriginHead {
        status: StatusCode::from_u16(status).unwrap(),
        headers: headers(lines),
        timing: Timing {
            requested: at(0),
            received: at(0),
        },
        refuses_node: false,
        id: [1; 16],
    })
}

pub fn peer_head(lines: &str, span: Span, length: u64) -> Box<PeerHead> {
    let head = head(200, lines);
    let body_range = BodyRange {
        span,
        total: Some(length),
    };
    Box::new(PeerHead {
        version: version_of(&head),
        head,
        body_range,
        requested: at(0),
        is_purged_here: false,
        home: None,
    })
}

/// A cluster whose peers are all equally far away.
#[derive(Default)]
pub struct TestCluster {
    pub deadline: Duration,
    pub round_trip: Duration,
    pub origin: OriginDelay,
    pub owners: Vec<NodeName>,
    pub next_owned: Option<u64>,
}

impl Cluster for TestCluster {
    fn has_peers(&self) -> bool {
        true
    }

    fn origin_delay(&self) -> OriginDelay {
        self.origin
    }

    fn query_deadline(&self) -> Duration {
        self.deadline
    }

    fn round_trip(&self, _: &NodeName) -> Option<Duration> {
        Some(self.round_trip)
    }

    fn owners(&self, _: u64) -> Vec<NodeName> {
        self.owners.clone()
    }

    fn next_owned(&self, _: u64) -> Option<u64> {
        self.next_owned
    }
}
