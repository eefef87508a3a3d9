//! Once a purge is acknowledged no old byte is served, even under an unchanged ETag.

use crate::harness::*;

const SIZE: u64 = 3 * MIB;

#[test]
fn a_purge_reaches_every_slice_and_variant_of_what_it_names_and_nothing_else() {
    let tagged = |version| {
        move |exchange: &mut Exchange| {
            let tags = if exchange.request.target == "/show/a" {
                "Surrogate-Key: one two"
            } else {
                "Cache-Tag: three,four"
            };
            exchange.file(&film(SIZE).secretly(version).with(tags).with("Vary: X-Kind"));
        }
    };
    let purges = [
        (r#"{"url": "https://cdn.test/show/%61"}"#, [2, 1, 1]),
        (r#"{"prefix": "/show/"}"#, [2, 2, 1]),
        (r#"{"tag": "two"}"#, [2, 1, 1]),
        (r#"{"tag": "four"}"#, [1, 2, 2]),
    ];
    for (purge, versions) in purges {
        let origin = Origin::start(tagged(1));
        let node = Node::before(&origin);
        let expect = |versions: [u64; 3]| {
            for (path, version) in ["/show/a", "/show/ab", "/showing"]
                .into_iter()
                .zip(versions)
            {
                for kind in ["X-Kind: 1", "X-Kind: 2"] {
                    node.get_with(path, &[kind]).expect_file(version, SIZE);
                }
            }
        };
        expect([1; 3]);
        origin.set(tagged(2));
        node.purge(purge).expect(200);
        expect(versions);
    }
}

#[test]
fn a_fill_in_flight_does_not_bring_old_bytes_back() {
    let gate = Gate::default();
    let origin = Origin::serving(film(SIZE).held_at(MIB, &gate));
    let node = Node::before(&origin);
    let mut early = node.open("/a", &[]);
    early.expect_start(0..MIB);
    origin.serve(film(SIZE).secretly(2));
    node.purge(r#"{"url": "/a"}"#).expect(200);
    node.get("/a").expect_file(2, SIZE);
    gate.open();
    early.response().expect_file(1, SIZE);
    node.get("/a").expect_file(2, SIZE).by("hit");
}

#[test]
fn a_response_that_was_requested_before_a_purge_is_not_given_to_a_later_viewer() {
    for purge in [r#"{"tag": "t"}"#, r#"{"tag": "t", "soft": true}"#] {
        let gate = Gate::default();
        let origin_gate = gate.clone();
        let origin = Origin::start(move |exchange| {
            origin_gate.wait();
            exchange.file(
                &film(99)
                    .version(exchange.number as u64)
                    .with("Cache-Tag: t"),
            );
        });
        let node = Node::before(&origin);
        let mut early = node.open("/a", &[]);
        eventually("the request arrives", || origin.count() == 1);
        node.purge(purge).expect(200);
        let mut late = node.open("/a", &[]);
        node.wait_for_viewers(2);
        gate.open();
        late.response().expect_file(2, 99);
        early.response().expect(200);
    }
}

#[test]
fn a_purge_that_arrives_before_the_response_headers_does_not_break_a_long_range() {
    let gate = Gate::default();
    let origin_gate = gate.clone();
    let origin = Origin::start(move |exchange| {
        origin_gate.wait();
        exchange.file(&film(3 * SIZE).secretly(exchange.number.min(2) as u64));
    });
    let node = Node::before(&origin);
    let mut early = node.open("/a", &["Range: bytes=1-"]);
    eventually("the request arrives", || origin.count() == 1);
    node.purge(r#"{"url": "/a"}"#).expect(200);
    gate.open();
    early.response().expect_range(1, 1..3 * SIZE, 3 * SIZE);
    node.get("/a").expect_file(2, 3 * SIZE);
}

#[test]
fn a_viewer_midway_never_gets_new_bytes_joined_to_purged_ones() {
    let origin = Origin::serving(film(200 * MIB));
    let node = Node::before(&origin);
    let mut viewer = node.open("/a", &["Range: bytes=0-199999999"]);
    viewer.expect_start(0..10);
    node.purge(r#"{"url": "/a"}"#).expect(200);
    node.wait_for_fills();
    origin.serve(film(200 * MIB).secretly(2));
    viewer.response().expect_broken(1);
}

#[test]
fn a_soft_purge_costs_only_a_revalidation() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    node.get("/a");
    run(&mut spancast(&format!(
        "purge /a --soft --admin http://{}",
        node.admin
    )))
    .unwrap();
    node.get("/a").expect_file(1, SIZE).by("fwd-status=304");
    node.get("/a").by("hit");
    assert_eq!(origin.sent(), SIZE);
}

#[test]
fn a_purge_needs_the_token_and_one_clear_target() {
    let origin = Origin::serving(film(9));
    let node = Node::before(&origin);
    node.get("/a");
    for body in [
        "",
        "{}",
        r#"{"url": "a"}"#,
        r#"{"url": "/a", "tag": "t"}"#,
        r#"{"path": "/a"}"#,
        r#"{"prefix": ""}"#,
    ] {
        assert!(node.purge(body).expect(400).json()["error"].is_string());
    }
    send_request(
        node.admin,
        "POST /v1/purge",
        &["Authorization: Bearer wrong"],
        r#"{"url": "/a"}"#,
    )
    .response()
    .expect(401);
    let refused = run(
        spancast(&format!("purge --prefix / --admin http://{}", node.admin))
            .env_remove("SPANCAST_ADMIN_TOKEN"),
    );
    assert!(refused.unwrap_err().contains("SPANCAST_ADMIN_TOKEN"));
    node.get("/a").by("hit");
}
