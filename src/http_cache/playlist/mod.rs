//! Predicts a player's next requests from HLS playlists, DASH manifests and CMCD hints.

mod builder;
mod cmcd;
mod context;
mod dash;
mod hls;
mod live_template;
mod manifest;
mod segment;
mod sidx;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod text;

use self::builder::ManifestBuilder;
pub use self::cmcd::{hinted_segments, without_cmcd};
pub use self::context::{Context, Hosts, LocalUrl, Purpose};
pub use self::live_template::LiveTemplate;
pub use self::manifest::{Manifest, Unreadable, Variables};
pub use self::segment::{SegmentRef, Site};
pub use self::sidx::{MAX_INDEX, subsegments};
use self::text::Format;
pub use self::text::{MAX_PLAYLIST, SNIFFED_BYTES, looks_like_playlist};
pub use super::playlist_type::{is_playlist, is_playlist_type};

/// Parses an HLS playlist or a DASH manifest, which may be gzipped.
pub fn read(body: &[u8], context: &Context) -> Result<Manifest, Unreadable> {
    let text = text::decode(body)?;
    let mut builder = ManifestBuilder::new(context).ok_or(Unreadable::BadUrl)?;
    match Format::of(&text) {
        Some(Format::Hls) => hls::read(&text, &mut builder),
        Some(Format::Dash) => dash::read(&text, &mut builder)?,
        None => return Err(Unreadable::UnknownFormat),
    }
    builder.manifest.tracks.retain(|track| !track.is_empty());
    Ok(builder.manifest)
}

/// Resolves one reference, such as a redirect's. `None` if it leads to a foreign host.
pub fn resolve(reference: &str, context: &Context) -> Option<SegmentRef> {
    let mut builder = ManifestBuilder::new(context)?;
    let base = builder.url.clone();
    builder.resolve(&base, reference, None)
}
