//! What someone who knows nginx probably meant by a key or a variable.

/// Directives, and the keys that take their place.
const DIRECTIVES: [(&str, &str); 30] = [
    ("proxy_pass upstream server backend reverse_proxy", "origin"),
    ("server_name", "host, under [[route]]"),
    ("location", "prefix, suffix or regex, under [[route]]"),
    ("ssl_certificate", "tls_cert"),
    ("ssl_certificate_key", "tls_key"),
    ("proxy_cache_path", "disk"),
    ("max_size", "disk_size"),
    ("keys_zone", "memory"),
    ("proxy_cache_valid", "default_ttl or status_ttl"),
    ("proxy_cache_key", "keep_param or ignore_param"),
    (
        "proxy_cache_use_stale",
        "stale_if_error or stale_while_revalidate",
    ),
    (
        "proxy_cache_bypass proxy_no_cache",
        "bypass or bypass_cookie",
    ),
    ("proxy_ignore_headers", "force_ttl or ignore_vary"),
    ("proxy_set_header", "add_request_header"),
    ("add_header more_set_headers expires", "add_response_header"),
    ("proxy_hide_header", "remove_response_header"),
    ("proxy_connect_timeout", "connect_timeout"),
    ("proxy_read_timeout proxy_send_timeout", "origin_timeout"),
    ("keepalive_timeout", "idle_timeout"),
    ("client_max_body_size", "max_body"),
    ("limit_except", "methods"),
    ("limit_req limit_req_zone", "rate_limit"),
    ("limit_conn limit_conn_zone", "connection_limit"),
    ("limit_rate", "bandwidth_limit"),
    ("limit_rate_after", "bandwidth_after"),
    ("valid_referers", "allow_referer"),
    ("return", "redirect or respond"),
    ("gzip gzip_types brotli encode", "compress"),
    ("set_real_ip_from real_ip_header", "trusted_proxy"),
    ("worker_processes", "threads"),
];

const VARIABLES: [(&str, &str); 10] = [
    (
        "remote_addr binary_remote_addr realip_remote_addr",
        "{client_ip}",
    ),
    (
        "proxy_add_x_forwarded_for",
        "nothing, since X-Forwarded-For is always sent",
    ),
    ("scheme", "{scheme}"),
    ("host http_host server_name", "{host}"),
    ("uri document_uri", "{path}"),
    ("args query_string is_args", "{query}"),
    ("request_uri", "{uri}"),
    ("request_id", "{request_id}"),
    ("hostname", "{node}"),
    ("upstream_cache_status", "{cache_status}"),
];

fn look_up(table: &[(&str, &'static str)], name: &str) -> Option<&'static str> {
    let row = table
        .iter()
        .find(|(names, _)| names.split(' ').any(|known| known == name));
    row.map(|(_, counterpart)| *counterpart)
}

pub(super) fn key_for_directive(directive: &str) -> Option<&'static str> {
    look_up(&DIRECTIVES, directive)
}

/// The first of nginx's variables in `text`, with what to write in its place.
pub(super) fn variable_in(text: &str) -> Option<(&str, &'static str)> {
    text.split('$').skip(1).find_map(|rest| {
        let end = rest.find(|c: char| !c.is_ascii_lowercase() && c != '_');
        let name = &rest[..end.unwrap_or(rest.len())];
        let is_family = [
            "http_",
            "arg_",
            "cookie_",
            "upstream_",
            "server_",
            "request_",
        ]
        .iter()
        .any(|start| name.starts_with(start));
        let other = is_family.then_some("a fixed value, since it has no counterpart");
        Some((name, look_up(&VARIABLES, name).or(other)?))
    })
}
