//! Which route serves a request: the most exact host; within it, the first route whose pattern
//! matches; and then the longest prefix.

use std::borrow::Cow;

use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use regex::Regex;

/// The conditions that a route puts on a path, all of which must hold.
#[derive(Clone, Debug)]
pub struct PathMatcher {
    prefix: String,
    /// In lower case. If there are any, the path must end in one.
    suffixes: Vec<String>,
    regex: Option<Regex>,
}

impl PathMatcher {
    pub fn new(prefix: &str, suffixes: &[String], regex: Option<&Regex>) -> Self {
        let decode = |suffix: &String| percent_decode_str(suffix).decode_utf8_lossy().into_owned();
        Self {
            prefix: normalize_path(prefix).into_owned(),
            suffixes: suffixes.iter().map(decode).collect(),
            regex: regex.cloned(),
        }
    }

    fn has_pattern(&self) -> bool {
        !self.suffixes.is_empty() || self.regex.is_some()
    }

    fn is_same(&self, other: &Self) -> bool {
        self.prefix == other.prefix
            && self.suffixes == other.suffixes
            && self.regex.as_ref().map(Regex::as_str) == other.regex.as_ref().map(Regex::as_str)
    }

    fn matches(&self, path: &str) -> bool {
        path.starts_with(&self.prefix)
            && (self.suffixes.is_empty()
                || self.suffixes.iter().any(|suffix| ends_in(path, suffix)))
            && self.regex.as_ref().is_none_or(|regex| regex.is_match(path))
    }
}

/// Whether `text` has this ending, in either case.
fn ends_in(text: &str, ending: &str) -> bool {
    let start = text.len().saturating_sub(ending.len());
    text.as_bytes()[start..].eq_ignore_ascii_case(ending.as_bytes())
}

/// A table of routes by host and path.
pub struct Router<T> {
    /// By host, or by `.suffix` for a wildcard. Each list is in the order in which it is tried.
    by_host: HashMap<String, Vec<(PathMatcher, T)>>,
    for_any_host: Vec<(PathMatcher, T)>,
}

impl<T> Default for Router<T> {
    fn default() -> Self {
        Self {
            by_host: HashMap::default(),
            for_any_host: Vec::new(),
        }
    }
}

impl<T> Router<T> {
    /// Adds a route. If another has this host and these paths already, that one is returned as the
    /// error.
    pub fn add(&mut self, host: Option<&str>, paths: PathMatcher, route: T) -> Result<(), &T> {
        let routes = match host {
            Some(host) => self
                .by_host
                .entry(host.trim_start_matches('*').to_owned())
                .or_default(),
            None => &mut self.for_any_host,
        };
        if let Some(position) = routes.iter().position(|(known, _)| known.is_same(&paths)) {
            return Err(&routes[position].1);
        }
        let position = routes.partition_point(|(known, _)| {
            known.has_pattern() || (!paths.has_pattern() && known.prefix.len() > paths.prefix.len())
        });
        routes.insert(position, (paths, route));
        Ok(())
    }

    /// Whether some route matches this Host header by name or by a wildcard.
    pub fn names_host(&self, host: &str) -> bool {
        let host = host_name(host);
        let mut suffixes = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        self.by_host.contains_key(&*host) || suffixes.any(|name| self.by_host.contains_key(name))
    }

    /// The route for a request. `host` is its Host header.
    pub fn find(&self, host: &str, path: &str) -> Option<&T> {
        // A single catch-all route needs no normalising.
        if self.by_host.is_empty()
            && let [(paths, only)] = &self.for_any_host[..]
            && paths.prefix == "/"
            && !paths.has_pattern()
        {
            return Some(only);
        }
        let host = host_name(host);
        let path = normalize_path(path);
        let suffixes = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        let names = std::iter::once(&*host).chain(suffixes);
        let mut routes = names
            .filter_map(|name| self.by_host.get(name))
            .flatten()
            .chain(&self.for_any_host);
        routes
            .find(|(paths, _)| paths.matches(&path))
            .map(|(_, route)| route)
    }
}

/// A path as some origins read it: without each segment's `;` parameters, and only up to a NUL.
/// `None` if it has neither.
pub fn other_reading(path: &str) -> Option<String> {
    let has_escape = || path.contains("%00") || path.contains("%3b") || path.contains("%3B");
    let is_ambiguous = path.contains(';') || (path.contains('%') && has_escape());
    if !is_ambiguous {
        return None;
    }
    let path = path
        .split("%00")
        .next()?
        .replace("%3b", ";")
        .replace("%3B", ";");
    let segments: Vec<_> = path
        .split('/')
        .filter_map(|segment| segment.split(';').next())
        .collect();
    Some(segments.join("/"))
}

/// The file that some origins take a path for, if it ends in a slash in any spelling.
pub fn without_final_slash(path: &str) -> Option<&str> {
    const ENDINGS: [&str; 9] = [
        "/", "\\", "%2f", "%5c", "/.", "/%2e", "\\.", "%2f.", "%2f%2e",
    ];
    let mut rest = path;
    while let Some(ending) = ENDINGS.iter().find(|ending| ends_in(rest, ending)) {
        rest = &rest[..rest.len() - ending.len()];
    }
    (!rest.is_empty() && rest.len() < path.len()).then_some(rest)
}

/// A Host header in lower case, without its port and final dot.
pub fn host_name(header: &str) -> Cow<'_, str> {
    let name = match header.rsplit_once(':') {
        // The colons inside the brackets of an IPv6 address start no port.
        Some((name, port)) if !port.ends_with(']') => name,
        _ => header,
    };
    let name = name.trim_end_matches('.');
    if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
        name.to_ascii_lowercase().into()
    } else {
        name.into()
    }
}

/// A path as an origin may read it: decoded, and without empty and `.` segments. Otherwise
/// `//%70rivate/a` would slip past the route of `/private/`.
pub(super) fn normalize_path(path: &str) -> Cow<'_, str> {
    if !path.contains(['%', '\\']) && !path.contains("//") && !path.contains("/.") {
        return path.into();
    }
    let decoded = percent_decode_str(path).decode_utf8_lossy();
    let segments = decoded
        .split(['/', '\\'])
        .filter(|segment| !matches!(*segment, "" | "."));
    let mut plain: String = segments.flat_map(|segment| ["/", segment]).collect();
    if plain.is_empty() || matches!(decoded.rsplit(['/', '\\']).next(), Some("" | ".")) {
        plain.push('/');
    }
    plain.into()
}

/// Whether some origin could read `path` as climbing above its first segment. Origins differ on
/// escapes, backslashes and `;` parameters, so any `..` segment in any of those readings counts.
pub fn has_parent_segment(path: &str) -> bool {
    if !path.contains('%') && !path.contains("..") {
        return false;
    }
    let mut path = path.to_ascii_lowercase().replace("%25", "%");
    for (escape, plain) in [
        ("%2e", "."),
        ("%2f", "/"),
        ("%5c", "/"),
        ("\\", "/"),
        ("%3b", ";"),
    ] {
        path = path.replace(escape, plain);
    }
    path.split('/')
        .any(|segment| segment.split(';').next() == Some(".."))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_exact_host_wins_and_then_the_longest_prefix() {
        let mut router = Router::default();
        let routes = [
            (None, "/"),
            (None, "/a/b"),
            (None, "/a/"),
            (Some("tv.example"), "/x"),
            (Some("*.example"), "/"),
        ];
        for (number, (host, prefix)) in routes.into_iter().enumerate() {
            router
                .add(host, PathMatcher::new(prefix, &[], None), number)
                .unwrap();
        }
        assert_eq!(
            router.add(None, PathMatcher::new("/%61/", &[], None), 9),
            Err(&2)
        );
        for (host, path, number) in [
            ("other", "/a", 0),
            ("example", "/a/bc", 1),
            ("[::1]", "/a/c", 2),
            ("other", "//./%61\\c", 2),
            ("TV.example.:8080", "/x", 3),
            ("tv.example", "/a/b", 4),
            ("a.b.example", "/x", 4),
        ] {
            assert_eq!(router.find(host, path), Some(&number), "{host} {path}");
        }
    }

    #[test]
    fn every_spelling_of_a_parent_segment_is_seen() {
        for path in [
            "/../a",
            "/a/%2E%2e/b",
            "/a/..%2fb",
            "/a\\..\\b",
            "/..;x/a",
            "/%252e%252e/a",
            "/a/..",
        ] {
            assert!(has_parent_segment(path), "{path}");
        }
        for path in ["/a..b/c", "/.../a", "/a/./b", "/..a"] {
            assert!(!has_parent_segment(path), "{path}");
        }
    }
}
