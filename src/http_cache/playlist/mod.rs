//! What a player will ask for next, as HLS playlists, DASH manifests and CMCD hints tell it.

mod cmcd;
mod dash;
mod hls;

use serde::{Deserialize, Serialize};
use url::{Position, Url};

pub use self::cmcd::hinted;
use super::range::Span;
use super::signing::Token;

pub const MAX_PLAYLIST: u64 = 4 << 20;
/// The most that one playlist yields, in pieces and in the bytes of their targets.
const MAX_PIECES: usize = 50_000;
const MAX_TARGET_BYTES: usize = 4 << 20;

/// A file, or a range of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SegmentRef {
    pub target: String,
    pub span: Option<Span>,
}

#[derive(Debug, Default, PartialEq)]
pub struct Manifest {
    /// Further playlists, and sections that initialise a track.
    pub others: Vec<SegmentRef>,
    /// The segments of each track, in the order in which they play.
    pub tracks: Vec<Vec<SegmentRef>>,
    pub is_live: bool,
    /// How many URLs were left out, being on another host or past the limits.
    pub skipped: usize,
}

pub fn is_playlist(path: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, kind)| {
        ["m3u8", "m3u", "mpd"]
            .iter()
            .any(|it| kind.eq_ignore_ascii_case(it))
    })
}

pub fn is_playlist_type(content_type: &[u8]) -> bool {
    let kind = content_type
        .split(|&byte| byte == b';')
        .next()
        .unwrap_or_default()
        .trim_ascii()
        .to_ascii_lowercase();
    kind.ends_with(b"mpegurl") || kind == b"application/dash+xml"
}

/// `None` if it is neither HLS nor DASH. `host` is the Host that it was asked for at.
pub fn read(body: &[u8], host: &str, target: &str) -> Option<Manifest> {
    let text = String::from_utf8_lossy(body);
    let (text, mut reading) = (
        text.trim_start_matches('\u{feff}').trim_start(),
        ManifestBuilder::at(host, target)?,
    );
    if text.starts_with("#EXTM3U") {
        hls::read(text, &mut reading)
    } else {
        dash::read(text, &mut reading)
    }?;
    reading.listing.tracks.retain(|track| !track.is_empty());
    Some(reading.listing)
}

struct ManifestBuilder {
    url: Url,
    listing: Manifest,
    pieces: usize,
    bytes: usize,
}

impl ManifestBuilder {
    fn at(host: &str, target: &str) -> Option<Self> {
        let url = Url::parse(&format!(
            "http://{}{target}",
            if host.is_empty() { "localhost" } else { host }
        ))
        .ok()?;
        Some(Self {
            url,
            listing: Manifest::default(),
            pieces: 0,
            bytes: 0,
        })
    }

    fn is_full(&self) -> bool {
        self.pieces >= MAX_PIECES || self.bytes >= MAX_TARGET_BYTES
    }

    /// Resolves a reference as a player would. `None` if it leads to another host.
    fn piece(&mut self, base: &Url, reference: &str, span: Option<Span>) -> Option<SegmentRef> {
        self.pieces += 1;
        let url = Some(reference)
            .filter(|_| !self.is_full())
            .and_then(|it| base.join(it.trim()).ok());
        self.bytes += url.as_ref().map_or(0, |url| url.as_str().len());
        let Some(url) = url.filter(|url| {
            url.host() == self.url.host() && span.as_ref().is_none_or(|it| !it.is_empty())
        }) else {
            self.listing.skipped += 1;
            return None;
        };
        let target = &url[Position::BeforePath..Position::AfterQuery];
        Some(SegmentRef {
            target: Token::take_from(target).map_or_else(|| target.to_owned(), |(_, rest)| rest),
            span,
        })
    }

    fn add_other(&mut self, base: &Url, reference: &str, span: Option<Span>) {
        let piece = self.piece(base, reference, span);
        self.listing.others.extend(piece);
    }
}

#[cfg(test)]
fn shown(pieces: &[SegmentRef]) -> String {
    let show = |piece: &SegmentRef| {
        piece.target.clone()
            + &piece
                .span
                .as_ref()
                .map(|it| format!("@{it:?}"))
                .unwrap_or_default()
    };
    pieces.iter().map(show).collect::<Vec<_>>().join(" ")
}
