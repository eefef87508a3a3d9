//! Purges and serving while parts of a cluster cannot reach each other.

use serde_json::json;

use crate::cluster::behind_relays;
use crate::harness::*;

const PURGE: &str = r#"{"url": "/title"}"#;

fn disk_flags(cluster: &Cluster) -> String {
    format!(
        "--disk {}/a --disk-size 64MiB",
        cluster.home.path().display()
    )
}

#[test]
fn a_cut_off_pair_is_pending_under_the_next_manager_too_until_it_is_back() {
    let origin = Origin::serving(film(99));
    let mut cluster = Cluster::before(&origin);
    let [(a, to_a), (b, to_b)] = behind_relays(&cluster, "", [0, 0]);
    a.get(HOME_A).expect_file(1, 99);
    b.get(HOME_A).expect_file(1, 99);
    cluster.manager.purge(r#"{"url": "/other"}"#).expect(200);
    for relay in [&cluster.relay, &to_a, &to_b] {
        relay.cut();
    }
    cluster.restart_manager("state");
    cluster.relay.cut();
    origin.serve(film(99).secretly(2));
    assert_eq!(
        cluster.manager.purge(PURGE).expect(202).json()["pending"],
        json!(["a", "b"])
    );
    let status = run(&mut spancast(&format!(
        "status --manager http://{}",
        cluster.manager.address
    )));
    assert!(status.unwrap().contains("TROUBLE on b: its process at"));

    cluster.relay.aim(cluster.manager.address);
    eventually("both are back", || {
        cluster.topology()["absent"] == json!([])
    });
    cluster.manager.purge(r#"{"url": "/other"}"#).expect(200);
    a.get(HOME_A).expect_file(2, 99);
    b.get(HOME_A).expect_file(2, 99);
}

#[test]
fn a_dead_node_is_pending_until_it_is_dismissed() {
    let cluster = Cluster::before(&Origin::serving(film(99)));
    let [_a, mut b] = cluster.form("");
    let dismiss = |name: &str, headers: &[&str]| {
        let request = format!("DELETE /v1/nodes/{name}");
        send_request(cluster.manager.address, &request, headers, "").response()
    };
    b.process.kill();
    assert_eq!(
        cluster.manager.purge(PURGE).expect(202).json()["pending"],
        json!(["b"])
    );
    eventually("b is absent", || {
        cluster.topology()["absent"][0]["name"] == "b"
    });
    dismiss("b", &[]).expect(401);
    dismiss("a", &[TOKEN]).expect(404);
    dismiss("b", &[TOKEN]).expect(204);
    assert_eq!(
        cluster.manager.purge(PURGE).expect(200).json()["applied"],
        json!(["a"])
    );
}

#[test]
fn a_purge_reaches_a_node_that_was_refused_for_its_name() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [_first] = cluster.form("");
    let second = cluster.node("a", "");
    second.process.expect_log("give each its own --name");
    second.get(HOME_A).expect_file(1, 99);
    origin.serve(film(99).secretly(2));
    cluster.manager.purge(PURGE).expect(200);
    second.get(HOME_A).expect_file(2, 99);
}

#[test]
fn a_purge_on_one_node_alone_outlasts_its_restart_and_then_reaches_the_others() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let mut a = cluster.node("a", &disk_flags(&cluster));
    let b = cluster.node("b", "");
    cluster.settle(2);
    a.get(HOME_A).expect_file(1, 99);
    b.get(HOME_A).expect_file(1, 99);
    origin.serve(film(99).secretly(2));
    cluster.relay.cut();
    a.purge(PURGE).expect(503);
    a.process.kill();
    cluster.relay.aim(cluster.manager.address);
    let a = cluster.node("a", &disk_flags(&cluster));
    a.get(HOME_A).expect_file(2, 99);
    eventually("b has the purge", || b.metric("purges_total") == 1);
    b.get(HOME_A).expect_file(2, 99);
}

#[test]
fn a_node_with_a_warm_disk_is_ready_only_once_it_may_serve_from_it() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let a = cluster.node("a", &disk_flags(&cluster));
    cluster.settle(1);
    a.get(HOME_A);
    a.crash_after(99);
    cluster.relay.cut();
    let a = cluster.node("a", &disk_flags(&cluster));
    let readiness = || {
        send_request(a.admin, "GET /readyz", &[], "")
            .response()
            .status
    };
    assert_eq!(readiness(), 503);
    cluster.relay.aim(cluster.manager.address);
    eventually("a is ready", || readiness() == 200);
    a.get(HOME_A).expect_file(1, 99).by("hit");
}

#[test]
fn a_cut_off_node_keeps_to_the_operators_grace_when_the_origin_fails_too() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [(a, to_a), (_b, to_b)] = behind_relays(&cluster, "--stale-if-error 1d", [0, 0]);
    a.get(HOME_A);
    a.get(HOME_B);
    a.purge(r#"{"url": "/talk"}"#).expect(200);
    for relay in [&cluster.relay, &to_a, &to_b] {
        relay.cut();
    }
    a.process.expect_log("cut off");
    origin.set(|exchange| exchange.response(503, &[], ""));
    a.get(HOME_A).expect_file(1, 99).by("stale-if-error");
    a.get(HOME_B).expect(503);
}

#[test]
fn a_node_whose_peer_port_is_closed_is_reported_and_kept_out_of_the_tree() {
    let cluster = Cluster::before(&Origin::serving(film(9)));
    let closed = Relay::unaimed();
    let _x = cluster.node("x", &format!("--peer-advertise {}", closed.address));
    let _others = ["a", "b"].map(|name| cluster.node(name, ""));
    eventually("x is reported, and only a and b are linked", || {
        let topology = cluster.topology();
        let tree = topology["tree"].as_array().unwrap();
        topology["nodes"][2]["unreachable_from"] == json!(["a", "b"])
            && tree.len() == 1
            && (&tree[0]["a"], &tree[0]["b"]) == (&json!("a"), &json!("b"))
    });
}

#[test]
fn a_shield_that_has_yet_to_get_a_purge_does_not_undo_it_at_its_edge() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let (to_manager, to_shield) = (Relay::to(cluster.manager.address), Relay::unaimed());
    let flags = format!(
        "--manager http://{} --peer-advertise {}",
        to_manager.address, to_shield.address
    );
    let shield = cluster.node("a", &flags);
    to_shield.aim(shield.process.address_after("peers connect at"));
    let edge = cluster.node_behind("b", &shield);
    cluster.settle(2);
    edge.get(HOME_B).expect_file(1, 99);
    origin.serve(film(99).secretly(2));
    to_manager.cut();
    to_shield.cut();
    let _purge = send_request(
        cluster.manager.address,
        "POST /v1/purge",
        &[TOKEN],
        r#"{"url": "/talk"}"#,
    );
    eventually("the edge has the purge", || {
        edge.metric("purges_total") == 1
    });
    edge.get(HOME_B).expect_file(2, 99);
}
