//! How routes match, rewrite and answer requests, and what they cache.

use crate::harness::*;

/// An origin whose body is the target that it was sent.
fn naming_origin() -> Origin {
    Origin::start(|exchange| {
        let target = exchange.request.target.clone();
        exchange.response(200, &[FRESH], target);
    })
}

#[test]
fn patterns_are_tried_in_order_before_the_longest_prefix() {
    let config = Config::new(
        r#"respond = "rest"
        route = [
            {prefix = "/a/b/", respond = "prefix"},
            {prefix = "/a/", suffix = [".m3u8", ".mpd"], respond = "suffix"},
            {regex = '/seg-\d+\.', respond = "regex"},
            {host = "tv.example", respond = "host"},
        ]"#,
    );
    let node = config.start();
    for (path, route) in [
        ("/a/b/seg-1.M3U8?x.ts", "suffix"),
        ("//%61/x.mp%64", "suffix"),
        ("/a/b/seg-1.ts", "regex"),
        ("/a/b/x.ts?.mpd", "prefix"),
        ("/b/x.mpd", "rest"),
    ] {
        assert_eq!(node.get(path).expect(200).text(), route, "{path}");
    }
    assert_eq!(node.get_at("tv.example", "/a/x.mpd").text(), "host");
}

#[test]
fn urls_that_are_rewritten_alike_share_a_copy_and_a_purge_of_either_reaches_it() {
    let origin = naming_origin();
    let routes = r#"forward_query = false
        route = [{regex = '^/(?:v|video)/(.+)$', rewrite = "/hls/$1"}]"#;
    let config = Config::before(&origin, routes);
    let node = config.start();
    for path in ["/v/a%20b?x=1", "/video//%61%20b?_HLS_msn=2", "/hls/a%20b"] {
        assert_eq!(node.get(path).text(), "/hls/a%20b");
    }
    assert_eq!(origin.count(), 1);
    for url in ["http://tv.example/v/a%20b?y", "/hls/a%20b"] {
        node.purge(&format!(r#"{{"url": "{url}"}}"#)).expect(200);
        node.get("/video/a%20b").by("detail=origin");
    }
    assert_eq!(node.get("/v/a%3Fb%252e").text(), "/hls/a%3Fb%252e");
}

#[test]
fn a_rewrite_to_another_origin_shares_no_key_with_the_first() {
    let (first, second) = (
        Origin::serving(film(9)),
        Origin::serving(film(9).version(2)),
    );
    let routes = format!(
        r#"route = [{{regex = '^/v(/.*)', rewrite = "$1", origin = "{}"}}]"#,
        second.url
    );
    let config = Config::before(&first, &routes);
    let node = config.start();
    node.get("/a").expect_file(1, 9);
    node.get("/v/a").expect_file(2, 9);
    node.get("/a").expect_file(1, 9);
}

#[test]
fn no_spelling_slips_past_a_rule_before_or_after_a_rewrite() {
    let origin = naming_origin();
    let config = Config::before(
        &origin,
        r#"allow = "127.0.0.1"
        route = [
            {regex = '^/open/(.*)$', rewrite = "/private/open/$1"},
            {regex = '^/v/(.*)$', rewrite = "/$1"},
            {regex = '^/dir/x(.*)$', rewrite = "/public/$1/file"},
            {suffix = ".key", deny = "all"},
            {prefix = "/stripped/", strip_prefix = true},
            {prefix = "/private/", allow = "192.0.2.1"},
            {prefix = "/paid/", signing_key_file = "key"},
            {prefix = "/api/", bypass = true},
        ]"#,
    );
    config.write("key", "a-signing-key-of-some-length");
    let node = config.start();
    for path in [
        "/a.KEY",
        "/a.k%65y?b",
        "/a.key;b",
        "/a.key%00.ts",
        "/private;b/a",
        "/v/private/a",
        "/v/%2Fprivate%5Ca",
        "/v/a.key",
        "/v/paid/a",
        "/stripped/private/a",
        "/a.key/.",
        "/a.key%2F",
    ] {
        assert_eq!(node.get(path).status, 403, "{path}");
    }
    for path in ["/dir/x..", "/v/a/%2e%2e/private/a", "/v/%FF"] {
        assert_eq!(node.get(path).status, 400, "{path}");
    }
    assert_eq!(origin.count(), 0);
    assert_eq!(node.get("/open/a").text(), "/private/open/a");
    node.get("/v/api/a").by("fwd=bypass");
}

#[test]
fn placeholders_are_completed_for_each_request_and_a_viewers_text_stays_text() {
    let origin = Origin::start(|exchange| {
        exchange.response(
            200,
            &[FRESH, "Vary: X-Real-IP", "X-Amz-Id: 1"],
            exchange.header("x-real-ip"),
        );
    });
    let config = Config::before(
        &origin,
        r#"name = "edge"
        trusted_proxy = "127.0.0.1"
        add_request_header = ["X-Real-IP: {client_ip}", "X-Forwarded-Host: {host}", "X-Id: {request_id}"]
        add_response_header = ["X-Served: {node} {cache_status} {other}", "X-Id: {request_id}"]
        remove_request_header = "x-debug*"
        remove_response_header = "x-amz-*"
        route = [
            {prefix = "/say", respond = "{path} {query}", respond_status = 410},
            {regex = '^/old/(.*)', redirect = "{scheme}://{host}/$1", redirect_status = 301},
        ]"#,
    );
    let node = config.start();
    let from = |address: &str| {
        let forwarded = format!("X-Forwarded-For: {address}");
        node.get_with("/a", &[&forwarded, "X-Real-IP: 10.0.0.1", "X-Debug-A: 1"])
    };
    let first = from("192.0.2.1");
    let sent = origin.last().headers;
    assert_eq!(
        [first.text(), first.header("x-served")],
        ["192.0.2.1", "edge miss {other}"]
    );
    assert_eq!([first.header("x-amz-id"), sent.get("x-debug-a")], ["", ""]);
    assert!(!sent.get("x-forwarded-host").is_empty());
    assert_eq!(first.header("x-id"), sent.get("x-id"));
    assert_eq!(from("192.0.2.2").text(), "192.0.2.2");
    let again = from("192.0.2.1");
    assert_eq!(again.header("x-served"), "edge hit {other}");
    assert_ne!(again.header("x-id"), first.header("x-id"));

    assert_eq!(
        node.get("/say/\"{node}\"?a=%3C").expect(410).text(),
        "/say/%22{node}%22 a=%3C"
    );
    let redirect = node.get_at("TV.example:8080", "/old/a%0d%0ab");
    assert_eq!(
        redirect.expect(301).header("location"),
        "http://tv.example/a%0D%0Ab"
    );
}

#[test]
fn a_status_has_its_own_lifetime_and_others_are_left_alone() {
    let origin = Origin::start(|exchange| {
        let status = exchange.request.target[1..].parse().unwrap();
        exchange.response(status, &["Location: https://other.example/"], "");
    });
    let config = Config::before(&origin, r#"status_ttl = {302 = "1m", 403 = "1m", 404 = 0}"#);
    let node = config.start();
    for (status, is_stored) in [
        (302, true),
        (403, true),
        (404, false),
        (307, false),
        (500, false),
    ] {
        node.get(&format!("/{status}")).expect(status);
        let before = origin.count();
        node.get(&format!("/{status}")).expect(status);
        assert_eq!(origin.count() == before, is_stored, "{status}");
    }
}

#[test]
fn a_members_cookie_bypasses_the_cache_while_all_others_share_one_copy() {
    let origin = Origin::start(|exchange| {
        exchange.response(
            200,
            &[FRESH, "Vary: User-Agent, X-Kept"],
            exchange.header("cookie"),
        );
    });
    let settings = "bypass_cookie = \"login_*\"\nremove_request_header = \"Cookie\"\nignore_vary = \"user-agent\"";
    let config = Config::before(&origin, settings);
    let node = config.start();
    assert_eq!(
        node.get_with("/a", &["Cookie: a=login_b", "User-Agent: 1"])
            .text(),
        ""
    );
    assert_eq!(
        node.get_with("/a", &["Cookie: a=1; login_b=2"]).text(),
        "a=1; login_b=2"
    );
    assert_eq!(
        node.get_with("/a", &["User-Agent: 2"])
            .by("hit")
            .header("vary"),
        "X-Kept"
    );
}

#[test]
fn a_route_has_its_own_timeout() {
    let gate = Gate::default();
    let origin = Origin::start(move |_| gate.wait());
    let config = Config::before(
        &origin,
        "origin_timeout = \"5m\"\nroute = [{prefix = \"/a\", origin_timeout = \"100ms\"}]",
    );
    config.start().get("/a").expect(504);
}

#[test]
fn plain_requests_are_sent_to_https() {
    let origin = Origin::serving(film(9));
    let node = Node::with(&origin, "--https-redirect --trusted-proxy 127.0.0.1");
    let response = node.get_at("tv.example:80", "/a?b");
    assert_eq!(
        response.expect(308).header("location"),
        "https://tv.example/a?b"
    );
    node.get_with("/a", &["X-Forwarded-Proto: https"])
        .expect_file(1, 9);
}

#[test]
fn a_home_rewrites_a_path_once() {
    let origin = naming_origin();
    let cluster = Cluster::before(&origin);
    let config = Config::new(r#"route = [{regex = '^/(.*)$', rewrite = "/hls/$1"}]"#);
    let nodes = cluster.form::<2>(&format!("--config {}", config.path("node.toml").display()));
    for path in ["/1", "/2", "/3", "/4"] {
        for node in &nodes {
            assert_eq!(node.get(path).text(), format!("/hls{path}"));
        }
    }
    assert_eq!(origin.count(), 4);
}
