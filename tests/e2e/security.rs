//! Access control by the cluster secret and the admin token, and TLS within the cluster.

use crate::cluster::behind_relays;
use crate::harness::*;

#[test]
fn without_the_secret_nobody_joins_queries_fetches_or_pushes() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [a] = cluster.form("");
    let outsider = Node::spawn(
        cluster
            .command("b", "")
            .env("SPANCAST_CLUSTER_SECRET", "another"),
    );
    outsider
        .process
        .expect_log("not signed with this cluster's secret");
    cluster.settle(1);
    let peer_port = a.process.address_after("peers connect at");
    for route in ["update", "ping", "search", "summary", "keys", "fetch"] {
        send_request(peer_port, &format!("POST /peer/{route}"), &[TOKEN], "{}")
            .response()
            .expect(401);
    }
    send_request(peer_port, &format!("GET {}/a", origin.url), &[], "")
        .response()
        .expect(404);
    for request in [
        "POST /cluster/report",
        "POST /cluster/purge",
        "POST /cluster/leader/purge",
        "POST /v1/purge",
        "GET /v1/topology",
    ] {
        send_request(cluster.manager.address, request, &[], "{}")
            .response()
            .expect(401);
    }
    send_request(a.admin, "GET /v1/status", &[], "")
        .response()
        .expect(401);
    assert_eq!(origin.count(), 0);
    let exposed = [
        a.process.log(),
        cluster.manager.process.log(),
        cluster.relay.heard().concat(),
    ];
    assert!(!exposed.concat().contains(SECRET));
}

#[test]
fn a_captured_message_cannot_be_replayed() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [(a, to_a), (b, _)] = behind_relays(&cluster, "", [0, 0]);
    a.get(HOME_A);
    b.get_with(HOME_A, &["Cookie: hush"]).by("detail=peer");
    b.purge(r#"{"url": "/b"}"#).expect(200);
    for (relay, route) in [
        (&to_a, "/peer/fetch"),
        (&to_a, "/peer/update"),
        (&cluster.relay, "/cluster/purge"),
    ] {
        let traffic = relay.heard().concat();
        let captured = traffic
            .split("POST ")
            .filter(|message| message.starts_with(route))
            .last()
            .unwrap();
        let replayed = Stream::raw(relay.address, &format!("POST {captured}")).response();
        assert!(replayed.expect(401).text().contains("received before"));
        assert!(!traffic.contains("hush"));
    }
}

#[test]
fn a_secret_can_be_rotated_one_process_at_a_time() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let file = cluster.home.path().join("secrets");
    std::fs::write(&file, format!("\u{feff}the-new-one\r\n{SECRET}\r\n")).unwrap();
    let old = cluster.node("a", "");
    let both = cluster.node("b", &format!("--cluster-secret-file {}", file.display()));
    let _with_alt_secret = Node::spawn(
        cluster
            .command("c", "")
            .env("SPANCAST_CLUSTER_SECRET", "new")
            .env("SPANCAST_CLUSTER_SECRET_ALT", SECRET),
    );
    cluster.settle(3);
    both.get(HOME_B);
    old.get(HOME_B).expect_file(1, 99).by("detail=peer");
}

#[test]
fn peer_and_manager_links_can_use_tls() {
    let origin = Origin::serving(film(2 * MIB));
    let certificate = Certificate::generate();
    let tls = format!(
        "--cluster-cert {0} --cluster-key {1} --cluster-ca {0}",
        certificate.cert, certificate.key
    );
    let cluster = Cluster::with(&origin, &tls);
    let manager = format!("--manager https://{}", cluster.relay.address);
    let [a, b] = ["a", "b"].map(|name| cluster.node(name, &format!("{manager} {tls}")));
    eventually("a tree", || {
        [&a, &b]
            .iter()
            .all(|node| node.status()["neighbours"][0].is_string())
    });
    a.get(HOME_A);
    b.get(HOME_A).expect_file(1, 2 * MIB).by("detail=peer");
    assert_eq!(
        run(&mut spancast(&format!(
            "purge /a {manager} --cluster-ca {}",
            certificate.cert
        )))
        .unwrap(),
        "purged on a, b\n"
    );
    assert!(!cluster.relay.heard().concat().contains("POST"));
    cluster
        .node("c", &manager)
        .process
        .expect_log("certificate");
}

#[test]
fn a_port_off_loopback_needs_its_secret() {
    let cases = [
        (
            "serve --origin http://127.0.0.1:9 --listen 0 --admin-listen 0.0.0.0:0",
            "SPANCAST_ADMIN_TOKEN",
        ),
        (
            "serve --origin http://127.0.0.1:9 --listen 0 --admin-listen 0 --manager http://127.0.0.1:9 --peer-listen 0.0.0.0:0",
            "SPANCAST_CLUSTER_SECRET",
        ),
        ("manager --listen 0.0.0.0:0", "SPANCAST_CLUSTER_SECRET"),
        ("manager --listen [::]:0", "SPANCAST_ADMIN_TOKEN"),
    ];
    for (arguments, variable) in cases {
        let error = run(spancast(arguments).env_remove(variable)).unwrap_err();
        assert!(error.contains(variable), "{arguments}");
    }
}
