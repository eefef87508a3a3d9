//! Proxying: what is forwarded to the origin, and which parts of a request form the cache key.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::harness::*;

#[test]
fn the_target_arrives_unchanged_and_only_cmcd_is_out_of_the_key() {
    let origin = Origin::serving(film(9));
    let node = Node::before(&origin);
    for target in [
        "//a/./b/../%2e%2e/c%2Fd'\\e;f?x=%41&y=+&&z",
        "/a?n=1&CMCD=bl%3D1",
        "/a?n=2",
        "/A?n=2",
    ] {
        node.get(target).by("uri-miss");
        assert_eq!(origin.last().target, target);
    }
    node.get("/a?CMCD=bl%3D2&n=1").by("hit");
    node.send("GET http://other.test/a?n=2", &[], "").by("hit");
}

#[test]
fn a_target_cannot_leave_the_origins_path_and_redirects_within_it_are_rewritten() {
    let origin = Origin::start(|exchange| {
        exchange.response(
            301,
            &[&format!(
                "Location: http://{}/vod/b",
                exchange.header("host")
            )],
            "",
        )
    });
    let node = Node::spawn(&mut Node::command(&format!("{}/vod/", origin.url), ""));
    for target in [
        "/../secret",
        "/a/%2e%2e/%2E%2E/secret",
        "/..%2fsecret",
        "/..\\secret",
        "/..;/secret",
    ] {
        node.get(target).expect(400);
    }
    assert_eq!(node.get("/a").expect(301).header("location"), "/b");
    assert_eq!((origin.count(), &*origin.last().target), (1, "/vod/a"));
}

#[test]
fn hop_by_hop_headers_and_unkeyed_host_headers_are_not_forwarded() {
    let origin = Origin::serving(
        film(9)
            .with("Connection: x-hop")
            .with("X-Hop: 1")
            .with("Keep-Alive: timeout=5"),
    );
    let node = Node::with(&origin, "--name edge");
    let sent = [
        "Connection: x-mine",
        "X-Mine: 1",
        "X-Kept: 1",
        "X-Forwarded-Host: evil.test",
        "X-Forwarded-For: 192.0.2.1",
    ];
    let response = node.get_with("/a", &sent);
    assert_eq!(
        ["x-hop", "keep-alive", "via"].map(|name| response.header(name)),
        ["", "", "1.1 edge (spancast)"]
    );
    let seen = [
        "x-mine",
        "x-kept",
        "x-forwarded-host",
        "x-forwarded-for",
        "host",
    ]
    .map(|name| origin.last().headers.get(name));
    assert_eq!(
        seen,
        ["", "1", "", "192.0.2.1, 127.0.0.1", &origin.url[7..]]
    );
}

#[test]
fn other_methods_stream_their_bodies_both_ways() {
    let origin =
        Origin::start(|exchange| exchange.response(200, &[FRESH], exchange.request.body.clone()));
    let node = Node::before(&origin);
    let large = "x".repeat(3 << 20);
    assert!(node.send("PATCH /a", &[], &large).by("fwd=method").text() == large);
    let mut upload = send_request(
        node.address,
        "POST /a",
        &["Transfer-Encoding: chunked", "Expect: 100-continue"],
        "",
    );
    upload.response().expect(100);
    upload.send("2\r\nab\r\n1\r\nc\r\n0\r\n\r\n");
    assert_eq!(upload.response().expect(200).text(), "abc");
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let origin = Origin::start(|exchange| {
        exchange.file(&film(exchange.request.target[1..].parse().unwrap()))
    });
    let node = Node::before(&origin);
    let sizes = [2 * MIB, 5, 2 * MIB, 100 * KIB, 5, 100 * KIB];
    let mut viewer = Stream::raw(
        node.address,
        &sizes
            .map(|size| format!("GET /{size} HTTP/1.1\r\nHost: a\r\n\r\n"))
            .concat(),
    );
    for size in sizes {
        viewer.response().expect_file(1, size);
    }
}

#[test]
fn a_node_may_use_another_node_as_its_origin_but_not_itself() {
    let origin = Origin::serving(film(9));
    let inner = Node::before(&origin);
    let loop_relay = Relay::unaimed();
    let outer = Node::spawn(&mut Node::command(&format!("http://{}", inner.address), ""));
    let cache_status = outer.get("/a").expect_file(1, 9).header("cache-status");
    assert_eq!(cache_status.matches("spancast").count(), 2);
    let looped = Node::spawn(&mut Node::command(
        &format!("http://{}", loop_relay.address),
        "",
    ));
    loop_relay.aim(looped.address);
    looped.get("/a").expect(508);
}

#[test]
fn an_https_origin_must_have_a_trusted_certificate() {
    let certificate = Certificate::generate();
    let other = Certificate::generate();
    let origin = Origin::secure(&certificate, film(2 * MIB));
    Node::spawn(Node::command(&origin.url, "").env("SSL_CERT_FILE", &certificate.cert))
        .get("/a")
        .expect_file(1, 2 * MIB);
    let untrusting = Node::spawn(Node::command(&origin.url, "").env("SSL_CERT_FILE", &other.cert));
    untrusting.get("/a").expect(502);
    untrusting.process.expect_log("certificate");
}

#[test]
fn the_ping_responds_and_the_metrics_count_requests_and_bytes() {
    let origin = Origin::serving(film(999));
    let node = Node::with(&origin, "--policy LRU");
    assert_eq!(
        node.get("/.well-known/spancast/ping")
            .expect(204)
            .header("access-control-allow-origin"),
        "*"
    );
    for _ in 0..3 {
        node.get("/a");
    }
    let names = [
        "requests_total{outcome=\"hit",
        "requests_total{outcome=\"miss",
        "served_bytes_total{source=\"origin",
        "served_bytes",
    ];
    assert_eq!(names.map(|name| node.metric(name)), [2, 1, 999, 2997]);
    assert_eq!(
        (node.status()["policy"].as_str(), origin.count()),
        (Some("lru"), 1)
    );
}

#[test]
fn the_body_of_a_get_does_not_spill_into_the_next_request() {
    let origin = Origin::serving(film(9));
    let node = Node::with(&origin, "--threads 1");
    node.send("GET /a", &["Range: bytes=99000000-"], "a body")
        .expect(416);
    node.get("/b").expect_file(1, 9);
    assert!(
        origin
            .requests()
            .iter()
            .all(|request| request.method == "GET" && request.body.is_empty())
    );
}

#[test]
fn a_head_request_that_reports_zero_length_does_not_empty_the_file() {
    let origin = Origin::start(|exchange| {
        let is_head_request = exchange.request.method == "HEAD";
        let size = if is_head_request { 0 } else { 99 };
        exchange.file(&film(size))
    });
    let node = Node::before(&origin);
    node.send("HEAD /a", &[], "").expect(200);
    node.get("/a").expect_file(1, 99);
}

/// A large body is read from the socket directly, and not through hyper.
#[test]
fn the_connection_of_a_large_body_is_reused_only_if_it_is_clean() {
    const SIZE: u64 = 3 * MIB + 5;
    for (header, surplus, connections) in [
        ("", "", 1),
        ("Connection: close", "", 3),
        ("", "surplus", 3),
    ] {
        let opened = Arc::new(AtomicUsize::new(0));
        let counted = opened.clone();
        let origin = Origin::start(move |exchange| {
            counted.fetch_add(usize::from(exchange.on_connection == 1), Relaxed);
            exchange.head(200, &[FRESH, header, &format!("Content-Length: {SIZE}")]);
            exchange.raw(&[&content(1, 0..SIZE)[..], surplus.as_bytes()].concat());
        });
        let node = Node::with(&origin, "--threads 1");
        for path in ["/a", "/b", "/c"] {
            node.get(path).expect_file(1, SIZE);
            node.wait_for_fills();
        }
        assert_eq!(
            (opened.load(Relaxed), node.metric("fallbacks_total")),
            (connections, 0)
        );
    }
}
