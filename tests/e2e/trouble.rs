//! Upstream trouble that passes is hidden; trouble that lasts is told quickly, and never stored.

use crate::harness::*;

const SIZE: u64 = 3 * MIB;

#[test]
fn a_kept_connection_that_closes_is_replaced_unseen() {
    let origin = Origin::start(|x| {
        if x.on_connection > 1 {
            x.close()
        } else {
            x.file(&film(999))
        }
    });
    let node = Node::with(&origin, "--threads 1");
    (0..6).for_each(|number| _ = node.get(&format!("/{number}")).expect_file(1, 999));
    node.send("POST /form", &[], "a=1").expect(200);
    assert_eq!(
        origin
            .requests()
            .iter()
            .filter(|request| request.method == "POST")
            .count(),
        1
    );
}

#[test]
fn a_body_that_is_cut_again_and_again_resumes_where_it_stopped() {
    let origin = Origin::serving(film(SIZE).cut_after(300_001));
    let node = Node::before(&origin);
    node.get("/a").expect_file(1, SIZE);
    node.get("/a").expect_file(1, SIZE).by("hit");
    assert_eq!(origin.sent(), SIZE);
}

#[test]
fn a_body_that_never_gets_further_breaks_visibly_and_is_not_kept() {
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
fn one_refusal_for_overload_is_retried_at_the_start_and_midway() {
    for status in [429, 502, 503, 504] {
        let origin = Origin::start(move |x| {
            if x.number % 2 == 1 {
                x.response(status, &[], "busy")
            } else {
                x.file(&film(SIZE))
            }
        });
        let node = Node::before(&origin);
        node.range("/a", 0..10).expect_range(1, 0..10, SIZE);
        node.get("/a").expect_file(1, SIZE);
    }
}

#[test]
fn lasting_trouble_is_passed_on_without_doubling_the_load_and_is_not_stored() {
    let origin = Origin::start(|x| x.response(503, &[], "busy"));
    let node = Node::before(&origin);
    (0..5).for_each(|_| assert_eq!(node.get("/a").expect(503).text(), "busy"));
    assert_eq!(origin.count(), 6);
    origin.set(|x| x.response(429, &["Retry-After: 30"], ""));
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
    let unheard = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    unheard
        .bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())
        .unwrap();
    let node = Node::spawn(&mut Node::command(
        &format!(
            "http://{}",
            unheard.local_addr().unwrap().as_socket().unwrap()
        ),
        "",
    ));
    node.get("/a?token=hush").expect(502);
    node.process.expect_log("refused");
    assert!(
        node.process.log().matches("\"/a\"").count() == 1 && !node.process.log().contains("hush")
    );
}

#[test]
fn a_silent_origin_is_a_504_before_the_first_byte_and_a_break_after() {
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
    let origin = Origin::start(|x| {
        x.raw(b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab")
    });
    let node = Node::before(&origin);
    node.get("/a").expect(502);
    origin.set(|x| x.raw(b"hello\r\n\r\n"));
    node.get("/a").expect(502);
}

#[test]
fn a_viewer_whom_the_origin_refuses_midway_gets_the_refusal_and_spoils_nothing() {
    let origin = Origin::start(|x| {
        if x.header("x-token") == "bad" {
            x.response(403, &[], "no")
        } else {
            x.file(&film(SIZE))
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
fn an_old_client_sees_a_cut_body_of_unknown_length_as_a_reset() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::start(move |x| {
        x.head(
            200,
            &["Cache-Control: no-store", "Transfer-Encoding: chunked"],
        );
        x.chunk(&content(1, 0..99));
        held.wait();
        if x.request.target == "/cut" {
            x.close()
        } else {
            x.chunk(b"")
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
