//! Fetching from peers: the origin sends each byte once to a whole cluster.

use std::time::Duration;

use crate::harness::*;

const SIZE: u64 = 6 * MIB + 345;

#[test]
fn one_copy_serves_every_node_with_its_true_age() {
    for flags in [
        "",
        "--placement edge --query flood --relay direct",
        "--placement edge --relay tree",
    ] {
        let origin = Origin::serving(film(SIZE).with("Age: 70"));
        let [a, others @ ..] = Cluster::before(&origin).form::<4>(flags);
        a.get(HOME_A).expect_file(1, SIZE).by("detail=origin");
        for node in &others {
            let response = node.range(HOME_A, 2 * MIB + 1..3 * MIB);
            response
                .expect_range(1, 2 * MIB + 1..3 * MIB, SIZE)
                .by("detail=peer");
            let age: u32 = response.header("age").parse().unwrap();
            assert!(age >= 70);
            node.get(HOME_A).expect_file(1, SIZE);
        }
        assert_eq!((origin.count(), origin.sent()), (1, SIZE));
    }
}

#[test]
fn parts_stored_on_several_nodes_are_joined_whatever_their_slice_sizes() {
    let origin = Origin::serving(film(SIZE));
    let cluster = Cluster::before(&origin);
    let [a, b, c] = [("a", "1m"), ("b", "256k"), ("c", "2m")]
        .map(|(name, size)| cluster.node(name, &format!("--slice-size {size}")));
    cluster.settle(3);
    a.range("/a", 0..2 * MIB);
    b.range("/a", 2 * MIB..SIZE);
    c.get("/a").expect_file(1, SIZE);
    assert_eq!(origin.sent(), SIZE);
}

#[test]
fn a_cold_file_streams_to_every_node_while_the_origin_is_still_sending() {
    for placement in ["", "--placement edge"] {
        let gate = Gate::default();
        let origin = Origin::serving(film(SIZE).held_at(MIB + 5, &gate));
        let cluster = Cluster::before(&origin);
        let nodes = cluster.form::<4>(placement);
        let mut viewers: Vec<_> = nodes
            .iter()
            .cycle()
            .take(12)
            .map(|node| node.open("/a", &[]))
            .collect();
        for viewer in &mut viewers {
            viewer.expect_start(0..MIB + 5);
        }
        gate.open();
        for viewer in &mut viewers {
            viewer.response().expect_file(1, SIZE);
        }
        assert_eq!(origin.sent(), SIZE);
    }
}

#[test]
fn concurrent_ranges_of_a_cold_file_cost_one_copy_too() {
    let origin = Origin::serving(film(30 * MIB));
    let cluster = Cluster::before(&origin);
    let nodes = cluster.form::<3>("");
    crowd(6, |index| {
        nodes[index % 3]
            .range("/a", 5..30 * MIB)
            .expect_range(1, 5..30 * MIB, 30 * MIB)
            .status
    });
    assert_eq!(origin.sent(), 30 * MIB);
}

#[test]
fn a_live_segment_without_a_validator_reaches_every_node_part_by_part() {
    for placement in ["", "--placement edge"] {
        let gate = Gate::default();
        let origin = crate::live::encoder(&gate);
        let cluster = Cluster::before(&origin);
        let nodes = cluster.form::<3>(placement);
        let mut viewers = nodes.each_ref().map(|node| node.open("/a.m4s", &[]));
        for part in 1..=5 {
            for viewer in &mut viewers {
                viewer.expect_start(0..part * 300_000);
            }
            gate.open_to(part);
        }
        for viewer in &mut viewers {
            viewer.response().expect_file(1, 1_500_000);
        }
        assert_eq!(origin.count(), 1);
    }
}

#[test]
fn one_revalidation_serves_every_node() {
    let origin = Origin::serving(film(SIZE));
    let cluster = Cluster::before(&origin);
    let nodes = cluster.form::<3>("--placement edge");
    for node in &nodes {
        node.get("/a");
    }
    std::thread::sleep(Duration::from_secs(2));
    cluster
        .manager
        .purge(r#"{"url": "/a", "soft": true}"#)
        .expect(200);
    for node in &nodes {
        node.range("/a", 0..9).expect(206).by("fwd-status=304");
    }
    assert_eq!(origin.count(), 2);
}

#[test]
fn nothing_private_passes_between_nodes() {
    let origin = Origin::start(|exchange| {
        let index: usize = exchange.request.target[1..].parse().unwrap();
        let headers = [
            "Cache-Control: private",
            "Set-Cookie: a=b",
            "Vary: Cookie",
            "Vary: X-Viewer",
        ];
        exchange.response(200, &[FRESH, headers[index]], exchange.header("x-viewer"));
    });
    let cluster = Cluster::before(&origin);
    // The last request must not depend on a summary having arrived.
    let [a, b] = cluster.form("--placement edge --query flood");
    for path in ["/0", "/1", "/2", "/3"] {
        assert_eq!(a.get_with(path, &["X-Viewer: 1"]).text(), "1");
        assert_eq!(
            b.get_with(path, &["X-Viewer: 2", "Cookie: id=2"]).text(),
            "2"
        );
    }
    b.get_with("/3", &["X-Viewer: 1"]).by("detail=peer");
}

#[test]
fn a_version_that_a_node_has_seen_replaced_is_not_fetched_back_from_a_peer() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("");
    a.get(HOME_A);
    b.get(HOME_A).by("detail=peer");
    origin.serve(film(99).version(2));
    b.send(&format!("PUT {HOME_A}"), &[], "new");
    b.get(HOME_A).expect_file(2, 99);
}

#[test]
fn a_miss_ends_when_every_branch_declines_and_summaries_save_query_messages() {
    let origin = Origin::serving(film(9));
    let messages = ["--query flood", "--query summaries"].map(|flags| {
        let cluster = Cluster::before(&origin);
        let nodes = cluster.form::<4>(&format!("--placement edge {flags}"));
        let sent = || {
            nodes
                .iter()
                .map(|node| node.metric("query_messages"))
                .sum::<u64>()
        };
        let mut round = 0;
        let mut cost = 0;
        eventually("the summaries spread", || {
            let before = sent();
            for number in 0..10 {
                nodes[0].get(&format!("/{round}/{number}")).expect(200);
            }
            round += 1;
            cost = sent() - before;
            flags.contains("flood") || cost <= 20
        });
        assert_eq!(
            nodes[0].metric("queries_total{result=\"declined"),
            10 * round
        );
        cost
    });
    assert!(messages[0] >= 60, "{messages:?}");
}

#[test]
fn a_restarted_node_offers_what_is_on_its_disk() {
    let origin = Origin::serving(film(SIZE));
    let mut cluster = Cluster::before(&origin);
    let disk = format!(
        "--placement edge --disk {}/a --disk-size 64MiB",
        cluster.home.path().display()
    );
    let a = cluster.node("a", &disk);
    cluster.settle(1);
    a.get("/a");
    a.crash_after(SIZE);
    cluster.restart_manager("state");
    let _a = cluster.node("a", &disk);
    let b = cluster.node("b", "--placement edge");
    cluster.settle(2);
    let mut number = 0;
    eventually("the summaries spread", || {
        let before = b.metric("query_messages");
        number += 1;
        b.get_with(&format!("/other/{number}"), &["Range: bytes=0-0"]);
        b.metric("query_messages") == before
    });
    b.get("/a").expect_file(1, SIZE).by("detail=peer");
}

/// Starts nodes whose peer ports are behind relays, so that links can be slowed and cut.
pub fn behind_relays<const N: usize>(
    cluster: &Cluster,
    flags: &str,
    delays_ms: [u64; N],
) -> [(Node, Relay); N] {
    let nodes = std::array::from_fn(|index| {
        let relay = Relay::unaimed();
        let node = cluster.node(
            &"abcd"[index..=index],
            &format!("--peer-advertise {} {flags}", relay.address),
        );
        relay.delay(Duration::from_millis(delays_ms[index]));
        relay.aim(node.process.address_after("peers connect at"));
        (node, relay)
    });
    cluster.settle(N);
    nodes
}

#[test]
fn the_tree_follows_real_delays_but_not_jitter_and_data_follows_the_tree() {
    let origin = Origin::serving(film(SIZE));
    let cluster = Cluster::before(&origin);
    let [(a, relay_a), (b, relay_b), (c, _)] =
        behind_relays(&cluster, "--placement edge --relay tree", [120, 0, 120]);
    let routes_via =
        |hub: &str, from: &str, to: &str| cluster.topology()["tables"][from][to] == hub;
    eventually("b is the hub", || routes_via("b", "a", "c"));
    cluster.settle(3);
    a.get("/a");
    c.get("/a").expect_file(1, SIZE).by("detail=peer");
    assert!(b.metric("peer_relayed_bytes") >= SIZE && b.metric("memory_slices") == 0);

    let epoch = cluster.topology()["epoch"].clone();
    for delay in [135, 0, 125, 0] {
        relay_b.delay(Duration::from_millis(delay));
        std::thread::sleep(Duration::from_millis(700));
    }
    assert_eq!(cluster.topology()["epoch"], epoch);
    relay_a.delay(Duration::ZERO);
    relay_b.delay(Duration::from_millis(240));
    eventually("a is the hub", || routes_via("a", "b", "c"));
}

#[cfg(target_os = "linux")]
#[test]
fn nodes_count_the_hops_between_them() {
    let cluster = Cluster::before(&Origin::serving(film(9)));
    let _nodes = cluster.form::<2>("");
    eventually("a hop count", || {
        cluster.topology()["nodes"][0]["links"]["b"]["hops"] == 1
    });
}
