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
fn the_cluster_spares_the_origin_with_few_messages_and_waits_no_more_than_a_deadline_longer() {
    let flags =
        "--nodes 40 --warm-up 300 --requests 3000 --rate 100 --capacity 100 --workload hourly";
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

#[test]
fn each_papers_experiment_prints_both_sets_of_figures_and_draws_its_plots() {
    let folder = tempfile::tempdir().unwrap();
    for (paper, flags, theirs, lines) in [
        ("rp-crp", "--runs 1", "5.91%", 6),
        ("scrp", "--runs 1 --seconds 3", "next to none", 26),
        ("group", "--runs 1 --seconds 1", "+10", 27),
        ("chain", "--runs 1 --seconds 900", "59%", 16),
        ("procache", "--runs 1 --seconds 40000", "137.2", 36),
    ] {
        let text =
            run(spancast(&format!("sim paper {paper} {flags}")).current_dir(&folder)).unwrap();
        assert!(text.contains(theirs) && !text.contains("NaN"), "{text}");
        let svg = fs::read_to_string(folder.path().join(format!("{paper}.svg"))).unwrap();
        let svg = roxmltree::Document::parse(&svg).unwrap();
        // Each line is drawn once in its chart and once in the legend.
        assert_eq!(
            svg.descendants()
                .filter(
                    |it| it.attribute("stroke-width") == Some("2") && it.has_tag_name("polyline")
                )
                .count(),
            2 * lines
        );
    }
}
