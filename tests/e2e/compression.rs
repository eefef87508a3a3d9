//! Compression of text.

use std::io::Read;

use crate::harness::*;

fn text(version: u32) -> String {
    format!("#EXTINF:4,\nsegment-{version}.ts\n").repeat(200)
}

fn decoded(response: &Response) -> String {
    let body = &response.body[..];
    let mut text = String::new();
    match &*response.header("content-encoding") {
        "gzip" => flate2::read::GzDecoder::new(body)
            .read_to_string(&mut text)
            .unwrap(),
        "br" => brotli::Decompressor::new(body, 4096)
            .read_to_string(&mut text)
            .unwrap(),
        _ => return response.text(),
    };
    text
}

fn serve(origin: &Origin, version: u32) {
    origin.set(move |exchange| {
        let headers = [FRESH, "ETag: \"v\"", "Content-Type: text/plain"];
        exchange.response(200, &headers, text(version));
    });
}

#[test]
fn each_coding_is_made_once_from_one_fetch_and_never_outlives_a_purge() {
    let origin = Origin::serving(film(9));
    serve(&origin, 1);
    let node = Node::with(&origin, "--compress");
    let get = |accepted: &str| node.get_with("/a.m3u8", &[&format!("Accept-Encoding: {accepted}")]);
    crowd(4, |_| assert_eq!(decoded(&get("gzip")), text(1)));
    for (accepted, coding, etag) in [
        ("gzip, br", "br", "W/\"v\""),
        ("br;q=0.5, GZIP", "gzip", "W/\"v\""),
        ("*, br;q=0", "gzip", "W/\"v\""),
        ("gzip;q=0, zstd", "", "\"v\""),
    ] {
        let response = get(accepted);
        let headers = ["content-encoding", "etag", "vary"].map(|name| response.header(name));
        assert_eq!(headers, [coding, etag, "Accept-Encoding"]);
        assert_eq!(decoded(&response), text(1));
    }
    assert_eq!((origin.count(), node.metric("compressions_total")), (1, 2));
    assert_eq!(origin.last().headers.get("accept-encoding"), "");

    let unchanged = node.get_with(
        "/a.m3u8",
        &["Accept-Encoding: br", "If-None-Match: W/\"v\""],
    );
    assert_eq!(
        ["etag", "vary"].map(|name| unchanged.expect(304).header(name)),
        ["W/\"v\"", "Accept-Encoding"]
    );
    let head = node.send("HEAD /a.m3u8", &["Accept-Encoding: br"], "");
    assert_eq!(
        ["content-encoding", "content-length"].map(|name| head.header(name)),
        ["br", ""]
    );

    serve(&origin, 2);
    node.purge(r#"{"url": "/a.m3u8"}"#).expect(200);
    assert_eq!(decoded(&get("br")), text(2));
}

#[test]
fn media_and_ranges_are_left_alone() {
    let origin = Origin::serving(film(9));
    serve(&origin, 1);
    let node = Node::with(&origin, "--compress");
    let segment = node.get_with("/a.ts", &["Accept-Encoding: gzip"]);
    assert_eq!(
        [segment.text(), segment.header("vary")],
        [text(1), String::new()]
    );
    let range = node.get_with("/a.vtt", &["Accept-Encoding: gzip", "Range: bytes=0-999"]);
    assert_eq!(range.expect(206).text(), text(1)[..1000]);
}

#[test]
fn text_that_is_still_being_written_is_sent_as_it_comes_and_a_cut_stays_visible() {
    let gate = Gate::default();
    let origin_gate = gate.clone();
    let origin = Origin::start(move |exchange| {
        exchange.head(
            200,
            &[
                FRESH,
                "Content-Type: text/vtt",
                "Transfer-Encoding: chunked",
            ],
        );
        exchange.chunk(&content(1, 0..500));
        origin_gate.wait();
        exchange.close();
    });
    let node = Node::with(&origin, "--compress");
    let mut viewer = node.open("/a.vtt", &["Accept-Encoding: gzip"]);
    viewer.expect_start(0..500);
    gate.open();
    viewer.response().expect_broken(1);
}
