//! An operator can learn why a request took the long way: from the metrics, the log and the access log.

use serde_json::Value;
use tempfile::NamedTempFile;

use crate::harness::*;

const SIZE: u64 = 6 * MIB;

/// A node with a JSON access log.
struct Observed {
    node: Node,
    access_log: NamedTempFile,
}

impl Observed {
    fn start(origin: &Origin, flags: &str) -> Self {
        let access_log = NamedTempFile::new().unwrap();
        let path = access_log.path().display();
        let node = Node::with(
            origin,
            &format!("--access-log {path} --access-log-format json {flags}"),
        );
        Self { node, access_log }
    }

    /// The reason in each of the first `count` lines; `-` for none.
    fn reasons(&self, count: usize) -> Vec<String> {
        let read = || std::fs::read_to_string(&self.access_log).unwrap();
        eventually("the access log", || read().matches('\n').count() >= count);
        let reason = |line: &str| {
            let line: Value = serde_json::from_str(line).unwrap();
            line.get("reason")
                .unwrap()
                .as_str()
                .unwrap_or("-")
                .to_owned()
        };
        read().lines().take(count).map(reason).collect()
    }
}

#[test]
fn a_206_without_content_range_is_counted_logged_and_warned_of_once() {
    let origin = Origin::start(|x| match x.range(SIZE) {
        Some(range) => x.response(206, &[FRESH], content(1, range)),
        None => x.file(&film(SIZE)),
    });
    let observed = Observed::start(&origin, "--log-level debug");
    let node = &observed.node;
    for path in ["/a?token=secret", "/b", "/c"] {
        node.range(path, 0..100).expect_range(1, 0..100, SIZE);
    }
    assert_eq!(
        node.metrics([
            "fallbacks_total{reason=\"invalid-range\"}",
            "fallbacks_total"
        ]),
        [3, 3]
    );
    assert_eq!(node.metric("origin_responses_total{class=\"2xx\"}"), 6);
    assert_eq!(observed.reasons(3), ["invalid-range"; 3]);

    node.process.expect_log("url=\"/c\"}: serve the new object");
    let log = node.process.log();
    let step = "request{id=2 method=GET url=\"/b\"}: fetch the whole object at the origin reason=invalid-range \
                cause=\"a 206 without a valid Content-Range\"";
    assert!(log.contains(step) && !log.contains("secret"), "{log}");
    let warnings: Vec<_> = log.lines().filter(|line| line.contains("WARN")).collect();
    assert!(
        matches!(warnings[..], [only] if only.contains("bypass") && only.contains("url=\"/a\"")),
        "{log}"
    );
}

#[test]
fn an_ordinary_miss_and_hit_are_no_fallback_and_log_nothing() {
    let origin = Origin::serving(film(SIZE));
    let observed = Observed::start(&origin, "");
    let node = &observed.node;
    node.range("/a", 0..100);
    assert_eq!(observed.reasons(1), ["uri-miss"]);
    node.wait_for_fills();
    node.get("/a").expect_file(1, SIZE);
    assert_eq!(observed.reasons(2)[1], "partial");
    node.get("/a").by("hit");
    assert_eq!(observed.reasons(3)[2], "-");
    assert_eq!(node.metric("fallbacks_total"), 0);
    assert!(!node.process.log().contains("/a"), "{}", node.process.log());
}

#[test]
fn a_response_that_is_not_stored_names_the_setting_that_would_store_it() {
    for (line, reason, setting) in [
        ("", "no-freshness", "default_ttl"),
        (
            "Cache-Control: max-age=9\r\nSet-Cookie: a=b",
            "set-cookie",
            "remove_response_header",
        ),
    ] {
        let origin = Origin::start(move |x| x.response(200, &[line], "text"));
        let observed = Observed::start(&origin, "");
        observed.node.get("/a").by(reason);
        observed.node.process.expect_log(setting);
        assert_eq!(observed.node.fallbacks(reason), 1);
        assert_eq!(observed.reasons(1), [reason]);
    }
}

#[test]
fn revalidating_for_each_cookie_names_the_setting_that_ends_it() {
    let origin = Origin::serving(film(9).without_lifetime());
    let node = Node::before(&origin);
    node.get_with("/a", &["Cookie: a"]);
    node.get_with("/a", &["Cookie: b"]);
    node.process.expect_log("default_ttl");
    assert_eq!(node.fallbacks("credentials"), 1);
    assert_eq!(node.metric("origin_responses_total{class=\"3xx\"}"), 1);
}

#[test]
fn a_fallback_after_the_headers_have_gone_reaches_the_access_log() {
    let origin = Origin::serving(film(SIZE).cut_after(4 * MIB));
    let observed = Observed::start(&origin, "");
    observed.node.get("/a").expect_file(1, SIZE);
    assert_eq!(observed.reasons(1), ["origin-resume"]);
    assert_eq!(observed.node.fallbacks("origin-resume"), 1);
}

#[test]
fn a_replaced_file_is_not_called_purged() {
    let origin = Origin::serving(film(SIZE));
    let observed = Observed::start(&origin, "");
    let node = &observed.node;
    node.range("/a", 0..100);
    node.wait_for_fills();
    origin.serve(film(SIZE).version(2));
    node.get("/a").expect_broken(1);
    node.process
        .expect_log("the object changed at the origin: its validator differs");
    assert_eq!(observed.reasons(2)[1], "replaced");

    node.range("/b", 0..100);
    node.wait_for_fills();
    origin.serve(film(SIZE).version(3));
    node.range("/b", 5 * MIB..SIZE)
        .expect_range(3, 5 * MIB..SIZE, SIZE);
    assert_eq!(
        (node.fallbacks("replaced"), node.fallbacks("purged")),
        (1, 0)
    );
    assert!(!node.process.log().contains("purged"));
}

#[test]
fn a_deleted_file_is_not_blamed_on_ranges() {
    let origin = Origin::serving(film(SIZE));
    let node = Node::before(&origin);
    node.range("/a", 0..100);
    node.wait_for_fills();
    origin.set(|x| x.response(404, &[], ""));
    node.range("/a", 5 * MIB..SIZE).expect(404);
    assert_eq!(node.fallbacks("replaced"), 1);
    assert_eq!(node.fallbacks("range-refused"), 0);
}

#[test]
fn retries_and_stale_copies_are_counted_and_a_failure_names_its_side() {
    let stale = film(9)
        .caching("max-age=1, stale-if-error=600")
        .with("Age: 2");
    let origin = Origin::serving(stale);
    let observed = Observed::start(&origin, "");
    let node = &observed.node;
    node.get("/a");
    origin.set(|x| x.response(503, &[], ""));
    node.get("/a").by("stale-if-error");
    assert_eq!(
        (
            node.fallbacks("origin-retry"),
            node.fallbacks("stale-if-error")
        ),
        (1, 1)
    );
    assert_eq!(node.metric("origin_responses_total{class=\"5xx\"}"), 2);
    assert_eq!(observed.reasons(2)[1], "stale-if-error");

    origin.set(Exchange::close);
    node.get("/b").expect(502);
    assert_eq!(node.fallbacks("origin-reconnect"), 1);
    assert_eq!(observed.reasons(3)[2], "origin-broken");
}

#[test]
fn a_peer_that_has_only_some_of_the_bytes_is_counted() {
    let origin = Origin::serving(film(SIZE));
    let cluster = Cluster::before(&origin);
    let [a, b] = cluster.form("--placement edge");
    a.range("/a", 0..100);
    a.wait_for_fills();
    b.get("/a").expect_file(1, SIZE).by("detail=peer");
    assert_eq!(
        b.metrics(["fallbacks_total{reason=\"peer-miss\"}", "fallbacks_total"]),
        [1, 1]
    );
}

#[test]
fn a_malformed_upload_is_the_viewers_fault() {
    let origin = Origin::serving(film(9));
    let observed = Observed::start(&origin, "");
    let request =
        "POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\nnonsense\r\n";
    Stream::raw(observed.node.address, request)
        .response()
        .expect(400);
    assert_eq!(observed.reasons(1), ["upload-broken"]);
    assert_eq!(observed.node.metric("origin_errors_total"), 0);
}

#[cfg(target_os = "linux")]
#[test]
fn running_out_of_descriptors_is_not_the_origins_fault() {
    let origin = Origin::serving(film(9));
    let node = Node::with(&origin, "--threads 1");
    let mut viewer = node.open("/.well-known/spancast/ping", &[]);
    viewer.response().expect(204);
    let scrape = "GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n";
    let mut scraper = Stream::raw(node.admin, scrape);
    scraper.response().expect(200);
    node.process.limit_descriptors(3);
    viewer.send("GET /a HTTP/1.1\r\nHost: a\r\n\r\n");
    let text = viewer.response().expect(500).text();
    assert!(text.contains("this node failed"), "{text}");
    node.process.expect_log("Too many open files");

    scraper.send(scrape);
    let metrics = scraper.response().text();
    assert!(
        metrics.contains("spancast_origin_errors_total 0"),
        "{metrics}"
    );
    assert!(
        metrics.contains(&format!(
            "spancast_origin_up{{origin=\"{}\"}} 1",
            origin.url
        )),
        "{metrics}"
    );
}
