//! An origin for playlists, on which every other path is a small segment.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::{FRESH, KIB, Node, Origin, eventually, film};

pub fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

/// A manifest with one representation, `v1`. `top` goes in the root and `set` in the adaptation set.
pub fn mpd(attributes: &str, top: &str, set: &str) -> String {
    let period = format!(
        r#"<Period><AdaptationSet>{set}<Representation id="v1"/></AdaptationSet></Period>"#
    );
    format!("<MPD {attributes}>{top}{period}</MPD>")
}

impl Origin {
    pub fn packaging(texts: &[(&str, &str)]) -> Self {
        let origin = Self::serving(film(KIB));
        origin.package(texts);
        origin
    }

    /// Serves each text at its path, whatever the query.
    pub fn package(&self, texts: &[(&str, &str)]) {
        let owned = |&(path, text): &(&str, &str)| (path.to_owned(), text.to_owned());
        let texts: Vec<_> = texts.iter().map(owned).collect();
        self.set(move |exchange| {
            let path = exchange.request.target.split('?').next().unwrap();
            match texts.iter().find(|(known, _)| known == path) {
                Some((_, text)) => exchange.response(200, &[FRESH], text),
                None => exchange.file(&film(KIB)),
            }
        });
    }

    /// The targets that were requested, apart from playlists: sorted, and joined by spaces.
    pub fn segments(&self) -> String {
        let targets = self.requests().into_iter().map(|request| request.target);
        let mut segments: Vec<_> = targets.filter(|target| !target.contains(".m")).collect();
        segments.sort();
        segments.join(" ")
    }

    /// Waits until [`Self::segments`] is exactly `expected`.
    #[track_caller]
    pub fn expect_segments(&self, node: &Node, expected: &str) {
        eventually(expected, || self.segments().len() >= expected.len());
        node.wait_for_fills();
        assert_eq!(self.segments(), expected);
    }
}
