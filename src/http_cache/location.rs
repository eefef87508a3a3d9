//! Recognises an origin's own URLs in Location headers, so that viewers never see its inner name.

use http::uri::Authority;

use super::routing::host_name;

/// The names by which an origin server may know itself. Servers mix them freely: the host that they
/// were sent with the port that they listen on, or with the scheme in X-Forwarded-Proto.
pub struct OriginNames<'a> {
    pub scheme: &'a str,
    /// As in its URL.
    pub authority: &'a str,
    /// With no final slash.
    pub base_path: &'a str,
    /// `origin_host`.
    pub configured_host: Option<&'a str>,
    /// The viewer's Host if the origin got it, and the scheme that it was told of.
    pub forwarded: Option<(&'a str, &'a str)>,
}

fn port_of(authority: &str) -> Option<u16> {
    authority.parse::<Authority>().ok()?.port_u16()
}

impl OriginNames<'_> {
    /// The part of `url` after the base path, if the URL lies within the origin. `requested` is the
    /// target that the origin was sent.
    pub fn target_in(&self, url: &str, requested: &str) -> Option<String> {
        let (scheme, rest) = match url.split_once("//") {
            Some(("", rest)) => (self.scheme, Some(rest)),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http:") => ("http", Some(rest)),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https:") => ("https", Some(rest)),
            _ => (self.scheme, None),
        };
        let mut path = url.to_owned();
        if let Some(rest) = rest {
            let (authority, target) =
                rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
            path = format!("/{}", target.strip_prefix('/').unwrap_or(target));
            // The origin wants the same URL under another scheme or name. Here it would be a loop.
            let was_sent_own_name = self.configured_host.is_none() && self.forwarded.is_none();
            let is_elsewhere = scheme != self.scheme
                || (was_sent_own_name && !authority.eq_ignore_ascii_case(self.authority));
            if !self.is_own(scheme, authority) || (is_elsewhere && path == requested) {
                return None;
            }
        }
        let target = path.strip_prefix(self.base_path)?;
        // `//host` and `/\host` would send a browser to another site.
        (target.starts_with('/') && !target[1..].starts_with(['/', '\\']))
            .then(|| target.to_owned())
    }

    fn is_own(&self, scheme: &str, authority: &str) -> bool {
        let default_port = |scheme| if scheme == "https" { 443 } else { 80 };
        let listening_port = port_of(self.authority).unwrap_or(default_port(self.scheme));
        let port = port_of(authority).filter(|&port| port != default_port(scheme));
        let is_named_as = |known: &str| {
            host_name(known) == host_name(authority)
                && port.is_none_or(|port| port == listening_port || Some(port) == port_of(known))
        };
        if let Some((host, told_scheme)) = self.forwarded
            && is_named_as(host)
        {
            // A public URL with a scheme of the origin's own choosing is meant as it stands.
            return scheme == self.scheme || scheme == told_scheme;
        }
        is_named_as(self.authority) || self.configured_host.is_some_and(is_named_as)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: OriginNames = OriginNames {
        scheme: "http",
        authority: "inner:81",
        base_path: "/vod",
        configured_host: Some("vhost"),
        forwarded: None,
    };

    #[test]
    fn every_spelling_of_the_origin_is_its_own() {
        for root in [
            "",
            "http://inner:81",
            "https://inner:81",
            "HTTP://Inner",
            "//inner:81",
            "http://vhost:81",
            "https://vhost:443",
        ] {
            let target = NAMES.target_in(&format!("{root}/vod/a?b=//c"), "/vod");
            assert_eq!(target.as_deref(), Some("/a?b=//c"), "{root}");
        }
        let at_root = OriginNames {
            base_path: "",
            ..NAMES
        };
        assert_eq!(
            at_root.target_in("http://inner:81?a", "/x").as_deref(),
            Some("/?a")
        );
    }

    #[test]
    fn other_urls_are_left_alone() {
        for url in [
            "http://inner:81/vodka",
            "http://inner:81/vod//evil",
            "http://inner:82/vod/a",
            "http://other/vod/a",
            "http://inner@evil/vod/a",
            "a",
            "https://inner/vod/asked",
        ] {
            assert_eq!(NAMES.target_in(url, "/vod/asked"), None, "{url}");
        }
    }

    #[test]
    fn a_forwarded_host_loses_the_inner_port_but_not_a_deliberate_scheme() {
        let names = OriginNames {
            forwarded: Some(("tv.test:8080", "http")),
            ..NAMES
        };
        for root in ["http://tv.test:81", "http://tv.test", "http://tv.test:8080"] {
            assert_eq!(
                names.target_in(&format!("{root}/vod/a"), "/").as_deref(),
                Some("/a")
            );
        }
        assert_eq!(names.target_in("https://tv.test/vod/a", "/"), None);
    }
}
