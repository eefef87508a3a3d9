//! Limits and shutdown: each limit has its own error status, and a stopping node finishes its
//! transfers.

use std::net::TcpStream;

use nix::sys::signal::Signal;

use crate::harness::*;

#[test]
fn requests_that_are_too_large_or_ambiguous_never_reach_the_origin() {
    let origin = Origin::serving(film(9));
    let node = Node::before(&origin);
    let raw_request = |start: &str, headers: &str| {
        format!("{start} HTTP/1.1\r\nHost: a\r\n{headers}\r\n0\r\n\r\n")
    };
    let refused = [
        (
            414,
            raw_request(&format!("GET /{}", "a".repeat(17_000)), ""),
        ),
        (
            431,
            raw_request("GET /", &format!("A: {}\r\n", "b".repeat(140_000))),
        ),
        (
            431,
            raw_request("GET /", &format!("A: {}\r\n", "b".repeat(66_000))),
        ),
        (431, raw_request("GET /", &"A: b\r\n".repeat(101))),
        (
            400,
            raw_request(
                "POST /",
                "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n",
            ),
        ),
        (
            400,
            raw_request(
                "POST /",
                "Transfer-Encoding: chunked\r\nContent-Length: 5\r\n",
            ),
        ),
        (
            400,
            raw_request("POST /", "Content-Length: 5\r\nContent-Length: 4\r\n"),
        ),
        (400, raw_request("POST /", "Content-Length: +5\r\n")),
        (
            400,
            raw_request("POST /", "Transfer-Encoding : chunked\r\n"),
        ),
        (
            400,
            raw_request("POST /", "Transfer-Encoding: chunked, identity\r\n"),
        ),
        (
            501,
            raw_request("POST /", "Transfer-Encoding: gzip, chunked\r\n"),
        ),
        (400, raw_request("GET /", "Transfer-Encoding: chunked\r\n")),
        (400, raw_request("GET /", "Host: b\r\n")),
        (400, "GET / HTTP/1.1\r\n\r\n".to_owned()),
        (405, raw_request("CONNECT a:80", "")),
    ];
    for (status, request) in refused {
        let mut viewer = Stream::raw(node.address, &request);
        assert_eq!(viewer.head().status, status, "{request:.80}");
        assert!(viewer.is_closed(), "{request:.80}");
    }
    assert_eq!(origin.count(), 0);
    node.get_with(
        &format!("/{}", "a".repeat(16_000)),
        &[&format!("Cookie: {}", "b".repeat(32_000))],
    )
    .expect(200);
}

#[test]
fn slow_headers_idle_connections_and_stalled_readers_are_each_closed() {
    let origin = Origin::start(|exchange| {
        let size = if exchange.request.target == "/endless" {
            1 << 40
        } else {
            9
        };
        exchange.file(&film(size))
    });
    let cases = [
        ("--header-timeout", "GET / HTTP/1.1\r\nHo"),
        ("--header-timeout", ""),
        ("--idle-timeout", "GET / HTTP/1.1\r\nHost: a\r\n\r\n"),
        ("--send-timeout", "GET /endless HTTP/1.1\r\nHost: a\r\n\r\n"),
    ];
    crowd(cases.len(), |index| {
        let (flag, request) = cases[index];
        let timeouts = ["--header-timeout", "--idle-timeout", "--send-timeout"].map(|name| {
            let timeout = if name == flag { "1s" } else { "1h" };
            format!("{name} {timeout}")
        });
        let node = Node::with(&origin, &timeouts.join(" "));
        let _viewer = Stream::raw(node.address, request);
        eventually("the connection opens", || node.metric("connections ") == 1);
        eventually(flag, || node.metric("connections ") == 0);
    });
}

#[test]
fn a_connection_that_carried_large_request_headers_is_not_kept_alive() {
    let node = Node::before(&Origin::serving(film(9)));
    let connection_header = |size| {
        node.get_with("/a", &[&format!("Cookie: {}", "c".repeat(size))])
            .expect(200)
            .header("connection")
    };
    assert_eq!(
        [connection_header(8000), connection_header(40_000)],
        ["", "close"]
    );
}

#[test]
fn a_slow_origin_does_not_count_toward_the_viewers_timeouts() {
    let origin = Origin::start(|exchange| {
        std::thread::sleep(std::time::Duration::from_millis(1500));
        exchange.file(&film(9));
    });
    Node::with(
        &origin,
        "--header-timeout 1s --idle-timeout 1s --send-timeout 1s",
    )
    .get("/a")
    .expect_file(1, 9);
}

#[test]
fn connections_past_the_limit_get_503_until_others_close() {
    let origin = Origin::serving(film(9));
    let node = Node::with(&origin, "--max-connections 3");
    let held: Vec<_> = (0..3).map(|_| Stream::raw(node.address, "")).collect();
    assert_eq!(node.get("/a").expect(503).header("retry-after"), "1");
    drop(held);
    eventually("a connection is accepted again", || {
        node.get("/a").status == 200
    });
}

#[test]
fn while_stalled_transfers_hold_too_much_memory_new_work_gets_503_and_then_it_recovers() {
    let origin = Origin::serving(film(1 << 40));
    let node = Node::with(&origin, "--memory 2MiB --max-memory 6MiB");
    let stall = |number| {
        Stream::raw(
            node.address,
            &format!("GET /{number} HTTP/1.1\r\nHost: a\r\n\r\n"),
        )
    };
    let stalled: Vec<_> = (0..40).map(stall).collect();
    let get_other = || node.get_with("/other", &["Range: bytes=1048570-1048580"]);
    eventually("shedding", || {
        let response = get_other();
        response.status == 503 && response.header("retry-after") == "1"
    });
    assert!(node.metric("requests_shed_total ") > 0);
    drop(stalled);
    eventually("recovery", || get_other().status == 206);
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_descriptors_neither_spins_nor_crashes() {
    let origin = Origin::serving(film(9));
    let node = Node::before(&origin);
    node.process.limit_descriptors(48);
    let held: Vec<_> = (0..80).map(|_| Stream::raw(node.address, "")).collect();
    node.process.expect_log("cannot accept");
    let before = node.process.cpu_ticks();
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(node.process.cpu_ticks() - before < 20);
    drop(held);
    eventually("the node serves again", || node.get("/a").status == 200);
}

#[test]
fn on_sigterm_readiness_fails_first_and_transfers_finish() {
    let gate = Gate::default();
    let origin = Origin::serving(film(9 * MIB).held_at(MIB, &gate));
    let mut node = Node::with(&origin, "--drain-delay 2s");
    let mut viewer = node.open("/a", &[]);
    let _idle = Stream::raw(node.address, "");
    viewer.expect_start(0..MIB);
    node.process.signal(Signal::SIGTERM);
    eventually("readiness fails", || {
        let response = send_request(node.admin, "GET /readyz", &[], "").response();
        response.status == 503
    });
    assert_eq!(
        node.range("/a", 0..5).expect(206).header("connection"),
        "close"
    );
    eventually("the port closes", || {
        TcpStream::connect(node.address).is_err()
    });
    gate.open();
    viewer.response().expect_file(1, 9 * MIB);
    assert_eq!(node.process.exit_code(), Some(0));
}

#[test]
fn a_drain_ends_at_its_timeout() {
    let origin = Origin::serving(film(9 * MIB).held_at(MIB, &Gate::default()));
    let mut node = Node::with(&origin, "--drain-delay 0s --drain-timeout 100ms");
    let mut viewer = node.open("/a", &[]);
    viewer.expect_start(0..MIB);
    node.process.signal(Signal::SIGTERM);
    assert_eq!(node.process.exit_code(), Some(0));
    viewer.response().expect_broken(1);
}

#[test]
fn past_max_fetches_a_miss_waits_and_then_gets_503_even_if_the_viewers_have_left() {
    let gate = Gate::default();
    let origin = Origin::serving(film(MIB));
    let node = Node::with(&origin, "--max-fetches 2");
    node.get("/hit");
    origin.serve(film(MIB).held_at(10, &gate));
    for path in ["/a", "/b"] {
        node.open(path, &[]).expect_start(0..10);
    }
    assert_eq!(node.get("/c").expect(503).header("retry-after"), "1");
    node.process.expect_log("max_fetches");
    node.get("/hit").by("hit");
    assert_eq!(origin.count(), 3);
    assert_eq!(
        node.metrics(["fetches_refused_total", "origin_errors_total"]),
        [1, 0]
    );

    let mut waiting = node.open("/c", &[]);
    gate.open();
    waiting.response().expect_file(1, MIB);
}
