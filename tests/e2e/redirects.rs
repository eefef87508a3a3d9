//! Redirects: the names that viewers see in them, and following them to storage.

use crate::harness::*;

const SIZE: u64 = 3 * MIB;
const MEMBER: &str = "Cookie: session=paid";

fn host_of(origin: &Origin) -> &str {
    origin.url.split_once("://").unwrap().1
}

fn redirect(exchange: &mut Exchange, url: &str) {
    let location = format!("Location: {url}");
    exchange.response(302, &[&location], "moved");
}

/// An origin that gives a new link to `storage` each time, and a node that follows it.
fn redirecting_to(storage: &Origin, flags: &str) -> (Origin, Node) {
    let root = storage.url.clone();
    let origin = Origin::start(move |exchange| {
        redirect(exchange, &format!("{root}/blob?link={}", exchange.number));
    });
    let node = Node::with(
        &origin,
        &format!("--follow-redirects {} {flags}", host_of(storage)),
    );
    (origin, node)
}

#[test]
fn a_viewer_sees_no_inner_host_port_or_scheme() {
    let origin = Origin::start(Exchange::close);
    let port = origin.url.rsplit(':').next().unwrap().to_owned();
    let cases = [
        ("", format!("https://127.0.0.1:{port}/show/")),
        ("", "http://127.0.0.1/show/".to_owned()),
        (
            "--origin-host inner.test",
            format!("http://INNER.test:{port}/show/"),
        ),
        ("--forward-host", format!("http://viewer.test:{port}/show/")),
    ];
    for (flags, location) in cases {
        origin.set(move |exchange| redirect(exchange, &location));
        assert_eq!(
            Node::with(&origin, flags).get("/show").header("location"),
            "/show/"
        );
    }
}

#[test]
fn the_origin_sees_the_host_as_typed_and_a_port_cannot_poison_the_cache() {
    let origin =
        Origin::start(|exchange| exchange.response(200, &[FRESH], exchange.header("host")));
    let node = Node::with(&origin, "--forward-host");
    for host in ["tv.test:666", "tv.test", "tv.test:8080", "[::1]:8080"] {
        assert_eq!(node.get_at(host, "/a").text(), host);
    }
    node.get_at("TV.test:8080", "/a").by("hit");
}

#[test]
fn the_result_is_cached_under_the_first_url() {
    let storage = Origin::serving(
        film(SIZE)
            .with("Set-Cookie: store=1")
            .with("X-Amz-Id-2: 1")
            .with("Strict-Transport-Security: max-age=9"),
    );
    let (origin, node) = redirecting_to(&storage, "");
    node.range("/a", MIB..2 * MIB)
        .expect_range(1, MIB..2 * MIB, SIZE);
    node.get("/a").expect_file(1, SIZE);
    let hit = node.get("/a");
    hit.expect_file(1, SIZE).by("hit");
    for name in ["set-cookie", "strict-transport-security", "x-amz-id-2"] {
        assert_eq!(hit.header(name), "", "{name}");
    }
    assert_eq!(
        (origin.count(), storage.count(), storage.sent()),
        (3, 3, SIZE)
    );
}

#[test]
fn ranges_from_storage_are_checked_for_their_version() {
    let storage = Origin::serving(film(SIZE));
    let (_origin, node) = redirecting_to(&storage, "");
    node.range("/a", 0..MIB);
    storage.serve(film(SIZE).version(2));
    node.get("/a").expect_broken(1);
    node.get("/a").expect_file(2, SIZE);
}

#[test]
fn credentials_stay_with_the_origin_and_it_judges_every_viewer() {
    let storage = Origin::serving(film(SIZE));
    let root = storage.url.clone();
    let origin = Origin::start(move |exchange| match &*exchange.header("cookie") {
        "session=paid" => redirect(exchange, &format!("{root}/blob")),
        _ => exchange.response(403, &[], ""),
    });
    let config = Config::new(format!(
        "origin = \"{}\"\nfollow_redirects = [\"{}\"]\nadd_request_header = \"X-Secret: 1\"",
        origin.url,
        host_of(&storage)
    ));
    let node = config.start();
    let headers = [MEMBER, "X-Api-Key: 1", "Referer: http://tv.test/?token=1"];
    node.get_with("/a", &headers).expect_file(1, SIZE);
    node.get("/a").expect(403);
    node.get_with("/a", &headers).expect_file(1, SIZE);
    assert_eq!(storage.sent(), SIZE);
    node.get_with("/b", &[MEMBER, "Authorization: Bearer 1"])
        .expect_file(1, SIZE);
    for request in storage.requests() {
        for name in [
            "cookie",
            "authorization",
            "x-secret",
            "x-api-key",
            "referer",
            "x-forwarded-for",
        ] {
            assert_eq!(request.headers.get(name), "", "{name}");
        }
        assert_eq!(request.headers.get("host"), host_of(&storage));
    }
}

#[test]
fn a_link_that_has_expired_is_renewed_in_mid_transfer() {
    let storage = Origin::start(|exchange| match &*exchange.request.target {
        "/blob?link=1" => exchange.file(&film(SIZE).cut_after(MIB)),
        "/blob?link=2" => exchange.response(403, &[], "expired"),
        _ => exchange.file(&film(SIZE)),
    });
    let (_origin, node) = redirecting_to(&storage, "--log-level debug");
    node.get("/a").expect_file(1, SIZE);
    assert_eq!(node.fallbacks("redirect-renewed"), 1);
    assert!(!node.process.log().contains("link="));
}

#[test]
fn a_host_that_is_not_listed_is_never_contacted() {
    let other = Origin::serving(film(9));
    let elsewhere = format!("{}/a", other.url);
    let location = elsewhere.clone();
    let storage = Origin::start(move |exchange| redirect(exchange, &location));
    let (origin, node) = redirecting_to(&storage, "");
    assert_eq!(node.get("/a").expect(302).header("location"), elsewhere);

    let location = elsewhere.clone();
    origin.set(move |exchange| redirect(exchange, &location));
    assert_eq!(node.get("/b").expect(302).header("location"), elsewhere);
    assert_eq!((other.count(), node.fallbacks("redirect-unlisted")), (0, 2));
}

#[test]
fn a_loop_ends_in_502_and_an_upload_is_not_followed() {
    let storage = Origin::start(|exchange| redirect(exchange, "again"));
    let (_origin, node) = redirecting_to(&storage, "");
    node.send("POST /a", &[], "").expect(302);
    assert_eq!(storage.count(), 0);
    assert!(node.get("/a").expect(502).text().contains("redirects"));
    assert_eq!(storage.count(), 5);
}

#[test]
fn storage_over_tls_is_verified() {
    let certificate = Certificate::for_name("127.0.0.1");
    let storage = Origin::secure(&certificate, film(9));
    let (_origin, node) = redirecting_to(&storage, "");
    node.get("/a").expect(502);
    let flags = format!("--origin-ca {}", certificate.cert);
    let (_origin, node) = redirecting_to(&storage, &flags);
    node.get("/a").expect_file(1, 9);
}

#[test]
fn the_redirects_own_terms_limit_the_storage_hosts_lifetime() {
    let storage = Origin::serving(film(KIB));
    let (origin, node) = redirecting_to(&storage, "");
    let location = format!("Location: {}/blob", storage.url);
    origin.set(move |exchange| {
        let terms = format!("Cache-Control: {}", &exchange.request.target[1..]);
        exchange.response(302, &[&location, &terms], "");
    });
    for terms in ["/private", "/no-store", "/no-cache", "/max-age=0"] {
        node.get(terms).expect_file(1, KIB);
        node.get(terms).expect_file(1, KIB).by("fwd-status=304");
    }
    node.get("/max-age=60");
    assert_eq!(
        node.get("/max-age=60").by("hit").header("cache-control"),
        "max-age=60"
    );
    assert_eq!(storage.sent(), 5 * KIB);
}

#[test]
fn files_of_one_size_and_date_are_told_apart() {
    let storage = Origin::start(|exchange| {
        let version = exchange.request.target[1..].parse().unwrap();
        exchange.file(
            &film(KIB)
                .secretly(version)
                .without_lifetime()
                .etag(Some("\"65920080-400\"")),
        );
    });
    let (origin, node) = redirecting_to(&storage, "");
    let root = storage.url.clone();
    origin
        .set(move |exchange| redirect(exchange, &format!("{root}/{}", exchange.header("cookie"))));
    node.get_with("/mine", &["Cookie: 1"]).expect_file(1, KIB);
    node.get_with("/mine", &["Cookie: 1"]).by("fwd-status=304");
    node.get_with("/mine", &["Cookie: 2"]).expect_file(2, KIB);
}

#[test]
fn a_redirect_back_to_the_origin_points_at_the_node() {
    let storage = Origin::start(Exchange::close);
    let (origin, node) = redirecting_to(&storage, "");
    let back = format!("{}/login", origin.url);
    storage.set(move |exchange| redirect(exchange, &back));
    assert_eq!(node.get("/a").header("location"), "/login");
}
