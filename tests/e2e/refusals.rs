//! An origin that refuses one viewer, one method, or the node itself.

use crate::harness::*;

const LONG: u64 = 64 * MIB;
const MEMBER: &str = "Cookie: session=paid";

fn hiding_from_strangers(file: File) -> Origin {
    Origin::start(move |exchange| {
        if exchange.header("cookie") == "session=paid" {
            exchange.file(&file);
        } else {
            exchange.response(404, &[FRESH], "");
        }
    })
}

#[test]
fn a_refused_head_neither_cuts_a_viewer_nor_displaces_the_film() {
    let origin = Origin::start(|exchange| match &*exchange.request.method {
        "HEAD" => exchange.response(404, &[FRESH], ""),
        _ => exchange.file(&film(LONG).caching("no-cache")),
    });
    let node = Node::before(&origin);
    let mut viewer = node.open("/a", &[]);
    viewer.expect_start(0..KIB);
    node.send("HEAD /a", &[], "").expect(404);
    viewer.response().expect_file(1, LONG);
    node.get("/a").expect_file(1, LONG).by("fwd-status=304");
}

#[test]
fn an_error_answers_only_viewers_without_credentials() {
    let origin = hiding_from_strangers(film(KIB).without_lifetime());
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("--query flood");
    a.get("/a").expect(404);
    a.get("/a").expect(404).by("hit");
    b.get_with("/a", &[MEMBER]).expect_file(1, KIB);
    a.get_with("/a", &[MEMBER]).expect_file(1, KIB);

    a.get_with("/b", &["Cookie: session=free"])
        .expect(404)
        .by("detail=status");
    a.get_with("/b", &[MEMBER]).expect_file(1, KIB);
}

#[test]
fn a_strangers_404_leaves_members_their_copy() {
    let origin = hiding_from_strangers(film(2 * MIB).without_lifetime());
    let node = Node::before(&origin);
    for _ in 0..2 {
        node.get_with("/a", &[MEMBER]).expect_file(1, 2 * MIB);
        node.get("/a").expect(404);
    }
    assert_eq!(origin.sent(), 2 * MIB);
}

#[test]
fn a_stranger_who_is_denied_later_bytes_does_not_cut_a_member() {
    let origin = hiding_from_strangers(film(LONG));
    let node = Node::before(&origin);
    node.get_with("/a", &[MEMBER, "Range: bytes=0-41943039"]);
    let mut member = node.open("/a", &[MEMBER]);
    member.expect_start(0..KIB);
    node.range("/a", 60 * MIB..61 * MIB).expect(404);
    member.response().expect_file(1, LONG);
    assert_eq!((origin.sent(), node.fallbacks("restarted")), (LONG, 0));
}

fn before_bucket(origin: &Origin, flags: &str) -> Node {
    let mut command = Node::command(&origin.url, &format!("--s3-region r {flags}"));
    command.env("AWS_ACCESS_KEY_ID", "AKIAEXAMPLE");
    Node::spawn(command.env("AWS_SECRET_ACCESS_KEY", "secret"))
}

fn refusing(status: u16, code: &'static str) -> impl Fn(&mut Exchange) {
    move |exchange| exchange.response(status, &[], format!("<Error><Code>{code}</Code></Error>"))
}

#[test]
fn a_refusal_of_the_nodes_keys_is_a_failure_that_stale_copies_cover() {
    for (status, code, uncached) in [
        (403, "InvalidAccessKeyId", 502),
        (400, "ExpiredToken", 502),
        (403, "AccessDenied", 403),
    ] {
        let origin = Origin::serving(film(KIB).caching("max-age=0"));
        let node = before_bucket(&origin, "--stale-if-error 1h");
        node.get("/a").expect_file(1, KIB);
        origin.set(refusing(status, code));
        node.get("/a").expect_file(1, KIB).by("stale-if-error");
        assert_eq!(
            node.metrics(["origin_errors_total", "origin_credential_refusals_total"]),
            [1, 1]
        );
        node.range("/b", 0..9).expect(uncached);
        node.process.expect_log(code);
    }
}

#[test]
fn a_stale_copy_covers_a_refusal_only_if_the_credentials_are_the_routes() {
    for (setting, status) in [
        ("", 403),
        ("add_request_header = \"X-Origin-Secret: x\"", 200),
        ("add_request_header = \"Authorization: Bearer x\"", 200),
    ] {
        let origin = Origin::serving(film(KIB).caching("max-age=0, stale-if-error=600"));
        let config = Config::new(format!("origin = \"{}\"\n{setting}", origin.url));
        let node = config.start();
        node.get("/a").expect_file(1, KIB);
        origin.set(refusing(403, ""));
        node.get("/a").expect(status);
    }
}

#[test]
fn a_buckets_own_headers_stay_behind() {
    const HSTS: &str = "Strict-Transport-Security: max-age=31536000; includeSubDomains";
    let site = film(9).with(HSTS).with("Alt-Svc: h3=\":443\"");
    let origin = Origin::serving(site.clone().with("X-Minio-Deployment-Id: 1"));
    let response = before_bucket(&origin, "").get("/a");
    for name in [
        "strict-transport-security",
        "alt-svc",
        "x-minio-deployment-id",
    ] {
        assert_eq!(response.header(name), "", "{name}");
    }

    let node = Node::before(&origin);
    assert_ne!(node.get("/site").header("strict-transport-security"), "");
    origin.serve(site.with("x-amz-request-id: 1"));
    assert_eq!(
        node.get("/public-bucket")
            .header("strict-transport-security"),
        ""
    );
}

#[test]
fn an_api_key_or_a_signed_link_gets_no_guessed_lifetime() {
    let origin = Origin::serving(film(KIB).without_lifetime());
    let node = Node::before(&origin);
    node.get_with("/a", &["X-Api-Key: 1"]).expect_file(1, KIB);
    node.get("/b?md5=x&expires=1").expect_file(1, KIB);
    origin.set(refusing(410, ""));
    node.get("/a").expect(410);
    node.get("/b?md5=x&expires=1").expect(410);
}

#[test]
fn a_hotlinkers_403_is_not_stored_whatever_lifetime_it_has() {
    let origin = Origin::start(|exchange| match &*exchange.header("referer") {
        "" => exchange.file(&film(KIB)),
        _ => exchange.response(403, &[FRESH], ""),
    });
    let node = Node::before(&origin);
    node.get_with("/a", &["Referer: http://thief.test/"])
        .expect(403);
    node.get("/a").expect_file(1, KIB);
}

#[test]
fn members_share_one_copy_across_a_cluster_but_not_their_own_headers() {
    let origin = Origin::start(|exchange| {
        let file = film(2 * MIB).without_lifetime();
        match &*exchange.header("cookie") {
            "alice" => exchange.file(&file.with("X-User: alice")),
            "bob" => exchange.file(&file),
            _ => exchange.response(403, &[], ""),
        }
    });
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("--query flood");
    a.get_with("/a", &["Cookie: alice"]).expect_file(1, 2 * MIB);
    b.get_with("/a", &["Cookie: eve"]).expect(403);
    for node in [&b, &a] {
        let response = node.get_with("/a", &["Cookie: bob"]);
        assert_eq!(response.expect_file(1, 2 * MIB).header("x-user"), "");
    }
    assert_eq!(origin.sent(), 2 * MIB);
}
