//! `--placement group`.

use std::time::Duration;

use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::harness::*;
use crate::placement::{SLICE, SLICES, library, metric_per_node, wait_until_idle};

fn form_group<const N: usize>(cluster: &Cluster, flags: &str) -> [Node; N] {
    let nodes = cluster.form(&format!(
        "--placement group {SLICES} --window 64KiB {flags}"
    ));
    wait_until_idle(&nodes);
    nodes
}

fn member_count(group: &Value) -> usize {
    group["members"].as_array().map_or(0, Vec::len)
}

#[test]
fn each_origins_group_is_headed_by_its_nearest_node_and_forms_again_when_that_node_is_lost() {
    let origin = library(100);
    let cluster = Cluster::before(&origin);
    let slow_link = Relay::to(origin.url["http://".len()..].parse().unwrap());
    slow_link.delay(Duration::from_millis(150));
    let near = &origin.url;
    let far = &format!("http://{}", slow_link.address);
    let start = |(name, x_origin, root_origin)| {
        let config = Config::new(format!(
            "[[route]]\nprefix = '/x/'\norigin = '{x_origin}'\n[[route]]\nprefix = '/'\norigin = '{root_origin}'"
        ));
        let flags = format!(
            "--placement group --config {}",
            config.path("node.toml").display()
        );
        (cluster.node(name, &flags), config)
    };
    let mut nodes = [("a", far, far), ("b", near, far), ("c", far, near)].map(start);
    cluster.settle(3);
    for (number, (node, _)) in nodes.iter().enumerate() {
        for route in ["/x/", "/"] {
            node.get(&format!("{route}{number}")).expect(200);
        }
    }
    let group_of = |route: &str| {
        let groups = cluster.topology()["groups"].as_array().unwrap().clone();
        groups
            .into_iter()
            .find(|group| group["route"] == route)
            .unwrap_or_default()
    };
    eventually("the nearest nodes head the groups", || {
        group_of("/x/")["head"] == "b" && group_of("/")["head"] == "c"
    });
    assert_eq!(
        (member_count(&group_of("/")), &group_of("/")["origin"]),
        (3, &Value::from(&**near))
    );

    nodes[1].0.process.kill();
    eventually("the others form a group", || {
        member_count(&group_of("/x/")) == 2 && group_of("/x/")["head"] != "b"
    });
}

#[test]
fn nodes_that_reach_no_group_head_each_keep_a_copy() {
    let origin = library(SLICE);
    let cluster = Cluster::with(&origin, "--theta 3");
    let nodes = form_group::<2>(&cluster, "");
    for node in &nodes {
        node.get("/1").expect_file(1, SLICE);
    }
    wait_until_idle(&nodes);
    assert_eq!(
        (
            metric_per_node(&nodes, "placement_blocks"),
            &cluster.topology()["groups"]
        ),
        ([1, 1], &serde_json::json!([]))
    );
}

#[test]
fn other_members_keep_a_blocks_location_until_a_purge_clears_it() {
    let origin = library(4 * SLICE);
    let cluster = Cluster::before(&origin);
    let nodes = form_group::<3>(&cluster, "");
    nodes[0].get("/1").expect_file(1, 4 * SLICE);
    wait_until_idle(&nodes);
    nodes[1]
        .get("/1")
        .expect_file(1, 4 * SLICE)
        .by("detail=peer");
    wait_until_idle(&nodes);
    assert_eq!(
        [
            metric_per_node(&nodes, "placement_blocks"),
            metric_per_node(&nodes, "placement_pointers")
        ],
        [[1, 0, 0], [0, 1, 1]]
    );
    assert_eq!(
        nodes[1].metrics([
            "queries_total",
            "placement_lookups_total{result=\"right",
            "memory_slices"
        ]),
        [0, 1, 1]
    );

    cluster.manager.purge(r#"{"url": "/1"}"#).expect(200);
    eventually("the directory update clears the locations", || {
        metric_per_node(&nodes, "placement_pointers") == [0; 3]
    });
    assert_eq!(metric_per_node(&nodes, "placement_kept_bytes"), [0; 3]);
}

#[test]
fn a_wrong_location_costs_one_lookup_and_the_owner_is_handed_the_bytes() {
    let origin = library(4 * SLICE);
    let cluster = Cluster::before(&origin);
    let nodes = form_group::<2>(&cluster, "");
    nodes[0].range("/1", 0..SLICE).expect(206);
    wait_until_idle(&nodes);
    nodes[1]
        .range("/1", SLICE..4 * SLICE)
        .expect_range(1, SLICE..4 * SLICE, 4 * SLICE)
        .by("detail=origin");
    wait_until_idle(&nodes);
    assert_eq!(nodes[1].metric("placement_lookups_total{result=\"wrong"), 1);
    nodes[0].get("/1").expect_file(1, 4 * SLICE).by("hit");
}

#[test]
fn one_nodes_viewers_fill_the_capacity_of_the_whole_group() {
    let origin = library(2 * SLICE);
    let cluster = Cluster::before(&origin);
    let nodes = form_group::<3>(&cluster, "--keep-size 280KiB");
    for number in 0..6 {
        nodes[2]
            .get(&format!("/{number}"))
            .expect_file(number, 2 * SLICE);
        wait_until_idle(&nodes);
    }
    let is_cached = |node: &Node, number| {
        node.get_with(&format!("/{number}"), &["Cache-Control: only-if-cached"])
            .status
            == 200
    };
    assert_eq!(
        nodes
            .each_ref()
            .map(|node| (0..6).filter(|&number| is_cached(node, number)).count()),
        [2; 3]
    );
    assert_eq!(origin.sent(), 12 * SLICE);
}

#[test]
fn content_migrates_to_its_viewers_even_without_a_validator() {
    for file in [film(3 * SLICE), film(3 * SLICE).etag(None)] {
        let origin = Origin::serving(file);
        let cluster = Cluster::before(&origin);
        let nodes = form_group::<4>(&cluster, "");
        nodes[1].get("/a").expect_file(1, 3 * SLICE);
        eventually("the copy arrives", || {
            wait_until_idle(&nodes);
            if metric_per_node(&nodes, "placement_blocks") == [0, 0, 0, 1] {
                return true;
            }
            nodes[3].get("/a").expect_file(1, 3 * SLICE);
            false
        });
        nodes[3].get("/a").expect_file(1, 3 * SLICE).by("hit");
        assert_eq!(origin.sent(), 3 * SLICE);
    }
}

#[test]
fn five_nodes_with_a_library_of_four_caches_fetch_a_quarter_less_from_the_origin_than_edge() {
    const FILES: u64 = 128;
    let [edge, group] = ["edge", "group"].map(|placement| {
        let origin = library(SLICE);
        let cluster = Cluster::before(&origin);
        let nodes = cluster.form::<5>(&format!("--placement {placement} {SLICES} --memory 2MiB"));
        let popularity =
            WeightedIndex::new((1..=FILES).map(|rank| (rank as f64).powf(-0.7))).unwrap();
        crowd(2, |viewer| {
            let mut random = StdRng::seed_from_u64(viewer as u64);
            for _ in 0..700 {
                let number = random.sample(&popularity) as u64;
                nodes[random.random_range(0..5)]
                    .get(&format!("/{number}"))
                    .expect_file(number, SLICE);
            }
        });
        origin.sent()
    });
    assert!(4 * group <= 3 * edge, "{group} bytes against {edge}");
}
