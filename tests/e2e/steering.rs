//! Sending players and `spancast get` to a good node.

use std::fs;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::*;

#[test]
fn a_viewers_network_decides_and_a_draining_node_leaves_every_list_while_it_still_serves() {
    let origin = Origin::serving(film(9));
    let cluster = Cluster::with(&origin, "--client-network 127.0.0.0/8=b");
    cluster.manager.get("/r/a").expect(503);
    let [a, b] = cluster.form("--drain-delay 1m");
    let lists = || {
        let [hls, dash] = ["hls?_HLS_pathway=%22a%22", "dash"]
            .map(|kind| cluster.manager.get(&format!("/steering/{kind}")).json());
        assert!(
            hls["VERSION"] == 1
                && hls["TTL"].is_u64()
                && hls["PATHWAY-PRIORITY"] == dash["PATHWAY-PRIORITY"]
        );
        let redirect =
            send_request(cluster.manager.address, "GET /r/a%2Fb/../c?d=%41", &[], "").response();
        assert_eq!(
            redirect.expect(307).header("access-control-allow-origin"),
            "*"
        );
        (hls["PATHWAY-PRIORITY"].clone(), redirect.header("location"))
    };
    assert_eq!(
        lists(),
        (
            json!(["b", "a"]),
            format!("http://{}/a%2Fb/../c?d=%41", b.address)
        )
    );
    let clones = &cluster.manager.get("/steering/hls?base=origin").json()["PATHWAY-CLONES"];
    assert_eq!(
        clones[0],
        json!({"BASE-ID": "origin", "ID": "b", "URI-REPLACEMENT": {"HOST": "127.0.0.1"}})
    );

    b.process.signal(Signal::SIGTERM);
    eventually("b leaves", || {
        let listed = cluster.manager.get("/v1/nodes").json();
        listed["nodes"].as_array().unwrap().len() == 1
    });
    assert_eq!(
        lists(),
        (
            json!(["a"]),
            format!("http://{}/a%2Fb/../c?d=%41", a.address)
        )
    );
    b.get("/a").expect_file(1, 9);
}

#[test]
fn a_player_that_has_switched_stays_on_its_new_node() {
    let cluster = Cluster::before(&Origin::serving(film(9)));
    let _nodes = cluster.form::<3>("");
    for (request, current) in [
        (
            "dash?_DASH_pathway=%22a%2Cb%22&_DASH_throughput=900%2C",
            "b",
        ),
        (
            "dash?_DASH_pathway=%22b,c,origin%22&_DASH_throughput=,,",
            "c",
        ),
        ("hls?_HLS_pathway=a&_HLS_throughput=900", "a"),
    ] {
        // Equal nodes come in a random order, so one request could be right by chance.
        for _ in 0..20 {
            let manifest = cluster.manager.get(&format!("/steering/{request}")).json();
            assert_eq!(manifest["PATHWAY-PRIORITY"][0], current, "{request}");
        }
    }
}

#[test]
fn reported_round_trips_steer_the_reporters_network() {
    let cluster = Cluster::before(&Origin::serving(film(9)));
    let [_a, _b, c] = cluster.form("");
    send_request(
        cluster.manager.address,
        "POST /v1/rtt",
        &[],
        r#"{"rtt_ms": {"a": 90, "b": 50, "c": 9, "x": 1}}"#,
    )
    .response()
    .expect(204);
    for _ in 0..10 {
        assert_eq!(
            cluster.manager.get("/r/").header("location"),
            format!("http://{}/", c.address)
        );
    }
    let id = |path: &str| {
        cluster
            .manager
            .get(&format!("/v1/nodes?path={path}"))
            .json()["content_id"]
            .clone()
    };
    assert!(id("/a").is_string() && id("/a") == id("/a%3FCMCD=1") && id("/a") != id("/b"));
}

#[test]
fn get_picks_the_nearest_node_and_resumes_on_the_next_without_joining_versions() {
    let size = 3 * MIB;
    for (after, version) in [(film(size), 1), (film(size).version(2), 2)] {
        let origin = Origin::serving(film(size).held_at(MIB, &Gate::default()));
        let cluster = Cluster::before(&origin);
        let slow_link = Relay::unaimed();
        let mut a = cluster.node("a", "");
        let b = cluster.node("b", &format!("--advertise http://{}", slow_link.address));
        slow_link.delay(std::time::Duration::from_millis(300));
        slow_link.aim(b.address);
        cluster.settle(2);
        let saved = cluster.home.path().join("film");
        let mut client = Process::spawn(&mut spancast(&format!(
            "get {HOME_A} --manager http://{} -o {}",
            cluster.manager.address,
            saved.display()
        )));
        eventually("the download is under way", || {
            a.metric("served_bytes") == MIB
        });
        assert!(!saved.exists());
        origin.serve(after);
        a.process.kill();
        assert_eq!(client.exit_code(), Some(0));
        assert!(fs::read(saved).unwrap() == content(version, 0..size));
    }
}

#[test]
fn get_saves_a_range_and_leaves_files_alone_when_it_fails() {
    let origin = Origin::start(|exchange| {
        if exchange.request.target == "/film.mp4" {
            exchange.file(&film(MIB))
        } else {
            exchange.response(404, &[], "")
        }
    });
    let cluster = Cluster::before(&origin);
    let folder = tempfile::tempdir().unwrap();
    let get = |flags: &str| {
        run(spancast(&format!(
            "get --manager http://{} {flags}",
            cluster.manager.address
        ))
        .current_dir(&folder))
    };
    assert!(get("/film.mp4").unwrap_err().contains("no node is ready"));
    let _nodes = cluster.form::<1>("");
    get("film.mp4 --range 5-99").unwrap();
    assert!(get("/film.mp4").unwrap_err().contains("exists"));
    assert!(get("/absent -o film.mp4").unwrap_err().contains("404"));
    assert!(
        get("/film.mp4 --range 9999999- -o film.mp4")
            .unwrap_err()
            .contains("416")
    );
    assert!(fs::read(folder.path().join("film.mp4")).unwrap() == content(1, 5..100));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
}
