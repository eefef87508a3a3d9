//! A purge reaches every node, even one that is down or unreachable at the time.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::cluster::behind_relays;
use crate::harness::*;

const PURGE: &str = r#"{"url": "/purged"}"#;

/// Caches two files on a node, and then changes both at the origin under the same ETag.
fn warm(origin: &Origin, node: &Node) {
    node.get("/purged").expect_file(1, 99);
    node.get("/kept").expect_file(1, 99);
    origin.serve(film(99).secretly(2));
}

#[test]
fn a_purge_sent_to_one_member_reaches_all() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [a, b, c] = cluster.form("");
    warm(&origin, &a);
    b.get("/purged").expect_file(1, 99);
    assert_eq!(
        c.purge(PURGE).expect(200).json()["applied"],
        serde_json::json!(["a", "b", "c"])
    );
    for node in [&c, &b, &a] {
        node.get("/purged").expect_file(2, 99);
    }
    c.get("/kept").expect_file(1, 99);

    cluster.relay.cut();
    assert!(
        a.purge(r#"{"url": "/kept"}"#)
            .expect(503)
            .text()
            .contains("this node alone")
    );
    a.get("/kept").expect_file(2, 99);
}

#[test]
fn a_frozen_node_is_listed_as_pending_and_catches_up_before_it_serves() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [a, _b] = cluster.form("");
    warm(&origin, &a);
    a.process.signal(Signal::SIGSTOP);
    assert_eq!(
        cluster.manager.purge(PURGE).expect(202).json()["pending"],
        serde_json::json!(["a"])
    );
    let mut waiting = a.open("/purged", &[]);
    a.process.signal(Signal::SIGCONT);
    waiting.response().expect_file(2, 99);
    eventually("a has caught up", || a.status()["purges_current"] == true);
    a.get("/kept").expect_file(1, 99).by("hit");
}

#[test]
fn a_node_that_the_manager_removed_while_it_was_frozen_rejoins_before_it_serves() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [a] = cluster.form("");
    a.process.signal(Signal::SIGSTOP);
    eventually("the manager removes a", || {
        cluster.topology()["nodes"] == serde_json::json!([])
    });
    cluster.relay.delay(Duration::from_millis(40));
    let mut waiting = a.open("/purged", &[]);
    a.process.signal(Signal::SIGCONT);
    waiting.response().expect_file(1, 99);
    origin.serve(film(99).secretly(2));
    assert_eq!(
        cluster.manager.purge(PURGE).expect(200).json()["applied"],
        serde_json::json!(["a"])
    );
    a.get("/purged").expect_file(2, 99);
}

#[test]
fn a_node_catches_up_after_a_short_freeze_too_and_keeps_serving_if_no_manager_responds() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [a] = cluster.form("");
    warm(&origin, &a);
    let after_a_freeze = |meanwhile: &dyn Fn()| {
        a.process.signal(Signal::SIGSTOP);
        meanwhile();
        std::thread::sleep(Duration::from_millis(900));
        let mut waiting = a.open("/purged", &[]);
        a.process.signal(Signal::SIGCONT);
        waiting.response().expect_file(2, 99);
    };
    cluster.relay.cut();
    eventually("the manager removes a", || {
        cluster.topology()["nodes"] == serde_json::json!([])
    });
    after_a_freeze(&|| {
        cluster.manager.purge(PURGE).expect(202);
        cluster.relay.aim(cluster.manager.address);
    });
    after_a_freeze(&|| cluster.manager.process.signal(Signal::SIGSTOP));
}

#[test]
fn a_new_manager_that_is_frozen_before_or_during_a_purge_still_waits_for_its_nodes() {
    for purges_before_freeze in [true, false] {
        let origin = Origin::serving(film(99));
        let mut cluster = Cluster::before(&origin);
        let [a] = cluster.form("");
        warm(&origin, &a);
        cluster.restart_manager("state");
        cluster.relay.cut();
        let purge = || send_request(cluster.manager.address, "POST /v1/purge", &[TOKEN], PURGE);
        let early = if purges_before_freeze {
            Some(purge())
        } else {
            None
        };
        let is_stored = || {
            cluster
                .manager
                .get("/metrics")
                .text()
                .contains("spancast_manager_purges_total 1")
        };
        eventually("the purge is stored", || {
            !purges_before_freeze || is_stored()
        });
        cluster.manager.process.signal(Signal::SIGSTOP);
        std::thread::sleep(Duration::from_secs(3));
        let mut request = early.unwrap_or_else(purge);
        cluster.relay.aim(cluster.manager.address);
        cluster.manager.process.signal(Signal::SIGCONT);
        assert_eq!(
            request.response().expect(200).json()["applied"],
            serde_json::json!(["a"])
        );
        a.get("/purged").expect_file(2, 99);
    }
}

#[test]
fn a_node_that_was_down_keeps_only_what_it_can_prove_was_not_purged() {
    for (state, kept_version) in [(Some("state"), 1), (Some("lost"), 2), (None, 2)] {
        let origin = Origin::serving(film(99));
        let mut cluster = Cluster::before(&origin);
        let disk = format!(
            "--disk {}/a --disk-size 64MiB",
            cluster.home.path().display()
        );
        let a = cluster.node("a", &disk);
        cluster.settle(1);
        warm(&origin, &a);
        a.crash_after(2 * 99);
        cluster.manager.purge(PURGE).expect(202);
        match state {
            Some(state) => cluster.restart_manager(state),
            None => cluster.relay.cut(),
        }
        let a = cluster.node("a", &disk);
        a.get("/purged").expect_file(2, 99);
        eventually("a has caught up", || {
            state.is_none() || a.status()["purges_current"] == true
        });
        a.get("/kept").expect_file(kept_version, 99);
    }
}

#[test]
fn a_node_that_only_the_manager_cannot_reach_learns_of_a_purge_from_its_peers() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let relay_from_a = Relay::to(cluster.manager.address);
    let a = cluster.node("a", &format!("--manager http://{}", relay_from_a.address));
    let _b = cluster.node("b", "");
    cluster.settle(2);
    warm(&origin, &a);
    relay_from_a.cut();
    cluster.settle(1);
    cluster.manager.purge(PURGE).expect(200);
    eventually("a receives the purge", || a.metric("purges_total") == 1);
    a.get("/purged").expect_file(2, 99);
    a.get("/kept").expect_file(1, 99).by("hit");
}

#[test]
fn a_node_that_is_cut_off_from_everyone_refetches() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [(a, to_a), (_b, to_b)] = behind_relays(&cluster, "", [0, 0]);
    warm(&origin, &a);
    for relay in [&cluster.relay, &to_a, &to_b] {
        relay.cut();
    }
    a.process.expect_log("cut off");
    eventually("a's purges are unsynced", || {
        a.status()["purges_current"] == false
    });
    a.get("/purged").expect_file(2, 99);
    a.get("/purged").by("hit");
}
