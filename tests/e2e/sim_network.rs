//! `sim network` and `sim paper`.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use crate::harness::*;

type Reports = BTreeMap<String, Value>;

fn simulate(flags: &str) -> Result<Reports, String> {
    let rows: Vec<Value> =
        serde_json::from_str(&run(&mut spancast(&format!("sim network --json {flags}")))?).unwrap();
    Ok(rows
        .into_iter()
        .map(|row| (row["scheme"].as_str().unwrap().to_owned(), row))
        .collect())
}

fn simulate_on(text: &str, flags: &str) -> Result<Reports, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    simulate(&format!("{} {flags}", file.path().display()))
}

fn figure(reports: &Reports, scheme: &str, pointer: &str) -> f64 {
    reports[scheme].pointer(pointer).unwrap().as_f64().unwrap()
}

#[test]
fn one_network_gives_the_same_waits_in_every_format() {
    let forms = [
        "src,dst,rtt_ms\n1,2,10\n2,3,30\n",
        "0\t10\t40\n10\t0\t30\n40\t30\t0\n",
        "0 10 -1\r\n10 0 30\r\n\r\nNaN 30 0\r\n",
        r#"{"nodes": [{"id": 1}, {"id": 2}, {"id": 3}],
            "edges": [{"source": 1, "target": 2, "dist": 1000}, {"source": 2, "target": 3, "rtt_ms": 30}]}"#,
    ];
    for text in forms {
        let flags = "--scheme alone --origin 1 --origin-delay 5ms --capacity 1 --rate 1 --warm-up 0 --requests 600";
        let reports = simulate_on(text, flags).unwrap();
        let waits = ["p50", "p90"].map(|percentile| {
            figure(&reports, "alone", &format!("/first_byte_ms/{percentile}")).round()
        });
        assert_eq!(waits, [15.0, 45.0], "{text}");
    }
}

#[test]
fn a_bad_network_is_refused_with_its_cause() {
    let cases = [
        ("a,b,1\nc,d,1\n", "no path joins a and c"),
        ("a,a,0\n", "at least two nodes"),
        ("0 1 1 1 1\n1 0 1 1\n", "line 2: it has 4 numbers"),
        ("0 1 1 1 1\n1 0 x 1 1\n", "line 2: column 3 is \"x\""),
        ("0 1 1 1 1\n", "only 1 rows"),
        (
            r#"{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 2, "dist": 1}]}"#,
            "link 1: no node has the id \"2\"",
        ),
        (
            r#"{"nodes": [{"id": 1}], "links": [{"source": 1, "target": 1}]}"#,
            "link 1: expected rtt_ms",
        ),
    ];
    for (text, cause) in cases {
        let error = simulate_on(text, "").unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    assert!(
        simulate("--origin nowhere")
            .unwrap_err()
            .contains("no node is named")
    );
    assert!(simulate("--bandwidth 10GB").unwrap_err().contains("10Gbit"));
}

#[test]
fn edge_spares_the_origin_with_few_messages_and_waits_no_more_than_a_deadline_longer() {
    let flags = "--nodes 40 --warm-up 300 --requests 3000 --rate 100 --capacity 100 --workload hourly --placement edge";
    let reports = simulate(flags).unwrap();
    assert_eq!(reports, simulate(flags).unwrap());
    assert_ne!(
        reports["alone"],
        simulate(&format!("{flags} --scheme alone --seed 2")).unwrap()["alone"]
    );
    assert!(reports.len() == 6 && reports.values().all(|report| report["requests"] == 3000));
    let value = |scheme, pointer| figure(&reports, scheme, pointer);
    assert!(value("spancast", "/origin_bytes") < 0.8 * value("alone", "/origin_bytes"));
    assert!(value("spancast", "/messages_a_miss") * 5.0 < value("flood", "/messages_a_miss"));
    let bound = value("alone", "/first_byte_ms/p99") + value("spancast", "/longest_deadline_ms");
    assert!(value("spancast", "/first_byte_ms/p99") <= bound);
}

#[test]
fn a_pool_waits_less_than_lone_nodes_and_with_no_limit_on_detours_hits_like_hashing() {
    for seed in 1..=2 {
        let flags = format!(
            "--nodes 20 --warm-up 400 --requests 3000 --rate 30 --capacity 100 --seed {seed}"
        );
        let reports = simulate(&format!("{flags} --scheme spancast,alone,hashing")).unwrap();
        let ratio =
            |pointer| figure(&reports, "spancast", pointer) / figure(&reports, "alone", pointer);
        assert!(
            ratio("/first_byte_ms/mean") < 1.0 && ratio("/first_byte_ms/p99") < 1.3,
            "{reports:?}"
        );
        assert!(ratio("/hit_ratio") > 1.5, "{reports:?}");
        let unlimited = simulate(&format!("{flags} --scheme spancast --detour unlimited")).unwrap();
        assert!(
            figure(&unlimited, "spancast", "/hit_ratio")
                > 0.9 * figure(&reports, "hashing", "/hit_ratio")
        );
    }
}

#[test]
fn each_placement_keeps_content_in_its_own_way() {
    let flags =
        "--nodes 8 --warm-up 200 --requests 1000 --rate 50 --capacity 100 --scheme spancast";
    let mut seen = Vec::new();
    for placement in ["pool", "edge", "group", "chain", "budget"] {
        let reports = simulate(&format!("{flags} --placement {placement}")).unwrap();
        assert_eq!(reports["spancast"]["placement"], placement);
        let bytes = figure(&reports, "spancast", "/origin_bytes");
        assert!(bytes > 0.0 && !seen.contains(&bytes), "{reports:?}");
        seen.push(bytes);
    }
}

#[test]
fn where_all_fits_a_cluster_fetches_as_little_from_the_origin_as_hashing_does() {
    let reports = simulate(
        "--nodes 5 --origin-delay 1s --capacity 1TiB --warm-up 0 --requests 3000 --workload live",
    )
    .unwrap();
    let value = |scheme| figure(&reports, scheme, "/origin_bytes");
    assert_eq!(
        [value("spancast"), value("flood"), value("shield")],
        [value("hashing"); 3]
    );
    assert!(value("alone") > 1.1 * value("hashing"));
}

#[test]
fn a_link_that_is_offered_more_than_it_carries_makes_viewers_wait() {
    let run = |bandwidth| {
        simulate(&format!(
            "--scheme alone --warm-up 0 --requests 2000 --bandwidth {bandwidth}"
        ))
        .unwrap()
    };
    let wide = run("100Gbit");
    let narrow = run("1Gbps");
    assert!(
        figure(&wide, "alone", "/peak_link_use") < 0.1
            && figure(&wide, "alone", "/first_byte_ms/p99") < 400.0
    );
    assert!(
        figure(&narrow, "alone", "/peak_link_use") > 4.0
            && figure(&narrow, "alone", "/first_byte_ms/p99") > 10_000.0
    );
}

/// The output of a short, seeded run of `sim paper`.
struct Rerun(String);

impl Rerun {
    /// Runs a paper's experiment once, and checks that its plots have `lines` lines in all.
    fn new(paper: &str, seconds: u32, lines: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let command = format!("sim paper {paper} --runs 1 --seconds {seconds}");
        let text = run(spancast(&command).current_dir(&folder)).unwrap();
        assert!(!text.contains("NaN"), "{text}");

        let svg = fs::read_to_string(folder.path().join(format!("{paper}.svg"))).unwrap();
        let svg = roxmltree::Document::parse(&svg).unwrap();
        let drawn = svg.descendants().filter(|node| {
            node.attribute("stroke-width") == Some("2") && node.has_tag_name("polyline")
        });
        // Each line is drawn once in its chart and once in the legend.
        assert_eq!(drawn.count(), 2 * lines);
        Self(text)
    }

    /// The cells after `name` in the first row of that name below `heading`.
    fn cells(&self, heading: &str, name: &str) -> Vec<&str> {
        let (_, table) = self.0.split_once(heading).expect(heading);
        let prefix = format!("{name}  ");
        let row = table.lines().find_map(|line| line.strip_prefix(&prefix));
        let cells = row.expect(name).split("  ").map(str::trim);
        cells.filter(|cell| !cell.is_empty()).collect()
    }

    fn numbers(&self, heading: &str, name: &str) -> Vec<f64> {
        let cells = self.cells(heading, name);
        cells.iter().map(|cell| cell.parse().unwrap()).collect()
    }

    /// Asserts that the rows in `names` rise strictly, in every column of a table.
    #[track_caller]
    fn expect_rising(&self, heading: &str, names: &[&str]) {
        for pair in names.windows(2) {
            let lower = self.numbers(heading, pair[0]);
            let higher = self.numbers(heading, pair[1]);
            assert!(
                lower.iter().zip(&higher).all(|(low, high)| low < high),
                "{heading}: {pair:?} are {lower:?} and {higher:?}"
            );
        }
    }
}

#[test]
fn in_the_rp_crp_rerun_each_term_of_the_lifetime_adds_hits() {
    let rerun = Rerun::new("rp-crp", 300, 6);
    let ours = |policy| -> f64 {
        let cells = rerun.cells("Hit ratio", policy);
        cells[1].trim_end_matches('%').parse().unwrap()
    };
    assert!(
        ["lru", "lfu-ttl", "eq-crp", "rp-crp", "hc-lru"]
            .map(ours)
            .is_sorted_by(|a, b| a < b)
    );
    assert_eq!(rerun.cells("Hit ratio", "rp-crp")[..2], ["5.91%", "16.55%"]);
    assert_eq!(["lfu-ttl", "eq-crp", "lfu"].map(ours), [8.94, 9.83, 16.95]);
}

#[test]
fn in_the_scrp_rerun_caches_on_the_spanning_tree_beat_those_on_shortest_paths() {
    let rerun = Rerun::new("scrp", 3, 26);
    let by_nodes = "Mean response time, milliseconds\nnodes";
    // Without caches there is no flood to wait for, so plain shortest paths respond soonest.
    rerun.expect_rising(by_nodes, &["SPT", "MST", "SCRP+HC_LRU", "SPT+LRU"]);
    rerun.expect_rising("Peak link use", &["SCRP+HC_LRU", "SPT+LRU", "SPT"]);
    rerun.expect_rising("Hit ratio", &["FIFO", "HC_LRU"]);
    assert_eq!(
        rerun.numbers(by_nodes, "SCRP+HC_LRU"),
        [185.1, 197.0, 173.9, 149.2]
    );
    assert_eq!(
        rerun.cells("finding", "response time saved from 10 to 20 nodes"),
        ["next to none", "14%"]
    );
}

#[test]
fn in_the_group_rerun_groups_spare_the_server_more_than_storing_everywhere() {
    let rerun = Rerun::new("group", 1, 27);
    let offload = "Requests that spare the server";
    rerun.expect_rising(offload, &["everywhere", "group, θ = 3"]);
    rerun.expect_rising("Directory updates", &["group, θ = 2", "group, θ = 3"]);
    assert_eq!(
        rerun.numbers(offload, "group, θ = 3"),
        [36.3, 44.0, 50.8, 58.4, 62.4]
    );
    // A run this short warms only the smallest caches.
    let finding = |name| rerun.cells("against storing everywhere", name);
    assert_eq!(
        finding("points of hit ratio, θ = 2, cache 2%"),
        ["+2", "+3.8"]
    );
    assert_eq!(
        finding("hops and latency, θ = 3, cache 2%"),
        ["lower", "-4.8%"]
    );
    assert_eq!(
        finding("points of hit ratio, θ = 3, Zipf 1.6"),
        ["higher", "-35.0"]
    );
}

#[test]
fn in_the_chain_rerun_chaining_needs_the_fewest_server_channels() {
    let rerun = Rerun::new("chain", 900, 16);
    for heading in ["at 10 requests a minute", "at 50 requests a minute"] {
        rerun.expect_rising(heading, &["chain", "multicast", "unicast"]);
    }
    // As in the paper, the saving grows with the request rate and shrinks with more titles.
    let saved = |rate: u32, titles: u32| {
        let name =
            format!("server channels saved against multicast, {rate} a minute, {titles} titles");
        rerun.cells("finding", &name)
    };
    assert_eq!(saved(10, 100), ["59%", "8%"]);
    assert_eq!(saved(10, 1000), ["15%", "3%"]);
    assert_eq!(saved(50, 100), ["80%", "47%"]);
    assert_eq!(saved(50, 1000), ["22%", "11%"]);
}

/// Four slots are too few for the spend to settle on the budget, so this does not compare ProCache
/// with the fixed budgets.
#[test]
fn in_the_procache_rerun_popularity_hits_more_but_procache_delivers_sooner() {
    let rerun = Rerun::new("procache", 40_000, 36);
    rerun.expect_rising(
        "Mean delivery time",
        &["ProCache", "value first", "popularity"],
    );
    rerun.expect_rising("Hit ratio", &["ProCache", "popularity"]);
    let origin_shares = rerun.numbers("Origins", "ProCache");
    assert!(
        origin_shares[4] > 50.0,
        "the slowest origin should get most: {origin_shares:?}"
    );
    assert_eq!(
        rerun.numbers("Mean delivery time", "ProCache"),
        [204.4, 200.8, 192.5]
    );
    assert_eq!(
        rerun.cells("finding", "seconds a request at a budget of 0.7%"),
        ["137.2", "204.4"]
    );
}
