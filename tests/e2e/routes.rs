//! Routes, and how each can change requests, cache keys, lifetimes and responses.

use crate::harness::*;

/// Starts an origin whose response body is its name, the request's Host header and its target.
fn echo_origin(name: &'static str) -> Origin {
    Origin::start(move |exchange| {
        exchange.response(
            200,
            &[FRESH],
            format!(
                "{name} {} {}",
                exchange.header("host"),
                exchange.request.target
            ),
        )
    })
}

#[test]
fn hosts_and_prefixes_choose_the_origin_and_keep_their_caches_apart() {
    let a = echo_origin("a");
    let b = echo_origin("b");
    let config = Config::new(format!(
        r#"origin = "{}"
           origin_host = "top.test"
           [[route]]
           host = ["tv.test", "*.tv.test"]
           origin = "{1}/base"
           [[route]]
           prefix = "/cut"
           strip_prefix = true
           [[route]]
           prefix = "/any/"
           origin = "{1}"
           forward_host = true"#,
        a.url, b.url
    ));
    let node = config.start();
    let b_host = &b.url["http://".len()..];
    for (host, path, seen) in [
        ("other", "/x", "a top.test /x".to_owned()),
        ("TV.test:80", "/x", format!("b {b_host} /base/x")),
        ("other", "/cut/x?q", "a top.test /x?q".into()),
        ("other", "/cutlery", "a top.test /cutlery".into()),
        ("One.test:81", "/any/x", "b One.test:81 /any/x".into()),
        ("two.test", "/any/x", "b two.test /any/x".into()),
        ("one.test", "/%61ny/x", "b one.test /%61ny/x".into()),
    ] {
        assert_eq!(
            node.get_at(host, path).expect(200).by("uri-miss").text(),
            seen
        );
    }
    node.get_at("eu.tv.test", "/x").by("hit");
    node.get_at("other", "/cut/%2e%2e/x").expect(400);
    node.get_at("a b", "/any/x").expect(400);

    a.set(|exchange| exchange.response(302, &["Location: http://top.test/moved"], ""));
    assert_eq!(node.get("/cut/old").header("location"), "/cut/moved");
    config.change(
        &node,
        "node.toml",
        format!("[[route]]\nprefix = \"/only/\"\norigin = \"{}\"", a.url),
    );
    assert!(node.get("/x").expect(404).text().contains("no route"));
}

#[test]
fn configured_lifetimes_apply_only_where_they_are_meant_to() {
    let origin = Origin::start(|exchange| {
        let target = exchange.request.target.clone();
        let (_, query) = target.split_once('?').unwrap();
        let (status, line) = query.split_once('&').unwrap();
        exchange.response(status.parse().unwrap(), &[&line.replace("==", ": ")], "");
    });
    let routes = r#"[[route]]
        prefix = "/default"
        default_ttl = "1h"
        playlist_ttl = "0s"
        [[route]]
        prefix = "/force"
        force_ttl = "1h"
        [[route]]
        prefix = "/force-cookie"
        force_ttl = "1h"
        remove_response_header = "Set-Cookie"
        [[route]]
        prefix = "/error"
        error_ttl = "1h"
        [[route]]
        prefix = "/bypass"
        bypass = true"#;
    let config = Config::new(format!("origin = \"{}\"\n{routes}", origin.url));
    let node = config.start();
    for (target, is_cached) in [
        ("/plain?200&", false),
        ("/default?200&", true),
        ("/default.m3u8?200&", false),
        ("/default.m3u8?200&Cache-Control==max-age=99", true),
        ("/default?200&Cache-Control==max-age=0", false),
        ("/default?200&Expires==0", false),
        ("/default?200&Cache-Control==no-store", false),
        ("/default?500&", false),
        (
            "/force?200&Cache-Control==no-store,no-cache,s-maxage=0",
            true,
        ),
        ("/force?200&Cache-Control==private", false),
        ("/force?200&Set-Cookie==a", false),
        ("/force?500&", false),
        ("/force-cookie?200&Set-Cookie==a", true),
        ("/error?500&", true),
        ("/error?403&", false),
        ("/error?200&", false),
        ("/bypass?200&Cache-Control==max-age=99", false),
    ] {
        node.get(target);
        assert_eq!(
            node.get(target).header("cache-status").contains("hit"),
            is_cached,
            "{target}"
        );
    }
    assert_eq!(
        node.get("/force-cookie?200&Set-Cookie==a")
            .header("set-cookie"),
        ""
    );
    node.get_with("/force-personal?200&", &["Authorization: a"])
        .by("authorization");
}

#[test]
fn a_configured_grace_travels_with_a_copy_and_covers_a_peers_copy() {
    let origin = Origin::serving(film(9).caching("max-age=600"));
    let cluster = Cluster::before(&origin);
    let [a, b, c] = [("a", ""), ("b", "--stale-if-error 1h"), ("c", "")]
        .map(|(name, flags)| cluster.node(name, flags));
    cluster.settle(3);
    a.get(HOME_A).expect_file(1, 9);
    b.get(HOME_A).by("detail=peer");
    b.get(HOME_B).by("detail=origin");
    c.get(HOME_B).by("detail=peer");
    cluster
        .manager
        .purge(r#"{"prefix": "/", "soft": true}"#)
        .expect(200);
    origin.set(|exchange| exchange.response(500, &[], ""));
    b.get(HOME_A).expect_file(1, 9).by("stale-if-error");
    c.get(HOME_B).expect_file(1, 9).by("stale-if-error");

    origin.serve(film(9).caching("max-age=0"));
    let node = Node::with(&origin, "--stale-while-revalidate 1h");
    node.get("/b");
    node.get("/b").by("detail=stale");
}

#[test]
fn parameters_out_of_the_key_still_reach_the_origin_and_do_not_hide_from_a_purge() {
    let origin = echo_origin("o");
    let node = Node::with(&origin, "--ignore-param utm_*,session --origin-host h");
    assert_eq!(node.get("/a?v=1&session=1").text(), "o h /a?v=1&session=1");
    node.get("/a?utm_source=x&v=1").by("hit");
    node.get("/a?v=2").by("uri-miss");
    node.purge(r#"{"url": "/a?v=1&session=2"}"#).expect(200);
    node.get("/a?v=1").by("uri-miss");
}

#[test]
fn cors_is_decided_for_each_viewer_from_one_copy() {
    let origin = Origin::serving(
        film(9)
            .with("Vary: Origin")
            .with("Access-Control-Allow-Origin: https://first.test"),
    );
    let node = Node::with(
        &origin,
        "--cors-origin https://a.test:443,http://b.test --cors-credentials",
    );
    for (cors_origin, allowed) in [
        ("https://evil.test", ""),
        ("https://a.test", "https://a.test"),
        ("http://b.test", "http://b.test"),
    ] {
        let response = node.get_with("/a", &[&format!("Origin: {cors_origin}")]);
        assert_eq!(
            response
                .expect_file(1, 9)
                .header("access-control-allow-origin"),
            allowed
        );
        assert_eq!(
            response
                .header("access-control-allow-credentials")
                .is_empty(),
            allowed.is_empty()
        );
        assert!(response.header("vary").contains("Origin"));
    }
    let preflight = [
        "Origin: http://b.test",
        "Access-Control-Request-Method: GET",
        "Access-Control-Request-Headers: cmcd-request",
    ];
    assert_eq!(
        node.send("OPTIONS /a", &preflight, "")
            .expect(204)
            .header("access-control-allow-headers"),
        "cmcd-request"
    );
    assert_eq!(origin.count(), 1);
}

#[test]
fn headers_are_added_and_removed_in_both_directions() {
    let origin = Origin::serving(film(9).with("Server: secret").with("Surrogate-Key: t"));
    let mut command = Node::command(
        &origin.url,
        "--remove-request-header cookie,cache-control --remove-response-header server,surrogate-key",
    );
    command.args([
        "--add-request-header",
        "Authorization: Key ${KEY}",
        "--add-response-header",
        "Cache-Control: max-age=5",
    ]);
    let node = Node::spawn(command.env("KEY", "k3y\n"));
    let response = node.get_with("/a", &["Cookie: c"]);
    assert_eq!(
        [response.header("server"), response.header("cache-control")],
        ["", "max-age=5"]
    );
    assert_eq!(
        [
            origin.last().headers.get("cookie"),
            origin.last().headers.get("authorization")
        ],
        ["", "Key k3y"]
    );
    node.get_with("/a", &["Cache-Control: no-cache"]).by("hit");
    node.purge(r#"{"tag": "t"}"#).expect(200);
    origin.set(Exchange::close);
    assert_eq!(
        node.get("/a").expect(502).header("cache-control"),
        "no-store"
    );
    assert!(!node.process.log().contains("k3y"));
}

#[test]
fn a_bucket_serves_viewers_its_objects_and_nothing_else() {
    let origin = Origin::start(|exchange| match &*exchange.request.target.clone() {
        "/bucket/a%20b%2Bc" => exchange.file(&film(9).with("x-amz-request-id: 1")),
        "/bucket/" => exchange.response(200, &[], "<ListBucketResult/>"),
        _ => exchange.response(
            403,
            &[],
            "<Code>SignatureDoesNotMatch</Code><AWSAccessKeyId>the-id</AWSAccessKeyId>",
        ),
    });
    let mut command = Node::command(&format!("{}/bucket", origin.url), "--s3-region r");
    let node = Node::spawn(
        command
            .env("AWS_ACCESS_KEY_ID", "the-id")
            .env("AWS_SECRET_ACCESS_KEY", "the-key"),
    );
    let response = node.get_with(
        "/a%20b+c?acl",
        &["Authorization: mine", "x-amz-copy-source: x"],
    );
    assert_eq!(
        response
            .expect_file(1, 9)
            .by("stored")
            .header("x-amz-request-id"),
        ""
    );
    let sent = origin.last().headers;
    assert!(
        sent.get("authorization")
            .starts_with("AWS4-HMAC-SHA256 Credential=the-id/")
            && sent.get("x-amz-copy-source").is_empty()
    );
    assert_eq!(node.get("/").expect(404).text(), "");
    assert!(!node.get("/other").expect(502).text().contains("the-id"));
    node.process.expect_log("403 SignatureDoesNotMatch");
    node.send("DELETE /a", &[], "").expect(405);
    node.get("/%2E%2E/other-bucket/a").expect(400);
    assert_eq!(origin.count(), 3);
}
