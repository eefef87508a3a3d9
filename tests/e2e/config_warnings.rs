//! What `check` says of settings that are wrong, or valid but probably not meant.

use crate::harness::*;

fn check(text: &str) -> Result<String, String> {
    Config::new(format!("origin = \"http://127.0.0.1:9\"\n{text}")).check()
}

#[test]
fn habits_from_nginx_get_a_warning_with_the_fix() {
    for (text, warning) in [
        (
            "[[route]]\nprefix = '/v/(a|b)/'",
            "line 3, key \"prefix\": a prefix is matched literally",
        ),
        (
            "add_request_header = 'X-Real-IP: $remote_addr'",
            "write {client_ip}",
        ),
        (
            "default_ttl = '1M'",
            "line 2, key \"default_ttl\": M is minutes",
        ),
        ("status_ttl = {404 = '2M'}", "M is minutes"),
        ("access_log = 'off'", "a file named off"),
        (
            "[[route]]\nprefix = '/a'\norigin = 'http://$host'",
            "set forward_host",
        ),
        ("[[route]]\nhost = '_'", "to match any host"),
        (
            "add_request_header = 'X-Real-IP: {client_ip}'",
            "not in the cache key",
        ),
        (
            "ignore_param = 'a'\nadd_request_header = 'X-Uri: {uri}'",
            "not in the cache key",
        ),
        (
            "add_response_header = 'X-A: {clientip}'",
            "did you mean {client_ip}",
        ),
        (
            "route = [{suffix = '.ts'}, {prefix = '/a/', deny = 'all'}]",
            "out of its deny",
        ),
        ("memory = '15TiB'", "this machine or container has"),
    ] {
        let output = check(text).unwrap();
        let warnings: Vec<_> = output
            .lines()
            .filter(|line| line.starts_with("warning"))
            .collect();
        assert!(
            warnings.len() == 1 && warnings[0].contains(warning),
            "{output}"
        );
    }
    let config = Config::new("origin = 'http://127.0.0.1:9'\ndefault_ttl = '1M'");
    config.start().process.expect_log("M is minutes");
}

#[test]
fn check_prints_what_it_understood() {
    let output = check("default_ttl = '90m'\nmemory = '64m'\nbandwidth_limit = '8Mbit'\nadd_request_header = 'X-Uri: {uri}'").unwrap();
    for text in [
        "default_ttl 1h 30m",
        "memory 64.0 MiB",
        "bandwidth_limit 976.6 KiB/s",
        "listen 127.0.0.1:8080",
    ] {
        assert!(output.contains(text), "{output}");
    }
    assert!(!output.contains("warning"), "{output}");
}

#[test]
fn a_wrong_setting_is_refused_with_its_counterpart_or_cause() {
    for (text, cause) in [
        ("proxy_pass = 'http://a'", "its counterpart here is origin"),
        ("ssl_certificate a.pem;", "counterpart is tls_cert"),
        ("max_size = '1g'", "disk_size"),
        ("disk = 'node.toml/cache'", "is not a folder"),
        ("status_ttl = {429 = '1s'}", "never cached"),
        ("[[route]]\nregex = '(a)'\nrewrite = '/$2'", "names $2"),
        (
            "[[route]]\nprefix = '/a'\nrespond = 'a'\nredirect = '/b'",
            "not both",
        ),
    ] {
        let error = check(text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_expired_certificate_gets_a_warning() {
    let config = Config::new("origin = 'http://127.0.0.1:9'\ntls_cert = 'site.pem'");
    config.write("site.pem", Certificate::generate().bundle());
    assert!(!config.check().unwrap().contains("warning"));
    let key = rcgen::KeyPair::generate().unwrap();
    let mut params = rcgen::CertificateParams::new(["tv.example".to_owned()]).unwrap();
    params.not_after = rcgen::date_time_ymd(2020, 2, 3);
    config.write(
        "site.pem",
        params.self_signed(&key).unwrap().pem() + &key.serialize_pem(),
    );
    assert!(config.check().unwrap().contains("expired at 2020-02-03"));
}
