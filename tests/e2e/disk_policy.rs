//! What a disk keeps, and how much is written and read for it.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::harness::*;

/// Gets the files `/{label}/{number}`, each of 1 MiB, and returns how many came from the origin.
fn get_all(node: &Node, origin: &Origin, label: &str, numbers: Range<u64>) -> usize {
    let before = origin.count();
    for number in numbers {
        node.get(&format!("/{label}/{number}")).expect_file(1, MIB);
    }
    origin.count() - before
}

#[test]
fn popular_files_outlast_cold_passes_before_and_after_a_restart() {
    let origin = Origin::serving(film(MIB));
    let disks = Disks::new();
    let node = disks.node(&origin, "a", "");
    for _ in 0..4 {
        get_all(&node, &origin, "popular", 0..16);
    }
    get_all(&node, &origin, "cold", 0..70);
    let [written, refused] = node.metrics(["disk_written_bytes", "disk_refused_bytes"]);
    assert!(
        written <= 64 * MIB && refused >= 20 * MIB,
        "{written} {refused}"
    );
    node.stop();

    // These are asked for twice, so they are admitted, and must displace something.
    let node = disks.node(&origin, "a", "");
    for start in [0, 10, 20] {
        for _ in 0..2 {
            get_all(&node, &origin, "twice", start..start + 10);
        }
    }
    assert_eq!(get_all(&node, &origin, "popular", 0..16), 0);
    assert_eq!(get_all(&node, &origin, "twice", 20..30), 0);
    assert!((60 * MIB..=65 * MIB).contains(&disks.allocated("a")));
}

#[test]
fn what_is_hot_in_memory_stays_on_disk_and_a_smaller_disk_keeps_the_most_recent() {
    let origin = Origin::serving(film(MIB));
    let disks = Disks::new();
    let node = disks.node(
        &origin,
        "a",
        "--policy lru --disk-size 72MiB --memory 16MiB",
    );
    node.get("/hot");
    for number in 0..80 {
        get_all(&node, &origin, "cold", number..number + 1);
        node.get("/hot").by("hit");
    }
    assert_eq!(node.metric("disk_read_bytes"), 0);
    node.stop();

    let node = disks.node(&origin, "a", "--policy lru");
    eventually("the disk shrinks", || disks.allocated("a") <= 65 * MIB);
    node.get("/hot").expect_file(1, MIB).by("hit; detail=disk");
    assert_eq!(get_all(&node, &origin, "cold", 20..80), 0);
    assert_eq!(get_all(&node, &origin, "cold", 10..12), 2);
}

#[test]
fn a_full_disk_takes_a_film_at_its_second_viewing_or_when_it_is_warmed() {
    const SIZE: u64 = 8 * MIB;
    let origin = Origin::serving(film(SIZE));
    let disks = Disks::new();
    let node = disks.node(&origin, "a", "");
    for number in 1..=7 {
        node.get(&format!("/{number}"));
        node.wait_for_writes(number * SIZE);
    }
    // One viewer's successive ranges are one reference.
    for start in (0..SIZE).step_by(MIB as usize) {
        node.range("/film", start..start + MIB);
    }
    assert_eq!(node.metric("disk_refused_bytes"), SIZE);
    node.get("/film");
    run(&mut spancast(&format!(
        "prefetch --admin http://{} /warmed",
        node.admin
    )))
    .unwrap();
    node.stop();

    let node = disks.node(&origin, "a", "");
    for path in ["/film", "/warmed"] {
        node.get(path).expect_file(1, SIZE).by("hit; detail=disk");
    }
}

#[test]
fn revalidations_write_nothing_unless_the_lifetime_changes() {
    for size in [500, MIB] {
        let origin = Origin::serving(film(size).caching("no-cache"));
        let disks = Disks::new();
        let node = disks.node(&origin, "a", "");
        node.get("/a");
        node.wait_for_writes(size);
        let written_at =
            |file: &std::path::PathBuf| fs::metadata(file).unwrap().modified().unwrap();
        let content = || {
            let files = disks.files("a/block-files").into_iter();
            files
                .chain([disks.path("a/small-objects")])
                .map(|file| written_at(&file))
                .collect::<Vec<_>>()
        };
        let before = content();
        for _ in 0..20 {
            node.get("/a").by("fwd-status=304");
        }
        assert_eq!(content(), before);
        origin.serve(film(size));
        node.get("/a").by("fwd-status=304");
        node.stop();
        disks
            .node(&origin, "a", "")
            .get("/a")
            .expect_file(1, size)
            .by("hit; detail=disk");
    }
}

#[test]
fn a_small_range_reads_little_until_it_is_hot_enough_for_memory() {
    const SIZE: u64 = 17 * MIB + 50;
    let origin = Origin::serving(film(SIZE));
    let disks = Disks::new();
    let node = disks.node(&origin, "a", "");
    node.get("/a");
    node.stop();

    let node = disks.node(&origin, "a", "");
    let spans = [
        0..1,
        65_535..65_537,
        MIB - 9..MIB + 9,
        16 * MIB - 9..16 * MIB + 9,
        SIZE - 7..SIZE,
    ];
    for span in spans {
        node.range("/a", span.clone())
            .expect_range(1, span, SIZE)
            .by("hit; detail=disk");
    }
    #[cfg(target_os = "linux")]
    assert!(node.process.bytes_read_from_devices() <= MIB);
    assert_eq!(
        node.metric("memory_slices"),
        1,
        "only the head is in memory"
    );
    for _ in 0..5 {
        node.range("/a", 5 * MIB..5 * MIB + 9).by("detail=disk");
    }
    assert_eq!(
        node.range("/a", 5 * MIB..5 * MIB + 9)
            .header("cache-status"),
        "spancast; hit"
    );
    assert_eq!(origin.count(), 1);
}

/// A node with three files, each of which has been read often enough to be sent
/// from the page cache.
fn with_cached_files(origin: &Origin, disks: &Disks, size: u64) -> Node {
    let node = disks.node(origin, "a", "--slice-size 1MB --memory 2MB");
    for round in 1..=4 {
        for number in 0..3 {
            node.get(&format!("/{number}")).expect_file(1, size);
        }
        if round == 1 {
            node.wait_for_writes(3 * size);
        }
    }
    node
}

#[test]
fn ranges_across_slices_are_right_from_the_page_cache() {
    const SIZE: u64 = 17 * MIB;
    for slice in [MIB, 1_000_000] {
        let origin = Origin::serving(film(SIZE));
        let disks = Disks::new();
        let node = disks.node(&origin, "a", &format!("--slice-size {slice} --memory 2MiB"));
        node.get("/a");
        node.wait_for_writes(SIZE);
        for _ in 0..4 {
            for boundary in [slice, 5 * slice, 9 * slice, 16 * slice] {
                let span = boundary - 30_000..boundary + 70_000;
                node.range("/a", span.clone()).expect_range(1, span, SIZE);
            }
        }
        assert_eq!(origin.count(), 1);
    }
}

#[test]
fn a_file_that_is_damaged_in_the_page_cache_is_not_sent() {
    const SIZE: u64 = 3 * MIB + 77;
    let origin = Origin::serving(film(SIZE));
    let disks = Disks::new();
    let node = with_cached_files(&origin, &disks, SIZE);
    assert_eq!(origin.sent(), 3 * SIZE);
    let files = disks.files("a/block-files");
    let open = |number: usize| {
        fs::File::options()
            .write(true)
            .open(&files[number])
            .unwrap()
    };
    open(0).write_all_at(b"damage", 3 * MIB / 2).unwrap();
    open(1).set_len(3 * MIB / 2).unwrap();
    for number in 0..3 {
        node.get(&format!("/{number}")).expect_file(1, SIZE);
    }
    assert_eq!(
        node.metrics(["disk_errors_total", "fallbacks_total{reason=\"disk-failed"]),
        [2, 2]
    );
}

#[cfg(target_os = "linux")]
#[test]
fn a_stalled_viewer_gets_right_bytes_after_its_files_leave_the_page_cache_or_the_disk() {
    use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
    const SIZE: u64 = 12 * MIB;
    let origin = Origin::serving(film(SIZE));
    let disks = Disks::new();
    let node = with_cached_files(&origin, &disks, SIZE);
    let mut stalled: Vec<_> = (0..2)
        .map(|number| node.open(&format!("/{number}"), &[]))
        .collect();
    for viewer in &mut stalled {
        viewer.expect_start(0..10);
    }
    for file in disks.files("a/block-files") {
        let file = fs::File::open(file).unwrap();
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
    }
    stalled[0].response().expect_file(1, SIZE);
    assert_eq!(origin.sent(), 3 * SIZE);
    for file in disks.files("a/block-files") {
        fs::remove_file(file).unwrap();
    }
    node.get("/other").expect_file(1, SIZE);
    stalled[1].response().expect_file(1, SIZE);
}

#[test]
fn a_peer_is_served_from_disk_and_its_fetches_keep_a_file_there() {
    let origin = Origin::serving(film(MIB));
    let cluster = Cluster::before(&origin);
    let disks = Disks::new();
    let a = cluster.node(
        "a",
        &(disks.flags("a") + "--disk-size 64MiB --memory 2MiB --policy lru --placement edge"),
    );
    get_all(&a, &origin, "shared", 0..2);
    get_all(&a, &origin, "first", 0..40);
    let b = cluster.node("b", "--query flood --placement edge");
    cluster.settle(2);
    b.get("/shared/0").expect_file(1, MIB).by("detail=peer");
    assert_eq!(a.metric("disk_read_bytes"), MIB);
    get_all(&a, &origin, "second", 0..30);
    a.wait_for_writes(72 * MIB);
    a.get("/shared/0").by("hit; detail=disk");
    a.get("/shared/1").by("detail=origin");
}
