//! Look-ahead in live streams, in single files, and across hosts.

use std::time::{Duration, SystemTime};

use crate::harness::*;

const NUMBERED: &str = r#"<SegmentTemplate media="$RepresentationID$$Number$" duration="2"/>"#;
const EIGHT_SECONDS: &str = r#"mediaPresentationDuration="PT8S""#;

/// Requests `path` until that makes the node fetch `next`, since playlists are read in the
/// background.
#[track_caller]
fn play(node: &Node, origin: &Origin, path: &str, next: &str) {
    eventually(next, || {
        node.get(path).expect(200);
        origin.segments().split(' ').any(|target| target == next)
    });
}

fn live_since(start: SystemTime) -> String {
    let start = humantime::format_rfc3339_millis(start);
    format!(r#"type="dynamic" availabilityStartTime="{start}""#)
}

#[test]
fn a_low_latency_player_gets_parts_and_the_hint_and_another_gets_segments() {
    let text = "#EXTM3U\n1\n#EXT-X-PART:URI=\"2a\"\n#EXT-X-PART:URI=\"2b\"\n2\n\
                #EXT-X-PART:URI=\"3a\"\n#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"3b\"\n";
    let origin = Origin::packaging(&[("/l.m3u8", text)]);
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/l.m3u8").expect(200);
    play(&node, &origin, "/2b", "/3a");
    node.get("/l.m3u8?_HLS_msn=3&_HLS_part=0").expect(200);
    origin.expect_segments(&node, "/2b /3a /3b");
    node.get("/1").expect(200);
    origin.expect_segments(&node, "/1 /2 /2b /3a /3b");
}

#[test]
fn a_byte_range_part_leads_to_the_next_part_and_not_to_the_next_segment() {
    let text = format!(
        "#EXTM3U\n#EXT-X-PART:URI=\"1\",BYTERANGE=\"{MIB}@0\"\n\
         #EXT-X-PART:URI=\"1\",BYTERANGE=\"{MIB}\"\n1\n2\n"
    );
    let origin = Origin::start(move |exchange| match &*exchange.request.target {
        "/l.m3u8" => exchange.response(200, &[FRESH], &text),
        _ => exchange.file(&film(2 * MIB)),
    });
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/l.m3u8").expect(200);
    eventually("the next part", || {
        node.range("/1", 0..MIB).expect(206);
        origin.sent() > 2 * MIB
    });
    origin.expect_segments(&node, "/1 /1");
    node.get("/1").expect(200);
    origin.expect_segments(&node, "/1 /1 /2");
}

#[test]
fn imported_variables_reach_a_media_playlist_and_its_blocking_reloads() {
    let origin = Origin::packaging(&[
        (
            "/all.m3u8",
            "#EXTM3U\n#EXT-X-DEFINE:QUERYPARAM=\"q\"\n#EXT-X-STREAM-INF:\nv.m3u8",
        ),
        (
            "/v.m3u8",
            "#EXTM3U\n#EXT-X-DEFINE:IMPORT=\"q\"\n{$q}/1\n{$q}/2",
        ),
    ]);
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/all.m3u8?q=hd").expect(200);
    node.get("/v.m3u8?_HLS_msn=2").expect(200);
    origin.expect_segments(&node, "/hd/2");
}

#[test]
fn a_gzipped_playlist_is_read_without_a_second_fetch() {
    let origin = Origin::start(|exchange| match &*exchange.request.target {
        "/v.m3u8" => exchange.response(
            200,
            &[FRESH, "Content-Encoding: gzip", "Vary: Accept-Encoding"],
            gzip("#EXTM3U\n1\n2\n#EXT-X-ENDLIST"),
        ),
        _ => exchange.file(&film(KIB)),
    });
    let node = Node::with(&origin, "--prefetch 1");
    node.get_with("/v.m3u8", &["Accept-Encoding: gzip"])
        .expect(200);
    origin.expect_segments(&node, "/1");
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_live_template_is_followed_up_to_the_edge_and_waits_there() {
    // Segments last 4 s, so number 100 exists and 101 will in 3 s.
    let start = SystemTime::now() - Duration::from_secs(401);
    let template = r#"<SegmentTemplate media="$RepresentationID$$Number$" duration="4"/>"#;
    let manifest = mpd(&live_since(start), "", template);
    let origin = Origin::start(move |exchange| {
        let Some(number) = exchange.request.target.strip_prefix("/v1") else {
            return exchange.response(200, &[FRESH], &manifest);
        };
        if start.elapsed().unwrap().as_secs() < 4 * number.parse::<u64>().unwrap() {
            return exchange.response(404, &[], "");
        }
        exchange.file(&film(KIB));
    });
    let node = Node::with(&origin, "--prefetch 3");
    node.get("/l.mpd").expect(200);
    play(&node, &origin, "/v199", "/v1100");
    origin.expect_segments(&node, "/v1100 /v1101 /v199");
    node.get("/v1101").by("hit");
}

#[test]
fn an_early_404_is_tried_again_but_not_for_every_viewer() {
    let manifest = mpd(&live_since(SystemTime::UNIX_EPOCH), "", NUMBERED);
    let origin = Origin::start(move |exchange| match &*exchange.request.target {
        "/l.mpd" => exchange.response(200, &[FRESH], &manifest),
        "/v18" => exchange.response(404, &[FRESH], ""),
        _ => exchange.file(&film(KIB)),
    });
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/l.mpd").expect(200);
    let began = std::time::Instant::now();
    play(&node, &origin, "/v17", "/v18");
    for _ in 0..50 {
        node.get("/v17").expect(200);
    }
    let attempts = origin.count() - 2;
    assert!(attempts as u128 <= 1 + began.elapsed().as_millis() / 500);

    origin.serve(film(KIB));
    let sent = origin.sent();
    eventually("another prefetch", || {
        node.get("/v17").expect(200);
        origin.sent() > sent
    });
    node.wait_for_fills();
    node.get("/v18").by("hit");
}

#[test]
fn the_index_of_a_single_file_gives_the_next_range() {
    // A version 0 box at offset 100, with four subsegments of 2 MiB from offset 1 MiB on.
    let end_of_box = 100 + 32 + 4 * 12;
    let header = [
        80,
        u32::from_be_bytes(*b"sidx"),
        0,
        1,
        1,
        0,
        MIB as u32 - end_of_box,
        4,
    ];
    let references = [2 * MIB as u32, 1, 0].repeat(4);
    let mut file = vec![0; 100];
    file.extend(
        header
            .iter()
            .chain(&references)
            .flat_map(|word| word.to_be_bytes()),
    );
    file.resize(9 * MIB as usize, 0);
    let base = r#"<BaseURL>film</BaseURL><SegmentBase indexRange="100-179"/>"#;
    let manifest = mpd(EIGHT_SECONDS, "", base);
    let origin = Origin::start(move |exchange| {
        let Some(span) = exchange.range(9 * MIB) else {
            return exchange.response(200, &[FRESH], &manifest);
        };
        let range = format!(
            "Content-Range: bytes {}-{}/{}",
            span.start,
            span.end - 1,
            file.len()
        );
        let body = &file[span.start as usize..span.end as usize];
        exchange.response(206, &[FRESH, "ETag: \"1\"", &range], body);
    });
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/f.mpd").expect(200);
    eventually("the next subsegment", || {
        node.range("/film", 3 * MIB..5 * MIB).expect(206);
        origin.sent() > 4 * MIB
    });
    node.wait_for_fills();
    node.range("/film", 5 * MIB..7 * MIB).by("hit");
    eventually("it counts as used", || {
        node.metric("prefetched_bytes_total{result=\"used") == 2 * MIB
    });
}

#[test]
fn order_is_learned_on_any_host_but_an_ad_is_never_fetched() {
    let origin = Origin::packaging(&[
        (
            "/ads.m3u8",
            "#EXTM3U\n//ads.test/x\n//ads.test/y\n1\n//ads.test/z\n2\n#EXT-X-ENDLIST",
        ),
        (
            "/cdn.m3u8",
            "#EXTM3U\n//cdn.test/3\n//cdn.test/4\n#EXT-X-ENDLIST",
        ),
    ]);
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/ads.m3u8").expect(200);
    node.get("/cdn.m3u8").expect(200);
    play(&node, &origin, "/1", "/2");
    play(&node, &origin, "/3", "/4");
    origin.expect_segments(&node, "/1 /2 /3 /4");
}

#[test]
fn a_node_that_a_steered_manifest_names_looks_ahead_without_serving_it() {
    let origin = Origin::packaging(&[]);
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("--prefetch 1");
    let bases = format!(
        "<BaseURL>http://{}/a/</BaseURL><BaseURL>http://{}/b/</BaseURL>",
        a.address, b.address
    );
    origin.package(&[("/f.mpd", &mpd(EIGHT_SECONDS, &bases, NUMBERED))]);
    a.get_at("tv.test", "/f.mpd").expect(200);
    play(&b, &origin, "/b/v12", "/b/v13");
    play(&a, &origin, "/a/v11", "/a/v12");
    origin.expect_segments(&b, "/a/v11 /a/v12 /b/v12 /b/v13");
}

#[test]
fn a_segment_that_is_due_but_half_written_is_not_kept() {
    let start = SystemTime::now() - Duration::from_secs(600);
    let template = r#"<SegmentTemplate media="$Number$" duration="2"/>"#;
    let manifest = mpd(&live_since(start), "", template);
    let is_finished = std::sync::atomic::AtomicBool::new(false);
    let origin = Origin::start(move |exchange| match &*exchange.request.target {
        "/l.mpd" => exchange.response(200, &[FRESH], &manifest),
        "/11" if !is_finished.swap(true, std::sync::atomic::Ordering::SeqCst) => {
            exchange.file(&film(KIB).with(&dated("Last-Modified", 0)));
        }
        _ => exchange.file(&film(2 * KIB).version(2)),
    });
    let node = Node::with(&origin, "--prefetch 1");
    node.get("/l.mpd").expect(200);
    play(&node, &origin, "/10", "/11");
    eventually("a second fetch", || origin.segments().ends_with("/11 /11"));
    node.get("/11").expect_file(2, 2 * KIB);
}
