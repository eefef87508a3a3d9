//! The disk cache and the manager's state folder.

use std::fs;
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::{BUDGET_FLAGS, expect_budget_continues, json, sample, sample_path};
use crate::harness::*;

const DISK_SIZE: u64 = 64 * MIB;
/// The size of the files that today's origin serves, unlike any in the sample.
const NEW_SIZE: u64 = 9;

/// Returns a body as the origin in tests/golden/record.py made it.
fn recorded_body(label: &str) -> Vec<u8> {
    (0..)
        .flat_map(|line| format!("{label} {line}\n").into_bytes())
        .take(10_000)
        .collect()
}

fn copy_sample(folder: &str, files: &[&str], to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in files {
        fs::copy(sample_path(folder).join(file), to.join(file)).unwrap();
    }
}

/// Unpacks the cache, leaving its file of slices sparse, and returns the flags of a node that uses
/// it.
fn unpack_cache(to: &Path) -> String {
    copy_sample("cache", &["SPANCAST", "keys", "purges"], to);
    let mut packed =
        zstd::Decoder::new(fs::File::open(sample_path("cache/slices.zst")).unwrap()).unwrap();
    let slices = fs::File::create(to.join("slices")).unwrap();
    slices.set_len(DISK_SIZE).unwrap();
    let zeroes = vec![0; MIB as usize];
    let mut piece = zeroes.clone();
    for offset in (0..DISK_SIZE).step_by(piece.len()) {
        packed.read_exact(&mut piece).unwrap();
        if piece != zeroes {
            slices.write_all_at(&piece, offset).unwrap();
        }
    }
    format!(
        "--disk {} --disk-size 64MiB --slice-size 4KiB",
        to.display()
    )
}

#[track_caller]
fn expect_disk_hit(node: &Node, path: &str, headers: &[&str], label: &str) {
    let response = node.get_with(path, headers);
    assert!(
        response.expect(200).by("hit; detail=disk").body == recorded_body(label),
        "wrong bytes for {path}"
    );
}

#[track_caller]
fn expect_all_that_was_cached(node: &Node) {
    for path in ["/with-etag", "/no-validator", "/purged-while-away"] {
        expect_disk_hit(node, path, &[], path);
    }
    expect_disk_hit(node, "/varied", &["X-Kind: 1"], "/varied 1");
    expect_disk_hit(node, "/varied", &["X-Kind: 2"], "/varied 2");
    assert!(node.get("/empty").expect(200).by("hit").body.is_empty());
}

#[cfg(target_os = "linux")]
#[test]
fn the_disk_cache_is_served_while_it_cannot_be_moved_and_is_whole_after_a_kill_midway() {
    let origin = Origin::serving(film(NEW_SIZE));
    let folder = tempfile::tempdir().unwrap();
    let flags = unpack_cache(folder.path());
    // Files in place of folders make the writes of half the blocks fail, and so stop the migration.
    fs::create_dir(folder.path().join("block-files")).unwrap();
    let obstacles: Vec<_> = (128..256)
        .map(|byte| folder.path().join(format!("block-files/{byte:02x}")))
        .collect();
    let old_keys = fs::read(sample_path("cache/keys")).unwrap();
    assert!(old_keys.chunks(8).any(|key| key[7] >= 128));
    for obstacle in &obstacles {
        std::os::unix::fs::symlink("absent", obstacle).unwrap();
    }
    let node = Node::with(&origin, &flags);
    node.process.expect_log("a write failed");
    expect_all_that_was_cached(&node);
    node.send("DELETE /with-etag", &[], "").expect(200);
    node.crash_after(0);
    assert!(folder.path().join("slices").exists());

    for obstacle in &obstacles {
        fs::remove_file(obstacle).unwrap();
    }
    let node = Node::with(&origin, &flags);
    node.process.expect_log("to format 2");
    for path in ["/no-validator", "/purged-while-away"] {
        expect_disk_hit(&node, path, &[], path);
    }
    expect_disk_hit(&node, "/varied", &["X-Kind: 2"], "/varied 2");
    node.get("/with-etag").expect_file(1, NEW_SIZE);
}

#[test]
fn the_disk_cache_serves_what_it_held_and_not_what_was_purged() {
    let origin = Origin::serving(film(NEW_SIZE));
    let folder = tempfile::tempdir().unwrap();
    let flags = unpack_cache(folder.path());
    let node = Node::with(&origin, &flags);
    node.process.expect_log("to format 2");
    expect_all_that_was_cached(&node);
    node.crash_after(0);
    assert!(!folder.path().join("slices").exists());
    let node = Node::with(&origin, &flags);
    expect_all_that_was_cached(&node);
    assert_eq!(origin.count(), 0);

    for path in ["/purged-by-url", "/purged-by-prefix/a", "/purged-by-tag"] {
        assert!(
            sample("cache-records.jsonl").contains(path),
            "{path} was never on the disk"
        );
        node.get(path).expect_file(1, NEW_SIZE);
        assert_eq!(origin.last().headers.get("if-none-match"), "");
    }
    origin.set(|exchange| exchange.head(304, &[FRESH, "ETag: \"1\""]));
    assert!(node.get("/purged-softly").expect(200).body == recorded_body("/purged-softly"));
    eventually("the revalidation", || {
        origin.last().target == "/purged-softly"
    });
    assert_eq!(origin.last().headers.get("if-none-match"), "\"1\"");
}

#[test]
fn a_new_state_folder_is_as_released_and_a_cache_folder_is_marked_as_newer() {
    let origin = Origin::serving(film(NEW_SIZE));
    let cluster = Cluster::before(&origin);
    let home = cluster.home.path();
    let [_node] = cluster.form(&unpack_cache(&home.join("cache")));
    for file in ["state/ledger", "state/books"] {
        assert!(home.join(file).exists(), "no {file}");
    }
    let marker = |name: &str| fs::read_to_string(home.join(name).join("SPANCAST")).unwrap();
    assert_eq!(marker("state"), sample("state/SPANCAST"));
    assert_eq!(marker("cache"), "spancast cache 2\n");
}

#[test]
fn the_state_folder_keeps_its_epoch_purges_and_budget() {
    let origin = Origin::serving(film(NEW_SIZE));
    let mut cluster = Cluster::before(&origin);
    copy_sample(
        "state",
        &["SPANCAST", "ledger", "books"],
        &cluster.home.path().join("released"),
    );
    cluster.restart_manager_with("released", BUDGET_FLAGS);
    let entry = |line: &str| json(line.split_once(' ').unwrap().1);
    let epoch = sample("state/ledger")
        .lines()
        .filter_map(|line| entry(line)["epoch"].as_u64())
        .max()
        .unwrap();
    eventually("the manager leads", || {
        cluster.manager.get("/v1/topology").status == 200
    });
    assert_eq!(cluster.topology()["epoch"], epoch);

    // This node stopped before the last purge. It keeps the rest only if both logs still agree.
    let node = cluster.node("node-a", &unpack_cache(&cluster.home.path().join("cache")));
    eventually("the node catches up", || {
        node.metrics(["purges_current", "purges_total"]) == [1, 1]
    });
    expect_disk_hit(&node, "/with-etag", &[], "/with-etag");
    node.get("/purged-while-away").expect_file(1, NEW_SIZE);

    let _idle = cluster.node("node-b", "--placement budget");
    expect_budget_continues(&entry(&sample("state/books")), || cluster.topology());
}
