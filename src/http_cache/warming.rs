//! The request headers that an operator may give when warming the cache.

use http::header::{
    AUTHORIZATION, CACHE_CONTROL, CONTENT_LENGTH, COOKIE, EXPECT, HOST, PRAGMA, PROXY_AUTHORIZATION,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::forwarding::{has_range_or_conditions, remove_hop_by_hop};

const MAX_HEADERS: usize = 64;

/// Why a header cannot be sent. It never quotes a value, which may be a secret.
#[derive(Debug, thiserror::Error)]
pub enum BadHeader {
    #[error("expected a header such as \"Origin: https://tv.example\"")]
    Malformed,
    #[error("the maximum is {MAX_HEADERS} headers")]
    TooMany,
    #[error("{0} cannot be sent: {1}")]
    Refused(HeaderName, &'static str),
}

fn refusal(name: &HeaderName) -> Option<&'static str> {
    let mut alone = HeaderMap::from_iter([(name.clone(), HeaderValue::from_static(""))]);
    if [AUTHORIZATION, PROXY_AUTHORIZATION, COOKIE].contains(name) {
        return Some("it is a credential, and what is warmed is for all viewers");
    }
    if name == HOST {
        return Some("give the host in the URL");
    }
    if has_range_or_conditions(&alone) || [CACHE_CONTROL, PRAGMA].contains(name) {
        return Some("the node chooses the ranges and conditions of its requests");
    }
    remove_hop_by_hop(&mut alone);
    if alone.is_empty() || [CONTENT_LENGTH, EXPECT].contains(name) {
        return Some("it applies to one connection or message only");
    }
    None
}

/// Parses `Name: value` lines.
pub fn warming_headers(lines: &[String]) -> Result<HeaderMap, BadHeader> {
    if lines.len() > MAX_HEADERS {
        return Err(BadHeader::TooMany);
    }
    let mut headers = HeaderMap::new();
    for line in lines {
        let (name, value) = line.split_once(':').ok_or(BadHeader::Malformed)?;
        let name: HeaderName = name.trim().parse().map_err(|_| BadHeader::Malformed)?;
        if let Some(reason) = refusal(&name) {
            return Err(BadHeader::Refused(name, reason));
        }
        let value = value.trim().parse().map_err(|_| BadHeader::Malformed)?;
        headers.append(name, value);
    }
    Ok(headers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_headers_that_select_a_variant_are_accepted() {
        let parse = |line: &str| warming_headers(&[line.to_owned()]);
        assert_eq!(
            parse("Origin: http://a:1 ").unwrap()["origin"],
            "http://a:1"
        );
        let names = "Cookie Authorization Proxy-Authorization Host Range If-None-Match If-Range \
                     Connection Keep-Alive TE Upgrade Transfer-Encoding Content-Length";
        for name in names.split(' ') {
            let error = parse(&format!("{name}: secret")).unwrap_err().to_string();
            assert!(error.starts_with(&name.to_lowercase()) && !error.contains("secret"));
        }
        for line in ["Origin", ": a", "A b: c", "A: b\r\nC: d"] {
            assert!(matches!(parse(line), Err(BadHeader::Malformed)), "{line}");
        }
    }
}
