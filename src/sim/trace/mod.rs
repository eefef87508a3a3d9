//! Reads a trace as a stream of requests, whatever its format.

mod access_log;
mod columns;
mod oracle;
mod record;
mod timestamp;

use std::io::BufRead;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;

use self::record::Record;
pub use self::record::Warnings;
use super::request::{Request, named, numbered};
use crate::config::{Lines, decimal, decompressed};

const MAX_SIZE: u64 = 1 << 40;

/// The format of a trace file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One key a line
    Keys,
    /// The column object and, if known, time and size
    Csv,
    /// The binary records of libCacheSim
    OracleGeneral,
    /// An access log, combined or in spancast's JSON
    Log,
}

/// How to read a trace, and what to assume where it says nothing.
#[derive(Clone, Copy)]
pub struct ReadOptions {
    /// `None` guesses it from the file's name and first line.
    pub format: Option<Format>,
    /// The time between requests that have no timestamp.
    pub interval: Duration,
    /// The size of an object whose size is not given. Without this, such a trace is an error.
    pub object_size: Option<u64>,
    /// If set, each record becomes one request for each slice that it covers.
    pub slice_size: Option<u64>,
}

/// Reads a trace, and calls `emit` with each request. `name` is the file's name, which may show its
/// format.
pub fn read(
    input: impl BufRead,
    name: &str,
    options: ReadOptions,
    mut emit: impl FnMut(Request),
) -> Result<Warnings> {
    let input = decompressed(input)?;
    let mut time = Duration::ZERO;
    let mut is_empty = true;
    let mut warnings = Warnings::default();
    let mut sink = |record: Record| {
        time = record.time.unwrap_or(time.saturating_add(options.interval));
        is_empty = false;
        options.emit_requests(&record, time, &mut emit)
    };
    let name = name.to_lowercase();
    let is_binary = match options.format {
        Some(format) => format == Format::OracleGeneral,
        None => name.contains("oraclegeneral"),
    };
    if is_binary {
        oracle::read(input, &mut sink)?;
    } else {
        let mut lines = Lines::new(input)?;
        let format = match options.format {
            Some(format) => format,
            None => guess_format(&mut lines, &name)?,
        };
        match format {
            Format::Csv => columns::read(lines, &mut sink)?,
            Format::Log => warnings = access_log::read(lines, &mut sink)?,
            Format::Keys | Format::OracleGeneral => {
                while let Some(key) = lines.next_non_blank()? {
                    sink(Record::new(named(key)))?;
                }
            }
        }
    }
    ensure!(!is_empty, "it has no requests that a cache could serve");
    Ok(warnings)
}

/// Guesses a text format from the file's name and first line. That line will be read again.
fn guess_format(lines: &mut Lines, name: &str) -> Result<Format> {
    let Some(line) = lines.next_non_blank()? else {
        return Ok(Format::Keys);
    };
    let is_csv =
        name.contains(".csv") || name.contains(".tsv") || columns::looks_like_first_line(line);
    let words = || line.split(u8::is_ascii_whitespace);
    let has_fields = words().count() > 2 && words().any(|word| decimal(word).is_some());
    let format = if access_log::looks_like_first_line(line) {
        Format::Log
    } else if is_csv {
        Format::Csv
    } else if has_fields {
        bail!(
            "line {}: it has fields, but is neither CSV nor a combined log; if each line is one key, give --format keys",
            lines.number()
        )
    } else {
        Format::Keys
    };
    lines.repeat();
    Ok(format)
}

impl ReadOptions {
    /// Turns a record into one request, or into one for each slice.
    fn emit_requests(
        &self,
        record: &Record,
        time: Duration,
        emit: &mut impl FnMut(Request),
    ) -> Result<()> {
        let size = record.size.or(self.object_size);
        let size =
            size.context("it gives no sizes; give --object-size, or a capacity in objects")?;
        ensure!(
            size <= MAX_SIZE,
            "the largest size is {}",
            ByteSize(MAX_SIZE)
        );
        let part_id = |number: u64| numbered(record.object.0.wrapping_add(numbered(number).0));
        let Some(slice) = self.slice_size else {
            let id = record
                .offset
                .map_or(record.object, |offset| part_id(numbered(offset).0 ^ size));
            emit(Request {
                next: record.next,
                ..Request::new(time, id, size)
            });
            return Ok(());
        };
        let start = record.offset.unwrap_or(0);
        for index in start / slice..start.saturating_add(size.max(1)).div_ceil(slice) {
            // The object may go on past the end of a range, so a range's slices count as whole.
            let size = if record.offset.is_some() {
                slice
            } else {
                slice.min(size - index * slice)
            };
            emit(Request::new(time, part_id(index), size));
        }
        Ok(())
    }
}

#[cfg(test)]
mod fuzzing {
    use super::*;

    fn fuzz_trace(name: &str, seeds: &[&[u8]]) {
        let options = ReadOptions {
            format: None,
            interval: Duration::from_secs(1),
            object_size: Some(1),
            slice_size: Some(1 << 36),
        };
        let check = |request: Request| assert!(request.size <= MAX_SIZE);
        crate::fuzz::run(seeds, |input| read(input, name, options, check).is_ok());
    }

    #[test]
    fn keys_and_csv() {
        let seeds: [&[u8]; _] = [
            b"a\r\nb\n",
            b"\xff\xfea\0\n\0",
            b"sep=;\ntime;object;size\n1,5;\"a;\n\"\"b\";1E+03\n# remark\n",
            b"1.25,a,10\n2026-05-01T17:30:00.0+05:30,b,1024.0\n",
        ];
        fuzz_trace("", &seeds);
    }

    #[test]
    fn logs() {
        let seeds: [&[u8]; _] = [
            br#"::1 - - [01/May/2026:05:00:00 -0700] "GET /a\"b HTTP/1.1" 206 512 "-" "ua""#,
            br#"{"time":"2026-05-01T12:00:00.5Z","method":"GET","target":"/a","range":"bytes=5-","status":206,"bytes":9}"#,
        ];
        fuzz_trace("", &seeds);
    }

    #[test]
    fn oracle_general() {
        fuzz_trace("oracleGeneral", &[&[1; 48]]);
    }
}
