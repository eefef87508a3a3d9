//! Decompression, and detection of the text encoding.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Detects UTF-16 that has no byte-order mark, by the zero byte in its first character.
pub(super) fn utf16_without_bom(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Decompresses a stream if it is zstd.
pub fn decompressed<'a>(mut input: impl BufRead + 'a) -> io::Result<Box<dyn BufRead + 'a>> {
    match input.fill_buf()? {
        // A zstd frame, or a skippable frame such as pzstd writes first.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(input)?;
            // `zstd --long=31` writes windows this large.
            decoder.window_log_max(31)?;
            Ok(Box::new(BufReader::with_capacity(64 << 10, decoder)))
        }
        [0x1f, 0x8b, 8, ..] => Err(io::Error::other(
            "it is gzipped; unpack it first, or pipe it through zcat",
        )),
        _ => Ok(Box::new(input)),
    }
}

/// Reads a file of UTF-8, UTF-16 or Windows-1252, with or without a byte-order mark, and converts
/// its line endings to `\n`.
pub fn read_text(path: &Path, limit: u64) -> Result<String> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| {
        decompressed(BufReader::new(file))?
            .take(limit + 1)
            .read_to_end(&mut bytes)
    });
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        bytes.len() as u64 <= limit,
        "{} is larger than the limit of {}",
        path.display(),
        ByteSize(limit)
    );
    let (encoding, bom_len) = Encoding::for_bom(&bytes).unwrap_or_else(|| {
        let fallback = if str::from_utf8(&bytes).is_ok() {
            UTF_8
        } else {
            WINDOWS_1252
        };
        (utf16_without_bom(&bytes).unwrap_or(fallback), 0)
    });
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_len..]);
    let text =
        text.with_context(|| format!("{} is not valid {}", path.display(), encoding.name()))?;
    ensure!(
        !text.contains('\0'),
        "{} is not a text file",
        path.display()
    );
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
