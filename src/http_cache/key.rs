//! Cache keys. A key is made of the route and the request target. The viewer's Host is part of it
//! only if the route sends that Host to the origin.

use std::fmt;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// A cache key: the route's name, a space, and the target without player telemetry (CMCD).
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key(String);

/// The first 128 bits of the SHA-256.
pub fn short_digest(bytes: &[u8]) -> [u64; 2] {
    let digest = digest(&SHA256, bytes);
    let (words, _) = digest.as_ref().as_chunks();
    [0, 1].map(|position| u64::from_le_bytes(words[position]))
}

pub(super) fn parameter_name(parameter: &str) -> &str {
    parameter
        .split_once('=')
        .map_or(parameter, |(name, _)| name)
}

/// Appends `target` to `text`, with only those query parameters whose names `keeps` accepts.
pub(super) fn push_filtered(text: &mut String, target: &str, keeps: impl Fn(&str) -> bool) {
    let Some((path, query)) = target.split_once('?') else {
        text.push_str(target);
        return;
    };
    text.push_str(path);
    let kept = query
        .split('&')
        .filter(|parameter| keeps(parameter_name(parameter)));
    for (position, parameter) in kept.enumerate() {
        text.push(if position == 0 { '?' } else { '&' });
        text.push_str(parameter);
    }
}

/// A route's rules for making cache keys.
#[derive(Default)]
pub struct KeyPolicy {
    /// The route's name and, after a `?`, a digest of its rule for parameters if it has one.
    route: String,
    /// The query parameters that stay in the key; all, if empty. A final `*` matches any ending.
    kept: Vec<String>,
    /// The query parameters that are left out of the key.
    ignored: Vec<String>,
}

impl KeyPolicy {
    pub fn new(name: &str, mut kept: Vec<String>, mut ignored: Vec<String>) -> Self {
        for names in [&mut kept, &mut ignored] {
            for name in names.iter_mut() {
                *name = name.trim().to_owned();
            }
            names.sort();
        }
        let rule = format!("{}={}", kept.join("&"), ignored.join("&"));
        let route = if rule == "=" {
            name.to_owned()
        } else {
            format!("{name}?{:x}", short_digest(rule.as_bytes())[0])
        };
        Self {
            route,
            kept,
            ignored,
        }
    }

    /// The key of `target`. `host` is given if the route sends it to the origin, and must contain
    /// no space.
    pub fn key(&self, host: Option<&str>, target: &str) -> Key {
        let mut key = String::with_capacity(self.route.len() + 1 + target.len());
        key.push_str(&self.route);
        if let Some(host) = host {
            key.push('@');
            key.push_str(host);
        }
        key.push(' ');
        push_filtered(&mut key, target, |name| self.keeps(name));
        Key(key)
    }

    fn keeps(&self, name: &str) -> bool {
        let matches = |pattern: &String| match pattern.strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix),
            None => pattern == name,
        };
        let is_chosen = (self.kept.is_empty() || self.kept.iter().any(matches))
            && !self.ignored.iter().any(matches);
        // CMCD (CTA-5004) differs on every request and selects nothing.
        name != "CMCD" && (is_chosen || name.starts_with("_HLS_"))
    }
}

impl Key {
    /// The key on a route with no name and no rule.
    pub fn plain(target: &str) -> Self {
        KeyPolicy::default().key(None, target)
    }

    /// Whether the key's route leaves chosen parameters out, so that the key stands for other
    /// queries too.
    pub(super) fn is_filtered(&self) -> bool {
        self.0
            .split_once(' ')
            .is_some_and(|(route, _)| route.contains('?'))
    }

    pub fn path(&self) -> &str {
        self.target().split('?').next().unwrap_or_default()
    }

    pub fn target(&self) -> &str {
        self.0.split_once(' ').map_or("", |(_, target)| target)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// A hash of the key that is the same on every node and in every release.
    pub fn fingerprint(&self) -> u64 {
        short_digest(self.0.as_bytes())[0]
    }

    /// A short name for the target, the same on every node.
    pub fn content_id(&self) -> String {
        hex::encode(&digest(&SHA256, self.target().as_bytes()).as_ref()[..16])
    }
}

/// Shows the path alone, since a query may hold a viewer's token.
impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.path())
    }
}

/// Whether the origin may hold this request until a playlist changes (low-latency HLS).
pub fn is_blocking_reload(query: &str) -> bool {
    query
        .split('&')
        .any(|parameter| parameter.starts_with("_HLS_"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn player_telemetry_leaves_the_key_and_all_else_stays() {
        let target = |typed| Key::plain(typed).target().to_owned();
        assert_eq!(target("/a?CMCD=bl%3D1"), "/a");
        assert_eq!(target("/a?x=1&CMCD=bl%3D1&_HLS_msn=2"), "/a?x=1&_HLS_msn=2");
        for unchanged in ["/a?", "/a?b&&c", "/a?xCMCD=1", "/A/%2e/./b"] {
            assert_eq!(target(unchanged), unchanged);
        }
    }

    #[test]
    fn a_key_is_logged_without_its_query() {
        assert_eq!(Key::plain("/a\"b?token=secret").to_string(), r#""/a\"b""#);
    }

    #[test]
    fn a_route_chooses_its_parameters_but_not_those_of_a_blocking_reload() {
        let names = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        let key = |kept, ignored| {
            KeyPolicy::new("", names(kept), names(ignored)).key(None, "/a?v=1&utm_x=2&_HLS_msn=3&u")
        };
        assert_eq!(key(&[], &["utm_*"]).target(), "/a?v=1&_HLS_msn=3&u");
        assert_eq!(key(&[], &["*"]).target(), "/a?_HLS_msn=3");
        assert_eq!(
            key(&["v", "u*"], &["utm_x"]).target(),
            "/a?v=1&_HLS_msn=3&u"
        );
        assert_ne!(
            key(&[], &["x"]),
            key(&[], &[]),
            "one rule's objects are not served under another"
        );
    }
}
