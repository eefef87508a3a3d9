//! What a proxy removes from and adds to the messages it passes on (RFC 9110 §7.6, RFC 8586).

use std::net::IpAddr;

use http::header::{
    CONNECTION, CONTENT_LENGTH, EXPECT, FORWARDED, HOST, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE,
    IF_UNMODIFIED_SINCE, LOCATION, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, RANGE, TE, TRAILER, TRANSFER_ENCODING,
    UPGRADE, VIA,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::fields::members;

const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Fields from which frameworks build their own URLs, or take another path or method. None is in
/// the key, so one viewer could otherwise choose what every viewer gets.
const UNKEYED_OVERRIDES: [&str; 7] = [
    "x-host",
    "x-original-host",
    "x-original-url",
    "x-rewrite-url",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
];

pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let named: Vec<_> = members(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok()).collect();
    let standard = [CONNECTION, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, TE, TRAILER, TRANSFER_ENCODING, UPGRADE];
    for name in named.into_iter().chain(standard) {
        headers.remove(name);
    }
    for name in ["keep-alive", "proxy-connection", "proxy-authentication-info"] {
        headers.remove(name);
    }
}

/// Removes the fields that a viewer's Connection names. This comes before the cache looks at the
/// request: a field that never reaches the origin must not select a variant.
pub fn remove_connection_options(request: &mut HeaderMap) {
    let plain = |value: &HeaderValue| value == "keep-alive" || value == "close";
    if !request.get_all(CONNECTION).iter().all(plain) {
        remove_hop_by_hop(request);
    }
}

/// The viewer's own range and conditions, which the cache answers itself.
const SELECTORS: [HeaderName; 6] = [RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_UNMODIFIED_SINCE];

pub fn has_selectors(request: &HeaderMap) -> bool {
    SELECTORS.into_iter().any(|name| request.contains_key(name))
}

pub fn remove_selectors(request: &mut HeaderMap) {
    for name in SELECTORS {
        request.remove(name);
    }
}

/// Whether a reply may be shared, which limits what of the request may reach the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audience {
    Anyone,
    OneViewer,
}

/// How this node names itself in the messages it passes on.
pub struct Identity {
    pub via: HeaderValue,
    /// Differs between processes, so that one spancast may stand before another.
    loop_mark: HeaderValue,
}

impl Identity {
    pub fn new(name: &str, instance: u64) -> Result<Self, http::header::InvalidHeaderValue> {
        // Kept for the life of the process: a static value is cloned without a shared counter.
        let via: &'static str = format!("1.1 {name} (spancast)").leak();
        Ok(Self {
            via: HeaderValue::from_maybe_shared(bytes::Bytes::from_static(via.as_bytes()))?,
            loop_mark: format!("spancast-{instance:016x}").try_into()?,
        })
    }

    pub fn has_forwarded(&self, request: &HeaderMap) -> bool {
        members(request, CDN_LOOP).any(|member| member.starts_with(self.loop_mark.as_bytes()))
    }

    /// The fields to send upstream. Host is left for the origin's own.
    pub fn upstream_fields(&self, request: &HeaderMap, viewer: IpAddr, audience: Audience) -> HeaderMap {
        let mut fields = request.clone();
        remove_hop_by_hop(&mut fields);
        let mut hops: Vec<&[u8]> = members(request, X_FORWARDED_FOR).collect();
        let viewer = viewer.to_canonical().to_string();
        hops.push(viewer.as_bytes());

        let claimed = |name: &&HeaderName| {
            // CGI gives `X_Host` and `X-Host` the same name.
            let name = name.as_str().replace('_', "-");
            name.starts_with("x-forwarded-") || (audience == Audience::Anyone && UNKEYED_OVERRIDES.contains(&&*name))
        };
        for name in request.keys().filter(claimed).chain([&FORWARDED, &EXPECT]) {
            fields.remove(name);
        }
        if let Some(host) = fields.remove(HOST).filter(|_| audience == Audience::OneViewer) {
            fields.insert(X_FORWARDED_HOST, host);
        }
        if let Ok(hops) = HeaderValue::from_bytes(&hops.join(&b", "[..])) {
            fields.insert(X_FORWARDED_FOR, hops);
        }
        fields.insert(X_FORWARDED_PROTO, HeaderValue::from_static("http"));
        fields.append(VIA, self.via.clone());
        fields.append(CDN_LOOP, self.loop_mark.clone());
        fields
    }
}

/// The target on this node that a URL in an origin's reply stands for, if it has one. `base` is
/// the origin's URL without a final slash, and `base_path` the path within it.
pub fn local_target<'a>(url: &'a HeaderValue, base: &str, base_path: &str) -> Option<&'a str> {
    let url = url.to_str().ok()?;
    let target = url.strip_prefix(base).or_else(|| url.strip_prefix(base_path))?;
    // `//host` and `/\host` would send a browser to another site.
    (target.starts_with('/') && !target[1..].starts_with(['/', '\\'])).then_some(target)
}

/// Points a redirect within the origin back at this node, which the viewer can reach.
pub fn localise_redirect(reply: &mut HeaderMap, base: &str, base_path: &str) {
    let target = reply.get(LOCATION).and_then(|url| local_target(url, base, base_path));
    if let Some(target) = target.and_then(|target| HeaderValue::from_str(target).ok()) {
        reply.insert(LOCATION, target);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::semantics::testing::headers;

    fn upstream(request: &str, audience: Audience) -> HeaderMap {
        Identity::new("a", 7).unwrap().upstream_fields(&headers(request), [10, 0, 0, 2].into(), audience)
    }

    #[test]
    fn no_name_of_the_viewers_choosing_shapes_a_shared_reply() {
        let sent = upstream(
            "Host: evil\nX-Forwarded-Host: evil\nX_Forwarded_Host: evil\nForwarded: host=evil\nX-Original-URL: /evil\n\
             X-Forwarded-Proto: evil\nX-Forwarded-For: 10.0.0.1\nConnection: x\nX: 1\nTE: trailers\nAccept: */*",
            Audience::Anyone,
        );
        let expected = "Accept: */*\nX-Forwarded-For: 10.0.0.1, 10.0.0.2\nX-Forwarded-Proto: http\n\
                        Via: 1.1 a (spancast)\nCDN-Loop: spancast-0000000000000007";
        assert_eq!(sent, headers(expected));
        assert_eq!(upstream("Host: cdn", Audience::OneViewer)["x-forwarded-host"], "cdn");
    }

    #[test]
    fn a_node_knows_its_own_mark_only() {
        let sent = upstream("CDN-Loop: other; a=\"b,c\"", Audience::Anyone);
        assert!(Identity::new("a", 7).unwrap().has_forwarded(&sent));
        assert!(!Identity::new("a", 8).unwrap().has_forwarded(&sent));
    }

    #[test]
    fn only_redirects_within_the_origin_are_rewritten() {
        let rewritten = |url: &str| {
            let mut reply = headers(&format!("Location: {url}"));
            localise_redirect(&mut reply, "http://o:81/vod", "/vod");
            reply["location"].to_str().unwrap().to_owned()
        };
        assert_eq!(rewritten("http://o:81/vod/a?b"), "/a?b");
        assert_eq!(rewritten("/vod/a"), "/a");
        for url in ["http://o:81/vodka", "http://o:81/vod//evil", "http://other/vod/a", "a"] {
            assert_eq!(rewritten(url), url);
        }
    }
}
