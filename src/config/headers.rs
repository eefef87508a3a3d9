//! Header headers, hosts and web origins as people type them.

use http::uri::Authority;
use http::{HeaderName, HeaderValue};

use super::values::BaseUrl;

/// Headers that say where a message ends, or which bytes it holds.
const RESERVED: [&str; 8] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-range",
    "range",
    "te",
    "transfer-encoding",
    "upgrade",
];

pub fn editable_header(text: &str) -> Result<HeaderName, String> {
    match text.trim().parse::<HeaderName>() {
        Ok(name) if name == "host" => Err("Host is set by origin_host or forward_host".to_owned()),
        Ok(name) if RESERVED.contains(&name.as_str()) => {
            Err(format!("{name} is the node's own, and cannot be changed"))
        }
        Ok(name) => Ok(name),
        Err(_) => Err("expected a field's name, such as X-Served-By".to_owned()),
    }
}

pub fn added_header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let (name, value) = text
        .split_once(':')
        .ok_or("expected a field such as \"X-Served-By: edge\"")?;
    let mut parts = value.split("${");
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (variable, rest) = part.split_once('}').ok_or("a ${ lacks its }")?;
        expanded += std::env::var(variable)
            .map_err(|_| format!("the variable {variable} is not set"))?
            .trim();
        expanded += rest;
    }
    let value = HeaderValue::from_bytes(expanded.trim().as_bytes())
        .map_err(|_| "the value holds a control character")?;
    Ok((editable_header(name)?, value))
}

pub fn host(text: &str) -> Result<HeaderValue, String> {
    let authority = text
        .trim()
        .parse::<Authority>()
        .ok()
        .filter(|authority| !authority.as_str().contains(['@', '$']));
    let value = authority.and_then(|authority| authority.as_str().parse().ok());
    value.ok_or_else(|| {
        "expected a host such as media.example; for the viewer's own, use forward_host".to_owned()
    })
}

pub fn host_pattern(text: &str) -> Result<String, String> {
    let text = text.trim().trim_end_matches('.').to_ascii_lowercase();
    let name = text.strip_prefix("*.").unwrap_or(&text);
    match name.parse::<Authority>() {
        Ok(authority) if authority.host() == name && !name.contains('*') => Ok(text),
        _ => Err(
            "expected a host with no scheme or port, such as tv.example or *.example".to_owned(),
        ),
    }
}

pub fn web_origin(text: &str) -> Result<HeaderValue, String> {
    if text.trim() == "*" {
        return Ok(HeaderValue::from_static("*"));
    }
    let url = text
        .parse::<BaseUrl>()
        .ok()
        .filter(|url| url.path().is_empty() && !url.as_str().contains('*'));
    let value = url.and_then(|url| url.without_default_port().parse().ok());
    value.ok_or_else(|| "expected * or a site with no path, such as https://tv.example".to_owned())
}
