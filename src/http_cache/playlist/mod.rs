//! Predicts a player's next requests from HLS playlists, DASH manifests and CMCD hints.

mod cmcd;
mod dash;
mod hls;
mod manifest;

pub use self::cmcd::hinted_segments;
use self::manifest::ManifestBuilder;
pub use self::manifest::{Manifest, SegmentRef};

/// The largest playlist that is parsed, in bytes.
pub const MAX_PLAYLIST: u64 = 4 << 20;

pub fn is_playlist(path: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, kind)| {
        ["m3u8", "m3u", "mpd"]
            .iter()
            .any(|known| kind.eq_ignore_ascii_case(known))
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

/// Parses a playlist that was requested at `host` and `target`. `None` if it is neither HLS nor
/// DASH.
pub fn read(body: &[u8], host: &str, target: &str) -> Option<Manifest> {
    let text = String::from_utf8_lossy(body);
    let text = text.trim_start_matches('\u{feff}').trim_start();
    let mut builder = ManifestBuilder::new(host, target)?;
    if text.starts_with("#EXTM3U") {
        hls::read(text, &mut builder)?;
    } else {
        dash::read(text, &mut builder)?;
    }
    builder.manifest.tracks.retain(|track| !track.is_empty());
    Some(builder.manifest)
}
