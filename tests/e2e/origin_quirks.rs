//! Origins that insist on ranges, have the wrong time, send checksums or never finish.

use crate::harness::*;

const SIZE: u64 = 3 * MIB;

/// Refuses a request without a range, and sends at most a million bytes.
fn ranges_only(exchange: &mut Exchange, refusal: u16, headers: &[&str]) {
    let Some(mut span) = exchange.range(SIZE) else {
        return exchange.response(refusal, &[], "a range is needed");
    };
    span.end = span.end.min(span.start + 1_000_000);
    let stated = format!(
        "Content-Range: bytes {}-{}/{SIZE}",
        span.start,
        span.end - 1
    );
    exchange.response(206, &[headers, &[&stated]].concat(), content(1, span));
}

#[test]
fn an_origin_that_insists_on_a_range_gets_the_viewers() {
    for refusal in [400, 416, 500] {
        let origin = Origin::start(move |exchange| ranges_only(exchange, refusal, &[]));
        let node = Node::before(&origin);
        node.get_with("/a", &["Range: bytes=0-"])
            .expect_range(1, 0..1_000_000, SIZE);
        assert_eq!(origin.count(), 2);
        node.get_with("/b", &["Range: bytes=1000000-"])
            .expect_range(1, 1_000_000..2_000_000, SIZE);
        node.get("/c").expect(refusal);
    }
}

#[test]
fn such_an_origin_is_cached_if_it_has_a_validator() {
    let origin = Origin::start(|exchange| ranges_only(exchange, 400, &[FRESH, "ETag: \"a\""]));
    let node = Node::before(&origin);
    for _ in 0..2 {
        node.get_with("/a", &["Range: bytes=0-"])
            .expect_range(1, 0..SIZE, SIZE);
    }
    assert!(origin.sent() < SIZE + KIB);
}

#[test]
fn a_signature_that_covers_the_range_is_honoured() {
    let origin = Origin::start(|exchange| {
        if exchange.header("range") == exchange.header("x-signed") {
            exchange.file(&film(SIZE));
        } else {
            exchange.response(403, &[], "");
        }
    });
    let node = Node::before(&origin);
    let get = |path, range| {
        node.get_with(
            path,
            &[
                &format!("Range: bytes={range}"),
                &format!("X-Signed: bytes={range}"),
            ],
        )
    };
    get("/a", "0-").expect_range(1, 0..SIZE, SIZE);
    get("/b", "5-9").expect_range(1, 5..10, SIZE);
    get("/c", "0-1048575").expect_range(1, 0..MIB, SIZE);
    get("/c", "7-").expect_range(1, 7..SIZE, SIZE);

    let before = origin.count();
    node.range("/d", 5..10).expect(403);
    node.range("/d", 0..MIB).expect(403);
    assert_eq!(origin.count() - before, 3);
}

#[test]
fn lifetimes_hold_whatever_the_origins_clock_says() {
    let slow = dated("Date", 7200);
    let cases = [
        ("", film(9).with(&slow)),
        (
            "",
            film(9)
                .caching("public")
                .with(&slow)
                .with(&dated("Expires", 3600).to_uppercase()),
        ),
        (
            "--force-ttl 10m",
            film(9).caching("max-age=31536000").with("Age: 5000"),
        ),
        (
            "--default-ttl 10m",
            film(9).without_lifetime().with("Age: 5000").with(&slow),
        ),
    ];
    for (flags, file) in cases {
        let origin = Origin::serving(file);
        let node = Node::with(&origin, flags);
        node.get("/a");
        node.get("/a").by("hit");
    }
}

#[test]
fn a_checksum_goes_only_with_the_bytes_that_it_is_of() {
    let origin = Origin::start(|exchange| {
        let of = if exchange.header("range").is_empty() {
            "whole"
        } else {
            "range"
        };
        let caching = if exchange.request.target == "/private" {
            "private"
        } else {
            "max-age=600"
        };
        let file = film(SIZE)
            .caching(caching)
            .with(&format!("Content-MD5: {of}"));
        exchange.file(&file.with(&format!("x-amz-checksum-crc32: {of}")));
    });
    let node = Node::before(&origin);
    let sums = |response: Response| {
        response.header("content-md5") + &response.header("x-amz-checksum-crc32")
    };
    assert_eq!(sums(node.get("/a")), "wholewhole");
    assert_eq!(sums(node.range("/a", 0..9)), "");
    assert_eq!(sums(node.range("/b", 0..9)), "");
    assert_eq!(sums(node.get("/b")), "");
    assert_eq!(sums(node.range("/private", 0..9)), "");
}

#[test]
fn header_names_are_in_their_usual_case() {
    let origin = Origin::serving(film(9));
    let node = Node::before(&origin);
    let text = node.open("/a", &["Range: bytes=0-"]).take(200);
    assert!(
        text.contains("\r\nContent-Type: ") && !text.contains("\r\ncontent-"),
        "{text}"
    );
}

#[test]
fn an_endless_stream_is_never_stored_and_its_headers_pass_at_once() {
    for line in [
        "Content-Type: text/event-stream",
        "Content-Type: Multipart/x-mixed-replace; boundary=a",
        "icy-name: radio",
    ] {
        let gate = Gate::default();
        let origin_gate = gate.clone();
        let origin = Origin::start(move |exchange| {
            exchange.head(200, &[line, "Transfer-Encoding: chunked"]);
            origin_gate.wait();
            exchange.chunk(exchange.number.to_string().as_bytes());
            exchange.chunk(b"");
        });
        let node = Node::with(&origin, "--force-ttl 1d");
        let mut first = node.open("/a", &[]);
        first.head().by("detail=endless");
        let mut second = node.open("/a", &[]);
        second.head().by("detail=endless");
        gate.open();
        assert_eq!(first.response().text() + &second.response().text(), "12");
    }
}
