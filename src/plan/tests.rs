//! The planner's decisions, one story each. Slices are 1,000 bytes, and the film is ten of them.

use std::time::Duration;

use http::{Method, StatusCode};

use super::error::{BodyError, ErrorKind, Invalidation, PeerError, PeerErrorKind};
use super::facts::DigestedSlices;
use super::failover::{Attempt, Next, NextServer};
use super::lookup::{Recovery, after_first_byte_failed};
use super::step::{Action, Event};
use super::testing::{FRESH, TestMiss, origin_responds, peer_head};
use crate::http_cache::testing::{at, date, headers};
use crate::http_cache::{SliceIndex, Span};
use crate::overlay::QueryOutcome;
use crate::telemetry::Fallback;

const FILM: &str = "Cache-Control: max-age=60\nETag: \"a\"";
const STALE_FILM: &str = "Cache-Control: max-age=60\nAge: 61\nETag: \"a\"";
const SEEK: &str = "Range: bytes=2500-3499";
const START: Event = Event::NeedHeaders { is_leader: true };
const FETCH_WHOLE: &str = "fetch the whole object at the origin";

fn part(lines: &str, span: Span) -> Event {
    let range = format!("Content-Range: bytes {}-{}/10000", span.start, span.end - 1);
    origin_responds(
        206,
        &format!(
            "{lines}\n{range}\nContent-Length: {}",
            span.end - span.start
        ),
    )
}

fn whole(lines: &str) -> Event {
    origin_responds(200, &format!("{lines}\nContent-Length: 10000"))
}

fn need(missing: Span) -> Event {
    Event::NeedBytes {
        missing,
        is_on_disk: false,
    }
}

fn offered(peer: &str) -> Event {
    Event::QueryEnded(QueryOutcome::Offered(peer.into()))
}

fn declined(until: u64) -> Event {
    Event::QueryEnded(QueryOutcome::Origin {
        until,
        timed_out: false,
    })
}

fn peer_error(peer: &str, kind: PeerErrorKind) -> PeerError {
    PeerError {
        peer: peer.into(),
        kind,
        cause: String::new(),
    }
}

fn origin_cut(position: u64) -> Event {
    Event::BodyFailed {
        error: BodyError::Other(ErrorKind::OriginBroken.into()),
        position,
    }
}

/// A lone node that has asked the origin for the slices around a seek.
fn seeking() -> TestMiss {
    let mut miss = TestMiss::new(SEEK);
    miss.expect(START, "fetch bytes 2000-3999 at the origin", "origin-only");
    miss
}

/// A lone node that has asked the origin for more of a film that it holds.
fn filling() -> TestMiss {
    let mut miss = TestMiss::new("").holding(FILM, 10_000);
    miss.expect(
        need(4000..6000),
        "fetch bytes 4000-5999 at the origin",
        "origin-only",
    );
    miss
}

#[test]
fn a_range_miss_that_a_peer_answers_goes_on_at_the_origin_when_the_peer_runs_out() {
    let mut miss = TestMiss::new(SEEK).in_cluster();
    miss.expect(
        START,
        "query the cluster for bytes 2000-3999",
        "peers-may-have-it",
    );
    miss.expect(
        offered("a"),
        "fetch bytes 2000-3999 from peer a",
        "peer-offered",
    );
    miss.expect(
        Event::PeerResponded(peer_head(FILM, 2000..4000, 10_000)),
        "store bytes 2000-3999",
        "valid",
    );
    miss.expect(Event::Stored, "serve the new object", "valid");

    let error = BodyError::Peer(peer_error("a", PeerErrorKind::Miss));
    miss.expect(
        Event::BodyFailed {
            error,
            position: 3000,
        },
        "retry",
        "peer-miss",
    );
    let action = miss.expect(
        need(3000..4000),
        "query the cluster for bytes 3000-3999",
        "peers-may-have-it",
    );
    assert!(matches!(action, Action::Query(query) if query.excluded == ["a".into()]));
    miss.expect(
        declined(4000),
        "fetch bytes 3000-3999 at the origin",
        "no-peer-has-it",
    );
    miss.expect(part(FILM, 3000..4000), "append bytes 3000-3999", "valid");
    // Peers may now be reading from this fill.
    miss.expect(
        need(4000..5000),
        "fetch bytes 4000-4999 at the origin",
        "origin-only",
    );
}

#[test]
fn a_search_tries_three_peers_and_only_a_dead_one_gives_its_time_back() {
    let mut miss = TestMiss::new("").in_cluster();
    miss.next(START);
    miss.next(offered("a"));
    miss.now = Duration::from_secs(1);
    let failed = |peer| Event::PeerFailed(peer_error(peer, PeerErrorKind::Failed));
    miss.expect(failed("a"), "query the cluster for bytes 0-", "peer-failed");
    miss.next(offered("b"));
    miss.expect(failed("b"), "query the cluster for bytes 0-", "peer-failed");
    miss.next(offered("c"));
    miss.expect(failed("c"), FETCH_WHOLE, "peer-failed");

    let mut miss = TestMiss::new("").in_cluster();
    miss.next(START);
    miss.next(offered("a"));
    miss.now = Duration::from_millis(101);
    miss.expect(
        Event::PeerFailed(peer_error("a", PeerErrorKind::Slow)),
        FETCH_WHOLE,
        "peer-slow",
    );
}

#[test]
fn an_owners_stale_head_is_revalidated_at_the_origin() {
    let mut miss = TestMiss::new("").in_cluster();
    miss.cluster.as_mut().unwrap().owners = vec!["a".into()];
    miss.expect(START, "fetch bytes 0- from peer a", "peer-owns-it");
    let stale = "peer-copy-is-stale";
    miss.expect(
        Event::PeerResponded(peer_head(STALE_FILM, 0..0, 10_000)),
        "store the headers",
        stale,
    );
    miss.expect(
        Event::Stored,
        "revalidate the whole object at the origin",
        stale,
    );
    miss.expect(
        origin_responds(304, FILM),
        "refresh the stored copy",
        "not-modified",
    );
}

#[test]
fn the_origin_is_not_asked_for_what_a_peer_is_fetching_or_owns() {
    let mut miss = TestMiss::new("").in_cluster();
    miss.next(START);
    miss.expect(
        declined(2500),
        "fetch bytes 0-2999 at the origin",
        "no-peer-has-it",
    );

    let mut miss = TestMiss::new("").in_cluster();
    miss.cluster.as_mut().unwrap().next_owned = Some(4000);
    miss.next(START);
    miss.expect(
        declined(u64::MAX),
        "fetch bytes 0-3999 at the origin",
        "no-peer-has-it",
    );

    let mut miss = TestMiss::new("").holding(FILM, 10_000).in_cluster();
    miss.next(need(1500..9000));
    let action = miss.expect(
        declined(3000),
        "fetch bytes 1500-2999 at the origin",
        "no-peer-has-it",
    );
    assert!(matches!(action, Action::FetchFromOrigin(request) if request.fill_until == Some(3000)));
}

#[test]
fn head_requests_lone_requests_and_personal_objects_do_not_use_peers() {
    let mut miss = TestMiss::new(SEEK).in_cluster();
    miss.method = Method::HEAD;
    miss.expect(START, FETCH_WHOLE, "origin-only");
    TestMiss::new("").in_cluster().expect(
        Event::NeedHeaders { is_leader: false },
        FETCH_WHOLE,
        "origin-only",
    );
    let mut personal = TestMiss::new("")
        .holding(&format!("{FILM}\nVary: Cookie"), 10_000)
        .in_cluster();
    personal.expect(need(0..10_000), FETCH_WHOLE, "origin-only");
}

#[test]
fn a_peers_copy_that_was_purged_here_is_refused() {
    let mut miss = TestMiss::new("").in_cluster();
    miss.next(START);
    miss.next(offered("a"));
    let mut head = peer_head(FILM, 0..10_000, 10_000);
    head.is_purged_here = true;
    miss.expect(Event::PeerResponded(head), FETCH_WHOLE, "peer-mismatch");
}

#[test]
fn each_way_of_mishandling_a_range_has_its_reason() {
    let step = seeking().next(origin_responds(
        206,
        &format!("{FILM}\nContent-Length: 2000"),
    ));
    assert_eq!(step.action.to_string(), FETCH_WHOLE);
    assert_eq!(step.reason, Fallback::InvalidRange.into());
    assert_eq!(step.cause.unwrap(), "a 206 without a valid Content-Range");

    seeking().expect(origin_responds(501, ""), FETCH_WHOLE, "range-refused");
    seeking().expect(
        origin_responds(416, ""),
        "pass the request to the origin unchanged",
        "range-past-end",
    );
    let action = seeking().expect(whole(FILM), "store bytes 0-9999", "range-ignored");
    assert!(matches!(action, Action::Store(object) if !object.ranges_work));

    filling().expect(origin_responds(501, ""), FETCH_WHOLE, "range-refused");
    filling().expect(part(FILM, 0..2000), FETCH_WHOLE, "invalid-range");
    filling().expect(whole(FILM), "append bytes 0-9999", "range-ignored");
}

#[test]
fn without_a_validator_one_response_must_bring_all_the_viewers_bytes() {
    let mut miss = TestMiss::new("Range: bytes=-500");
    miss.expect(START, "fetch bytes 0-999 at the origin", "origin-only");
    miss.expect(
        part(FRESH, 0..1000),
        "fetch bytes 9000-9999 at the origin",
        "no-validator",
    );
    miss.expect(part(FRESH, 9000..10_000), "store bytes 9000-9999", "valid");
}

#[test]
fn without_a_validator_a_second_response_must_repeat_the_first() {
    TestMiss::new("")
        .holding(FRESH, 10_000)
        .expect(need(0..10_000), "give up", "no-validator");

    let mut miss = TestMiss::new("").holding(FRESH, 10_000);
    miss.object.as_mut().unwrap().digested = Some(DigestedSlices {
        first: SliceIndex(1),
        frontier: SliceIndex(3),
        is_empty: false,
    });
    miss.expect(
        need(2000..3000),
        "fetch bytes 2000-2999 at the origin",
        "origin-only",
    );
    miss.expect(
        need(3500..6000),
        "fetch bytes 1000-5999 at the origin",
        "no-validator",
    );
}

#[test]
fn an_uncacheable_response_is_cut_to_the_viewers_range() {
    let response = part("Cache-Control: private", 2000..4000);
    let Action::Pass(pass) =
        seeking().expect(response, "pass the response without storing it", "private")
    else {
        panic!("no pass")
    };
    let (status, headers, span) = pass.response.unwrap();
    assert_eq!((status, span), (StatusCode::PARTIAL_CONTENT, 500..1500));
    assert_eq!(headers["content-range"], "bytes 2500-3499/10000");
}

#[test]
fn a_304_counts_only_for_the_copy_that_it_is_about() {
    let revalidating = || {
        let mut miss = TestMiss::new("").holding(STALE_FILM, 10_000);
        miss.expect(
            START,
            "revalidate the whole object at the origin",
            "origin-only",
        );
        miss
    };
    revalidating().expect(
        origin_responds(304, "ETag: \"b\""),
        FETCH_WHOLE,
        "etag-mismatch",
    );
    let own = "serve the stored copy with this viewer's headers";
    revalidating().expect(origin_responds(304, "Set-Cookie: a=b"), own, "set-cookie");

    let mut miss = revalidating();
    miss.object.as_mut().unwrap().invalidation = Some(Invalidation::Purged);
    miss.expect(origin_responds(304, FILM), FETCH_WHOLE, "purged");
}

#[test]
fn an_object_that_is_purged_on_its_way_is_fetched_again_unless_the_response_has_all_the_bytes() {
    let mut miss = seeking();
    miss.next(part(FILM, 2000..4000));
    miss.object.as_mut().unwrap().invalidation = Some(Invalidation::Purged);
    miss.expect(Event::Stored, "serve the new object", "valid");

    let mut miss = seeking();
    for attempt in 1..=4 {
        miss.next(part(FILM, 2000..3000));
        miss.object.as_mut().unwrap().invalidation = Some(Invalidation::Purged);
        if attempt < 4 {
            miss.expect(
                Event::Stored,
                "fetch bytes 2000-3999 at the origin",
                "purged",
            );
        }
    }
    miss.expect(
        Event::Stored,
        "pass the request to the origin unchanged",
        "too-many-attempts",
    );
}

#[test]
fn a_fill_that_cannot_go_on_says_whose_fault_that_is() {
    filling().expect(part("ETag: \"b\"", 4000..6000), "give up", "replaced");
    filling().expect(origin_responds(403, ""), "give up", "origin-refused");
    filling().expect(
        Event::OriginFailed(ErrorKind::OriginTimeout.into()),
        "give up",
        "origin-timeout",
    );
    filling().expect(
        Event::OriginFailed(ErrorKind::Local.into()),
        "give up",
        "local-error",
    );
    for (invalidation, reason) in [
        (Invalidation::Purged, "purged"),
        (Invalidation::Replaced, "replaced"),
    ] {
        let mut miss = filling();
        miss.object.as_mut().unwrap().invalidation = Some(invalidation);
        miss.expect(part(FILM, 4000..6000), "give up", reason);
    }
}

#[test]
fn a_cut_body_is_resumed_three_times_and_progress_renews_that() {
    let mut miss = TestMiss::new("").holding(FILM, 100_000);
    for position in [0, 50_000] {
        for action in ["retry", "retry in 100ms", "retry in 400ms"] {
            miss.expect(origin_cut(position), action, "origin-resume");
        }
    }
    miss.expect(origin_cut(50_001), "give up", "origin-broken");
}

#[test]
fn a_slice_that_the_disk_cannot_give_is_fetched() {
    let mut miss = TestMiss::new("").holding(FILM, 10_000);
    let on_disk = |missing| Event::NeedBytes {
        missing,
        is_on_disk: true,
    };
    miss.expect(on_disk(0..1000), "read the disk", "on-disk");
    miss.expect(
        Event::DiskFailed(ErrorKind::Local.into()),
        "retry",
        "disk-failed",
    );
    miss.expect(
        on_disk(0..1000),
        "fetch bytes 0-999 at the origin",
        "origin-only",
    );
    miss.next(part(FILM, 0..1000));
    miss.expect(on_disk(1000..2000), "read the disk", "on-disk");
}

#[test]
fn bytes_fetched_with_a_cookie_restrict_an_object_of_which_strangers_got_only_a_part() {
    let guessed = format!("ETag: \"a\"\nLast-Modified: {}", date(-9000));
    let mut miss = seeking();
    miss.next(part(&guessed, 2000..4000));
    let mut member = TestMiss::new("Cookie: a");
    member.object = miss.object;
    member.next(need(4000..6000));
    let action = member.next(part(&guessed, 4000..6000)).action;
    assert!(matches!(action, Action::Append(append) if append.must_restrict));
}

#[test]
fn a_request_starts_over_twice_and_is_then_passed() {
    let replaced = Invalidation::Replaced.into();
    assert_eq!(
        after_first_byte_failed(&replaced, 2),
        Recovery::StartOver(Fallback::Replaced)
    );
    assert_eq!(
        after_first_byte_failed(&replaced, 3),
        Recovery::Pass(Fallback::TooManyAttempts)
    );
    assert_eq!(
        after_first_byte_failed(&ErrorKind::OriginTimeout.into(), 1),
        Recovery::Fail
    );
}

#[test]
fn only_a_repeatable_request_is_sent_twice() {
    let get = Attempt {
        is_repeatable: true,
        ..Attempt::default()
    };
    let busy = |attempt: Attempt, lines| {
        attempt.after_response(StatusCode::SERVICE_UNAVAILABLE, &headers(lines), at(0))
    };
    assert_eq!(
        busy(get, "Retry-After: 1"),
        Next::Retry(Duration::from_secs(1), Fallback::OriginRetry)
    );
    assert_eq!(busy(get, "Retry-After: 2"), Next::Done);
    assert_eq!(
        busy(
            Attempt {
                failed_lately: true,
                ..get
            },
            ""
        ),
        Next::Done
    );
    assert_eq!(
        busy(
            Attempt {
                next_server: NextServer::Up,
                ..get
            },
            ""
        ),
        Next::Failover(Fallback::OriginFailover)
    );

    let post = Attempt {
        next_server: NextServer::Up,
        ..Attempt::default()
    };
    assert_eq!(post.after_error(ErrorKind::OriginBroken), Next::Done);
    assert_eq!(
        post.after_error(ErrorKind::OriginUnreachable),
        Next::Failover(Fallback::OriginFailover)
    );
    assert_eq!(post.after_error(ErrorKind::Local), Next::Done);
    assert!(!get.marks_down(ErrorKind::Local) && get.marks_down(ErrorKind::OriginTimeout));
}
