//! A trace as CSV. With a heading, its columns may be in any order, among any others.

use anyhow::{Context, Result, bail, ensure};

use super::record::{Record, Sink};
use super::timestamp::seconds_or_date;
use crate::config::{Lines, Row, Rows, decimal, delimiter_of, digits, excerpt};
use crate::sim::request::named;

/// The names of each column. The first of them that the heading has is used.
const TIME: &[&str] = &["time", "timestamp"];
const OBJECT: &[&str] = &["object", "obj_id", "key", "url"];
const SIZE: &[&str] = &["size", "obj_size", "bytes"];

/// The positions of the columns in a row.
struct Layout {
    time: Option<usize>,
    object: usize,
    size: Option<usize>,
    width: usize,
    /// The object column's heading, by which a repeated heading row is recognised.
    object_heading: Vec<u8>,
}

/// Whether a line is a heading, or a row of `time,object,size`.
pub fn looks_like_first_line(line: &[u8]) -> bool {
    let delimiter = delimiter_of(line);
    let text = String::from_utf8_lossy(line).to_lowercase();
    let fields: Vec<_> = text
        .split(char::from(delimiter))
        .map(|field| field.trim_matches([' ', '"']))
        .collect();
    let is_name = |field: &&str| [TIME, OBJECT, SIZE].concat().contains(field);
    let is_row = match fields[..] {
        [time, _, size] => {
            seconds_or_date(time.as_bytes()).is_some() && whole_number(size.as_bytes()).is_some()
        }
        _ => false,
    };
    line.starts_with(b"sep=") || (fields.len() > 1 && fields.iter().any(is_name)) || is_row
}

pub fn read(lines: Lines, sink: &mut Sink) -> Result<()> {
    let mut rows = Rows::new(lines)?;
    let mut layout = None;
    while let Some(row) = rows.next()? {
        read_row(row, &mut layout, sink).with_context(|| format!("line {}", row.line))?;
    }
    Ok(())
}

/// Passes a row to `sink`, or updates `current` if the row is a heading.
fn read_row(row: Row, current: &mut Option<Layout>, sink: &mut Sink) -> Result<()> {
    if let Some(layout) = current
        && row.get(layout.object) != layout.object_heading
        && let Ok(record) = layout.record(row)
    {
        return sink(record);
    }
    // Files that were concatenated have a heading each.
    if let Some(layout) = Layout::from_heading(row)? {
        *current = Some(layout);
        return Ok(());
    }
    let layout = match current {
        Some(layout) => layout,
        None => current.insert(Layout::without_heading(row)?),
    };
    sink(layout.record(row)?)
}

/// Parses a whole number. Spreadsheets write `1024.0` and `1E+06`.
fn whole_number(field: &[u8]) -> Option<u64> {
    if let Some(number) = digits(field) {
        return Some(number);
    }
    let number = decimal(field)?;
    // `1,000` and `1.000` may be a thousand.
    let is_grouped =
        field.len() > 4 && b".,".contains(&field[field.len() - 4]) && !field.contains(&b'E');
    let is_whole = number.fract() == 0.0 && number >= 0.0;
    (is_whole && !is_grouped).then_some(number as u64)
}

impl Layout {
    fn from_heading(row: Row) -> Result<Option<Self>> {
        let find = |names: &[&str]| {
            names
                .iter()
                .find_map(|name| row.column(name).transpose())
                .transpose()
        };
        let time = find(TIME)?;
        let object = find(OBJECT)?;
        let size = find(SIZE)?;
        if row.has_number() || [time, object, size] == [None; 3] {
            return Ok(None);
        }
        let object =
            object.context("there is no column \"object\"; expected time, object and size")?;
        Ok(Some(Self {
            time,
            object,
            size,
            width: row.width(),
            object_heading: row.get(object).to_vec(),
        }))
    }

    fn without_heading(row: Row) -> Result<Self> {
        match row.width() {
            1 => Ok(Self {
                time: None,
                object: 0,
                size: None,
                width: 1,
                object_heading: Vec::new(),
            }),
            3.. if row.has_number() => Ok(Self {
                time: Some(0),
                object: 1,
                size: Some(2),
                width: 3,
                object_heading: Vec::new(),
            }),
            _ => bail!("expected a heading with the columns time, object and size"),
        }
    }

    fn record(&self, row: Row) -> Result<Record> {
        row.expect_within(self.width)?;
        ensure!(!row.get(self.object).is_empty(), "the object is empty");
        let time = self.time.map(|at| row.get(at)).map(|time| {
            seconds_or_date(time).with_context(|| {
                format!(
                    "time is {}; expected seconds, or 2026-05-01 12:00:00",
                    excerpt(time)
                )
            })
        });
        let size = self.size.map(|at| row.get(at)).map(|size| {
            whole_number(size).with_context(|| {
                format!(
                    "size is {}; expected a whole number of bytes",
                    excerpt(size)
                )
            })
        });
        Ok(Record {
            time: time.transpose()?,
            size: size.transpose()?,
            ..Record::new(named(row.get(self.object)))
        })
    }
}
