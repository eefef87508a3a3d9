//! Parsers for settings that are HTTP headers, host names or CORS origins.

use http::uri::Authority;
use http::{HeaderName, HeaderValue};

use super::values::BaseUrl;

/// Headers that frame a message or say which bytes it holds. Settings cannot change them.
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

/// Whether no wildcard may remove a header.
pub fn is_reserved_header(name: &HeaderName) -> bool {
    name == "host" || RESERVED.contains(&name.as_str())
}

pub fn header_name(text: &str) -> Result<HeaderName, String> {
    text.trim()
        .parse()
        .map_err(|_| "expected a header name, such as User-Agent".to_owned())
}

/// Parses the name of a header that settings may add or remove.
pub fn editable_header(text: &str) -> Result<HeaderName, String> {
    match text.trim().parse::<HeaderName>() {
        Ok(name) if name == "host" => Err("Host is set by origin_host or forward_host".to_owned()),
        Ok(name) if RESERVED.contains(&name.as_str()) => Err(format!(
            "{name} is managed by the node, and cannot be changed"
        )),
        Ok(name) => Ok(name),
        Err(_) => Err("expected a header name, such as X-Served-By".to_owned()),
    }
}

/// Parses `Name: value`, and expands each `${VARIABLE}` in the value.
pub fn added_header(text: &str) -> Result<(HeaderName, HeaderValue), String> {
    let (name, value) = text
        .split_once(':')
        .ok_or("expected a header such as \"X-Served-By: edge\"")?;
    let mut parts = value.split("${");
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (variable, rest) = part.split_once('}').ok_or("a ${ has no closing }")?;
        expanded += std::env::var(variable)
            .map_err(|_| format!("the variable {variable} is not set"))?
            .trim();
        expanded += rest;
    }
    let value = HeaderValue::from_bytes(expanded.trim().as_bytes())
        .map_err(|_| "the value contains a control character")?;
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
        "expected a host such as media.example; to pass on the client's Host, use forward_host"
            .to_owned()
    })
}

/// Parses a host name, which may begin with the wildcard `*.`.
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

/// Parses a CORS origin, and spells it as a browser does in the `Origin` header.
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
