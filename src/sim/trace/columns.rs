//! A trace as CSV. With a heading, its columns may stand in any order, among any others.

use anyhow::{Context, Result, bail, ensure};

use super::timestamp::seconds_or_date;
use super::{Record, Sink};
use crate::config::{Lines, Row, Rows, decimal, delimiter_of, digits, excerpt};
use crate::sim::request::named;

/// Each column goes by the first of its names that the heading has.
const TIME: &[&str] = &["time", "timestamp"];
const OBJECT: &[&str] = &["object", "obj_id", "key", "url"];
const SIZE: &[&str] = &["size", "obj_size", "bytes"];

struct Layout {
    time: Option<usize>,
    object: usize,
    size: Option<usize>,
    width: usize,
    /// The object column's own heading, by which a heading is known if it comes again.
    title: Vec<u8>,
}

/// Whether a line is a heading, or a row of `time,object,size`.
pub fn may_begin_with(line: &[u8]) -> bool {
    let delimiter = delimiter_of(line);
    let text = String::from_utf8_lossy(line).to_lowercase();
    let fields: Vec<_> = text
        .split(char::from(delimiter))
        .map(|field| field.trim_matches([' ', '"']))
        .collect();
    let is_name = |field: &&str| [TIME, OBJECT, SIZE].concat().contains(field);
    let is_row = matches!(fields[..], [time, _, size] if seconds_or_date(time.as_bytes()).is_some() && whole(size.as_bytes()).is_some());
    line.starts_with(b"sep=") || (fields.len() > 1 && fields.iter().any(is_name)) || is_row
}

pub fn read(lines: Lines, sink: &mut Sink) -> Result<()> {
    let (mut rows, mut known) = (Rows::new(lines)?, None::<Layout>);
    while let Some(row) = rows.next()? {
        let mut take = || {
            let record = known
                .as_ref()
                .filter(|layout| row.get(layout.object) != layout.title)
                .map(|layout| layout.record(row));
            if let Some(Ok(record)) = record {
                return sink(record);
            }
            // Files that were joined have a heading each.
            if let Some(heading) = Layout::of_heading(row)? {
                known = Some(heading);
                return Ok(());
            }
            let layout = match &known {
                Some(layout) => layout,
                None => known.insert(Layout::without_heading(row)?),
            };
            sink(layout.record(row)?)
        };
        take().with_context(|| format!("line {}", row.line))?;
    }
    Ok(())
}

/// Spreadsheets write `1024.0` and `1E+06`.
fn whole(field: &[u8]) -> Option<u64> {
    // `1,000` and `1.000` may be a thousand.
    let is_grouped =
        || field.len() > 4 && b".,".contains(&field[field.len() - 4]) && !field.contains(&b'E');
    digits(field).or_else(|| {
        decimal(field)
            .filter(|size| size.fract() == 0.0 && *size >= 0.0 && !is_grouped())
            .map(|size| size as u64)
    })
}

impl Layout {
    fn of_heading(row: Row) -> Result<Option<Self>> {
        let find = |names: &[&str]| {
            names
                .iter()
                .find_map(|name| row.column(name).transpose())
                .transpose()
        };
        let (time, object, size) = (find(TIME)?, find(OBJECT)?, find(SIZE)?);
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
            title: row.get(object).to_vec(),
        }))
    }

    fn without_heading(row: Row) -> Result<Self> {
        match row.width() {
            1 => Ok(Self {
                time: None,
                object: 0,
                size: None,
                width: 1,
                title: Vec::new(),
            }),
            3.. if row.has_number() => Ok(Self {
                time: Some(0),
                object: 1,
                size: Some(2),
                width: 3,
                title: Vec::new(),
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
            whole(size).with_context(|| {
                format!(
                    "size is {}; expected a whole number of bytes",
                    excerpt(size)
                )
            })
        });
        Ok(Record {
            time: time.transpose()?,
            size: size.transpose()?,
            ..Record::of(named(row.get(self.object)))
        })
    }
}
