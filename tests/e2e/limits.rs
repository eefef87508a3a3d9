//! Each limit is refused with its own status, and a node that is told to stop finishes its work.

use std::net::TcpStream;

use nix::sys::signal::Signal;

use crate::harness::*;

#[test]
fn requests_that_are_too_large_or_ambiguous_never_reach_the_origin() {
    let origin = Origin::serving(film(9));
    let node = Node::before(&origin);
    let with =
        |start: &str, lines: &str| format!("{start} HTTP/1.1\r\nHost: a\r\n{lines}\r\n0\r\n\r\n");
    let refused = [
        (414, with(&format!("GET /{}", "a".repeat(17_000)), "")),
        (
            431,
            with("GET /", &format!("A: {}\r\n", "b".repeat(140_000))),
        ),
        (
            431,
            with("GET /", &format!("A: {}\r\n", "b".repeat(66_000))),
        ),
        (431, with("GET /", &"A: b\r\n".repeat(101))),
        (
            400,
            with(
                "POST /",
                "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n",
            ),
        ),
        (
            400,
            with(
                "POST /",
                "Transfer-Encoding: chunked\r\nContent-Length: 5\r\n",
            ),
        ),
        (
            400,
            with("POST /", "Content-Length: 5\r\nContent-Length: 4\r\n"),
        ),
        (400, with("POST /", "Content-Length: +5\r\n")),
        (400, with("POST /", "Transfer-Encoding : chunked\r\n")),
        (
            400,
            with("POST /", "Transfer-Encoding: chunked, identity\r\n"),
        ),
        (501, with("POST /", "Transfer-Encoding: gzip, chunked\r\n")),
        (400, with("GET /", "Transfer-Encoding: chunked\r\n")),
        (400, with("GET /", "Host: b\r\n")),
        (400, "GET / HTTP/1.1\r\n\r\n".to_owned()),
        (405, with("CONNECT a:80", "")),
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
    let origin = Origin::start(|x| {
        x.file(&film(if x.request.target == "/endless" {
            1 << 40
        } else {
            9
        }))
    });
    let cases = [
        ("--header-timeout", "GET / HTTP/1.1\r\nHo"),
        ("--header-timeout", ""),
        ("--idle-timeout", "GET / HTTP/1.1\r\nHost: a\r\n\r\n"),
        ("--send-timeout", "GET /endless HTTP/1.1\r\nHost: a\r\n\r\n"),
    ];
    crowd(cases.len(), |index| {
        let (flag, request) = cases[index];
        let others = ["--header-timeout", "--idle-timeout", "--send-timeout"]
            .map(|it| format!("{it} {}", if it == flag { "1s" } else { "1h" }));
        let node = Node::with(&origin, &others.join(" "));
        let _viewer = Stream::raw(node.address, request);
        eventually("the connection opens", || node.metric("connections ") == 1);
        eventually(flag, || node.metric("connections ") == 0);
    });
}

#[test]
fn a_connection_that_took_a_large_head_is_not_kept() {
    let node = Node::before(&Origin::serving(film(9)));
    let closing = |size| {
        node.get_with("/a", &[&format!("Cookie: {}", "c".repeat(size))])
            .expect(200)
            .header("connection")
    };
    assert_eq!([closing(8000), closing(40_000)], ["", "close"]);
}

#[test]
fn a_slow_origin_is_not_held_against_the_viewer() {
    let origin = Origin::start(|x| {
        std::thread::sleep(std::time::Duration::from_millis(1500));
        x.file(&film(9));
    });
    Node::with(
        &origin,
        "--header-timeout 1s --idle-timeout 1s --send-timeout 1s",
    )
    .get("/a")
    .expect_file(1, 9);
}

#[test]
fn connections_past_the_limit_get_503_until_there_is_room() {
    let origin = Origin::serving(film(9));
    let node = Node::with(&origin, "--max-connections 3");
    let held: Vec<_> = (0..3).map(|_| Stream::raw(node.address, "")).collect();
    assert_eq!(node.get("/a").expect(503).header("retry-after"), "1");
    drop(held);
    eventually("room again", || node.get("/a").status == 200);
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
    let ask = || node.get_with("/other", &["Range: bytes=1048570-1048580"]);
    eventually("shedding", || {
        let response = ask();
        response.status == 503 && response.header("retry-after") == "1"
    });
    assert!(node.metric("requests_shed_total ") > 0);
    drop(stalled);
    eventually("recovery", || ask().status == 206);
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
    let (mut viewer, _idle) = (node.open("/a", &[]), Stream::raw(node.address, ""));
    viewer.expect_start(0..MIB);
    node.process.signal(Signal::SIGTERM);
    eventually("readiness fails", || {
        ask(node.admin, "GET /readyz", &[], "").response().status == 503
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
fn a_drain_has_a_limit() {
    let origin = Origin::serving(film(9 * MIB).held_at(MIB, &Gate::default()));
    let mut node = Node::with(&origin, "--drain-delay 0s --drain-timeout 100ms");
    let mut viewer = node.open("/a", &[]);
    viewer.expect_start(0..MIB);
    node.process.signal(Signal::SIGTERM);
    assert_eq!(node.process.exit_code(), Some(0));
    viewer.response().expect_broken(1);
}
