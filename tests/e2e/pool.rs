//! The `pool` placement: a miss goes through the key's home, unless that would be unsafe or slow.

use std::time::Duration;

use crate::cluster::behind_relays;
use crate::harness::*;

fn home_fetches(node: &Node, result: &str) -> u64 {
    node.metric(&format!("pool_home_fetches_total{{result=\"{result}"))
}

/// The node that sent the origin's last request.
fn fetcher(origin: &Origin) -> String {
    let via = origin.last().headers.get("via");
    via.split(' ').nth(1).unwrap().to_owned()
}

/// Nodes of every release must agree on the homes, so this also pins the ranking.
#[test]
fn each_key_is_fetched_once_by_its_home_and_without_a_query() {
    let origin = Origin::serving(film(2 * MIB));
    let cluster = Cluster::before(&origin);
    let nodes = cluster.form::<3>("");
    for (path, home) in [(HOME_A, "a"), (HOME_B, "b"), (HOME_C, "c")] {
        for node in &nodes {
            node.get(path).expect_file(1, 2 * MIB);
        }
        assert_eq!(fetcher(&origin), home);
    }
    assert_eq!((origin.count(), origin.sent()), (3, 6 * MIB));
    assert_eq!(home_fetches(&nodes[0], "miss"), 2);
    assert_eq!(home_fetches(&nodes[2], "hit"), 2);
    assert!(nodes.iter().all(|node| node.metric("query_messages") == 0));

    cluster
        .manager
        .purge(r#"{"url": "/news", "soft": true}"#)
        .expect(200);
    for node in &nodes {
        node.range(HOME_C, 0..9).expect_range(1, 0..9, 2 * MIB);
    }
    assert_eq!((origin.count(), origin.sent()), (4, 6 * MIB));
}

#[test]
fn a_home_that_is_off_the_way_is_used_only_if_detours_are_unlimited() {
    for (flags, expected) in [("--detour 25%", "a"), ("--detour unlimited", "b")] {
        let origin = Origin::serving(film(9));
        let cluster = Cluster::before(&origin);
        let [(a, _), (_b, _)] = behind_relays(&cluster, flags, [0, 300]);
        a.get(HOME_A);
        a.get(HOME_B).expect_file(1, 9);
        assert_eq!(fetcher(&origin), expected);
    }
}

#[test]
fn a_request_with_credentials_goes_straight_to_the_origin() {
    let origin = Origin::serving(film(99).caching("public, max-age=600"));
    let cluster = Cluster::before(&origin);
    let [(a, _), (_b, to_b)] = behind_relays(&cluster, "", [0, 0]);
    for header in [
        "Authorization: Bearer hush",
        "Cookie: id=hush",
        "Cf-Access-Jwt-Assertion: hush",
    ] {
        a.get_with(HOME_B, &[header]).expect_file(1, 99);
        let (name, value) = header.split_once(": ").unwrap();
        assert_eq!(origin.last().headers.get(&name.to_lowercase()), value);
        assert_eq!(fetcher(&origin), "a");
        a.purge(r#"{"url": "/talk"}"#).expect(200);
    }
    assert!(!to_b.heard().concat().contains("hush"));
    a.get_with(HOME_B, &["X-Playback-Session-Id: 1"]);
    assert_eq!(fetcher(&origin), "b");
}

#[test]
fn what_cannot_be_stored_reaches_only_its_own_viewer_for_one_origin_request() {
    let origin = Origin::start(|exchange| {
        let cookie = format!("Set-Cookie: id={}", exchange.number);
        exchange.response(200, &[FRESH, &cookie], exchange.number.to_string());
    });
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("");
    for (number, node) in (1..).zip([&a, &a, &b, &a]) {
        let response = node.get(HOME_B);
        assert_eq!(response.header("set-cookie"), format!("id={number}"));
        assert_eq!(response.text(), number.to_string());
    }
    assert_eq!(home_fetches(&a, "miss"), 1);
}

#[test]
fn variants_stay_apart_at_their_home() {
    let origin = Origin::start(|exchange| {
        exchange.response(200, &[FRESH, "Vary: X-Screen"], exchange.header("x-screen"));
    });
    let cluster = Cluster::before(&origin);
    let [a, b, _c] = cluster.form("");
    for (node, screen) in [(&a, "wide"), (&b, "tall"), (&a, "tall"), (&b, "wide")] {
        let response = node.get_with(HOME_C, &[&format!("X-Screen: {screen}")]);
        assert_eq!(response.text(), screen);
    }
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_home_declines_what_its_own_routes_do_not_cache() {
    let origin = Origin::serving(film(9));
    let cluster = Cluster::before(&origin);
    let a = cluster.node("a", "");
    let _b = cluster.node("b", "--ignore-param token");
    cluster.settle(2);
    a.get(HOME_B).expect_file(1, 9).by("detail=origin");
    assert_eq!(fetcher(&origin), "a");
    assert_eq!(
        [home_fetches(&a, "declined"), a.fallbacks("home-declined")],
        [1, 1]
    );
}

#[test]
fn a_dead_home_is_replaced_by_the_next() {
    let origin = Origin::serving(film(9));
    let cluster = Cluster::before(&origin);
    let [a, b, mut c] = cluster.form("");
    c.process.kill();
    for node in [&a, &b] {
        node.get(HOME_C).expect_file(1, 9);
    }
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_peer_that_is_far_slower_than_the_origin_is_left_midway() {
    let origin = Origin::serving(film(8 * MIB));
    let cluster = Cluster::before(&origin);
    let [(a, _), (b, to_b)] = behind_relays(&cluster, "", [0, 0]);
    a.get(HOME_A);
    b.get(HOME_B);
    to_b.throttle(200 * KIB);
    a.get(HOME_B).expect_file(1, 8 * MIB);
    assert_eq!(a.fallbacks("peer-slow"), 1);
}

#[test]
fn a_shield_may_be_a_member() {
    let origin = Origin::serving(film(9));
    let cluster = Cluster::before(&origin);
    let shield = cluster.node("a", "");
    let edge = cluster.node_behind("b", &shield);
    cluster.settle(2);
    for path in [HOME_B, HOME_A] {
        edge.get(path).expect_file(1, 9);
    }
    for number in 0..6 {
        shield.get(&format!("/{number}")).expect_file(1, 9);
        edge.get(&format!("/{number}/other")).expect_file(1, 9);
    }
    assert_eq!(origin.count(), 14);
    for node in [&shield, &edge] {
        assert_eq!(
            node.fallbacks("peer-slow") + node.fallbacks("query-timeout"),
            0
        );
    }
}

#[test]
fn nodes_that_are_each_others_origins_fail_without_waiting_for_the_timeout() {
    let relays = [Relay::unaimed(), Relay::unaimed()];
    let nodes = relays.each_ref().map(|relay| {
        relay.delay(Duration::from_millis(100));
        Node::spawn(&mut Node::command(
            &format!("http://{}", relay.address),
            "--origin-timeout 5m",
        ))
    });
    relays[0].aim(nodes[1].address);
    relays[1].aim(nodes[0].address);
    for mut viewer in nodes.each_ref().map(|node| node.open("/a", &[])) {
        viewer.response().expect(508);
    }
}
