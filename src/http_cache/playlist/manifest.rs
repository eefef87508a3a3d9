//! The URLs that a playlist refers to, and the builder that the parsers share.

use serde::{Deserialize, Serialize};
use url::{Position, Url};

use crate::http_cache::range::Span;
use crate::http_cache::signing::without_token;

/// The most URLs that one playlist yields.
pub(super) const MAX_SEGMENTS: usize = 50_000;
/// The most bytes in all the URLs that one playlist yields.
const MAX_TARGET_BYTES: usize = 4 << 20;

/// A reference to a file, or to a range of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SegmentRef {
    pub target: String,
    pub span: Option<Span>,
}

/// The URLs that an HLS playlist or a DASH manifest refers to.
#[derive(Debug, Default, PartialEq)]
pub struct Manifest {
    /// Further playlists, initialisation segments, and tracks that are a single file.
    pub others: Vec<SegmentRef>,
    /// The segments of each track, in the order in which they play.
    pub tracks: Vec<Vec<SegmentRef>>,
    pub is_live: bool,
    /// How many URLs were left out, because they are on another host or past the limits.
    pub skipped: usize,
}

/// A [`Manifest`] being built. It resolves the references and enforces the limits.
pub(super) struct ManifestBuilder {
    /// The playlist's own URL.
    pub(super) url: Url,
    pub(super) manifest: Manifest,
    reference_count: usize,
    url_bytes: usize,
}

impl ManifestBuilder {
    pub(super) fn new(host: &str, target: &str) -> Option<Self> {
        let host = if host.is_empty() { "localhost" } else { host };
        Some(Self {
            url: Url::parse(&format!("http://{host}{target}")).ok()?,
            manifest: Manifest::default(),
            reference_count: 0,
            url_bytes: 0,
        })
    }

    pub(super) fn is_full(&self) -> bool {
        self.reference_count >= MAX_SEGMENTS || self.url_bytes >= MAX_TARGET_BYTES
    }

    /// Resolves a reference as a player would. One that leads to another host, is invalid or is
    /// past the limits gives `None`, and counts as skipped.
    pub(super) fn resolve(
        &mut self,
        base: &Url,
        reference: &str,
        span: Option<Span>,
    ) -> Option<SegmentRef> {
        self.reference_count += 1;
        if !self.is_full()
            && let Ok(url) = base.join(reference.trim())
        {
            self.url_bytes += url.as_str().len();
            let is_empty = span.as_ref().is_some_and(Span::is_empty);
            if url.host() == self.url.host() && !is_empty {
                let target = without_token(&url[Position::BeforePath..Position::AfterQuery]);
                return Some(SegmentRef { target, span });
            }
        }
        self.manifest.skipped += 1;
        None
    }

    /// Adds a reference to [`Manifest::others`].
    pub(super) fn add_other(&mut self, base: &Url, reference: &str, span: Option<Span>) {
        if let Some(other) = self.resolve(base, reference, span) {
            self.manifest.others.push(other);
        }
    }
}

/// The references as `target` or `target@start..end`, with spaces between them.
#[cfg(test)]
pub(super) fn describe(segments: &[SegmentRef]) -> String {
    let describe_one = |segment: &SegmentRef| match &segment.span {
        Some(span) => format!("{}@{span:?}", segment.target),
        None => segment.target.clone(),
    };
    segments
        .iter()
        .map(describe_one)
        .collect::<Vec<_>>()
        .join(" ")
}
