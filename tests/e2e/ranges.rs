//! Range requests on a cold, warm or partly warm cache, and origins that mishandle ranges.

use crate::harness::*;

const SIZE: u64 = 3 * MIB + 12_345;

#[test]
fn every_range_is_right_and_the_origin_sends_each_byte_once() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    let edges = [2 * MIB + 1, MIB, MIB - 1, 0, SIZE - 1];
    for (first, last) in edges
        .iter()
        .flat_map(|&a| edges.map(|b| (a, b)))
        .filter(|(a, b)| a <= b)
    {
        node.range("/a", first..last + 1)
            .expect_range(1, first..last + 1, SIZE);
    }
    node.get_with("/a", &["Range: bytes=-100"])
        .expect_range(1, SIZE - 100..SIZE, SIZE)
        .by("hit");
    node.get_with("/a", &["Range: bytes=5-"])
        .expect_range(1, 5..SIZE, SIZE)
        .by("hit");
    node.range("/a", 5..SIZE + 999)
        .expect_range(1, 5..SIZE, SIZE);
    node.get_with("/a", &["Range: lines=1-2"])
        .expect_file(1, SIZE);
    assert_eq!(origin.sent(), SIZE);
}

#[test]
fn a_range_past_the_end_is_416_cold_and_warm() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    for (path, start) in [
        ("/near", SIZE),
        ("/near", SIZE),
        ("/far", 90 * MIB),
        ("/far", u64::MAX - 1),
    ] {
        let response = node.get_with(path, &[&format!("Range: bytes={start}-")]);
        assert_eq!(
            response.expect(416).header("content-range"),
            format!("bytes */{SIZE}")
        );
        assert_eq!(response.header("cache-control"), "");
    }
    node.get("/far").expect_file(1, SIZE);
}

#[test]
fn a_seek_past_four_gibibytes_costs_a_slice_and_works_in_a_tiny_cache() {
    let size = 9 << 30;
    let offset = (5 << 30) + 17;
    let origin = Origin::serving(film(size));
    let node = Node::with(&origin, "--memory 4MiB");
    node.range("/a", offset..offset + 100)
        .expect_range(1, offset..offset + 100, size);
    node.wait_for_fills();
    assert_eq!(origin.sent(), MIB);
    node.get_with("/a", &[&format!("Range: bytes=-{}", 30 * MIB)])
        .expect_range(1, size - 30 * MIB..size, size);
    assert_eq!(origin.sent(), 31 * MIB);
}

#[test]
fn a_half_warm_file_fetches_only_its_gaps_in_a_few_requests() {
    let origin = Origin::serving(film(40 * MIB));
    let node = Node::before(&origin);
    node.range("/a", 0..1);
    node.range("/a", 20 * MIB..21 * MIB);
    node.get("/a").expect_file(1, 40 * MIB).by("fwd=partial");
    assert!(
        origin.sent() == 40 * MIB && origin.count() <= 12,
        "{} bytes in {}",
        origin.sent(),
        origin.count()
    );
}

#[test]
fn several_ranges_come_as_multipart_and_too_many_are_refused() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    let response = node.get_with(
        "/a",
        &[&format!(
            "Range: bytes={}-{},0-9,-3",
            2 * MIB - 2,
            2 * MIB + 1
        )],
    );
    let boundary = response
        .expect(206)
        .header("content-type")
        .replace("multipart/byteranges; boundary=", "");
    let part = |span: std::ops::Range<u64>| {
        let range = format!(
            "Content-Range: bytes {}-{}/{SIZE}",
            span.start,
            span.end - 1
        );
        [
            format!("\r\n--{boundary}\r\nContent-Type: video/mp4\r\n{range}\r\n\r\n").into_bytes(),
            content(1, span),
        ]
        .concat()
    };
    let closing = format!("\r\n--{boundary}--\r\n").into_bytes();
    let expected = [
        part(2 * MIB - 2..2 * MIB + 2),
        part(0..10),
        part(SIZE - 3..SIZE),
        closing,
    ];
    assert!(response.body == expected.concat());

    node.get_with("/a", &["Range: bytes=0-9,5-19,0-9"])
        .expect_range(1, 0..20, SIZE);
    node.get_with("/a", &[&format!("Range: bytes={}", "0-1,".repeat(101))])
        .expect(416);
}

#[test]
fn preconditions_are_evaluated_by_the_cache_cold_and_warm() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    for _ in 0..2 {
        node.get_with("/a", &["Range: bytes=0-9", "If-Range: \"v1\""])
            .expect_range(1, 0..10, SIZE);
        node.get_with("/b", &["Range: bytes=2000000-", "If-Range: \"old\""])
            .expect_file(1, SIZE);
        node.get_with("/c", &["If-None-Match: W/\"v1\""])
            .expect(304);
        node.get_with("/d", &["If-Match: \"old\""]).expect(412);
    }
}

#[test]
fn a_head_request_costs_no_body_and_prepares_for_get() {
    for (file, cache_status) in [
        (film(SIZE), "fwd=partial"),
        (film(SIZE).etag(None), "stored"),
    ] {
        let origin = Origin::serving(file);
        let node = Node::before(&origin);
        for _ in 0..2 {
            assert_eq!(
                node.send("HEAD /a", &[], "")
                    .expect(200)
                    .header("content-length"),
                SIZE.to_string()
            );
        }
        assert_eq!((origin.count(), origin.sent()), (1, 0));
        node.get("/a").expect_file(1, SIZE).by(cache_status);
    }
}

#[test]
fn an_empty_file_is_cached_whatever_range_is_requested() {
    let origin = Origin::serving(film(0));
    let node = Node::before(&origin);
    node.get_with("/a", &["Range: bytes=0-1"]).expect(416);
    node.get_with("/a", &["Range: bytes=0-"])
        .expect_file(1, 0)
        .by("hit");
    node.get("/a").expect_file(1, 0).by("hit");
}

/// Expects viewers to get the right bytes from an origin that serves plain requests correctly, and
/// handles range requests with `handle_range`.
fn expect_tolerated(handle_range: fn(&mut Exchange, std::ops::Range<u64>)) {
    let origin = Origin::start(move |exchange| match exchange.range(SIZE) {
        Some(span) => handle_range(exchange, span),
        None => exchange.file(&film(SIZE)),
    });
    let node = Node::before(&origin);
    node.send("HEAD /known", &[], "").expect(200);
    for path in ["/cold", "/known"] {
        for start in [2 * MIB + 5, 77, MIB] {
            node.range(path, start..start + 999)
                .expect_range(1, start..start + 999, SIZE);
        }
        node.get(path).expect_file(1, SIZE);
    }
    assert!(
        origin.sent() < 5 * SIZE,
        "{} bytes for two files",
        origin.sent()
    );
}

fn send_part(
    exchange: &mut Exchange,
    status: u16,
    content_range: &str,
    span: std::ops::Range<u64>,
) {
    exchange.response(
        status,
        &[FRESH, "ETag: \"v1\"", content_range],
        content(1, span),
    );
}

fn content_range(span: &std::ops::Range<u64>) -> String {
    format!(
        "Content-Range: bytes {}-{}/{SIZE}",
        span.start,
        span.end - 1
    )
}

#[test]
fn an_origin_that_ignores_ranges_always_or_at_times() {
    expect_tolerated(|exchange, _| exchange.file(&film(SIZE).without_ranges()));
    expect_tolerated(|exchange, _| {
        if exchange.number % 2 == 0 {
            exchange.file(&film(SIZE))
        } else {
            exchange.file(&film(SIZE).without_ranges())
        }
    });
}

#[test]
fn an_origin_whose_status_does_not_fit_its_body() {
    expect_tolerated(|exchange, span| send_part(exchange, 200, &content_range(&span), span));
    expect_tolerated(|exchange, span| send_part(exchange, 200, "", span));
    expect_tolerated(|exchange, _| send_part(exchange, 206, "", 0..SIZE));
    expect_tolerated(|exchange, span| {
        send_part(
            exchange,
            206,
            &content_range(&span),
            span.start..span.end - 1,
        )
    });
}

#[test]
fn an_origin_that_sends_another_range_than_was_requested() {
    expect_tolerated(|exchange, _| send_part(exchange, 206, &content_range(&(0..MIB)), 0..MIB));
    expect_tolerated(|exchange, span| {
        let shorter = span.start..span.end.min(span.start + 99_999);
        send_part(exchange, 206, &content_range(&shorter), shorter);
    });
    expect_tolerated(|exchange, span| {
        send_part(
            exchange,
            206,
            &content_range(&(span.start / 2..span.end)),
            span.start / 2..span.end,
        )
    });
    expect_tolerated(|exchange, span| {
        send_part(
            exchange,
            206,
            &content_range(&span).replace(&format!("/{SIZE}"), "/*"),
            span,
        )
    });
}

#[test]
fn an_origin_that_compresses_or_refuses_ranges() {
    expect_tolerated(|exchange, span| {
        exchange.head(
            206,
            &[
                FRESH,
                "ETag: \"v1\"",
                &content_range(&span),
                "Content-Encoding: gzip",
                "Transfer-Encoding: chunked",
            ],
        );
        exchange.chunk(b"not the bytes of the file");
        exchange.chunk(b"");
    });
    expect_tolerated(|exchange, _| exchange.response(501, &[], "no ranges here"));
    expect_tolerated(|exchange, _| exchange.response(400, &[], "no ranges here"));
}

#[test]
fn a_redirect_reaches_the_viewer_and_is_never_stored_as_a_slice() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    node.range("/a", 0..10);
    origin.set(|exchange| exchange.response(302, &["Location: https://elsewhere.test/a"], "moved"));
    assert_eq!(
        node.range("/a", 2 * MIB..2 * MIB + 5)
            .expect(302)
            .header("location"),
        "https://elsewhere.test/a"
    );
}

#[test]
fn a_range_of_an_uncacheable_file_is_exact_and_costs_one_request() {
    let origin = Origin::serving(film(SIZE).caching("no-store"));
    let node = Node::before(&origin);
    for count in 1..=2 {
        node.range("/a", MIB + 5..MIB + 50)
            .expect_range(1, MIB + 5..MIB + 50, SIZE)
            .by("no-store");
        assert_eq!(origin.count(), count);
    }
    assert_eq!(
        origin.last().headers.get("range"),
        format!("bytes={}-{}", MIB + 5, MIB + 49)
    );
}

#[test]
fn a_range_sent_as_a_chunked_200_is_never_taken_for_the_whole_or_the_start() {
    let origin = Origin::start(|exchange| match exchange.range(SIZE) {
        None => exchange.file(&film(SIZE)),
        Some(span) => {
            exchange.head(200, &[FRESH, "ETag: \"v1\"", "Transfer-Encoding: chunked"]);
            exchange.chunk(&content(1, span));
            exchange.chunk(b"");
        }
    });
    let node = Node::before(&origin);
    assert!(node.range("/start", 0..100).body == content(1, 0..100));
    node.wait_for_fills();
    node.get("/start").expect_file(1, SIZE);
    node.range("/middle", 2 * MIB..2 * MIB + 9)
        .expect_range(1, 2 * MIB..2 * MIB + 9, SIZE);
}
