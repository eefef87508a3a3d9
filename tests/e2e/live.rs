//! Segments that are still growing, and playlists that keep changing.

use crate::harness::*;

const PART: u64 = 300_000;

/// Starts an origin that sends a segment in five parts, and waits for the gate's next step after
/// each.
pub fn encoder(gate: &Gate) -> Origin {
    let gate = gate.clone();
    Origin::start(move |exchange| {
        exchange.head(200, &[FRESH, "Transfer-Encoding: chunked"]);
        for part in 0..5 {
            exchange.chunk(&content(1, part * PART..(part + 1) * PART));
            gate.wait_for(part + 1);
        }
        exchange.chunk(b"");
    })
}

#[test]
fn each_part_reaches_every_viewer_before_the_next_exists() {
    let gate = Gate::default();
    let origin = encoder(&gate);
    let node = Node::before(&origin);
    let mut viewers = Vec::new();
    for part in 1..=5 {
        viewers.push(node.open("/a.m4s", &[]));
        for viewer in &mut viewers {
            viewer.expect_start(0..part * PART);
        }
        gate.open_to(part);
    }
    for viewer in &mut viewers {
        viewer.response().expect_file(1, 5 * PART);
    }
    assert_eq!(
        node.get("/a.m4s").by("hit").header("content-length"),
        (5 * PART).to_string()
    );
    assert_eq!(origin.count(), 1);
}

#[test]
fn ranges_reach_into_a_segment_that_is_still_growing() {
    let gate = Gate::default();
    let origin = encoder(&gate);
    let node = Node::before(&origin);
    let mut open_ended = node.open("/a.m4s", &["Range: bytes=100-9007199254740991"]);
    open_ended.expect_start(100..PART);
    assert_eq!(
        open_ended.head().header("content-range"),
        "bytes 100-9007199254740991/*"
    );
    let bounded = node.range("/a.m4s", 5..50);
    assert!(
        bounded.expect(206).body == content(1, 5..50)
            && bounded.header("content-range") == "bytes 5-49/*"
    );

    let [mut ahead, mut beyond] =
        [4 * PART, 9 * PART].map(|start| node.open("/a.m4s", &[&format!("Range: bytes={start}-")]));
    gate.open_to(4);
    ahead.expect_start(4 * PART..5 * PART);
    gate.open();
    assert!(open_ended.response().expect(206).body == content(1, 100..5 * PART));
    beyond.response().expect(416);
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_segment_that_ends_on_a_slice_boundary_or_by_closing_is_complete() {
    for size in [0, MIB, 2 * MIB + 1] {
        let origin = Origin::start(move |exchange| {
            exchange.head(200, &[FRESH, "Connection: close"]);
            exchange.write(&content(1, 0..size));
            exchange.close();
        });
        let node = Node::before(&origin);
        node.get("/a").expect_file(1, size);
        node.wait_for_fills();
        node.get("/a").expect_file(1, size).by("hit");
    }
}

#[test]
fn a_playlist_does_not_freeze_and_an_early_404_does_not_stick() {
    let origin = Origin::start(|exchange| exchange.response(404, &[], "not yet"));
    let node = Node::before(&origin);
    node.get("/next.m4s").expect(404);
    origin.set(|exchange| {
        exchange.response(
            200,
            &["Cache-Control: max-age=1"],
            exchange.number.to_string(),
        )
    });
    let first = node.get("/live.m3u8").text();
    std::thread::sleep(std::time::Duration::from_millis(1050));
    assert_ne!(node.get("/live.m3u8").text(), first);
    node.get("/next.m4s").expect(200);
}

#[test]
fn blocking_reloads_keep_their_parameters_in_the_key_and_may_wait_longer() {
    let origin = Origin::start(|exchange| {
        let delay_ms = if exchange.number == 1 { 2200 } else { 0 };
        std::thread::sleep(std::time::Duration::from_millis(delay_ms));
        exchange.response(200, &[FRESH], exchange.request.target.clone());
    });
    let node = Node::with(&origin, "--origin-timeout 2s");
    for path in [
        "/a.m3u8?_HLS_msn=7&_HLS_part=1",
        "/a.m3u8?_HLS_msn=7&_HLS_part=2",
    ] {
        assert_eq!(node.get(path).expect(200).text(), path);
    }
}

#[test]
fn the_headers_of_a_segment_pass_before_its_first_byte_exists() {
    let gate = Gate::default();
    let origin_gate = gate.clone();
    let origin = Origin::start(move |exchange| {
        exchange.head(200, &[FRESH, "Transfer-Encoding: chunked"]);
        origin_gate.wait();
        exchange.chunk(&content(1, 0..KIB));
        exchange.chunk(b"");
    });
    let node = Node::before(&origin);
    let mut viewers = [(); 2].map(|()| node.open("/a", &[]));
    assert!(viewers.iter_mut().all(|viewer| viewer.head().status == 200));
    gate.open();
    for viewer in &mut viewers {
        viewer.response().expect_file(1, KIB);
    }
    assert_eq!(origin.count(), 1);
}
