//! Goes through a playlist's lines, and collects what a player would fetch. Keys, steering
//! manifests and rendition reports are passed over, like any tag that is not known.

use std::mem::take;

use url::Url;

use super::lines::{Line, attribute, lines};
use super::listed::{Listed, add_playlists};
use super::variables::Definitions;
use crate::http_cache::playlist::builder::{ManifestBuilder, is_data_url};
use crate::http_cache::playlist::manifest::SkipReason;
use crate::http_cache::playlist::segment::SegmentRef;
use crate::http_cache::range::Span;

/// The most bytes in the references to other playlists, which are resolved at the end.
const MAX_LISTED_BYTES: usize = 4 << 20;

/// The tags since the last URI line, which describe the next.
#[derive(Default)]
struct Pending<'a> {
    /// The attributes of an `EXT-X-STREAM-INF`.
    variant: Option<&'a str>,
    has_duration: bool,
    byte_range: Option<&'a str>,
    is_gap: bool,
}

/// The state between one line and the next.
struct Reader<'a, 'b, 'c> {
    builder: &'b mut ManifestBuilder<'c>,
    base: Url,
    definitions: Definitions,
    pending: Pending<'a>,
    listed: Vec<Listed<'a>>,
    listed_bytes: usize,
    track: Vec<SegmentRef>,
    /// The attributes of the last `EXT-X-MAP`.
    map: &'a str,
    /// Where the byte ranges of the last segment and the last part ended.
    segment_end: u64,
    part_end: u64,
    is_multivariant: bool,
    has_ended: bool,
}

/// Parses `length[@offset]`. Without an offset, the range starts at `previous_end`.
fn byte_range(text: &str, previous_end: u64) -> Option<Span> {
    let (length, start) = match text.split_once('@') {
        Some((length, offset)) => (length, offset.trim().parse().ok()?),
        None => (text, previous_end),
    };
    Some(start..start.checked_add(length.trim().parse().ok()?)?)
}

/// Adds the playlist's URLs to `builder`.
pub(in crate::http_cache::playlist) fn read(text: &str, builder: &mut ManifestBuilder) {
    let mut reader = Reader {
        base: builder.url.clone(),
        builder,
        definitions: Definitions::default(),
        pending: Pending::default(),
        listed: Vec::new(),
        listed_bytes: 0,
        track: Vec::new(),
        map: "",
        segment_end: 0,
        part_end: 0,
        is_multivariant: false,
        has_ended: false,
    };
    for line in lines(text) {
        match line {
            Line::Tag { name, value } => reader.tag(name, value),
            Line::Uri(uri) => reader.uri(uri),
        }
    }
    reader.finish();
}

impl<'a> Reader<'a, '_, '_> {
    fn tag(&mut self, name: &str, value: &'a str) {
        match name {
            "EXTINF" => self.pending.has_duration = true,
            "EXT-X-BYTERANGE" => self.pending.byte_range = Some(value),
            "EXT-X-GAP" => self.pending.is_gap = true,
            "EXT-X-DEFINE" => self.definitions.define(value, self.builder),
            "EXT-X-ENDLIST" => self.has_ended = true,
            "EXT-X-PLAYLIST-TYPE" => self.has_ended |= value == "VOD",
            "EXT-X-STREAM-INF" => {
                self.is_multivariant = true;
                self.pending.variant = Some(value);
            }
            "EXT-X-MEDIA" | "EXT-X-I-FRAME-STREAM-INF" | "EXT-X-IMAGE-STREAM-INF" => {
                if let Some(uri) = attribute(value, "URI") {
                    self.list(uri, attribute(value, "PATHWAY-ID"));
                }
            }
            "EXT-X-SESSION-DATA" => self.add_other(value, None),
            "EXT-X-MAP" if value != self.map => {
                self.map = value;
                let span = self.range_attribute(value, 0);
                self.add_other(value, span);
            }
            "EXT-X-PART" if self.builder.is_for_look_ahead() => self.part(value),
            "EXT-X-PRELOAD-HINT" if self.builder.is_for_look_ahead() => self.hint(value),
            "EXT-X-SKIP" if attribute(value, "SKIPPED-SEGMENTS") != Some("0") => {
                let tag = format!("#{name}:{value}");
                self.builder.skip(&tag, SkipReason::DeltaUpdate);
            }
            "EXT-X-DATERANGE" => {
                if let Some(uri) = attribute(value, "X-ASSET-URI") {
                    self.list(uri, None);
                } else if let Some(uri) = attribute(value, "X-ASSET-LIST") {
                    self.builder.skip(uri, SkipReason::AssetList);
                }
            }
            _ => {}
        }
    }

    fn uri(&mut self, uri: &str) {
        let pending = take(&mut self.pending);
        if let Some(attributes) = pending.variant {
            return self.list(uri, attribute(attributes, "PATHWAY-ID"));
        }
        if self.is_multivariant && !pending.has_duration {
            return;
        }
        let span = pending
            .byte_range
            .and_then(|range| byte_range(range, self.segment_end));
        self.segment_end = span.as_ref().map_or(0, |span| span.end);
        self.part_end = self.segment_end;
        if !pending.is_gap
            && let Some(segment) = self.resolve(uri, span)
        {
            self.track.push(segment);
        }
    }

    fn part(&mut self, attributes: &str) {
        let span = self.range_attribute(attributes, self.part_end);
        self.part_end = span.as_ref().map_or(0, |span| span.end);
        if attribute(attributes, "GAP") != Some("YES") {
            self.add_part(attributes, span);
        }
    }

    /// RFC 8216bis §4.4.5.3: a hint with no length runs to the end of its file.
    fn hint(&mut self, attributes: &str) {
        if attribute(attributes, "TYPE") != Some("PART") {
            return;
        }
        let number = |name| attribute(attributes, name)?.parse::<u64>().ok();
        let start = number("BYTERANGE-START").unwrap_or(0);
        let span = match number("BYTERANGE-LENGTH") {
            Some(length) => Some(start..start.saturating_add(length)),
            None if start > 0 => Some(start..u64::MAX),
            None => None,
        };
        self.add_part(attributes, span);
    }

    fn add_part(&mut self, attributes: &str, span: Option<Span>) {
        if let Some(uri) = attribute(attributes, "URI")
            && let Some(part) = self.resolve(uri, span)
        {
            self.builder.manifest.parts.push(part);
        }
    }

    fn add_other(&mut self, attributes: &str, span: Option<Span>) {
        if let Some(uri) = attribute(attributes, "URI")
            && let Some(other) = self.resolve(uri, span)
        {
            self.builder.manifest.others.push(other);
        }
    }

    fn list(&mut self, uri: &str, pathway: Option<&'a str>) {
        if self.listed_bytes > MAX_LISTED_BYTES {
            return self.builder.skip(uri, SkipReason::OverLimit);
        }
        if let Some(reference) = self.substitute(uri) {
            self.listed_bytes += self.base.as_str().len() + reference.len();
            self.listed.push(Listed { reference, pathway });
        }
    }

    fn range_attribute(&self, attributes: &str, previous_end: u64) -> Option<Span> {
        let range = attribute(attributes, "BYTERANGE")?;
        byte_range(&self.definitions.substitute(range).ok()?, previous_end)
    }

    fn resolve(&mut self, uri: &str, span: Option<Span>) -> Option<SegmentRef> {
        let reference = self.substitute(uri)?;
        self.builder.resolve(&self.base, &reference, span)
    }

    /// The URI with its variables substituted. `None` if it names no file, or is skipped.
    fn substitute(&mut self, uri: &str) -> Option<String> {
        if uri.trim().is_empty() || is_data_url(uri) {
            return None;
        }
        let substituted = if self.builder.is_full() {
            Err(SkipReason::OverLimit)
        } else {
            self.definitions.substitute(uri)
        };
        substituted
            .inspect_err(|&reason| self.builder.skip(uri, reason))
            .ok()
    }

    fn finish(self) {
        add_playlists(&self.listed, self.builder);
        let manifest = &mut self.builder.manifest;
        if self.track.is_empty() && !self.listed.is_empty() {
            manifest.variables = self.definitions.variables;
        } else {
            manifest.is_live = !self.has_ended;
        }
        manifest.tracks.push(self.track);
    }
}
