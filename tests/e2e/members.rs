//! Files that the origin serves only to viewers with a session cookie (members), and without
//! Cache-Control. Other viewers must never get them from the cache.

use crate::harness::*;

const SIZE: u64 = 3 * MIB + 5;
const MEMBER: &str = "Cookie: session=paid";

/// Starts an origin that refuses a request without the cookie, unless `is_free` says otherwise.
fn members_only(is_free: fn(&Exchange) -> bool) -> Origin {
    Origin::start(move |exchange| {
        if exchange.header("cookie") == "session=paid" || is_free(exchange) {
            exchange.file(&film(SIZE).without_lifetime());
        } else {
            exchange.response(403, &[], "members only");
        }
    })
}

#[track_caller]
fn expect_non_members_refused(node: &Node) {
    node.get("/a").expect(403);
    node.range("/a", 2 * MIB..SIZE).expect(403);
    node.get_with("/a", &["Cookie: session=free"]).expect(403);
    node.get_with("/a", &["Cache-Control: max-stale"])
        .expect(403);
    node.get_with("/a", &["Cache-Control: only-if-cached"])
        .expect(504);
}

#[test]
fn members_share_one_copy_and_non_members_are_refused() {
    let origin = members_only(|_| false);
    let node = Node::with(&origin, "--stale-while-revalidate 1h --stale-if-error 1h");
    node.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
    node.get_with("/a", &[MEMBER])
        .expect_file(1, SIZE)
        .by("fwd-status=304");
    assert_eq!(origin.sent(), SIZE);
    expect_non_members_refused(&node);
    node.get_with("/a", &[MEMBER])
        .expect_file(1, SIZE)
        .by("fwd-status=304");
    origin.set(Exchange::close);
    node.get("/a").expect(502);
}

#[test]
fn a_non_member_who_waits_on_a_members_fetch_is_refused() {
    let gate = Gate::default();
    let origin_gate = gate.clone();
    let origin = Origin::start(move |exchange| {
        if exchange.header("cookie").is_empty() {
            return exchange.response(403, &[], "");
        }
        origin_gate.wait();
        exchange.file(&film(SIZE).without_lifetime());
    });
    let node = Node::before(&origin);
    let mut member = node.open("/a", &[MEMBER]);
    eventually("the member's request", || origin.count() == 1);
    let mut non_member = node.open("/a", &[]);
    node.wait_for_viewers(2);
    gate.open();
    member.response().expect_file(1, SIZE);
    non_member.response().expect(403);
}

#[test]
fn a_members_file_does_not_reach_non_members_from_the_disk() {
    let origin = members_only(|_| false);
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("--disk {} --disk-size 64MiB", folder.path().display());
    let node = Node::with(&origin, &flags);
    node.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
    node.crash_after(SIZE);

    let node = Node::with(&origin, &flags);
    expect_non_members_refused(&node);
    node.get_with("/a", &[MEMBER])
        .expect_file(1, SIZE)
        .by("fwd-status=304");
}

#[test]
fn a_members_file_does_not_reach_non_members_through_a_peer() {
    for flags in ["", "--placement group"] {
        let origin = members_only(|_| false);
        let cluster = Cluster::before(&origin);
        let [a, b] = cluster.form(flags);
        a.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
        expect_non_members_refused(&b);
        b.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
        expect_non_members_refused(&a);
    }
}

#[test]
fn a_free_preview_or_a_free_head_request_does_not_unlock_the_rest() {
    let origin = members_only(|exchange| {
        exchange.request.method == "HEAD" || exchange.range(SIZE) == Some(0..MIB)
    });
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("");
    b.range("/a", 0..10).expect_range(1, 0..10, SIZE);
    a.send("HEAD /a", &[], "").expect(200);
    a.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
    a.send("HEAD /a", &[], "").expect(200);
    a.range("/a", 0..10).expect_range(1, 0..10, SIZE);
    expect_non_members_refused(&a);
    b.range("/a", 2 * MIB..SIZE).expect(403);
}

#[test]
fn a_file_becomes_a_hit_once_the_origin_serves_it_without_a_cookie() {
    let origin = members_only(|_| true);
    let node = Node::before(&origin);
    node.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
    node.get("/a").expect_file(1, SIZE).by("fwd-status=304");
    node.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
    node.get("/a").expect_file(1, SIZE);
    assert_eq!((origin.count(), origin.sent()), (2, SIZE));
}

#[test]
fn a_default_ttl_shares_the_response_to_a_request_with_a_cookie() {
    let origin = members_only(|_| true);
    let node = Node::with(&origin, "--default-ttl 1h");
    node.get_with("/a", &[MEMBER]).expect_file(1, SIZE);
    node.get("/a").expect_file(1, SIZE);
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_304_for_an_older_file_at_the_same_url_does_not_unlock_a_members_file() {
    const JUNE: &str = "Last-Modified: Sat, 01 Jun 2024 00:00:00 GMT";
    const JANUARY: &str = "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT";
    for dates_its_304 in [false, true] {
        let origin = Origin::start(move |exchange| {
            let (date, body) = match exchange.header("cookie").as_str() {
                "" => (JANUARY, "trailer"),
                _ => (JUNE, "film"),
            };
            match exchange.header("if-modified-since").as_str() {
                "" => exchange.response(200, &[date], body),
                _ => exchange.head(304, &[if dates_its_304 { date } else { "" }]),
            }
        });
        let node = Node::before(&origin);
        for _ in 0..2 {
            assert_eq!(node.get_with("/a", &[MEMBER]).text(), "film");
        }
        assert_eq!(origin.count(), if dates_its_304 { 2 } else { 3 });
        assert_eq!(node.get("/a").text(), "trailer");
    }
}
