//! What a proxy removes from and adds to the messages it passes on (RFC 9110 §7.6, RFC 8586).

use std::net::{IpAddr, SocketAddr};

use http::header::{
    CONNECTION, CONTENT_LENGTH, EXPECT, FORWARDED, HOST, IF_MATCH, IF_MODIFIED_SINCE,
    IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION, RANGE,
    TE, TRAILER, TRANSFER_ENCODING, UPGRADE, VIA,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::headers::{members, number};

pub(super) const CDN_LOOP: HeaderName = HeaderName::from_static("cdn-loop");
const PURGES_PARAMETER: &str = "; purges=";
const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// Headers that make web frameworks override the host, path or method. None is in the cache key, so
/// forwarding them would let one viewer poison the response that every viewer gets.
const UNKEYED_OVERRIDES: [&str; 7] = [
    "x-host",
    "x-original-host",
    "x-original-url",
    "x-rewrite-url",
    "x-http-method",
    "x-http-method-override",
    "x-method-override",
];

/// Removes the headers that apply to one connection only (RFC 9110 §7.6.1).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let named: Vec<_> = members(headers, CONNECTION)
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .collect();
    let standard = [
        CONNECTION,
        PROXY_AUTHENTICATE,
        PROXY_AUTHORIZATION,
        TE,
        TRAILER,
        TRANSFER_ENCODING,
        UPGRADE,
    ];
    for name in named.into_iter().chain(standard) {
        headers.remove(name);
    }
    for name in [
        "keep-alive",
        "proxy-connection",
        "proxy-authentication-info",
    ] {
        headers.remove(name);
    }
}

/// Removes the headers that a viewer's Connection names. This comes before the cache looks at the
/// request: a header that never reaches the origin must not select a variant.
pub fn remove_connection_options(request: &mut HeaderMap) {
    let plain = |value: &HeaderValue| value == "keep-alive" || value == "close";
    if !request.get_all(CONNECTION).iter().all(plain) {
        remove_hop_by_hop(request);
    }
}

/// The headers of a viewer's range and preconditions, which the cache evaluates itself.
pub(super) const RANGE_AND_CONDITIONS: [HeaderName; 6] = [
    RANGE,
    IF_RANGE,
    IF_MATCH,
    IF_NONE_MATCH,
    IF_MODIFIED_SINCE,
    IF_UNMODIFIED_SINCE,
];

pub fn has_range_or_conditions(request: &HeaderMap) -> bool {
    RANGE_AND_CONDITIONS
        .into_iter()
        .any(|name| request.contains_key(name))
}

pub fn remove_range_and_conditions(request: &mut HeaderMap) {
    for name in RANGE_AND_CONDITIONS {
        request.remove(name);
    }
}

/// Whether a response may be shared among viewers, which limits the request headers that may reach
/// the origin.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Private,
}

/// The addresses that a request came from, and whether it used TLS.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClientInfo {
    /// The viewer's address, taken from X-Forwarded-For if trusted proxies wrote it.
    pub viewer: IpAddr,
    /// The other end of the connection, which may be a proxy.
    remote_addr: IpAddr,
    pub is_secure: bool,
    /// The value of `{request_id}`, if the route uses that.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub request_id: u64,
    /// The connection is HTTP/1 without TLS, so a body goes to its socket as it is.
    #[serde(skip)]
    pub is_plain_http1: bool,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

impl ClientInfo {
    pub fn direct(address: IpAddr, is_secure: bool) -> Self {
        Self {
            viewer: address.to_canonical(),
            remote_addr: address.to_canonical(),
            is_secure,
            request_id: 0,
            is_plain_http1: false,
        }
    }

    /// Finds the viewer behind trusted proxies. X-Forwarded-For is read from right to left, for as
    /// long as each entry was written by a trusted proxy.
    pub fn through_proxies(mut self, trusted: &[IpNet], request: &HeaderMap) -> Self {
        let is_trusted = |address: IpAddr| trusted.iter().any(|network| network.contains(&address));
        if !is_trusted(self.remote_addr) {
            return self;
        }
        if let Some(scheme) = members(request, X_FORWARDED_PROTO).last() {
            self.is_secure = scheme.eq_ignore_ascii_case(b"https");
        }
        let hops: Vec<_> = members(request, X_FORWARDED_FOR).collect();
        for hop in hops.into_iter().rev() {
            match parse_forwarded_address(hop) {
                Some(earlier) if is_trusted(self.viewer) => self.viewer = earlier.to_canonical(),
                _ => break,
            }
        }
        self
    }
}

/// Parses an entry of X-Forwarded-For, which may have a port.
fn parse_forwarded_address(entry: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(entry).ok()?;
    match text.parse::<IpAddr>() {
        Ok(address) => Some(address),
        Err(_) => text.parse::<SocketAddr>().ok().map(|socket| socket.ip()),
    }
}

/// Whether a request asks to become a WebSocket (RFC 6455 §4.1).
pub fn wants_websocket(request: &HeaderMap) -> bool {
    members(request, UPGRADE).any(|protocol| protocol.eq_ignore_ascii_case(b"websocket"))
        && members(request, CONNECTION).any(|option| option.eq_ignore_ascii_case(b"upgrade"))
}

pub fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// The instances of spancast that a request has passed through, by its CDN-Loop.
pub fn instances_passed(request: &HeaderMap) -> impl Iterator<Item = u64> {
    purges_passed(request).map(|(instance, _)| instance)
}

/// The same instances, each with the number of its cluster's purges that it had applied.
pub fn purges_passed(request: &HeaderMap) -> impl Iterator<Item = (u64, u64)> {
    members(request, CDN_LOOP).filter_map(|member| {
        let (digits, rest) = member.strip_prefix(b"spancast-")?.split_at_checked(16)?;
        let instance = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
        let purges = rest
            .strip_prefix(PURGES_PARAMETER.as_bytes())
            .and_then(number);
        Some((instance, purges.unwrap_or(0)))
    })
}

/// The names that this node adds to the messages it forwards, in Via and CDN-Loop.
pub struct Identity {
    pub name: String,
    pub via: HeaderValue,
    /// Differs between processes, so that one spancast can be the origin of another.
    cdn_loop_id: HeaderValue,
    offers_tls: bool,
}

impl Identity {
    pub fn new(
        name: &str,
        instance: u64,
        offers_tls: bool,
    ) -> Result<Self, http::header::InvalidHeaderValue> {
        // Kept for the life of the process: a static value is cloned without a shared counter.
        let via: &'static str = format!("1.1 {name} (spancast)").leak();
        Ok(Self {
            name: name.to_owned(),
            via: HeaderValue::from_maybe_shared(bytes::Bytes::from_static(via.as_bytes()))?,
            cdn_loop_id: format!("spancast-{instance:016x}").try_into()?,
            offers_tls,
        })
    }

    /// Whether the request has already passed through this process, and so is in a loop.
    pub fn has_forwarded(&self, request: &HeaderMap) -> bool {
        members(request, CDN_LOOP).any(|member| member.starts_with(self.cdn_loop_id.as_bytes()))
    }

    /// The request headers to send upstream. Host is removed, so that the origin's own is used.
    /// `purges` is how many of its cluster's purges this node has applied.
    pub fn upstream_headers(
        &self,
        request: &HeaderMap,
        client: ClientInfo,
        sharing: Sharing,
        purges: u64,
    ) -> HeaderMap {
        let mut headers = request.clone();
        remove_hop_by_hop(&mut headers);
        let mut hops: Vec<&[u8]> = members(request, X_FORWARDED_FOR).collect();
        let remote_addr = client.remote_addr.to_string();
        hops.push(remote_addr.as_bytes());

        let is_untrusted = |name: &&HeaderName| {
            // CGI gives `X_Host` and `X-Host` the same name.
            let name = name.as_str().replace('_', "-");
            name.starts_with("x-forwarded-")
                || (sharing == Sharing::Shared && UNKEYED_OVERRIDES.contains(&&*name))
        };
        for name in request
            .keys()
            .filter(is_untrusted)
            .chain([&FORWARDED, &EXPECT])
        {
            headers.remove(name);
        }
        let host = headers.remove(HOST);
        if sharing == Sharing::Private
            && let Some(host) = host
        {
            headers.insert(X_FORWARDED_HOST, host);
        }
        if let Ok(hops) = HeaderValue::from_bytes(&hops.join(&b", "[..])) {
            headers.insert(X_FORWARDED_FOR, hops);
        }
        // The scheme is not in the key, so a shared response must not depend on one viewer's.
        let is_secure = if sharing == Sharing::Shared {
            self.offers_tls
        } else {
            client.is_secure
        };
        headers.insert(
            X_FORWARDED_PROTO,
            HeaderValue::from_static(if is_secure { "https" } else { "http" }),
        );
        headers.append(VIA, self.via.clone());
        let mut own = self.cdn_loop_id.clone();
        if purges > 0 {
            let parameter = format!("{PURGES_PARAMETER}{purges}");
            own = HeaderValue::from_bytes(&[own.as_bytes(), parameter.as_bytes()].concat())
                .unwrap_or(own);
        }
        headers.append(CDN_LOOP, own);
        headers
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::headers;

    fn upstream(request: &str, sharing: Sharing) -> HeaderMap {
        Identity::new("a", 7, false).unwrap().upstream_headers(
            &headers(request),
            ClientInfo::direct([10, 0, 0, 2].into(), false),
            sharing,
            0,
        )
    }

    #[test]
    fn no_name_of_the_viewers_choosing_shapes_a_shared_response() {
        let sent = upstream(
            "Host: evil\nX-Forwarded-Host: evil\nX_Forwarded_Host: evil\nForwarded: host=evil\nX-Original-URL: /evil\n\
             X-Forwarded-Proto: evil\nX-Forwarded-For: 10.0.0.1\nConnection: x\nX: 1\nTE: trailers\nAccept: */*",
            Sharing::Shared,
        );
        let expected = "Accept: */*\nX-Forwarded-For: 10.0.0.1, 10.0.0.2\nX-Forwarded-Proto: http\n\
                        Via: 1.1 a (spancast)\nCDN-Loop: spancast-0000000000000007";
        assert_eq!(sent, headers(expected));
        assert_eq!(
            upstream("Host: cdn", Sharing::Private)["x-forwarded-host"],
            "cdn"
        );
    }

    #[test]
    fn a_node_recognises_only_its_own_cdn_loop_id() {
        let sent = upstream("CDN-Loop: other; a=\"b,c\"", Sharing::Shared);
        assert!(Identity::new("a", 7, false).unwrap().has_forwarded(&sent));
        assert!(!Identity::new("a", 8, false).unwrap().has_forwarded(&sent));
    }

    #[test]
    fn only_trusted_proxies_may_name_the_viewer() {
        let viewer = |from: [u8; 4], hops: &str| {
            let headers = headers(&format!("X-Forwarded-For: {hops}"));
            ClientInfo::direct(from.into(), false)
                .through_proxies(&["10.0.0.0/8".parse().unwrap()], &headers)
                .viewer
                .to_string()
        };
        assert_eq!(viewer([192, 0, 2, 1], "192.0.2.9"), "192.0.2.1");
        assert_eq!(
            viewer([10, 0, 0, 1], "192.0.2.8, 192.0.2.9:4000, 10.0.0.2"),
            "192.0.2.9"
        );
        assert_eq!(viewer([10, 0, 0, 1], "192.0.2.8, unknown"), "10.0.0.1");
    }
}
