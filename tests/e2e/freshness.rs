//! Revalidation, staleness, variants and privacy. The public caching suite in `make interop` has
//! more.

use crate::harness::*;

/// Returns a file that is already stale on arrival. `extra` is appended to its Cache-Control.
fn stale_file(size: u64, extra: &str) -> File {
    film(size)
        .caching(&format!("max-age=100{extra}"))
        .with("Age: 101")
}

#[test]
fn one_304_refreshes_every_slice() {
    let origin = Origin::serving(stale_file(3 * MIB, ""));
    let node = Node::before(&origin);
    assert_eq!(node.get("/a").header("age"), "101");
    origin.serve(film(3 * MIB).with("X-New: yes"));
    assert_eq!(
        node.range("/a", 5..9)
            .by("fwd=stale; fwd-status=304")
            .header("x-new"),
        "yes"
    );
    node.get("/a").expect_file(1, 3 * MIB).by("hit");
    assert_eq!((origin.count(), origin.sent()), (2, 3 * MIB));
}

#[test]
fn a_stale_object_that_has_changed_is_replaced_whole() {
    let origin = Origin::serving(stale_file(3 * MIB, ""));
    let node = Node::before(&origin);
    node.get("/a");
    origin.serve(film(3 * MIB).version(2));
    node.get_with("/a", &["Range: bytes=0-9", "If-Range: \"v1\""])
        .expect_file(2, 3 * MIB);
}

#[test]
fn stale_while_revalidate_responds_before_the_origin_does() {
    let origin = Origin::serving(stale_file(99, ", stale-while-revalidate=600"));
    let gate = Gate::default();
    let node = Node::before(&origin);
    node.get("/a");
    let origin_gate = gate.clone();
    origin.set(move |exchange| {
        origin_gate.wait();
        exchange.file(&film(99).version(2));
    });
    for _ in 0..3 {
        node.get("/a").expect_file(1, 99).by("stale");
    }
    gate.open();
    eventually("the new version", || {
        node.get("/a").body == content(2, 0..99)
    });
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_stale_copy_is_served_for_a_failing_origin_only_with_stale_if_error() {
    let origin = Origin::start(|exchange| {
        let extra = if exchange.request.target == "/may" {
            ", stale-if-error=600"
        } else {
            ""
        };
        exchange.file(&stale_file(99, extra))
    });
    let node = Node::before(&origin);
    node.get("/may");
    node.get("/not");
    let server_error: fn(&mut Exchange) = |exchange| exchange.response(500, &[], "");
    for (failure, status) in [(server_error, 500), (Exchange::close, 502)] {
        origin.set(failure);
        node.get("/may").expect_file(1, 99).by("stale-if-error");
        node.get("/not").expect(status);
    }
}

#[test]
fn a_cookie_on_a_304_goes_to_one_viewer() {
    let origin = Origin::serving(stale_file(99, ""));
    let node = Node::before(&origin);
    node.get("/a");
    origin.serve(film(99).with("Set-Cookie: id=1"));
    assert_eq!(
        node.get("/a").expect_file(1, 99).header("set-cookie"),
        "id=1"
    );
    origin.serve(film(99));
    assert_eq!(node.get("/a").expect_file(1, 99).header("set-cookie"), "");
}

#[test]
fn an_authorised_response_is_not_shared_and_does_not_stop_the_url_being_cached() {
    let origin = Origin::start(|exchange| {
        exchange.response(200, &[FRESH], exchange.header("authorization"))
    });
    let node = Node::before(&origin);
    assert_eq!(
        node.get_with("/a", &["Authorization: mine"])
            .by("authorization")
            .text(),
        "mine"
    );
    assert_eq!(node.get("/a").text(), "");
    node.get("/a").by("hit");
}

#[test]
fn a_url_keeps_its_newest_32_variants() {
    let origin = Origin::start(|exchange| {
        exchange.response(200, &[FRESH, "Vary: X-Kind"], exchange.header("x-kind"))
    });
    let node = Node::before(&origin);
    let get = |kind: u32| node.get_with("/a", &[&format!("X-Kind: {kind}")]);
    for kind in 0..33 {
        assert_eq!(get(kind).text(), kind.to_string());
    }
    assert_eq!(get(1).by("hit").text(), "1");
    get(0).by("vary-miss");
}

#[test]
fn a_viewer_may_send_no_cache_or_only_if_cached() {
    let origin = Origin::serving(film(3 * MIB));
    let node = Node::before(&origin);
    let only_if_cached = |range: &str| {
        node.get_with("/a", &["Cache-Control: only-if-cached", range])
            .status
    };
    assert_eq!(only_if_cached("Range: bytes=0-9"), 504);
    node.range("/a", 0..10);
    node.wait_for_fills();
    assert_eq!(
        (
            only_if_cached("Range: bytes=0-9"),
            only_if_cached("Range: bytes=0-"),
            origin.count()
        ),
        (206, 504, 1)
    );
    node.get_with("/a", &["Cache-Control: no-cache", "Range: bytes=0-9"])
        .by("fwd=request; fwd-status=304");
}

#[test]
fn an_unsafe_method_that_succeeds_invalidates_its_url_and_its_location() {
    let origin = Origin::start(|exchange| match &*exchange.request.method {
        "GET" => exchange.file(&film(9)),
        "PUT" => exchange.response(201, &["Location: /b"], ""),
        _ => exchange.response(403, &[], ""),
    });
    let node = Node::before(&origin);
    let hits =
        || ["/a", "/b", "/c"].map(|path| node.get(path).header("cache-status").contains("hit"));
    hits();
    node.send("DELETE /a", &[], "").expect(403);
    assert_eq!(hits(), [true; 3]);
    node.send("PUT /a", &[], "new").expect(201);
    assert_eq!(hits(), [false, false, true]);
}

#[test]
fn grace_ends_when_the_origin_makes_a_file_private() {
    let origin = Origin::serving(film(9).caching("max-age=0, stale-while-revalidate=600"));
    let node = Node::before(&origin);
    node.get("/a").expect_file(1, 9);
    origin.serve(film(9).version(2).caching("private"));
    eventually("the old copy is dropped", || {
        node.get("/a").body == content(2, 0..9)
    });
}
