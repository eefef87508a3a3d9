//! Splits a stream into numbered lines.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::decode::utf16_without_bom;

pub(super) const MAX_LINE_LEN: usize = 1 << 20;
const BUFFER_SIZE: usize = 64 << 10;

/// A reader of lines that end in LF, CRLF or CR.
pub struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u64,
    /// The last line ended in CR, so an LF that follows belongs to the same line ending.
    after_cr: bool,
    /// The next read returns the current line again.
    repeats: bool,
}

impl<'a> Lines<'a> {
    /// Drops a byte-order mark, and turns UTF-16 into UTF-8. Other bytes pass as they are.
    pub fn new(mut input: impl BufRead + 'a) -> Result<Self> {
        let mut decoding = DecodeReaderBytesBuilder::new();
        decoding
            .encoding(utf16_without_bom(input.fill_buf()?))
            .bom_override(true)
            .utf8_passthru(true)
            .strip_bom(true);
        let reader = BufReader::with_capacity(BUFFER_SIZE, Box::new(decoding.build(input)) as _);
        Ok(Self {
            reader,
            line: Vec::new(),
            number: 0,
            after_cr: false,
            repeats: false,
        })
    }

    /// The number of the last line that was read, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The next line that is not blank, without the white space around it.
    pub fn next_non_blank(&mut self) -> Result<Option<&[u8]>> {
        while self.advance()? {
            if !self.line().trim_ascii().is_empty() {
                return Ok(Some(self.line().trim_ascii()));
            }
        }
        Ok(None)
    }

    /// Makes the next read return the current line again.
    pub fn repeat(&mut self) {
        self.repeats = true;
    }

    pub(super) fn line(&self) -> &[u8] {
        // Concatenated files can have a byte-order mark in the middle of the stream.
        self.line
            .strip_prefix("\u{feff}".as_bytes())
            .unwrap_or(&self.line)
    }

    /// Reads the next line, and tells whether there was one.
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
            if std::mem::take(&mut self.after_cr) && bytes.first() == Some(&b'\n') {
                self.reader.consume(1);
                continue;
            }
            if bytes.is_empty() {
                return Ok(!self.line.is_empty());
            }
            let end = memchr::memchr3(b'\n', b'\r', 0, bytes);
            let ending = end.map(|end| bytes[end]);
            let len = end.unwrap_or(bytes.len());
            self.line.extend_from_slice(&bytes[..len]);
            self.reader.consume(len + usize::from(ending.is_some()));
            ensure!(
                self.line.len() <= MAX_LINE_LEN,
                "line {}: it is over {}",
                self.number,
                ByteSize(MAX_LINE_LEN as u64)
            );
            ensure!(
                ending != Some(0),
                "line {}: it holds a zero byte, so this is not text",
                self.number
            );
            if ending.is_some() {
                self.after_cr = ending == Some(b'\r');
                return Ok(true);
            }
        }
    }
}
