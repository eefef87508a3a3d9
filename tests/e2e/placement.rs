//! What every placement must keep to, and what the tests of each share.

use nix::sys::signal::Signal;

use crate::harness::*;

pub const SLICE: u64 = 64 * KIB;
pub const SLICES: &str = "--slice-size 64KiB";

/// File `/N` has the bytes of version N, and so does `/any/folder/N`.
pub fn number_in(target: &str) -> u64 {
    target.rsplit('/').next().unwrap().parse().unwrap()
}

pub fn library(size: u64) -> Origin {
    Origin::start(move |x| x.file(&film(size).version(number_in(&x.request.target))))
}

/// Waits until all that the nodes have to tell and give each other has arrived.
pub fn come_to_rest(nodes: &[Node]) {
    let activity = || {
        let of = |node: &Node| {
            node.metrics([
                "fills_active",
                "placement_backlog",
                "placement_notices_total",
            ])
        };
        nodes.iter().map(of).collect::<Vec<_>>()
    };
    eventually("the placement rests", || {
        let before = activity();
        before
            .iter()
            .all(|[fills, backlog, _]| fills + backlog == 0)
            && activity() == before
    });
}

pub fn each<const N: usize>(nodes: &[Node; N], metric: &str) -> [u64; N] {
    nodes.each_ref().map(|node| node.metric(metric))
}

const SIZE: u64 = 12 * SLICE;

/// Three nodes, once the first keeps some of `/a`.
fn placed(placement: &str, flags: &str) -> (Origin, Cluster, [Node; 3]) {
    let origin = Origin::serving(film(SIZE));
    let cluster = Cluster::with(&origin, "--slot 100ms");
    let start = |name| {
        let flags = flags.replace("HOME", &format!("{}/{name}", cluster.home.path().display()));
        cluster.node(
            name,
            &format!("--placement {placement} {SLICES} --block-slices 4 --window 128KiB {flags}"),
        )
    };
    let nodes = ["a", "b", "c"].map(start);
    cluster.settle(3);
    come_to_rest(&nodes);
    eventually("the first node keeps a block", || {
        nodes[0].get("/a").expect_file(1, SIZE);
        nodes[0]
            .range("/a", 0..4 * SLICE)
            .header("cache-status")
            .contains("hit")
    });
    (origin, cluster, nodes)
}

#[test]
fn a_purge_reaches_what_is_kept_even_under_the_same_validator() {
    for placement in ["group", "chain", "budget"] {
        let (origin, cluster, nodes) = placed(placement, "");
        nodes
            .iter()
            .for_each(|node| _ = node.get("/a").expect_file(1, SIZE));
        come_to_rest(&nodes);
        origin.serve(film(SIZE).secretly(2));
        cluster.manager.purge(r#"{"url": "/a"}"#).expect(200);
        nodes
            .iter()
            .rev()
            .cycle()
            .take(9)
            .for_each(|node| _ = node.get("/a").expect_file(2, SIZE));
        eventually("the new bytes are kept", || {
            let sent = origin.sent();
            nodes[1]
                .range("/a", 0..4 * SLICE)
                .expect_range(2, 0..4 * SLICE, SIZE);
            nodes[1]
                .range("/a", 8 * SLICE..SIZE)
                .expect_range(2, 8 * SLICE..SIZE, SIZE);
            origin.sent() - sent <= 4 * SLICE
        });
    }
}

#[test]
fn viewers_outlive_a_owner_that_dies_or_freezes() {
    for (placement, signal) in [
        ("group", Signal::SIGSTOP),
        ("chain", Signal::SIGKILL),
        ("budget", Signal::SIGKILL),
    ] {
        let (origin, cluster, [a, others @ ..]) =
            placed(placement, "--peer-timeout 1s --query-deadline-max 1s");
        a.process.signal(signal);
        others
            .iter()
            .for_each(|node| _ = node.get("/a").expect_file(1, SIZE));
        cluster.settle(2);
        eventually("another node keeps the start", || {
            others
                .iter()
                .for_each(|node| _ = node.get("/a").expect_file(1, SIZE));
            let sent = origin.sent();
            others.iter().for_each(|node| {
                _ = node
                    .range("/a", 0..4 * SLICE)
                    .expect_range(1, 0..4 * SLICE, SIZE)
            });
            origin.sent() == sent
        });
    }
}

#[test]
fn only_what_is_kept_goes_to_the_disk_and_it_is_there_after_a_restart() {
    let (origin, cluster, [mut a, ..]) = placed("chain", "--disk HOME --disk-size 64MiB");
    eventually("the first block is written", || {
        a.metric("disk_written_bytes") >= 4 * SLICE
    });
    assert_eq!(a.metric("disk_written_bytes"), 4 * SLICE);
    a.process.signal(Signal::SIGTERM);
    a.process.exit_code();
    let (sent, disk) = (
        origin.sent(),
        format!(
            "--disk {}/a --disk-size 64MiB",
            cluster.home.path().display()
        ),
    );
    let a = cluster.node(
        "a",
        &format!("--placement chain {SLICES} --block-slices 4 {disk}"),
    );
    eventually("the node has its purges", || {
        a.metric("purges_current") == 1
    });
    a.range("/a", 0..4 * SLICE)
        .expect_range(1, 0..4 * SLICE, SIZE)
        .by("detail=disk");
    assert_eq!((origin.sent(), a.metric("placement_blocks")), (sent, 1));
}

#[test]
fn nodes_of_every_placement_serve_each_other_in_one_cluster() {
    let origin = library(SLICE);
    let cluster = Cluster::before(&origin);
    let kinds = [
        ("a", "edge"),
        ("b", "group"),
        ("c", "chain"),
        ("d", "budget"),
        ("e", "group"),
    ];
    let nodes = kinds.map(|(name, kind)| cluster.node(name, &format!("--placement {kind}")));
    cluster.settle(5);
    for first in 0..5 {
        (first..first + 5).for_each(|at| {
            _ = nodes[at % 5]
                .get(&format!("/{first}"))
                .expect_file(first as u64, SLICE)
        });
    }
    assert_eq!(origin.sent(), 5 * SLICE);
    let topology = cluster.topology();
    assert_eq!(
        kinds.map(|(_, kind)| kind),
        [0, 1, 2, 3, 4].map(|at| topology["nodes"][at]["placement"].as_str().unwrap())
    );
    let mut members: Vec<_> = topology["groups"][0]["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it.as_str())
        .collect();
    members.sort_unstable();
    assert_eq!(members, [Some("b"), Some("e")]);
    let status = |flag: &str, address| {
        run(&mut spancast(&format!("status --{flag} http://{address}"))).unwrap()
    };
    assert!(status("manager", cluster.manager.address).contains("Group for /  headed by "));
    assert!(status("admin", nodes[2].admin).contains("chain, keeping "));
}

#[test]
fn what_has_expired_at_its_owner_is_confirmed_and_not_sent_again() {
    for placement in ["group", "chain"] {
        let origin = Origin::serving(film(SLICE).caching("max-age=1"));
        let cluster = Cluster::before(&origin);
        let nodes = cluster.form::<2>(&format!("--placement {placement} {SLICES}"));
        come_to_rest(&nodes);
        nodes[0].get("/a").expect_file(1, SLICE);
        come_to_rest(&nodes);
        eventually("it expires", || {
            nodes[0]
                .get_with("/a", &["Cache-Control: only-if-cached"])
                .status
                == 504
        });
        nodes[1]
            .get("/a")
            .expect_file(1, SLICE)
            .by("fwd-status=304");
        assert_eq!(origin.sent(), SLICE);
    }
}

#[test]
fn a_file_that_cannot_be_given_is_kept_again_after_a_purge_by_whoever_is_asked() {
    for placement in ["group", "chain"] {
        let origin = Origin::serving(film(SIZE).etag(None));
        let cluster = Cluster::before(&origin);
        let [a, b] = cluster.form(&format!("--placement {placement} {SLICES} --window 128KiB"));
        a.get("/a").expect_file(1, SIZE);
        cluster.manager.purge(r#"{"url": "/a"}"#).expect(200);
        eventually("the other node keeps it", || {
            let sent = origin.sent();
            b.get("/a").expect_file(1, SIZE);
            origin.sent() == sent
        });
    }
}

#[test]
fn a_personal_response_may_use_the_memory_that_is_free() {
    let origin = Origin::serving(film(MIB).with("Vary: Cookie"));
    let cluster = Cluster::before(&origin);
    let [node] = cluster.form(&format!("--placement group {SLICES} --memory 4MiB"));
    (0..2).for_each(|_| _ = node.get_with("/a", &["Cookie: a"]).expect_file(1, MIB));
    assert_eq!(origin.sent(), MIB);
}

#[test]
fn a_stream_does_not_wash_a_playlist_out() {
    let origin = Origin::start(|x| {
        x.file(&film(if x.request.target == "/a" {
            4 * MIB
        } else {
            300
        }))
    });
    let cluster = Cluster::before(&origin);
    let [node] = cluster.form(&format!("--placement budget {SLICES} --memory 1MiB"));
    node.get("/live.m3u8").expect_file(1, 300);
    node.get("/a").expect_file(1, 4 * MIB);
    node.get("/live.m3u8").by("hit");
    node.wait_for_fills();
    assert!(
        node.metric("memory_used_bytes") < 3 * SLICE,
        "only the window stays"
    );
}

#[test]
fn settings_that_cannot_work_are_refused_with_their_cause() {
    let node = "serve --origin http://127.0.0.1:1 --listen 0 --admin-listen 0 --peer-listen 0 --placement group";
    let member = format!("{node} --manager http://127.0.0.1:1");
    for (command, cause) in [
        (node.to_owned(), "needs --manager"),
        (format!("{member} --memory 3MiB"), "four slices"),
        (format!("{member} --window 300MiB"), "half of --memory"),
        (format!("{member} --keep-size 1GiB"), "at most 432.0 MiB"),
        ("manager --listen 0 --budget $5".to_owned(), "no unit"),
        ("manager --listen 0 --budget-v 0".to_owned(), "above 0"),
        ("manager --listen 0 --node-price a".to_owned(), "edge-1=2.5"),
        ("manager --listen 0 --slot 1ms".to_owned(), "100ms"),
    ] {
        let complaint = run(&mut spancast(&command)).unwrap_err();
        assert!(complaint.contains(cause), "{command}: {complaint}");
    }
}
