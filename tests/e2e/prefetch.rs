//! Prefetching ahead of viewers, and cache warming by an operator.

use crate::harness::*;

const SIZE: u64 = 100 * KIB;
const MASTER: &str = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nvod.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2\nranges.m3u8\n";
const RANGES: &str = "#EXTM3U\n#EXTINF:2,\n#EXT-X-BYTERANGE:1048576@0\nbig\n#EXTINF:2,\n#EXT-X-BYTERANGE:1048576\nbig\n\
                      #EXTINF:2,\n#EXT-X-BYTERANGE:1048576\nbig\n#EXT-X-ENDLIST\n";
const MANIFEST: &str = r#"<MPD mediaPresentationDuration="PT8S"><Period><AdaptationSet>
    <SegmentTemplate media="$RepresentationID$$Number$" duration="2"/><Representation id="a"/><Representation id="b"/>
    </AdaptationSet></Period></MPD>"#;

/// Starts an origin with HLS playlists, a DASH manifest and their segments.
fn packager() -> Origin {
    Origin::start(|exchange| {
        let segments = |count| {
            (1..=count)
                .map(|number| format!("#EXTINF:2,\n{number}.ts\n"))
                .collect::<String>()
        };
        match exchange.request.target.rsplit('/').next().unwrap() {
            "master.m3u8" => exchange.response(200, &[FRESH], MASTER),
            "vod.m3u8" => exchange.response(
                200,
                &[FRESH],
                format!("#EXTM3U\n{}#EXT-X-ENDLIST\n", segments(6)),
            ),
            "live.m3u8" => exchange.response(200, &[FRESH], format!("#EXTM3U\n{}", segments(6))),
            "ranges.m3u8" => exchange.response(200, &[FRESH], RANGES),
            "film.mpd" => exchange.response(200, &[FRESH], MANIFEST),
            "big" => exchange.file(&film(40 * MIB)),
            "absent" => exchange.response(404, &[FRESH], ""),
            "private" => exchange.file(&film(9).caching("private")),
            _ => exchange.file(&film(SIZE)),
        }
    })
}

#[test]
fn the_next_segments_of_a_playlist_are_fetched_once_and_counted_when_used() {
    let origin = packager();
    let node = Node::with(&origin, "--prefetch 2");
    node.get("/vod.m3u8").expect(200);
    origin.expect_segments(&node, "/1.ts /2.ts");
    node.get("/1.ts").expect_file(1, SIZE);
    origin.expect_segments(&node, "/1.ts /2.ts /3.ts");
    node.get("/5.ts").by("uri-miss");
    origin.expect_segments(&node, "/1.ts /2.ts /3.ts /5.ts /6.ts");
    eventually("it counts as used", || {
        node.metric("prefetched_bytes_total{result=\"used") == SIZE
    });
    assert_eq!(node.metric("served_requests_total"), 3);

    node.purge(r#"{"url": "/6.ts"}"#).expect(200);
    node.get("/6.ts").by("uri-miss");
    eventually("it counts as wasted", || {
        node.metric("prefetched_bytes_total{result=\"wasted") == SIZE
    });
}

#[test]
fn a_live_playlist_prefetches_its_newest_segment_and_a_range_the_next_range() {
    let origin = packager();
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/live.m3u8").expect(200);
    origin.expect_segments(&node, "/6.ts");
    node.get("/ranges.m3u8").expect(200);
    origin.expect_segments(&node, "/6.ts /big");
    node.range("/big", 0..MIB).expect_range(1, 0..MIB, 40 * MIB);
    origin.expect_segments(&node, "/6.ts /big /big");
    assert_eq!(
        origin.last().headers.get("range"),
        format!("bytes={MIB}-{}", 2 * MIB - 1)
    );
}

#[test]
fn prefetch_follows_the_dash_representation_that_the_viewer_plays() {
    let origin = packager();
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/film.mpd").expect(200);
    eventually("the manifest has been read", || {
        node.get("/b2").status == 200 && origin.count() > 2
    });
    origin.expect_segments(&node, "/b2 /b3");
}

#[test]
fn a_hint_is_followed_only_on_its_route_within_bounds_and_an_error_is_not_cached() {
    let origin = packager();
    let config = Config::new(format!(
        "origin = \"{}\"\nprefetch = 1\nmemory = \"32m\"\n[[route]]\nprefix = \"/other/\"",
        origin.url
    ));
    let node = config.start();
    for hint in ["other%2Fa", "%2F%2Felsewhere%2Fa", "b", "absent"] {
        node.get_with("/a", &[&format!("CMCD-Request: nor=\"{hint}\"")])
            .expect(200);
    }
    origin.expect_segments(&node, "/a /absent /b");
    node.get("/absent").by("uri-miss");
    node.get("/a?CMCD=nor%3D%22big%22").expect(200);
    origin.expect_segments(&node, "/a /absent /absent /b /big");
    assert!(node.metric("origin_received_bytes_total") < 8 * MIB);
}

#[test]
fn an_operator_warms_a_whole_stream_on_chosen_nodes_for_one_copy() {
    let origin = packager();
    let cluster = Cluster::before(&origin);
    let [a, b, c] = cluster.form("");
    let printed = run(&mut spancast(&format!(
        "prefetch /s/master.m3u8 --manager http://{} --node a,b",
        cluster.manager.address
    )))
    .unwrap();
    assert_eq!(
        printed,
        "a: warmed 10 of 10 files, 40.6 MiB\nb: warmed 10 of 10 files, 40.6 MiB\n"
    );
    assert!(origin.sent() < 41 * MIB);
    for node in [&a, &b] {
        node.get("/s/6.ts").expect_file(1, SIZE).by("hit");
        node.get("/s/big").expect_file(1, 40 * MIB).by("hit");
    }
    c.get("/s/6.ts").by("uri-miss");
    let error = run(&mut spancast(&format!(
        "prefetch /a --manager http://{} --node z",
        cluster.manager.address
    )))
    .unwrap_err();
    assert!(error.contains("there are a, b, c"), "{error}");
    send_request(a.admin, "POST /v1/prefetch", &[], r#"{"url": "/a"}"#)
        .response()
        .expect(401);
}

#[test]
fn a_list_is_warmed_as_far_as_it_can_be_and_each_failure_is_named() {
    let origin = packager();
    let folder = Config::new("");
    let node = Node::before(&origin);
    let warm = |list: &str| {
        folder.write("list", list);
        run(&mut spancast(&format!(
            "prefetch --admin http://{} --list {}",
            node.admin,
            folder.path("list").display()
        )))
    };
    let error = warm(
        "\u{feff}# tonight\r\n/absent\r\n\r\n/private\r\nhttp://cdn.test/my film\r\n/film.mpd\r\n",
    )
    .unwrap_err();
    for cause in [
        "/absent: the origin answered 404",
        "/private: the origin's response cannot be stored (private)",
        "2 could not",
    ] {
        assert!(error.contains(cause), "{error}");
    }
    for path in ["/my%20film", "/a1", "/b4"] {
        node.get(path).by("hit");
    }
    assert!(
        warm("/a\nfilm.mp4")
            .unwrap_err()
            .contains("line 2: expected a path")
    );
}
