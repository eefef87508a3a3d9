//! The lines of a stream, whichever way they end, with their numbers.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::unmarked_utf16;

pub(super) const MAX_LINE: usize = 1 << 20;
const BUFFER: usize = 64 << 10;

pub struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
    after_return: bool,
    repeats: bool,
}

impl<'a> Lines<'a> {
    /// Drops a byte-order mark, and turns UTF-16 into UTF-8. Other bytes pass as they are.
    pub fn new(mut input: impl BufRead + 'a) -> Result<Self> {
        let mut decoding = DecodeReaderBytesBuilder::new();
        decoding
            .encoding(unmarked_utf16(input.fill_buf()?))
            .bom_override(true)
            .utf8_passthru(true)
            .strip_bom(true);
        let reader = BufReader::with_capacity(BUFFER, Box::new(decoding.build(input)) as _);
        Ok(Self {
            reader,
            line: Vec::new(),
            number: 0,
            after_return: false,
            repeats: false,
        })
    }

    /// The number of the last line that was read, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The next line that is not blank, without the white space around it.
    pub fn next_filled(&mut self) -> Result<Option<&[u8]>> {
        while self.advance()? {
            if !self.line().trim_ascii().is_empty() {
                return Ok(Some(self.line().trim_ascii()));
            }
        }
        Ok(None)
    }

    /// Makes the last line the next as well.
    pub fn repeat(&mut self) {
        self.repeats = true;
    }

    pub(super) fn line(&self) -> &[u8] {
        // Files that were joined have a byte-order mark each.
        self.line
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&self.line)
    }

    /// Tells whether there was another line.
    pub(super) fn advance(&mut self) -> Result<bool> {
        if std::mem::take(&mut self.repeats) {
            return Ok(true);
        }
        self.line.clear();
        self.number += 1;
        loop {
            let bytes = self
                .reader
                .fill_buf()
                .with_context(|| format!("line {}: cannot read it", self.number))?;
            if std::mem::take(&mut self.after_return) && bytes.first() == Some(&b'\n') {
                self.reader.consume(1);
                continue;
            }
            if bytes.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let end = memchr::memchr3(b'\n', b'\r', 0, bytes);
            self.line
                .extend_from_slice(&bytes[..end.unwrap_or(bytes.len())]);
            let (ending, used) = end.map_or((None, bytes.len()), |end| (Some(bytes[end]), end + 1));
            self.reader.consume(used);
            ensure!(
                self.line.len() <= MAX_LINE,
                "line {}: it is over {}",
                self.number,
                ByteSize(MAX_LINE as u64)
            );
            ensure!(
                ending != Some(0),
                "line {}: it holds a zero byte, so this is not text",
                self.number
            );
            if ending.is_some() {
                self.after_return = ending == Some(b'\r');
                return Ok(true);
            }
        }
    }
}
