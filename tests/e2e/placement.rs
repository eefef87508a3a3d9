//! Behaviour that all placement modes must have, and helpers for the tests of each mode.

use nix::sys::signal::Signal;

use crate::harness::*;

pub const SLICE: u64 = 64 * KIB;
pub const SLICES: &str = "--slice-size 64KiB";

/// Returns N for a target `/N` or `/any/folder/N`.
pub fn number_in(target: &str) -> u64 {
    target.rsplit('/').next().unwrap().parse().unwrap()
}

/// Starts an origin on which `/N` and `/any/folder/N` have the bytes of version N.
pub fn library(size: u64) -> Origin {
    Origin::start(move |exchange| {
        exchange.file(&film(size).version(number_in(&exchange.request.target)))
    })
}

/// Waits until no fill, directory update or handoff is in progress on any node.
pub fn wait_until_idle(nodes: &[Node]) {
    let activity = || {
        let activity_of = |node: &Node| {
            node.metrics([
                "fills_active",
                "placement_backlog",
                "placement_notices_total",
            ])
        };
        nodes.iter().map(activity_of).collect::<Vec<_>>()
    };
    eventually("placement is idle", || {
        let before = activity();
        before
            .iter()
            .all(|[fills, backlog, _]| fills + backlog == 0)
            && activity() == before
    });
}

pub fn metric_per_node<const N: usize>(nodes: &[Node; N], metric: &str) -> [u64; N] {
    nodes.each_ref().map(|node| node.metric(metric))
}

const SIZE: u64 = 12 * SLICE;

/// Starts three nodes, and waits until the first owns a block of `/a`. `HOME` in `flags` stands for
/// a folder of each node's own.
fn cluster_with_placed_block(placement: &str, flags: &str) -> (Origin, Cluster, [Node; 3]) {
    let origin = Origin::serving(film(SIZE));
    let cluster = Cluster::with(&origin, "--slot 100ms");
    let start = |name| {
        let flags = flags.replace("HOME", &format!("{}/{name}", cluster.home.path().display()));
        cluster.node(
            name,
            &format!("--placement {placement} {SLICES} --block-slices 4 --window 128KiB {flags}"),
        )
    };
    let nodes = ["a", "b", "c"].map(start);
    cluster.settle(3);
    wait_until_idle(&nodes);
    eventually("the first node owns a block", || {
        nodes[0].get("/a").expect_file(1, SIZE);
        nodes[0]
            .range("/a", 0..4 * SLICE)
            .header("cache-status")
            .contains("hit")
    });
    (origin, cluster, nodes)
}

#[test]
fn a_purge_reaches_placed_blocks_even_under_the_same_validator() {
    for placement in ["group", "chain", "budget"] {
        let (origin, cluster, nodes) = cluster_with_placed_block(placement, "");
        for node in &nodes {
            node.get("/a").expect_file(1, SIZE);
        }
        wait_until_idle(&nodes);
        origin.serve(film(SIZE).secretly(2));
        cluster.manager.purge(r#"{"url": "/a"}"#).expect(200);
        for node in nodes.iter().rev().cycle().take(9) {
            node.get("/a").expect_file(2, SIZE);
        }
        eventually("the new bytes are placed", || {
            let sent = origin.sent();
            nodes[1]
                .range("/a", 0..4 * SLICE)
                .expect_range(2, 0..4 * SLICE, SIZE);
            nodes[1]
                .range("/a", 8 * SLICE..SIZE)
                .expect_range(2, 8 * SLICE..SIZE, SIZE);
            origin.sent() - sent <= 4 * SLICE
        });
    }
}

#[test]
fn viewers_outlive_an_owner_that_dies_or_freezes() {
    for (placement, signal) in [
        ("group", Signal::SIGSTOP),
        ("chain", Signal::SIGKILL),
        ("budget", Signal::SIGKILL),
    ] {
        let (origin, cluster, [a, others @ ..]) =
            cluster_with_placed_block(placement, "--peer-timeout 1s --query-deadline-max 1s");
        a.process.signal(signal);
        for node in &others {
            node.get("/a").expect_file(1, SIZE);
        }
        cluster.settle(2);
        eventually("another node owns the first block", || {
            for node in &others {
                node.get("/a").expect_file(1, SIZE);
            }
            let sent = origin.sent();
            for node in &others {
                node.range("/a", 0..4 * SLICE)
                    .expect_range(1, 0..4 * SLICE, SIZE);
            }
            origin.sent() == sent
        });
    }
}

#[test]
fn only_placed_blocks_go_to_the_disk_and_they_survive_a_restart() {
    let (origin, cluster, [mut a, ..]) =
        cluster_with_placed_block("chain", "--disk HOME --disk-size 64MiB");
    eventually("the first block is written", || {
        a.metric("disk_written_bytes") >= 4 * SLICE
    });
    assert_eq!(a.metric("disk_written_bytes"), 4 * SLICE);
    a.process.signal(Signal::SIGTERM);
    a.process.exit_code();
    let sent = origin.sent();
    let disk = format!(
        "--disk {}/a --disk-size 64MiB",
        cluster.home.path().display()
    );
    let a = cluster.node(
        "a",
        &format!("--placement chain {SLICES} --block-slices 4 {disk}"),
    );
    eventually("the node's purges are synced", || {
        a.metric("purges_current") == 1
    });
    a.range("/a", 0..4 * SLICE)
        .expect_range(1, 0..4 * SLICE, SIZE)
        .by("detail=disk");
    assert_eq!((origin.sent(), a.metric("placement_blocks")), (sent, 1));
}

#[test]
fn nodes_of_every_placement_serve_each_other_in_one_cluster() {
    let origin = library(SLICE);
    let cluster = Cluster::before(&origin);
    let placements = [
        ("a", "edge"),
        ("b", "group"),
        ("c", "chain"),
        ("d", "budget"),
        ("e", "group"),
    ];
    let nodes =
        placements.map(|(name, placement)| cluster.node(name, &format!("--placement {placement}")));
    cluster.settle(5);
    for first in 0..5 {
        for index in first..first + 5 {
            nodes[index % 5]
                .get(&format!("/{first}"))
                .expect_file(first as u64, SLICE);
        }
    }
    assert_eq!(origin.sent(), 5 * SLICE);
    let topology = cluster.topology();
    assert_eq!(
        placements.map(|(_, placement)| placement),
        [0, 1, 2, 3, 4].map(|index| topology["nodes"][index]["placement"].as_str().unwrap())
    );
    let mut members: Vec<_> = topology["groups"][0]["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(|member| member.as_str())
        .collect();
    members.sort_unstable();
    assert_eq!(members, [Some("b"), Some("e")]);
    let status = |flag: &str, address| {
        run(&mut spancast(&format!("status --{flag} http://{address}"))).unwrap()
    };
    assert!(status("manager", cluster.manager.address).contains("Group for /  headed by "));
    assert!(status("admin", nodes[2].admin).contains("chain, keeping "));
}

#[test]
fn a_block_that_has_expired_at_its_owner_is_revalidated_and_not_sent_again() {
    for placement in ["group", "chain"] {
        let origin = Origin::serving(film(SLICE).caching("max-age=1"));
        let cluster = Cluster::before(&origin);
        let nodes = cluster.form::<2>(&format!("--placement {placement} {SLICES}"));
        wait_until_idle(&nodes);
        nodes[0].get("/a").expect_file(1, SLICE);
        wait_until_idle(&nodes);
        eventually("the copy expires", || {
            nodes[0]
                .get_with("/a", &["Cache-Control: only-if-cached"])
                .status
                == 504
        });
        nodes[1]
            .get("/a")
            .expect_file(1, SLICE)
            .by("fwd-status=304");
        assert_eq!(origin.sent(), SLICE);
    }
}

#[test]
fn a_file_that_cannot_be_handed_off_is_placed_after_a_purge_on_the_node_that_serves_it() {
    for placement in ["group", "chain"] {
        let origin = Origin::serving(film(SIZE).etag(None));
        let cluster = Cluster::before(&origin);
        let [a, b] = cluster.form(&format!("--placement {placement} {SLICES} --window 128KiB"));
        a.get("/a").expect_file(1, SIZE);
        cluster.manager.purge(r#"{"url": "/a"}"#).expect(200);
        eventually("the other node owns it", || {
            let sent = origin.sent();
            b.get("/a").expect_file(1, SIZE);
            origin.sent() == sent
        });
    }
}

#[test]
fn a_response_that_varies_by_cookie_may_use_free_memory() {
    let origin = Origin::serving(film(MIB).with("Vary: Cookie"));
    let cluster = Cluster::before(&origin);
    let [node] = cluster.form(&format!("--placement group {SLICES} --memory 4MiB"));
    for _ in 0..2 {
        node.get_with("/a", &["Cookie: a"]).expect_file(1, MIB);
    }
    assert_eq!(origin.sent(), MIB);
}

#[test]
fn streaming_a_large_file_does_not_evict_a_playlist() {
    let origin = Origin::start(|exchange| {
        let size = if exchange.request.target == "/a" {
            4 * MIB
        } else {
            300
        };
        exchange.file(&film(size))
    });
    let cluster = Cluster::before(&origin);
    let [node] = cluster.form(&format!("--placement budget {SLICES} --memory 1MiB"));
    node.get("/live.m3u8").expect_file(1, 300);
    node.get("/a").expect_file(1, 4 * MIB);
    node.get("/live.m3u8").by("hit");
    node.wait_for_fills();
    assert!(
        node.metric("memory_used_bytes") < 3 * SLICE,
        "only the window stays"
    );
}

#[test]
fn settings_that_cannot_work_are_refused_with_their_cause() {
    let node = "serve --origin http://127.0.0.1:1 --listen 0 --admin-listen 0 --peer-listen 0 --placement group";
    let with_manager = format!("{node} --manager http://127.0.0.1:1");
    for (command, cause) in [
        (node.to_owned(), "needs --manager"),
        (format!("{with_manager} --memory 3MiB"), "four slices"),
        (
            format!("{with_manager} --window 300MiB"),
            "half of --memory",
        ),
        (
            format!("{with_manager} --keep-size 1GiB"),
            "at most 432.0 MiB",
        ),
        ("manager --listen 0 --budget $5".to_owned(), "no unit"),
        ("manager --listen 0 --budget-v 0".to_owned(), "above 0"),
        ("manager --listen 0 --node-price a".to_owned(), "edge-1=2.5"),
        ("manager --listen 0 --slot 1ms".to_owned(), "100ms"),
    ] {
        let error = run(&mut spancast(&command)).unwrap_err();
        assert!(error.contains(cause), "{command}: {error}");
    }
}
