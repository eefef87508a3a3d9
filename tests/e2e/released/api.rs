//! The JSON under /v1, and the metrics.

use std::net::SocketAddr;

use serde_json::Value;

use super::{BUDGET_FLAGS, check_shape, json, sample};
use crate::harness::*;

const PLAYLIST: &str = "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\nsegment-0\n#EXT-X-ENDLIST\n";

fn released_calls() -> Vec<Value> {
    serde_json::from_str(&sample("api.json")).unwrap()
}

fn scrape(address: SocketAddr) -> String {
    send_request(address, "GET /metrics", &[], "")
        .response()
        .text()
}

/// Returns the lines of a list of metrics that a scrape lacks. Each is a name, a type and labels; a
/// label whose values depend on the deployment ends at its `=`.
fn missing_metrics(list: &str, scrape: &str) -> Vec<String> {
    let is_present = |line: &str| {
        let words: Vec<_> = line.split(' ').collect();
        let suffix = if words[1] == "histogram" {
            "_count"
        } else {
            ""
        };
        let name = format!("{}{suffix}", words[0]);
        let is_its_series = |series: &str| {
            let mut parts = series.split(['{', ',', '}', ' ']);
            parts.next() == Some(&name)
                && words[2..]
                    .iter()
                    .all(|label| parts.clone().any(|part| part.starts_with(label)))
        };
        scrape.contains(&format!("# TYPE {} {}\n", words[0], words[1]))
            && scrape.lines().any(is_its_series)
    };
    let applies = |line: &&str| cfg!(target_os = "linux") || !line.starts_with("spancast_process_");
    sample(list)
        .lines()
        .filter(applies)
        .filter(|line| !is_present(line))
        .map(str::to_owned)
        .collect()
}

/// The cluster is the one in `record_api` of tests/golden/record.py.
#[test]
fn the_api_keeps_its_fields_and_the_metrics_their_names() {
    let origin = Origin::start(|exchange| {
        if exchange.request.target.ends_with(".m3u8") {
            exchange.response(200, &[FRESH], PLAYLIST);
        } else {
            exchange.file(&film(48 * KIB));
        }
    });
    let cluster = Cluster::with(&origin, &format!("--theta 2 {BUDGET_FLAGS}"));
    let disk = format!(
        "--disk {}/cache --disk-size 64MiB",
        cluster.home.path().display()
    );
    let nodes = [
        cluster.node("node-a", &format!("--placement group {disk}")),
        cluster.node("node-b", "--placement group"),
        cluster.node("node-c", "--placement budget"),
    ];
    cluster.settle(3);
    let scrape_nodes = || {
        nodes
            .iter()
            .map(|node| scrape(node.admin))
            .collect::<String>()
    };
    eventually("a group and a budget", || {
        for node in &nodes {
            node.get("/film").expect(200);
        }
        let topology = cluster.topology();
        topology["groups"][0].is_object() && topology["budget"]["slots"].as_u64() >= Some(3)
    });
    cluster.settle(3);
    // These series appear only once a peer has sent something, and a slot has been planned.
    let mut round = 0;
    eventually("the series of links and pins", || {
        round += 1;
        for node in &nodes {
            node.get(&format!("/film-{}", round % 8)).expect(200);
        }
        let scraped = scrape_nodes();
        [
            "link_received_bytes_total{",
            "budget_pinned_bytes{",
            "budget_origin_rate_bytes{",
        ]
        .iter()
        .all(|series| scraped.contains(series))
    });
    assert_eq!(
        missing_metrics("metrics-node.txt", &scrape_nodes()),
        [""; 0]
    );
    assert_eq!(
        missing_metrics("metrics-manager.txt", &scrape(cluster.manager.address)),
        [""; 0]
    );

    for call in released_calls() {
        let server = if call["server"] == "node" {
            nodes[0].admin
        } else {
            cluster.manager.address
        };
        let request = call["request"].as_str().unwrap();
        let body = if call["body"].is_null() {
            String::new()
        } else {
            call["body"].to_string()
        };
        let response = send_request(server, request, &[TOKEN], &body).response();
        response.expect(call["status"].as_u64().unwrap() as u16);
        if !call["response"].is_null() {
            assert_eq!(
                check_shape(&call["response"], &response.json()),
                Ok(()),
                "{request}"
            );
        }
        for pointer in [
            "/content_id",
            "/policy",
            "/placement",
            "/nodes/2/placement",
            "/nodes/2/phase",
        ] {
            if let Some(released) = call["response"].pointer(pointer) {
                assert_eq!(
                    response.json().pointer(pointer),
                    Some(released),
                    "{request}"
                );
            }
        }
    }
}

#[test]
fn the_status_command_reads_released_servers() {
    let server = Origin::start(|exchange| {
        let request = format!("GET {}", exchange.request.target);
        let call = released_calls()
            .into_iter()
            .find(|call| call["request"] == request);
        exchange.response(
            200,
            &[],
            call.unwrap_or_else(|| json("{}"))["response"].to_string(),
        );
    });
    for flag in ["--admin", "--manager"] {
        let output = run(&mut spancast(&format!("status {flag} {}", server.url))).unwrap();
        assert!(output.contains("node-a"), "{output}");
    }
}
