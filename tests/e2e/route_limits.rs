//! Who may use a route, and how much.

use crate::harness::*;

fn from(node: &Node, address: &str, path: &str) -> Response {
    node.get_with(path, &[&format!("X-Forwarded-For: {address}")])
}

#[test]
fn address_rules_apply_to_hits_and_believe_only_a_trusted_proxy() {
    let origin = Origin::serving(film(9));
    let rules = "allow = [\"10.0.0.0/8\", \"10.9.9.9\"]\ndeny = \"10.9.0.0/16\"";
    let config = Config::before(&origin, &format!("trusted_proxy = \"127.0.0.1\"\n{rules}"));
    let node = config.start();
    let statuses = ["10.1.1.1", "10.9.1.1", "10.9.9.9", "10.1.1.1, 192.0.2.1"]
        .map(|address| from(&node, address, "/a").status);
    assert_eq!(statuses, [200, 403, 200, 403]);
    config.change(
        &node,
        "node.toml",
        format!("origin = \"{}\"\n{rules}", origin.url),
    );
    from(&node, "10.1.1.1", "/a").expect(403);
}

#[test]
fn methods_and_referers_are_checked() {
    let origin = Origin::serving(film(9));
    let node = Node::with(&origin, "--methods get --allow-referer *.tv.example,none");
    node.send("HEAD /a", &[], "").expect(200);
    assert_eq!(
        node.send("DELETE /a", &[], "").expect(405).header("allow"),
        "GET, HEAD"
    );
    for (referer, status) in [
        ("https://WWW.tv.example:8443/page", 200),
        ("https://othertv.example/", 403),
        ("https://www.tv.example@other.example/", 403),
        ("https://other.example/www.tv.example", 403),
        ("www.tv.example", 403),
    ] {
        assert_eq!(
            node.get_with("/a", &[&format!("Referer: {referer}")])
                .status,
            status,
            "{referer}"
        );
    }
}

#[test]
fn a_body_that_is_too_large_is_refused_whether_or_not_it_states_its_length() {
    let origin = Origin::start(|exchange| exchange.response(200, &[], ""));
    let node = Node::with(&origin, "--max-body 4");
    node.send("POST /a", &[], "1234").expect(200);
    node.send("POST /a", &[], "12345").expect(413);
    assert_eq!(origin.count(), 1);
    let chunked =
        "POST /a HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n5\r\n12345\r\n0\r\n\r\n";
    Stream::raw(node.address, chunked).response().expect(413);
}

#[test]
fn routes_share_an_inherited_rate_limit_whose_counts_outlast_a_reload() {
    let origin = Origin::serving(film(9));
    let text = format!(
        r#"origin = "{}"
        trusted_proxy = "127.0.0.1"
        rate_limit = "2/h"
        route = [{{prefix = "/b"}}, {{prefix = "/own", rate_burst = 1}}, {{prefix = "/free", rate_limit = ""}}]"#,
        origin.url
    );
    let config = Config::new(&text);
    let node = config.start();
    let statuses = ["/a", "/a", "/b", "/own", "/own", "/free"]
        .map(|path| from(&node, "2001:db8::1", path).status);
    assert_eq!(statuses, [200, 200, 429, 200, 429, 200]);
    config.change(&node, "node.toml", format!("{text}\ncompress = true"));
    let wait: u32 = from(&node, "2001:db8::2", "/a")
        .expect(429)
        .header("retry-after")
        .parse()
        .unwrap();
    assert!((1700..=1800).contains(&wait), "{wait}");
    from(&node, "2001:db8:1::1", "/a").expect(200);
    assert_eq!(node.metric("limited_requests_total"), 3);
}

#[test]
fn a_slowed_hit_counts_as_in_progress_until_its_viewer_leaves() {
    let origin = Origin::serving(film(MIB));
    let node = Node::with(
        &origin,
        "--connection-limit 1 --bandwidth-limit 2k --bandwidth-after 100k",
    );
    node.range("/a", 5..99).expect_range(1, 5..99, MIB);
    node.wait_for_viewers(0);
    let mut slowed = node.open("/a", &[]);
    slowed.expect_start(0..100 * KIB + 200);
    node.range("/a", 0..9).expect(429);
    drop(slowed);
    eventually("the request ends", || node.range("/a", 0..9).status == 206);
}
