//! What the secret, the token and TLS keep out.

use crate::cluster::behind_relays;
use crate::harness::*;

#[test]
fn without_the_secret_nobody_joins_asks_fetches_or_pushes() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [a] = cluster.form("");
    let stranger = Node::spawn(
        cluster
            .command("b", "")
            .env("SPANCAST_CLUSTER_SECRET", "another"),
    );
    stranger
        .process
        .expect_log("not signed with this cluster's secret");
    cluster.settle(1);
    let peer_port = a.process.address_after("peers connect at");
    for route in ["update", "ping", "search", "summary", "fetch"] {
        ask(peer_port, &format!("POST /peer/{route}"), &[TOKEN], "{}")
            .response()
            .expect(401);
    }
    ask(peer_port, &format!("GET {}/a", origin.url), &[], "")
        .response()
        .expect(404);
    for request in [
        "POST /cluster/report",
        "POST /cluster/purge",
        "POST /cluster/leader/purge",
        "POST /v1/purge",
        "GET /v1/topology",
    ] {
        ask(cluster.manager.address, request, &[], "{}")
            .response()
            .expect(401);
    }
    ask(a.admin, "GET /v1/status", &[], "")
        .response()
        .expect(401);
    assert_eq!(origin.count(), 0);
    assert!(
        ![
            a.process.log(),
            cluster.manager.process.log(),
            cluster.door.heard().concat()
        ]
        .concat()
        .contains(SECRET)
    );
}

#[test]
fn a_captured_message_is_of_no_use_a_second_time() {
    let origin = Origin::serving(film(99));
    let cluster = Cluster::before(&origin);
    let [(a, to_a), (b, _)] = behind_relays(&cluster, "", [0, 0]);
    a.get("/a");
    b.get_with("/a", &["Cookie: hush"]).by("detail=peer");
    b.purge(r#"{"url": "/b"}"#).expect(200);
    for (relay, route) in [
        (&to_a, "/peer/fetch"),
        (&to_a, "/peer/update"),
        (&cluster.door, "/cluster/purge"),
    ] {
        let heard = relay.heard().concat();
        let captured = heard
            .split("POST ")
            .filter(|message| message.starts_with(route))
            .last()
            .unwrap();
        assert!(
            Stream::raw(relay.address, &format!("POST {captured}"))
                .response()
                .expect(401)
                .text()
                .contains("received before")
        );
        assert!(!heard.contains("hush"));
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
    let _also = Node::spawn(
        cluster
            .command("c", "")
            .env("SPANCAST_CLUSTER_SECRET", "new")
            .env("SPANCAST_CLUSTER_SECRET_ALT", SECRET),
    );
    cluster.settle(3);
    both.get("/a");
    old.get("/a").expect_file(1, 99).by("detail=peer");
}

#[test]
fn peer_and_manager_links_can_use_tls() {
    let (origin, certificate) = (Origin::serving(film(2 * MIB)), Certificate::generate());
    let tls = format!(
        "--cluster-cert {0} --cluster-key {1} --cluster-ca {0}",
        certificate.cert, certificate.key
    );
    let cluster = Cluster::with(&origin, &tls);
    let manager = format!("--manager https://{}", cluster.door.address);
    let [a, b] = ["a", "b"].map(|name| cluster.node(name, &format!("{manager} {tls}")));
    eventually("a tree", || {
        [&a, &b]
            .iter()
            .all(|node| node.status()["neighbours"][0].is_string())
    });
    a.get("/a");
    b.get("/a").expect_file(1, 2 * MIB).by("detail=peer");
    assert_eq!(
        run(&mut spancast(&format!(
            "purge /a {manager} --cluster-ca {}",
            certificate.cert
        )))
        .unwrap(),
        "purged on a, b\n"
    );
    assert!(!cluster.door.heard().concat().contains("POST"));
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
        assert!(
            run(spancast(arguments).env_remove(variable))
                .unwrap_err()
                .contains(variable),
            "{arguments}"
        );
    }
}
