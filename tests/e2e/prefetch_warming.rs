//! `spancast prefetch` warms what a player would request, and names whatever it leaves out.

use crate::harness::*;

const BROWSER: &str = "Accept-Encoding: gzip, deflate, br, zstd";

fn warm(node: &Node, arguments: &[&str]) -> Result<String, String> {
    run(spancast(&format!("prefetch --admin http://{}", node.admin)).args(arguments))
}

#[track_caller]
fn expect_error(outcome: Result<String, String>, texts: &[&str]) {
    let error = outcome.unwrap_err();
    for text in texts {
        assert!(error.contains(text), "{error}");
    }
}

#[test]
fn variables_travel_through_a_manager_to_a_playlist_with_no_extension() {
    let listing = "#EXTM3U\n#EXT-X-DEFINE:QUERYPARAM=\"q\"\n#EXT-X-STREAM-INF:\nv.media";
    let origin = Origin::packaging(&[
        ("/all.m3u8", listing),
        ("/v.media", "#EXTM3U\n#EXT-X-DEFINE:IMPORT=\"q\"\n{$q}/1"),
    ]);
    let cluster = Cluster::before(&origin);
    let [_node] = cluster.form("");
    run(&mut spancast(&format!(
        "prefetch /all.m3u8?q=hd /all.m3u8?q=sd --manager http://{}",
        cluster.manager.address
    )))
    .unwrap();
    assert_eq!(origin.segments(), "/hd/1 /sd/1");
}

#[test]
fn what_is_skipped_or_unreadable_is_named_and_fails_the_command() {
    let many: String = (0..150)
        .map(|number| format!("//ads.test/{number}\n"))
        .collect();
    let origin = Origin::packaging(&[
        ("/v.m3u8", &format!("#EXTM3U\n1\n{many}")),
        ("/empty.m3u8", "#EXTM3U\n"),
        ("/page.m3u8", "<html>"),
        ("/cut.mpd", "<MPD><Period>"),
    ]);
    let node = Node::before(&origin);
    for (path, reason) in [
        ("/v.m3u8", "skipped http://ads.test/0: it is on a host that"),
        ("/v.m3u8", "skipped 50 more"),
        ("/empty.m3u8", "names no files"),
        ("/page.m3u8", "neither an HLS playlist nor a DASH manifest"),
        ("/cut.mpd", "not valid XML"),
    ] {
        expect_error(warm(&node, &[path]), &[path, reason]);
        warm(&node, &[path, "--no-follow"]).unwrap();
    }
    assert_eq!(origin.segments(), "/1");
}

#[test]
fn urls_on_the_origin_and_on_a_named_host_are_warmed_on_their_routes() {
    let origin = Origin::packaging(&[]);
    let other = Origin::packaging(&[]);
    let text = format!(
        "#EXTM3U\n{}/vod/1\nhttps://tv.test/2\nhttp://edge.test:8080/3",
        origin.url
    );
    origin.package(&[("/vod/v.m3u8", &text)]);
    let config = Config::new(format!(
        "origin = \"{}/vod\"\nadvertise = \"http://edge.test:8080\"\n\
         [[route]]\nhost = \"tv.test\"\norigin = \"{}\"",
        origin.url, other.url
    ));
    let node = config.start();
    warm(&node, &["/v.m3u8"]).unwrap();
    assert_eq!(origin.segments(), "/vod/1 /vod/3");
    node.get("/1").by("hit");
    node.get_at("tv.test", "/2").by("hit");

    let body = r#"{"url": "/v.m3u8"}"#;
    let response = send_request(node.admin, "POST /v1/prefetch", &[TOKEN], body).response();
    let listed = response.json();
    assert_eq!(listed["urls"], serde_json::json!(["/1", "/3"]));
    assert_eq!(listed["other_urls"][0], "http://tv.test/2");
    assert_eq!(listed["skipped"], 1);
}

#[test]
fn a_steered_stream_is_warmed_on_every_node() {
    let origin = Origin::packaging(&[]);
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("");
    let bases = format!(
        "<BaseURL>http://other.test/x/</BaseURL><BaseURL>http://{}/show/</BaseURL>",
        b.address
    );
    let template = r#"<SegmentTemplate media="$Number$" duration="2" endNumber="2"/>"#;
    origin.package(&[
        ("/f.mpd", &mpd("", &bases, template)),
        ("/v.m3u8", &format!("#EXTM3U\nhttp://{}/show/3", a.address)),
    ]);
    for node in [&a, &b] {
        warm(node, &["/f.mpd", "/v.m3u8"]).unwrap();
        for path in ["/show/1", "/show/2", "/show/3"] {
            node.get(path).by("hit");
        }
    }
    assert_eq!(origin.segments(), "/show/1 /show/2 /show/3");
}

#[test]
fn a_redirect_is_followed_only_within_the_node() {
    let origin = Origin::start(|exchange| match &*exchange.request.target {
        "/now.m3u8" => exchange.response(302, &["Location: show/v.m3u8"], ""),
        "/away.m3u8" => exchange.response(302, &["Location: http://other.test/v.m3u8"], ""),
        "/loop.m3u8" => exchange.response(302, &["Location: /loop.m3u8"], ""),
        "/show/v.m3u8" => {
            exchange.response(200, &[FRESH, "Content-Encoding: gzip"], gzip("#EXTM3U\n1"));
        }
        _ => exchange.file(&film(KIB)),
    });
    let node = Node::before(&origin);
    warm(&node, &["/now.m3u8"]).unwrap();
    expect_error(
        warm(&node, &["/away.m3u8", "/loop.m3u8"]),
        &["redirects to http://other.test/v.m3u8", "more than 5 times"],
    );
    assert_eq!(origin.segments(), "/show/1");
}

#[test]
fn text_is_warmed_for_browsers_too_and_media_only_once() {
    let origin = Origin::start(|exchange| {
        let vary = "Vary: Accept-Encoding, Origin";
        let text = match &*exchange.request.target {
            "/v.m3u8" => "#EXTM3U\n1.ts\nen.vtt",
            "/en.vtt" => "WEBVTT",
            _ => return exchange.file(&film(KIB).with(vary)),
        };
        if exchange.header("accept-encoding").contains("gzip") {
            return exchange.response(200, &[FRESH, vary, "Content-Encoding: gzip"], gzip(text));
        }
        exchange.response(200, &[FRESH, vary], text);
    });
    let node = Node::before(&origin);
    let site = "Origin: https://tv.test";
    warm(&node, &["/v.m3u8", "--header", site, "--header", "X-A: 1"]).unwrap();
    assert_eq!(origin.segments(), "/1.ts /en.vtt /en.vtt");
    for path in ["/v.m3u8", "/en.vtt"] {
        node.get_with(path, &[site]).by("hit");
        node.get_with(path, &[site, BROWSER]).by("hit");
    }
    assert_eq!(origin.last().headers.get("x-a"), "1");
}

#[test]
fn a_credential_is_refused_by_the_command_and_by_the_node() {
    let origin = Origin::packaging(&[]);
    let node = Node::before(&origin);
    let outcome = warm(&node, &["/a", "--header", "Cookie: a=1"]);
    expect_error(outcome, &["--header: cookie cannot be sent"]);
    let body = r#"{"url": "/a", "headers": ["Authorization: a"]}"#;
    send_request(node.admin, "POST /v1/prefetch", &[TOKEN], body)
        .response()
        .expect(400);
    assert_eq!(origin.count(), 0);
}
