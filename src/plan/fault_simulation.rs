//! One viewer's miss among an origin, peers and a disk that fail at random. The simulation knows what
//! each body really holds, so it sees any wrong byte that the planner would let in.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::error::{BodyError, ErrorKind, Invalidation, PeerError, PeerErrorKind};
use super::reason::Reason;
use super::step::{Action, Event, OriginRequest, PeerRequest};
use super::testing::{FRESH, SLICING, TestMiss, origin_responds, peer_head};
use crate::http_cache::Span;
use crate::overlay::{NodeName, QueryOutcome};

const LENGTH: u64 = 9500;
/// Far more than ten slices need, even if each of them meets every retry.
const MAX_STEPS: usize = 400;

/// How likely each part is to fail on one request.
#[derive(Clone, Copy, Default)]
struct Faults {
    origin: f64,
    peers: f64,
    disk: f64,
    purge: f64,
}

/// What a body really holds.
struct Body {
    version: u64,
    span: Span,
    /// `None` for the origin.
    peer: Option<NodeName>,
}

#[derive(Debug, PartialEq)]
enum Ending {
    Complete,
    Passed,
    Failed(ErrorKind),
}

struct World {
    seed: u64,
    random: StdRng,
    faults: Faults,
    miss: TestMiss,
    origin_version: u64,
    stored_version: u64,
    /// The bytes that the viewer still needs, from the start of a slice.
    wanted: Span,
    body: Option<Body>,
    has_asked_origin: bool,
    /// A fault has been injected that no step has yet given as its reason.
    has_unreported_fault: bool,
    reasons: BTreeSet<&'static str>,
}

fn headers_of(version: u64) -> String {
    format!("{FRESH}\nETag: \"{version}\"")
}

impl World {
    fn new(seed: u64, faults: Faults) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let start = random.random_range(0..LENGTH);
        let end = random.random_range(start + 1..=LENGTH);
        let mut miss = TestMiss::new(&format!("Range: bytes={start}-{}", end - 1));
        if random.random() {
            miss = miss.in_cluster();
        }
        // Half of the misses find the headers stored, and lack only bytes.
        if random.random() {
            miss = miss.holding(&headers_of(1), LENGTH);
        }
        let slices = SLICING.aligned(&(start..end));
        Self {
            seed,
            random,
            faults,
            miss,
            origin_version: 1,
            stored_version: 1,
            wanted: slices.start..slices.end.min(LENGTH),
            body: None,
            has_asked_origin: false,
            has_unreported_fault: false,
            reasons: BTreeSet::new(),
        }
    }

    fn fails(&mut self, chance: f64) -> bool {
        let fails = self.random.random_bool(chance);
        self.has_unreported_fault |= fails;
        fails
    }

    fn run(&mut self) -> Ending {
        let seed = self.seed;
        let mut event = if self.miss.object.is_some() {
            self.need_bytes()
        } else {
            Event::NeedHeaders { is_leader: true }
        };
        for _ in 0..MAX_STEPS {
            self.miss.now += Duration::from_millis(self.random.random_range(0..20));
            let is_purged = self.random.random_bool(self.faults.purge);
            if let Some(object) = &mut self.miss.object
                && is_purged
            {
                object.invalidation = Some(Invalidation::Purged);
            }
            let step = self.miss.next(event);
            self.reasons.insert(step.reason.label());
            let is_reported = matches!(step.reason, Reason::Fallback(_) | Reason::Failed(_));
            assert!(
                is_reported || !self.has_unreported_fault,
                "seed {seed}: a silent fallback to {}",
                step.action
            );
            self.has_unreported_fault = false;

            let next = match step.action {
                Action::ReadDisk => self.read_disk(),
                Action::Query(query) => Some(self.query(&query.excluded, query.span.end)),
                Action::FetchFromPeer(request) => Some(self.peer(request)),
                Action::FetchFromOrigin(request) => Some(self.origin(&request)),
                Action::Retry(_) => Some(self.need_bytes()),
                Action::Store(object) => {
                    self.stored_version = self.body.as_ref().unwrap().version;
                    self.check_body(&object.body.unwrap().received);
                    Some(Event::Stored)
                }
                Action::Serve => self.receive(),
                Action::Append(append) => {
                    let object = self.miss.object.as_mut().unwrap();
                    assert_eq!(
                        object.invalidation, None,
                        "seed {seed}: bytes were added to a purged object"
                    );
                    object.ranges_work &= !append.is_range_ignored;
                    self.check_body(&append.span);
                    self.receive()
                }
                Action::Pass(_) => return Ending::Passed,
                Action::GiveUp(error) => return Ending::Failed(error.kind),
                action => {
                    panic!("seed {seed}: nothing was stale, and the planner chose to {action}")
                }
            };
            match next {
                Some(next) => event = next,
                None => return Ending::Complete,
            }
        }
        panic!("seed {seed}: the miss never ended");
    }

    /// The planner has accepted the last body, and believes that it holds `span`.
    fn check_body(&self, span: &Span) {
        let body = self.body.as_ref().unwrap();
        assert_eq!(
            body.version, self.stored_version,
            "seed {}: two versions in one object",
            self.seed
        );
        assert_eq!(
            body.span, *span,
            "seed {}: bytes at the wrong offset",
            self.seed
        );
    }

    fn need_bytes(&mut self) -> Event {
        let is_on_disk =
            self.wanted.start.is_multiple_of(SLICING.size) && self.random.random_bool(0.3);
        Event::NeedBytes {
            missing: self.wanted.clone(),
            is_on_disk,
        }
    }

    fn advance_to(&mut self, position: u64) -> Option<Event> {
        self.wanted.start = position;
        if self.wanted.is_empty() {
            None
        } else {
            Some(self.need_bytes())
        }
    }

    fn read_disk(&mut self) -> Option<Event> {
        if self.fails(self.faults.disk) {
            return Some(Event::DiskFailed(ErrorKind::Local.into()));
        }
        self.advance_to(self.wanted.start + SLICING.size)
    }

    /// Takes the accepted body's bytes, until it ends or is cut.
    fn receive(&mut self) -> Option<Event> {
        let Body { span, peer, .. } = self.body.take().unwrap();
        assert!(
            span.contains(&self.wanted.start),
            "seed {}: a body without the next byte",
            self.seed
        );
        let end = span.end.min(self.wanted.end);
        if !self.fails(if peer.is_some() {
            self.faults.peers
        } else {
            self.faults.origin
        }) {
            return self.advance_to(end);
        }
        self.wanted.start = self.random.random_range(self.wanted.start..end);
        let error = match peer {
            Some(peer) => BodyError::Peer(self.peer_error(peer)),
            None => BodyError::Other(ErrorKind::OriginBroken.into()),
        };
        Some(Event::BodyFailed {
            error,
            position: self.wanted.start,
        })
    }

    fn query(&mut self, excluded: &[NodeName], until: u64) -> Event {
        assert!(
            !self.has_asked_origin,
            "seed {}: a fill that peers may follow turned to a peer",
            self.seed
        );
        let peer = NodeName::from(["a", "b", "c", "d"][self.random.random_range(0..4)]);
        let timed_out = self.fails(self.faults.peers / 2.0);
        if timed_out || excluded.contains(&peer) || self.random.random_bool(0.2) {
            return Event::QueryEnded(QueryOutcome::Origin { until, timed_out });
        }
        Event::QueryEnded(QueryOutcome::Offered(peer))
    }

    fn peer_error(&mut self, peer: NodeName) -> PeerError {
        let kind = [
            PeerErrorKind::Miss,
            PeerErrorKind::Slow,
            PeerErrorKind::Failed,
        ][self.random.random_range(0..3)]
        .clone();
        PeerError {
            peer,
            kind,
            cause: String::new(),
        }
    }

    fn peer(&mut self, request: PeerRequest) -> Event {
        let mut span = request.span.start..request.span.end.min(LENGTH);
        let mut version = self.stored_version;
        let mut is_purged_here = false;
        if self.fails(self.faults.peers) {
            // Any version and any range is a right start for an object, and wrong only later.
            let is_filling = self.miss.object.is_some();
            match self.random.random_range(0..4) {
                0 if is_filling => version = 0,
                1 if is_filling => span.start += 1,
                2 => is_purged_here = true,
                _ => return Event::PeerFailed(self.peer_error(request.peer)),
            }
        }
        let mut head = peer_head(&headers_of(version), span.clone(), LENGTH);
        head.is_purged_here = is_purged_here;
        self.body = Some(Body {
            version,
            span,
            peer: Some(request.peer),
        });
        Event::PeerResponded(head)
    }

    fn origin(&mut self, request: &OriginRequest) -> Event {
        self.has_asked_origin = true;
        let mut range = request
            .range
            .clone()
            .map(|range| range.start..range.end.min(LENGTH));
        let mut status = if range.is_some() { 206 } else { 200 };
        let mut states_range = range.is_some();
        if self.fails(self.faults.origin) {
            // A range that is the whole file cannot be ignored or misplaced.
            let is_part = range.as_ref().is_some_and(|range| range.start > 0);
            match self.random.random_range(0..8) {
                0 => return origin_responds(503, "Content-Length: 0"),
                1 => return Event::OriginFailed(ErrorKind::OriginTimeout.into()),
                2 if is_part => return origin_responds(501, "Content-Length: 0"),
                3 if is_part => states_range = false,
                4 if is_part => range = Some(0..1),
                // The whole file, or else only the range under a 200.
                5 | 6 if is_part => {
                    status = 200;
                    states_range = false;
                    range.take_if(|_| self.random.random());
                }
                7 if self
                    .miss
                    .object
                    .as_ref()
                    .is_some_and(|object| object.invalidation.is_none()) =>
                {
                    self.origin_version += 1
                }
                _ => return Event::OriginFailed(ErrorKind::OriginUnreachable.into()),
            }
        }
        let span = range.unwrap_or(0..LENGTH);
        let mut lines = format!(
            "{}\nContent-Length: {}",
            headers_of(self.origin_version),
            span.end - span.start
        );
        if states_range {
            lines += &format!(
                "\nContent-Range: bytes {}-{}/{LENGTH}",
                span.start,
                span.end - 1
            );
        }
        self.body = Some(Body {
            version: self.origin_version,
            span,
            peer: None,
        });
        origin_responds(status, &lines)
    }
}

#[test]
fn whatever_fails_no_wrong_byte_is_stored_each_fault_gets_a_reason_and_the_miss_ends() {
    let mut reasons = BTreeSet::new();
    for seed in 0..5000 {
        let mut world = World::new(
            seed,
            Faults {
                origin: 0.4,
                peers: 0.4,
                disk: 0.4,
                purge: 0.02,
            },
        );
        world.run();
        reasons.append(&mut world.reasons);
    }
    let expected = "disk-failed invalid-range origin-broken origin-resume origin-timeout origin-unreachable peer-failed \
                    peer-mismatch peer-miss peer-slow purged query-timeout range-ignored range-refused replaced status";
    for reason in expected.split_whitespace() {
        assert!(reasons.contains(reason), "no seed led to {reason}");
    }
}

#[test]
fn peers_and_disks_cannot_fail_a_viewer_whose_origin_works() {
    for seed in 0..2000 {
        let faults = Faults {
            peers: 0.7,
            disk: 0.7,
            ..Faults::default()
        };
        assert_eq!(
            World::new(seed, faults).run(),
            Ending::Complete,
            "seed {seed}"
        );
    }
}

#[test]
fn where_nothing_fails_nothing_is_called_a_fallback() {
    let ordinary = [
        "no-peer-has-it",
        "on-disk",
        "origin-only",
        "peer-offered",
        "peers-may-have-it",
        "valid",
    ];
    let mut reasons = BTreeSet::new();
    for seed in 0..500 {
        let mut world = World::new(seed, Faults::default());
        assert_eq!(world.run(), Ending::Complete, "seed {seed}");
        reasons.append(&mut world.reasons);
    }
    assert_eq!(reasons, ordinary.into());
}
