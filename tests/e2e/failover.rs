//! Several origins for one route, their health, and private certificate authorities.

use crate::harness::*;

#[test]
fn a_dead_origin_costs_no_request_and_is_used_again_once_it_is_back() {
    let first = Origin::serving(film(9));
    let second = Origin::serving(film(9));
    let dead = std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let node = Node::spawn(&mut Node::command(
        &format!("http://{dead},{}", second.url),
        "",
    ));
    node.send("POST /upload", &[], "a body").expect(200);
    assert_eq!(second.last().body, b"a body");
    node.get("/a").expect_file(1, 9);
    assert_eq!(
        (
            node.metric("origin_failovers_total"),
            node.metric("origin_up")
        ),
        (1, 1)
    );
    let status = run(&mut spancast(&format!(
        "status --admin http://{}",
        node.admin
    )))
    .unwrap();
    assert!(status.contains(&format!("http://{dead} is down")));

    let gate = Gate::default();
    let origin_gate = gate.clone();
    first.set(move |exchange| {
        origin_gate.wait();
        exchange.file(&film(9));
    });
    let node = Node::spawn(&mut Node::command(
        &format!("{},{}", first.url, second.url),
        "--origin-timeout 2s --health-interval 100ms",
    ));
    node.get("/a").expect_file(1, 9);
    assert_eq!(node.metric("origin_up"), 1);
    gate.open();
    eventually("the first origin is up again", || {
        node.metric("origin_up") == 2
    });
    node.get("/b").expect_file(1, 9);
    assert_eq!(first.last().target, "/b");
}

#[test]
fn an_error_or_a_truncated_body_fails_over_to_the_next_origin_but_a_post_is_not_repeated() {
    let first = Origin::start(|exchange| exchange.response(503, &[], ""));
    let second = Origin::serving(film(3 * MIB));
    let node = Node::spawn(&mut Node::command(
        &format!("{},{}", first.url, second.url),
        "",
    ));
    node.get("/a").expect_file(1, 3 * MIB);
    node.send("POST /b", &[], "once").expect(503);
    assert_eq!((first.count(), second.count()), (2, 1));

    first.set(|exchange| {
        if exchange.number == 3 {
            exchange.file(&film(3 * MIB).cut_after(MIB + 5))
        } else {
            exchange.close()
        }
    });
    node.get("/c").expect_file(1, 3 * MIB);
    assert_eq!(second.sent(), 5 * MIB - 5);
}

#[test]
fn an_origin_that_fails_its_health_check_gets_no_requests_unless_all_do() {
    let with_health_status = |status| {
        move |exchange: &mut Exchange| {
            if exchange.request.target == "/ok" {
                exchange.response(status, &[], "")
            } else {
                exchange.file(&film(9))
            }
        }
    };
    let first = Origin::start(with_health_status(500));
    let second = Origin::start(with_health_status(200));
    let node = Node::spawn(&mut Node::command(
        &format!("{},{}", first.url, second.url),
        "--health-path /ok --health-interval 50ms",
    ));
    let received = |origin: &Origin, path: &str| {
        origin
            .requests()
            .iter()
            .any(|request| request.target == path)
    };
    eventually("one is down", || node.metric("origin_up") == 1);
    node.get("/a").expect_file(1, 9);
    assert!(!received(&first, "/a"));
    second.set(with_health_status(404));
    eventually("both are down", || node.metric("origin_up") == 0);
    node.get("/b").expect_file(1, 9);
    first.set(with_health_status(200));
    eventually("one is up", || node.metric("origin_up") == 1);
}

#[test]
fn hashing_spreads_urls_and_keeps_each_on_one_origin() {
    let origins = [
        Origin::serving(film(9).caching("no-store")),
        Origin::serving(film(9).caching("no-store")),
    ];
    let node = Node::spawn(&mut Node::command(
        &format!("{},{}", origins[0].url, origins[1].url),
        "--balance hash",
    ));
    for number in 0..80 {
        node.get(&format!("/{}", number % 40)).expect(200);
    }
    let [a, b] = origins.map(|origin| {
        origin
            .requests()
            .into_iter()
            .map(|request| request.target)
            .collect::<Vec<_>>()
    });
    assert!(!a.is_empty() && !b.is_empty() && a.iter().all(|target| !b.contains(target)));
}

#[test]
fn an_origin_under_a_private_ca_is_trusted_only_with_that_ca_and_its_server_name() {
    let certificate = Certificate::for_name("media.test");
    let origin = Origin::secure(&certificate, film(9));
    let ca_flag = format!("--origin-ca {}", certificate.cert);
    Node::with(&origin, "--origin-server-name media.test")
        .get("/a")
        .expect(502);
    Node::with(&origin, &ca_flag).get("/a").expect(502);
    Node::with(
        &origin,
        &format!("{ca_flag} --origin-server-name media.test"),
    )
    .get("/a")
    .expect_file(1, 9);
}
