//! Signed URLs, from `spancast sign` to the node.

use crate::harness::*;

const OLD: &str = "an-old-signing-key";
const NEW: &str = "the-new-signing-key";

fn sign(key: &str, arguments: &str) -> String {
    run(spancast(&format!("sign {arguments}")).env("SPANCAST_SIGNING_KEY", key))
        .unwrap()
        .trim()
        .to_owned()
}

/// Starts a node that requires URLs under /paid/ to be signed with the key `OLD`.
fn node_with_signed_route(origin: &Origin) -> (Config, Node) {
    let text = "signing_key_file = \"key\"\naccess_log = \"log\"\n[[route]]\nprefix = \"/\"\nsigned = false\n[[route]]\nprefix = \"/paid/\"";
    let config = Config::new(format!("origin = \"{}\"\n{text}", origin.url));
    config.write("key", format!("{OLD}\n"));
    let node = config.start();
    (config, node)
}

#[test]
fn a_token_is_checked_on_hits_and_stays_out_of_the_key_the_origin_and_the_logs() {
    let origin = Origin::serving(film(9));
    let (config, node) = node_with_signed_route(&origin);
    let url = sign(OLD, "/paid/1/a.ts?v=1");
    let stream = sign(OLD, "/paid/1/master.m3u8");
    node.get_with(&url, &[&format!("Referer: http://cdn{stream}")])
        .expect_file(1, 9);
    node.get(&stream.replace("master.m3u8", "a.ts?v=1"))
        .expect_file(1, 9)
        .by("hit");
    assert_eq!(
        (origin.count(), origin.last().target),
        (1, "/paid/1/a.ts?v=1".into())
    );

    let refused = [
        "/paid/1/a.ts?v=1".to_owned(),
        "//paid/1/a.ts".into(),
        "/./%70aid/1/a.ts".into(),
        url.replace("v=1", "v=2"),
        stream.replace("/1/", "/10/"),
        sign(NEW, "/paid/1/a.ts?v=1"),
        sign(OLD, "/paid/1/a.ts?v=1 --expires-in 0s"),
    ];
    for target in &refused {
        node.get(target).expect(403);
    }
    node.get(&stream.replace("master.m3u8", "..%2F2/a.ts"))
        .expect(400);
    node.get("/free/../paid/1/a.ts").expect(400);
    node.send(&format!("DELETE {url}"), &[], "").expect(405);
    assert_eq!(
        (origin.count(), node.metric("token_refusals_total")),
        (1, 7)
    );

    node.get("/free").expect(200);
    let log = || std::fs::read_to_string(config.path("log")).unwrap();
    eventually("the log is written", || log().lines().count() == 13);
    for signed in [&url, &stream] {
        let whole_token = signed
            .split(['=', '/'])
            .find(|part| part.len() > 50)
            .unwrap();
        let token = &whole_token[20..];
        assert!(
            !log().contains(token) && !node.process.log().contains(token),
            "{}",
            log()
        );
    }

    node.purge(&format!(r#"{{"url": "{url}"}}"#)).expect(200);
    node.get(&url).by("uri-miss");
}

#[test]
fn a_key_is_rotated_without_refusing_a_viewer() {
    let origin = Origin::serving(film(9));
    let (config, node) = node_with_signed_route(&origin);
    let statuses = || [OLD, NEW].map(|key| node.get(&sign(key, "/paid/a")).status);
    assert_eq!(statuses(), [200, 403]);
    config.change(&node, "key", format!("{NEW}\r\n{OLD}\r\n"));
    assert_eq!(statuses(), [200, 200]);
    config.change(&node, "key", "");
    assert_eq!((statuses(), node.get("/paid/a").status), ([200, 200], 403));
    config.change(&node, "key", NEW);
    assert_eq!(statuses(), [403, 200]);
}

#[test]
fn a_redirect_keeps_its_token_and_sign_refuses_obvious_mistakes() {
    let origin = Origin::start(|exchange| exchange.response(302, &["Location: /paid/1/b"], ""));
    let (_config, node) = node_with_signed_route(&origin);
    let url = sign(OLD, "/paid/1/a --prefix /paid/1");
    assert_eq!(
        node.get(&url).header("location"),
        url.replace("/1/a", "/1/b")
    );
    assert!(
        sign(OLD, "https://cdn.test:8443/é.mp4")
            .starts_with("https://cdn.test:8443/%C3%A9.mp4?sctoken=1.")
    );
    for (key, arguments, cause) in [
        ("", "/a", "SPANCAST_SIGNING_KEY"),
        ("short", "/a", "16"),
        (OLD, "/a.m3u8", "every path"),
        (OLD, "/a --prefix /b", "not under"),
    ] {
        let mut command = spancast(&format!("sign {arguments}"));
        let error = run(command.env("SPANCAST_SIGNING_KEY", key)).unwrap_err();
        assert!(error.contains(cause));
    }
}
