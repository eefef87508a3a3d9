//! Origin errors. Transient ones are hidden from viewers; persistent ones are reported quickly, and
//! never stored.

use crate::harness::*;

const SIZE: u64 = 3 * MIB;

#[test]
fn a_keep_alive_connection_that_closes_is_replaced_transparently() {
    let origin = Origin::start(|exchange| {
        if exchange.on_connection > 1 {
            exchange.close()
        } else {
            exchange.file(&film(999))
        }
    });
    let node = Node::with(&origin, "--threads 1");
    for number in 0..6 {
        node.get(&format!("/{number}")).expect_file(1, 999);
    }
    node.send("POST /form", &[], "a=1").expect(200);
    let requests = origin.requests();
    let posts = requests.iter().filter(|request| request.method == "POST");
    assert_eq!(posts.count(), 1);
}

#[test]
fn a_body_that_is_truncated_repeatedly_resumes_where_it_stopped() {
    let origin = Origin::serving(film(SIZE).cut_after(300_001));
    let node = Node::before(&origin);
    node.get("/a").expect_file(1, SIZE);
    node.get("/a").expect_file(1, SIZE).by("hit");
    assert_eq!(origin.sent(), SIZE);
}

#[test]
fn a_body_that_makes_no_progress_is_aborted_visibly_and_is_not_cached() {
    for file in [film(SIZE).without_ranges(), film(SIZE).etag(None)] {
        let origin = Origin::serving(file.clone().cut_after(MIB + 5));
        let node = Node::before(&origin);
        node.get("/a").expect_broken(1);
        assert!(origin.count() <= 10, "{} requests", origin.count());
        origin.serve(file);
        node.get("/a").expect_file(1, SIZE);
    }
}

#[test]
fn one_transient_error_is_retried_at_the_start_and_midway() {
    for status in [429, 502, 503, 504] {
        let origin = Origin::start(move |exchange| {
            if exchange.number % 2 == 1 {
                exchange.response(status, &[], "busy")
            } else {
                exchange.file(&film(SIZE))
            }
        });
        let node = Node::before(&origin);
        node.range("/a", 0..10).expect_range(1, 0..10, SIZE);
        node.get("/a").expect_file(1, SIZE);
    }
}

#[test]
fn a_persistent_error_is_passed_on_without_doubling_the_load_and_is_not_stored() {
    let origin = Origin::start(|exchange| exchange.response(503, &[], "busy"));
    let node = Node::before(&origin);
    for _ in 0..5 {
        assert_eq!(node.get("/a").expect(503).text(), "busy");
    }
    assert_eq!(origin.count(), 6);
    origin.set(|exchange| exchange.response(429, &["Retry-After: 30"], ""));
    assert_eq!(
        (
            node.get("/b").expect(429).header("retry-after"),
            origin.count()
        ),
        ("30".to_owned(), 7)
    );
    origin.serve(film(9));
    node.get("/a").expect_file(1, 9);
}

#[test]
fn an_unreachable_origin_is_a_502_and_one_log_line_without_the_query() {
    let not_listening =
        socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    not_listening
        .bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let address = not_listening.local_addr().unwrap().as_socket().unwrap();
    let node = Node::spawn(&mut Node::command(&format!("http://{address}"), ""));
    node.get("/a?token=hush").expect(502);
    node.process.expect_log("refused");
    assert!(
        node.process.log().matches("\"/a\"").count() == 1 && !node.process.log().contains("hush")
    );
}

#[test]
fn a_silent_origin_is_a_504_before_the_first_byte_and_an_aborted_body_after() {
    let never = Gate::default();
    let origin = Origin::serving(film(SIZE).held_at(MIB, &never));
    let node = Node::with(&origin, "--origin-timeout 1s");
    node.get("/a").expect_broken(1);
    node.range("/b", 2 * MIB..SIZE).expect(504);
    origin.set(move |_| never.wait());
    node.get("/c").expect(504);
}

#[test]
fn a_response_that_is_not_http_is_a_502() {
    let origin = Origin::start(|exchange| {
        exchange.raw(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab")
    });
    let node = Node::before(&origin);
    node.get("/a").expect(502);
    origin.set(|exchange| exchange.raw(b"hello\r\n\r\n"));
    node.get("/a").expect(502);
}

#[test]
fn a_viewer_whom_the_origin_refuses_midway_gets_the_403_and_leaves_the_cache_intact() {
    let origin = Origin::start(|exchange| {
        if exchange.header("x-token") == "bad" {
            exchange.response(403, &[], "no")
        } else {
            exchange.file(&film(SIZE))
        }
    });
    let node = Node::before(&origin);
    node.range("/a", 0..10);
    node.wait_for_fills();
    node.get_with("/a", &["X-Token: bad", "Range: bytes=2000000-"])
        .expect(403);
    node.range("/a", 0..10)
        .expect_range(1, 0..10, SIZE)
        .by("hit");
}

#[test]
fn an_http_1_0_client_sees_a_truncated_body_of_unknown_length_as_a_reset() {
    let gate = Gate::default();
    let origin_gate = gate.clone();
    let origin = Origin::start(move |exchange| {
        exchange.head(
            200,
            &["Cache-Control: no-store", "Transfer-Encoding: chunked"],
        );
        exchange.chunk(&content(1, 0..99));
        origin_gate.wait();
        if exchange.request.target == "/cut" {
            exchange.close()
        } else {
            exchange.chunk(b"")
        }
    });
    let node = Node::before(&origin);
    let [mut cut, mut whole] = ["cut", "whole"]
        .map(|path| Stream::raw(node.address, &format!("GET /{path} HTTP/1.0\r\n\r\n")));
    cut.expect_start(0..99);
    gate.open();
    cut.response().expect_broken(1);
    whole.response().expect_file(1, 99);
}
