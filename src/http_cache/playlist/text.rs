//! Turns a stored body into a playlist's text, and tells its format.

use std::borrow::Cow;
use std::io::Read;

use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

use super::manifest::Unreadable;

/// The largest playlist that is parsed, in bytes, before and after decompression.
pub const MAX_PLAYLIST: u64 = 4 << 20;
/// How much of a body [`looks_like_playlist`] needs.
pub const SNIFFED_BYTES: usize = 4096;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// The two kinds of playlist.
pub(super) enum Format {
    Hls,
    Dash,
}

impl Format {
    pub(super) fn of(text: &str) -> Option<Self> {
        if text.starts_with("#EXTM3U") {
            return Some(Self::Hls);
        }
        // The root is the first tag that is not a declaration or a comment.
        let mut rest = text;
        loop {
            let tag = rest.trim_start().strip_prefix('<')?;
            if tag.starts_with("!--") {
                rest = tag.split_once("-->")?.1;
            } else if tag.starts_with(['?', '!']) {
                rest = &tag[tag.find('<')?..];
            } else {
                let name = tag.split([' ', '\t', '\r', '\n', '/', '>']).next()?;
                return (name == "MPD" || name.ends_with(":MPD")).then_some(Self::Dash);
            }
        }
    }
}

/// Decodes UTF-8 or UTF-16, and drops a byte order mark and leading white space.
fn to_text(bytes: &[u8]) -> String {
    let encoding = match bytes {
        [b'<', 0, ..] => UTF_16LE,
        [0, b'<', ..] => UTF_16BE,
        _ => UTF_8,
    };
    // A byte order mark overrides `encoding`.
    let (text, ..) = encoding.decode(bytes);
    text.trim_start().to_owned()
}

pub(super) fn decode(body: &[u8]) -> Result<String, Unreadable> {
    let mut bytes = Cow::Borrowed(body);
    if body.starts_with(GZIP_MAGIC) && body.len() as u64 <= MAX_PLAYLIST {
        let mut plain = Vec::new();
        MultiGzDecoder::new(body)
            .take(MAX_PLAYLIST + 1)
            .read_to_end(&mut plain)
            .map_err(|_| Unreadable::BadGzip)?;
        bytes = Cow::Owned(plain);
    }
    if bytes.len() as u64 > MAX_PLAYLIST {
        return Err(Unreadable::TooLarge);
    }
    Ok(to_text(&bytes))
}

/// Whether a body that starts with these bytes is a playlist, whatever its name and type.
pub fn looks_like_playlist(start: &[u8]) -> bool {
    if !start.starts_with(GZIP_MAGIC) {
        return Format::of(&to_text(start)).is_some();
    }
    let mut plain = Vec::new();
    // The stream is cut short, so an error is expected. What came before it is kept.
    let _ = MultiGzDecoder::new(start)
        .take(SNIFFED_BYTES as u64)
        .read_to_end(&mut plain);
    Format::of(&to_text(&plain)).is_some()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    #[test]
    fn gzip_is_read_up_to_the_limit() {
        let packed = gzip(b"#EXTM3U\na.ts");
        assert_eq!(decode(&packed).unwrap(), "#EXTM3U\na.ts");
        assert_eq!(decode(&packed[..15]), Err(Unreadable::BadGzip));
        let bomb = gzip(&vec![b' '; 10 * MAX_PLAYLIST as usize]);
        assert_eq!(decode(&bomb), Err(Unreadable::TooLarge));
    }

    #[test]
    fn utf_16_is_read_with_or_without_a_byte_order_mark() {
        for text in ["\u{feff}<MPD é/>", "<MPD é/>"] {
            for to_bytes in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<_> = text.encode_utf16().flat_map(to_bytes).collect();
                assert_eq!(decode(&bytes).unwrap(), "<MPD é/>");
            }
        }
    }

    #[test]
    fn a_playlist_is_known_by_its_start() {
        let lines: String = (0..9000).map(|number| format!("{number}.ts\n")).collect();
        let packed = gzip(format!("#EXTM3U\n{lines}").as_bytes());
        assert!(looks_like_playlist(&packed[..SNIFFED_BYTES]));
        assert!(looks_like_playlist(
            b"<?xml version='1.0'?>\n<!-- <a> --><!DOCTYPE MPD><d:MPD "
        ));
        for other in ["", "WEBVTT", "<html><MPD>", "<!-- <MPD> --><tt>"] {
            assert!(!looks_like_playlist(other.as_bytes()), "{other}");
        }
    }

    #[test]
    fn fuzz_encodings() {
        let seeds = [gzip(b"#EXTM3U\na.ts"), b"<\0M\0P\0D\0>\0".to_vec()];
        crate::fuzz::run(&seeds, |input| {
            decode(input).is_ok() & looks_like_playlist(input)
        });
    }
}
