//! Several disks, and disks that fail. Those that need a volume of their own are in tests/interop.

use std::fs;

use crate::harness::*;

const SIZE: u64 = 70 * KIB;
const FILES: usize = 120;

/// Gets every file, and returns how many came from the origin.
fn get_all(node: &Node, origin: &Origin) -> usize {
    let before = origin.count();
    for number in 0..FILES {
        node.get(&format!("/{number}")).expect_file(1, SIZE);
    }
    origin.count() - before
}

#[test]
fn disks_share_by_size_and_one_that_is_added_or_lost_costs_only_its_share() {
    let origin = Origin::serving(film(SIZE));
    let disks = Disks::new();
    let node = disks.node(&origin, "ab", "--disk-size 64MiB,192MiB");
    get_all(&node, &origin);
    node.wait_for_writes(FILES as u64 * SIZE);
    let [on_a, on_b] = ["a", "b"].map(|name| disks.files(&format!("{name}/block-files")).len());
    assert!(
        on_a + on_b == FILES && (5..60).contains(&on_a),
        "{on_a} {on_b}"
    );
    let b = disks.path("b").display().to_string();
    let [used, capacity] = node.metrics(
        ["used", "capacity"]
            .map(|name| format!("disk_{name}_bytes{{disk=\"{b}\"}}"))
            .each_ref()
            .map(String::as_str),
    );
    assert_eq!((used, capacity), (on_b as u64 * 76 * KIB, 192 * MIB));
    assert_eq!(node.status()["disk"]["disks"][1]["used_bytes"], used);
    let status = run(&mut spancast(&format!(
        "status --admin http://{}",
        node.admin
    )))
    .unwrap();
    assert!(status.contains(&format!("of 192.0 MiB in {b}")), "{status}");
    node.stop();

    let node = disks.node(&origin, "cba", "");
    assert_eq!(get_all(&node, &origin), 0);
    node.stop();
    assert_eq!(get_all(&disks.node(&origin, "bc", ""), &origin), on_a);
}

#[test]
fn a_folder_that_is_emptied_by_hand_is_used_again_at_once_and_at_the_next_start() {
    let origin = Origin::serving(film(SIZE));
    let disks = Disks::new();
    let node = disks.node(&origin, "ab", "");
    get_all(&node, &origin);
    node.wait_for_writes(FILES as u64 * SIZE);
    let lost = disks.files("a/block-files").len();
    fs::remove_dir_all(disks.path("a")).unwrap();
    node.process.expect_log("its folder has been emptied");
    node.process.expect_log("works again");
    node.get("/later");
    node.stop();

    let node = disks.node(&origin, "ab", "");
    assert_eq!(get_all(&node, &origin), lost);
    node.get("/later").by("hit; detail=disk");
    node.crash_after(0);
    fs::remove_file(disks.path("a/SPANCAST")).unwrap();
    assert_eq!(disks.node(&origin, "ab", "").metric("disk_up"), 2);
}

#[test]
fn a_disk_that_cannot_be_opened_is_reported_with_its_cause_and_joins_when_it_can() {
    let origin = Origin::serving(film(SIZE));
    let disks = Disks::new();
    fs::create_dir_all(disks.path("a/purges")).unwrap();
    let node = disks.node(&origin, "a", "");
    node.get("/a").expect_file(1, SIZE);
    let disk = &node.status()["disk"];
    assert_eq!(disk["healthy"], false);
    assert!(
        disk["disks"][0]["problem"]
            .as_str()
            .unwrap()
            .contains("Is a directory")
    );
    let refusal = node.purge(r#"{"url": "/a"}"#);
    assert!(refusal.expect(503).text().contains("a restart may undo it"));

    fs::remove_dir(disks.path("a/purges")).unwrap();
    eventually("the disk joins", || node.metric("disk_healthy") == 1);
    node.get("/b");
    node.wait_for_writes(SIZE);
}

#[test]
fn settings_that_contradict_each_other_are_refused() {
    let disks = Disks::new();
    for (flags, cause) in [
        (
            disks.flags("ab") + "--disk-size 1G,1G,1G",
            "3 sizes for 2 disks",
        ),
        (disks.flags("aa"), "twice"),
        (disks.flags("ab") + "--disk-size 1G,1M", "at least 64"),
    ] {
        let error = run(&mut Node::command("http://127.0.0.1:1", &flags)).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert!(!disks.path("a").exists());
}
