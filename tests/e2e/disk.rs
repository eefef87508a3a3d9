//! The disk tier: restarts, purges, corruption, and folders that are not ours.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;

use crate::harness::*;

const SIZE: u64 = 5 * MIB + 77;

fn flags(folder: &Path) -> String {
    format!(
        "--disk {} --disk-size 256MiB --memory 8MiB --drain-delay 0s",
        folder.display()
    )
}

#[test]
fn a_burst_larger_than_memory_survives_a_kill() {
    let origin = Origin::serving(film(SIZE));
    let folder = tempfile::tempdir().unwrap();
    let node = Node::with(&origin, &flags(folder.path()));
    crowd(4, |index| {
        node.get(&format!("/{index}")).expect_file(1, SIZE).status
    });
    origin.serve(film(SIZE).etag(None).with("Age: 50").with("Vary: X-Kind"));
    node.get_with("/plain", &["X-Kind: 1"]).expect_file(1, SIZE);
    node.crash_after(5 * SIZE);

    let node = Node::with(&origin, &flags(folder.path()));
    node.range("/0", MIB - 5..MIB + 5)
        .expect_range(1, MIB - 5..MIB + 5, SIZE)
        .by("hit; detail=disk");
    crowd(4, |index| {
        node.get(&format!("/{index}")).expect_file(1, SIZE).status
    });
    let response = node.get_with("/plain", &["X-Kind: 1"]);
    let age: u64 = response.expect_file(1, SIZE).header("age").parse().unwrap();
    assert!(age >= 50);
    assert_eq!(origin.count(), 5);
}

/// The late viewer's fill starts while the object's length is unknown. A response that varies by
/// cookie is not written to disk, so the fill cannot learn where to end from there either.
#[test]
fn a_fill_resumes_after_its_object_has_stopped_growing() {
    const GROWN: u64 = 24 * MIB;
    let gate = Gate::default();
    let folder = tempfile::tempdir().unwrap();
    let origin_gate = gate.clone();
    let headers = [
        FRESH,
        "ETag: \"a\"",
        "Vary: Cookie",
        "Transfer-Encoding: chunked",
    ];
    let origin = Origin::start(move |exchange| {
        exchange.head(200, &headers);
        let length = if exchange.number == 1 { GROWN } else { 100 };
        exchange.chunk(&content(1, 0..length));
        origin_gate.wait_for(exchange.number as u64);
        if exchange.number == 1 {
            exchange.chunk(b"")
        } else {
            exchange.close()
        }
    });
    let node = Node::with(&origin, &format!("{} --policy lru", flags(folder.path())));
    let mut early = node.open("/a", &["Cookie: a"]);
    early.expect_start(0..GROWN);
    let mut late = node.open("/a", &["Cookie: a"]);
    late.expect_start(0..100);
    assert_eq!(origin.count(), 2);
    gate.open_to(1);
    early.response().expect_file(1, GROWN);

    origin.serve(film(GROWN).etag(Some("\"a\"")).with("Vary: Cookie"));
    gate.open();
    late.response().expect_file(1, GROWN);
}

#[test]
fn a_purge_survives_a_kill_and_spares_the_rest() {
    let origin = Origin::serving(film(SIZE));
    let folder = tempfile::tempdir().unwrap();
    let node = Node::with(&origin, &flags(folder.path()));
    for path in ["/hard", "/soft", "/kept"] {
        node.get(path);
    }
    eventually("the writes", || {
        node.metric("disk_written_bytes") >= 3 * SIZE
    });
    node.purge(r#"{"prefix": "/h"}"#).expect(200);
    node.purge(r#"{"url": "/soft", "soft": true}"#).expect(200);
    node.crash_after(0);

    origin.serve(film(SIZE).secretly(2));
    let node = Node::with(&origin, &flags(folder.path()));
    node.get("/hard").expect_file(2, SIZE);
    node.get("/soft").expect_file(1, SIZE).by("fwd-status=304");
    node.get("/kept").expect_file(1, SIZE).by("hit");
    node.crash_after(SIZE);
    Node::with(&origin, &flags(folder.path()))
        .get("/hard")
        .expect_file(2, SIZE)
        .by("hit");
}

#[test]
fn an_invalidation_survives_a_restart() {
    let origin = Origin::serving(film(99));
    let folder = tempfile::tempdir().unwrap();
    let mut node = Node::with(&origin, &flags(folder.path()));
    node.get("/a");
    node.get("/b");
    node.send("PUT /a", &[], "new").expect(200);
    node.process.signal(Signal::SIGTERM);
    assert_eq!(node.process.exit_code(), Some(0));
    let node = Node::with(&origin, &flags(folder.path()));
    node.get("/a").by("uri-miss");
    node.get("/b").by("hit");
}

/// Overwrites a few bytes of a file.
fn damage(file: &Path, offset: u64) {
    let file = fs::File::options().write(true).open(file).unwrap();
    file.write_all_at(b"damage", offset).unwrap();
}

#[test]
fn corruption_anywhere_is_a_miss_and_is_repaired() {
    fn block_file(folder: &Path) -> PathBuf {
        files_under(&folder.join("block-files")).remove(0)
    }
    let corruptions: [fn(&Path); 6] = [
        |folder| damage(&block_file(folder), 3 * MIB / 2),
        |folder| damage(&block_file(folder), 100),
        |folder| fs::write(block_file(folder), content(9, 0..MIB)).unwrap(),
        |folder| fs::remove_dir_all(folder.join("block-files")).unwrap(),
        |folder| fs::write(folder.join("purges"), "damage\n").unwrap(),
        |folder| fs::remove_file(folder.join("purges")).unwrap(),
    ];
    for corrupt in corruptions {
        let origin = Origin::serving(film(SIZE));
        let folder = tempfile::tempdir().unwrap();
        let node = Node::with(&origin, &flags(folder.path()));
        node.get("/a");
        node.crash_after(SIZE);
        corrupt(folder.path());
        let node = Node::with(&origin, &flags(folder.path()));
        node.get("/a").expect_file(1, SIZE);
        let refetched = origin.sent() - SIZE;
        assert!(refetched > 0, "the corruption hit no stored bytes");
        node.crash_after(refetched);
        Node::with(&origin, &flags(folder.path()))
            .get("/a")
            .expect_file(1, SIZE);
        assert_eq!(origin.sent(), SIZE + refetched);
    }
}

#[test]
fn damage_to_an_index_or_to_the_small_objects_costs_no_file() {
    let origin = Origin::start(|x| {
        x.file(&film(if x.request.target == "/small" {
            999
        } else {
            SIZE
        }))
    });
    let disks = Disks::new();
    for (name, offset, is_small_lost) in [
        ("block-files.final", 40, false),
        ("small-objects.keys", 0, false),
        ("small-objects", 4096 + 500, true),
    ] {
        let node = disks.node(&origin, "a", "");
        node.get("/film");
        node.get("/small");
        node.stop();
        damage(&disks.path("a").join(name), offset);
        let node = disks.node(&origin, "a", "");
        node.get("/film")
            .expect_file(1, SIZE)
            .by("hit; detail=disk");
        let small = node.get("/small");
        small.expect_file(1, 999).by(if is_small_lost {
            "uri-miss"
        } else {
            "hit; detail=disk"
        });
    }
}

#[test]
fn large_heads_and_bodies_of_unknown_length_survive_the_loss_of_the_index() {
    const LONG: u64 = 17 * MIB;
    let padding = format!("X-Padding: {}", "x".repeat(9000));
    let origin = Origin::start(move |exchange| {
        exchange.head(200, &[FRESH, &padding, "Transfer-Encoding: chunked"]);
        exchange.chunk(&content(1, 0..LONG));
        exchange.chunk(b"");
    });
    let disks = Disks::new();
    let node = disks.node(&origin, "a", "");
    node.get("/a").expect_file(1, LONG);
    node.wait_for_fills();
    node.stop();
    fs::remove_file(disks.path("a/block-files.final")).unwrap();
    let response = disks.node(&origin, "a", "").get("/a");
    response.expect_file(1, LONG).by("hit; detail=disk");
    assert_eq!(response.header("x-padding").len(), 9000);
}

#[test]
fn another_slice_size_starts_cold_and_serves_the_right_bytes() {
    let origin = Origin::serving(film(SIZE));
    let folder = tempfile::tempdir().unwrap();
    let node = Node::with(&origin, &flags(folder.path()));
    node.get("/a");
    node.crash_after(SIZE);
    Node::with(&origin, &(flags(folder.path()) + " --slice-size 512k"))
        .get("/a")
        .expect_file(1, SIZE)
        .by("uri-miss");
}

#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_fails_writes_is_reported_and_leaves_the_node_serving() {
    let origin = Origin::serving(film(SIZE));
    let folder = tempfile::tempdir().unwrap();
    let node = Node::with(&origin, &flags(folder.path()));
    node.process.limit_file_size(4096);
    for number in 0..6 {
        node.get(&format!("/{number}")).expect_file(1, SIZE);
    }
    node.get("/5").expect_file(1, SIZE);
    eventually("the disk is reported as failing", || {
        node.metric("disk_healthy") == 0 && node.metric("disk_errors") > 0
    });
    node.process.expect_log("bypassing the disk");
    node.process.expect_log("File too large");
    node.purge(r#"{"url": "/5"}"#).expect(200);
    send_request(node.admin, "GET /readyz", &[], "")
        .response()
        .expect(200);
}

/// foyer must be opened again after a write that fails at the end of one of its blocks.
#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_fills_recovers_with_all_the_small_objects_that_it_had() {
    const SMALL: u64 = 60 * KIB;
    let origin = Origin::serving(film(SMALL));
    let folder = tempfile::tempdir().unwrap();
    let node = Node::with(&origin, &flags(folder.path()));
    let store = |path: String| {
        let written_or_skipped =
            || node.metric("disk_written_bytes") + node.metric("disk_skipped_bytes");
        let before = written_or_skipped();
        node.get(&path).expect_file(1, SMALL);
        eventually("the write", || written_or_skipped() > before);
    };
    node.process.limit_file_size(MIB);
    for number in 0..16 {
        store(format!("/before/{number}"));
    }
    eventually("the disk is reported as failing", || {
        node.metric("disk_healthy") == 0
    });
    assert_eq!(node.metric("disk_written_bytes"), 15 * SMALL);

    node.process.limit_file_size(u64::MAX);
    let mut trials = 0..;
    eventually("the disk works again", || {
        store(format!("/trial/{}", trials.next().unwrap()));
        std::thread::sleep(std::time::Duration::from_millis(200));
        node.metric("disk_healthy") == 1
    });
    for number in 0..40 {
        store(format!("/after/{number}"));
    }
    node.stop();
    let node = Node::with(&origin, &flags(folder.path()));
    let requests_before = origin.count();
    for number in 0..15 {
        node.get(&format!("/before/{number}")).expect_file(1, SMALL);
    }
    for number in 0..40 {
        node.get(&format!("/after/{number}")).expect_file(1, SMALL);
    }
    assert_eq!(origin.count(), requests_before);
}

#[test]
fn a_folder_that_is_foreign_newer_or_in_use_is_refused_untouched() {
    let origin = Origin::serving(film(9));
    let folder = tempfile::tempdir().unwrap();
    let start_error = || run(&mut Node::command(&origin.url, &flags(folder.path()))).unwrap_err();
    for (name, text, cause) in [
        ("notes.txt", "mine", "not a spancast folder"),
        ("SPANCAST", "spancast cache 99\n", "format version"),
    ] {
        fs::write(folder.path().join(name), text).unwrap();
        assert!(start_error().contains(cause));
        assert_eq!(
            (
                fs::read_dir(folder.path()).unwrap().count(),
                &*fs::read_to_string(folder.path().join(name)).unwrap()
            ),
            (1, text)
        );
        fs::remove_file(folder.path().join(name)).unwrap();
    }
    let _node = Node::with(&origin, &flags(folder.path()));
    assert!(start_error().contains("another spancast process"));
}
