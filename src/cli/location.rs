//! A path or URL as an operator types it.

use anyhow::{Result, ensure};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

/// The characters that a browser percent-encodes before it sends a URL.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// A URL or a bare path, split into its host part and its request target.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Location {
    /// The scheme and host; empty for a bare path.
    pub root: String,
    /// The path and query, percent-encoded.
    pub target: String,
}

impl Location {
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim().split('#').next().unwrap_or_default();
        let scheme = ["http://", "https://"].iter().find(|scheme| {
            text.get(..scheme.len())
                .is_some_and(|it| it.eq_ignore_ascii_case(scheme))
        });
        let root_end = scheme.map_or(0, |scheme| {
            text[scheme.len()..]
                .find(['/', '?'])
                .map_or(text.len(), |end| scheme.len() + end)
        });
        let (root, target) = text.split_at(root_end);
        ensure!(
            !root.is_empty() || target.starts_with('/'),
            "expected a path such as /film.mp4, or a URL"
        );
        let slash = if target.starts_with('/') { "" } else { "/" };
        Ok(Self {
            root: root.to_owned(),
            target: format!("{slash}{}", utf8_percent_encode(target, ESCAPED)),
        })
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap_or_default()
    }
}

#[test]
fn fuzz_locations() {
    crate::fuzz::run(&["/a b.mp4?c=1#d", "HTTPS://[::1]:81?x"], |input| {
        let parsed = Location::parse(&String::from_utf8_lossy(input));
        parsed
            .inspect(|it| assert!(it.path().starts_with('/') && it.target.is_ascii()))
            .is_ok()
    });
}
