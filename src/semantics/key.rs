//! What names an object: the route and the request target, never the Host that a viewer typed.

use std::fmt;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

/// The route's name, a space, and the target less its player telemetry.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Key(String);

/// The first 128 bits of the SHA-256.
pub fn short_digest(bytes: &[u8]) -> [u64; 2] {
    let digest = digest(&SHA256, bytes);
    let (words, _) = digest.as_ref().as_chunks();
    [0, 1].map(|position| u64::from_le_bytes(words[position]))
}

fn parameter_name(parameter: &str) -> &str {
    parameter.split_once('=').map_or(parameter, |(name, _)| name)
}

impl Key {
    pub fn new(route: &str, target: &str) -> Self {
        let mut key = String::with_capacity(route.len() + 1 + target.len());
        key.push_str(route);
        key.push(' ');
        let Some((path, query)) = target.split_once('?') else {
            key.push_str(target);
            return Self(key);
        };
        key.push_str(path);
        // CMCD (CTA-5004) differs on every request and selects nothing.
        let kept = query.split('&').filter(|parameter| parameter_name(parameter) != "CMCD");
        for (position, parameter) in kept.enumerate() {
            key.push(if position == 0 { '?' } else { '&' });
            key.push_str(parameter);
        }
        Self(key)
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
        write!(f, "{:?}", self.target().split('?').next().unwrap_or_default())
    }
}

/// Whether the origin may hold this request until a playlist changes (low-latency HLS).
pub fn is_blocking_reload(query: &str) -> bool {
    query.split('&').any(|parameter| parameter.starts_with("_HLS_"))
}

/// Whether some origin could read `path` as climbing above its first segment. Origins differ on
/// escapes, backslashes and `;` parameters, so any `..` segment in any of those readings counts.
pub fn climbs_out(path: &str) -> bool {
    let mut path = path.to_ascii_lowercase().replace("%25", "%");
    for (escape, plain) in [("%2e", "."), ("%2f", "/"), ("%5c", "/"), ("\\", "/"), ("%3b", ";")] {
        path = path.replace(escape, plain);
    }
    path.split('/').any(|segment| segment.split(';').next() == Some(".."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn player_telemetry_leaves_the_key_and_all_else_stays() {
        let target = |typed| Key::new("o", typed).target().to_owned();
        assert_eq!(target("/a?CMCD=bl%3D1"), "/a");
        assert_eq!(target("/a?x=1&CMCD=bl%3D1&_HLS_msn=2"), "/a?x=1&_HLS_msn=2");
        for unchanged in ["/a?", "/a?b&&c", "/a?xCMCD=1", "/A/%2e/./b"] {
            assert_eq!(target(unchanged), unchanged);
        }
    }

    #[test]
    fn a_key_is_logged_without_its_query() {
        assert_eq!(Key::new("o", "/a\"b?token=secret").to_string(), r#""/a\"b""#);
    }

    #[test]
    fn every_spelling_of_a_parent_segment_is_seen() {
        for path in ["/../a", "/a/%2E%2e/b", "/a/..%2fb", "/a\\..\\b", "/..;x/a", "/%252e%252e/a", "/a/.."] {
            assert!(climbs_out(path), "{path}");
        }
        for path in ["/a..b/c", "/.../a", "/a/./b", "/..a"] {
            assert!(!climbs_out(path), "{path}");
        }
    }
}
