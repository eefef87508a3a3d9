//! Peers and managers that die, freeze or lose their state.

use nix::sys::signal::Signal;

use crate::harness::*;

const SIZE: u64 = 4 * MIB;
const SHORT_TIMEOUTS: &str = "--peer-timeout 1s --query-deadline-min 1s --query-deadline-max 1s";

#[test]
fn a_peer_that_dies_or_freezes_midway_is_replaced_transparently_and_then_ejected() {
    for (signal, file, placement) in [
        (Signal::SIGKILL, film(SIZE), "edge"),
        (Signal::SIGSTOP, film(SIZE), "pool"),
        (Signal::SIGKILL, film(SIZE).etag(None), "pool"),
    ] {
        let origin = Origin::serving(file.clone().held_at(MIB + 5, &Gate::default()));
        let cluster = Cluster::before(&origin);
        let [a, b] = cluster.form(&format!("--placement {placement} {SHORT_TIMEOUTS}"));
        let mut first = a.open(HOME_A, &[]);
        first.expect_start(0..MIB + 5);
        let mut second = b.open(HOME_A, &[]);
        second.expect_start(0..MIB + 5);
        second.head().by("detail=peer");
        origin.serve(file);
        a.process.signal(signal);
        second.response().expect_file(1, SIZE);
        b.process.expect_log("ejecting peer a");
        let timeouts = b.metric("queries_total{result=\"timed-out");
        for number in 0..8 {
            b.range(&format!("/{number}"), 0..1).expect(206);
        }
        assert_eq!(b.metric("queries_total{result=\"timed-out"), timeouts);
        cluster.settle(1);
    }
}

#[test]
fn a_peer_that_has_evicted_the_bytes_is_skipped_and_not_marked_failed() {
    let origin = Origin::serving(film(SIZE));
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("--memory 3MiB");
    a.get("/a").expect_file(1, SIZE);
    b.get("/a").expect_file(1, SIZE);
    assert_eq!(b.metric("peer_errors"), 0);
}

#[test]
fn a_peers_copy_that_is_outdated_on_arrival_is_not_served() {
    let gate = Gate::default();
    let origin_gate = gate.clone();
    let origin = Origin::start(move |exchange| {
        if exchange.number == 1 {
            origin_gate.wait();
        }
        exchange.file(&film(SIZE));
    });
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form(&format!("--placement edge {SHORT_TIMEOUTS}"));
    let _first_slice = a.open("/a", &["Range: bytes=0-9"]);
    eventually("the request arrives", || origin.count() == 1);
    let mut whole = b.open("/a", &[]);
    eventually("b queries a", || b.metric("queries_total") > 0);
    b.send("POST /a", &[], "").expect(200);
    gate.open();
    whole.response().expect_file(1, SIZE);
}

#[test]
fn a_node_whose_own_origin_request_hangs_does_not_hang_its_peers() {
    let never = Gate::default();
    let origin = Origin::start(move |exchange| {
        if exchange.number == 1 {
            never.wait()
        } else {
            exchange.file(&film(99))
        }
    });
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("--placement edge --origin-timeout 5m");
    let _hung = a.open("/a", &[]);
    eventually("the request arrives", || origin.count() == 1);
    b.get("/a").expect_file(1, 99);
}

#[test]
fn nodes_keep_peering_without_a_manager_and_one_that_lost_its_state_takes_them_back() {
    let origin = Origin::serving(film(SIZE));
    let mut cluster = Cluster::before(&origin);
    let [a, b, c] = cluster.form("");
    let epoch = cluster.topology()["epoch"].as_u64();
    a.get(HOME_A);
    cluster.manager.process.kill();
    b.process.expect_log("cannot report");
    b.get(HOME_A).expect_file(1, SIZE).by("detail=peer");

    cluster.restart_manager("empty");
    cluster.settle(3);
    assert!(cluster.topology()["epoch"].as_u64() > epoch);
    a.get(HOME_A).by("hit");
    c.get(HOME_A).by("detail=peer");
    origin.serve(film(SIZE).secretly(2));
    cluster.manager.purge(r#"{"url": "/title"}"#).expect(200);
    c.get(HOME_A).expect_file(2, SIZE);
}

#[test]
fn a_node_is_ready_and_serves_before_any_manager_responds() {
    let origin = Origin::serving(film(9));
    let cluster = Cluster::before(&origin);
    cluster.relay.cut();
    let node = cluster.node("a", "");
    send_request(node.admin, "GET /readyz", &[], "")
        .response()
        .expect(200);
    node.get("/a").expect_file(1, 9);
    cluster.relay.aim(cluster.manager.address);
    cluster.settle(1);
    node.get("/a").by("hit");
}

#[test]
fn a_name_belongs_to_one_live_node() {
    let cluster = Cluster::before(&Origin::serving(film(9)));
    let [mut first] = cluster.form("");
    let second = cluster.node("a", "");
    second.process.expect_log("give each its own --name");
    first.process.kill();
    eventually("the second takes over", || {
        cluster.topology()["nodes"][0]["url"] == format!("http://{}", second.address)
    });
}
