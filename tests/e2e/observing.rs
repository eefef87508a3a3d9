//! Access logs, metrics and `spancast status`.

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::*;

/// Waits until the access log has at least `count` lines, and returns them all.
fn log_lines(config: &Config, count: usize) -> Vec<String> {
    let read = || std::fs::read_to_string(config.path("log")).unwrap_or_default();
    eventually("the lines are written", || {
        read().matches('\n').count() >= count
    });
    read().lines().map(str::to_owned).collect()
}

#[test]
fn a_combined_line_escapes_a_viewers_text_and_survives_rotation_and_shutdown() {
    let origin = Origin::serving(film(2 * MIB));
    let config = Config::new(format!(
        "origin = \"{}\"\naccess_log = \"log\"\nignore_param = \"key\"\ndrain_delay = \"0s\"",
        origin.url
    ));
    let mut node = config.start();
    let headers = [
        "User-Agent: a\" \"é\\\tb",
        "Referer: http://page/?secret",
        "X-Forwarded-For: 192.0.2.1",
    ];
    node.get_with("/a\"b?v=1&key=secret", &headers).expect(200);
    let line = &log_lines(&config, 1)[0];
    let (start, rest) = line.split_once(" +0000] ").unwrap();
    assert!(
        start.starts_with("127.0.0.1 - - [")
            && start.len() == "127.0.0.1 - - [21/Dec/2026:07:00:00".len(),
        "{line}"
    );
    assert_eq!(
        rest,
        r#""GET /a\x22b?v=1 HTTP/1.1" 200 2097152 "http://page/" "a\x22 \x22\xC3\xA9\x5C\x09b""#
    );

    std::fs::rename(config.path("log"), config.path("log.1")).unwrap();
    node.send("HEAD /b", &[], "").expect(200);
    node.process.signal(Signal::SIGTERM);
    assert_eq!(node.process.exit_code(), Some(0));
    assert!(log_lines(&config, 1)[0].ends_with(r#""HEAD /b HTTP/1.1" 200 0 "-" "-""#));
}

#[test]
fn a_json_line_records_the_outcome_and_the_viewer_behind_a_trusted_proxy() {
    let origin = Origin::serving(film(99));
    let gate = Gate::default();
    let settings = "access_log = \"log\"\naccess_log_format = \"JSON\"\ntrusted_proxy = [\"127.0.0.1\", \"10.0.0.0/8\"]";
    let config = Config::new(format!("origin = \"{}\"\n{settings}", origin.url));
    let node = config.start();
    node.get_with(
        "/a",
        &[
            "X-Forwarded-For: 192.0.2.9, 192.0.2.1, 10.1.1.1",
            "Range: bytes=0-9",
            "User-Agent: \"}",
        ],
    )
    .expect(206);
    let line: Value = serde_json::from_str(&log_lines(&config, 1)[0]).unwrap();
    let logged = [
        "client",
        "range",
        "status",
        "bytes",
        "outcome",
        "source",
        "user_agent",
    ]
    .map(|name| line[name].clone());
    assert_eq!(
        json!(logged),
        json!(["192.0.2.1", "bytes=0-9", 206, 10, "miss", "origin", "\"}"])
    );

    origin.set(move |_| gate.wait());
    let impatient = node.open("/b", &[]);
    eventually("the request reaches the origin", || origin.count() == 2);
    drop(impatient);
    assert!(log_lines(&config, 2)[1].contains(r#""status":499"#));
}

#[test]
fn metrics_and_status_show_where_responses_came_from() {
    let origin = Origin::serving(film(1000));
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("");
    for node in [&a, &b, &b, &b, &b] {
        node.get(HOME_A).expect_file(1, 1000);
    }
    for (name, value) in [
        ("served_requests_total{source=\"peer", 1),
        ("served_bytes_total{source=\"memory", 3000),
        ("first_byte_seconds_count", 4),
        ("responses_total{class=\"2xx", 4),
        ("tree_neighbours", 1),
    ] {
        assert_eq!(b.metric(name), value, "{name}");
    }
    assert!(
        b.metric("link_received_bytes_total{peer=\"a") > 1000 && b.metric("policy_bytes") > 1000
    );

    let status = |flags: String| run(&mut spancast(&format!("status {flags}")));
    let node_status = status(format!("--admin http://{}", b.admin)).unwrap();
    assert!(
        node_status.contains("4 in all, 3 hit, 1 miss")
            && node_status.contains("25.0% peer")
            && node_status.contains("neighbours: a"),
        "{node_status}"
    );
    eventually("the manager has the node's counters", || {
        status(format!("--manager http://{}", cluster.manager.address))
            .unwrap()
            .contains("75.0%")
    });
    assert!(
        status(format!("--admin http://{}", b.address))
            .unwrap_err()
            .contains("not")
    );
}

#[test]
fn a_manager_steers_by_the_address_that_a_trusted_proxy_gives() {
    let origin = Origin::serving(film(9));
    let cluster = Cluster::with(
        &origin,
        "--trusted-proxy 127.0.0.1 --client-network 192.0.2.0/24=b --client-network 127.0.0.0/8=a",
    );
    let nodes: [_; 2] = cluster.form("");
    let headers_by_node: [&[&str]; 2] = [&[], &["X-Forwarded-For: 192.0.2.1"]];
    for (headers, node) in headers_by_node.into_iter().zip(&nodes) {
        assert_eq!(
            send_request(cluster.manager.address, "GET /r/a", headers, "")
                .response()
                .header("location"),
            format!("http://{}/a", node.address)
        );
    }
}
