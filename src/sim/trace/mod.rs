//! Reads a trace as a stream of requests, whatever its format.

mod access_log;
mod columns;
mod oracle;
mod timestamp;

use std::io::BufRead;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;

use super::request::{Request, named, numbered};
use crate::config::{Lines, decimal, unpacked};
use crate::eviction::EntryId;

const MAX_SIZE: u64 = 1 << 40;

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

#[derive(Clone, Copy)]
pub struct Reading {
    pub format: Option<Format>,
    /// The time between requests that have none.
    pub interval: Duration,
    /// The size of an object that has none. Without this, such a trace is refused.
    pub object_size: Option<u64>,
    pub slice_size: Option<u64>,
}

/// What a reader had to pass over or guess.
#[derive(Default)]
pub struct Warnings {
    pub uncacheable_lines: u64,
    pub unplaced_ranges: u64,
}

/// A request as a file gives it.
struct Record {
    time: Option<Duration>,
    object: EntryId,
    size: Option<u64>,
    /// The first byte, if this is a range.
    offset: Option<u64>,
    next: Option<u64>,
}

impl Record {
    fn of(object: EntryId) -> Self {
        Self {
            time: None,
            object,
            size: None,
            offset: None,
            next: None,
        }
    }
}

type Sink<'a> = dyn FnMut(Record) -> Result<()> + 'a;

/// `name` is the file's, which may tell its format.
pub fn read(
    input: impl BufRead,
    name: &str,
    reading: Reading,
    mut take: impl FnMut(Request),
) -> Result<Warnings> {
    let input = unpacked(input)?;
    let (mut time, mut is_empty, mut remarks) = (Duration::ZERO, true, Warnings::default());
    let mut sink = |record: Record| {
        (time, is_empty) = (
            record.time.unwrap_or(time.saturating_add(reading.interval)),
            false,
        );
        reading.cut(&record, time, &mut take)
    };
    let name = name.to_lowercase();
    if reading
        .format
        .map_or(name.contains("oraclegeneral"), |format| {
            format == Format::OracleGeneral
        })
    {
        oracle::read(input, &mut sink)?;
    } else {
        let mut lines = Lines::new(input)?;
        match reading
            .format
            .map_or_else(|| guess(&mut lines, &name), Ok)?
        {
            Format::Csv => columns::read(lines, &mut sink)?,
            Format::Log => remarks = access_log::read(lines, &mut sink)?,
            Format::Keys | Format::OracleGeneral => {
                while let Some(key) = lines.next_filled()? {
                    sink(Record::of(named(key)))?;
                }
            }
        }
    }
    ensure!(!is_empty, "it has no requests that a cache could answer");
    Ok(remarks)
}

/// Goes by the first line, and leaves that to be read again.
fn guess(lines: &mut Lines, name: &str) -> Result<Format> {
    let Some(line) = lines.next_filled()? else {
        return Ok(Format::Keys);
    };
    let is_csv = name.contains(".csv") || name.contains(".tsv") || columns::may_begin_with(line);
    let words = || line.split(u8::is_ascii_whitespace);
    let has_fields = words().count() > 2 && words().any(|word| decimal(word).is_some());
    let format = match (access_log::may_begin_with(line), is_csv) {
        (true, _) => Format::Log,
        (_, true) => Format::Csv,
        _ if has_fields => bail!(
            "line {}: it has fields, but is neither CSV nor a combined log; if each line is one key, give --format keys",
            lines.number()
        ),
        _ => Format::Keys,
    };
    lines.repeat();
    Ok(format)
}

impl Reading {
    fn cut(&self, record: &Record, time: Duration, take: &mut impl FnMut(Request)) -> Result<()> {
        let size = record.size.or(self.object_size);
        let size =
            size.context("it gives no sizes; give --object-size, or a capacity in objects")?;
        ensure!(
            size <= MAX_SIZE,
            "the largest size is {}",
            ByteSize(MAX_SIZE)
        );
        let part = |number: u64| numbered(record.object.0.wrapping_add(numbered(number).0));
        let Some(slice) = self.slice_size else {
            let id = record
                .offset
                .map_or(record.object, |offset| part(numbered(offset).0 ^ size));
            take(Request {
                next: record.next,
                ..Request::new(time, id, size)
            });
            return Ok(());
        };
        let start = record.offset.unwrap_or(0);
        for index in start / slice..start.saturating_add(size.max(1)).div_ceil(slice) {
            // Where a range ends, the object may not.
            let size = if record.offset.is_some() {
                slice
            } else {
                slice.min(size - index * slice)
            };
            take(Request::new(time, part(index), size));
        }
        Ok(())
    }
}

#[cfg(test)]
mod fuzzing {
    use super::*;

    fn traces(name: &str, seeds: &[&[u8]]) {
        let reading = Reading {
            format: None,
            interval: Duration::from_secs(1),
            object_size: Some(1),
            slice_size: Some(1 << 36),
        };
        let check = |request: Request| assert!(request.size <= MAX_SIZE);
        crate::fuzz::run(seeds, |input| read(input, name, reading, check).is_ok());
    }

    #[test]
    fn keys_and_csv() {
        let seeds: [&[u8]; _] = [
            b"a\r\nb\n",
            b"\xff\xfea\0\n\0",
            b"sep=;\ntime;object;size\n1,5;\"a;\n\"\"b\";1E+03\n# remark\n",
            b"1.25,a,10\n2026-05-01T17:30:00.0+05:30,b,1024.0\n",
        ];
        traces("", &seeds);
    }

    #[test]
    fn logs() {
        let seeds: [&[u8]; _] = [
            br#"::1 - - [01/May/2026:05:00:00 -0700] "GET /a\"b HTTP/1.1" 206 512 "-" "ua""#,
            br#"{"time":"2026-05-01T12:00:00.5Z","method":"GET","target":"/a","range":"bytes=5-","status":206,"bytes":9}"#,
        ];
        traces("", &seeds);
    }

    #[test]
    fn oracle_general() {
        traces("oracleGeneral", &[&[1; 48]]);
    }
}
