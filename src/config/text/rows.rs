//! The rows of a CSV, as spreadsheets and scripts save it.

use anyhow::{Result, bail, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use memchr::{memchr, memchr_iter};

use super::lines::{Lines, MAX_LINE};

const MAX_FIELDS: usize = 1 << 16;

pub struct Rows<'a> {
    lines: Lines<'a>,
    delimiter: u8,
    parser: Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
    /// Whether the last row's fields are in `text`. Otherwise they are still in its line.
    was_quoted: bool,
}

#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub line: u64,
    text: &'a [u8],
    ends: &'a [usize],
    /// The bytes between one field's end and the next one's start.
    gap: usize,
}

/// Whichever of the usual delimiters a line has, and else a comma. A decimal comma does not mislead it.
pub fn delimiter_of(line: &[u8]) -> u8 {
    let unquoted = || line.split(|&byte| byte == b'"').step_by(2).flatten();
    let count = |&delimiter: &u8| {
        unquoted()
            .filter(|&&byte| byte == delimiter)
            .take(2)
            .count()
    };
    [b'|', b',', b';', b'\t']
        .into_iter()
        .filter(|delimiter| count(delimiter) > 0)
        .max_by_key(count)
        .unwrap_or(b',')
}

/// A decimal comma counts as a point.
pub fn decimal(field: &[u8]) -> Option<f64> {
    let text = str::from_utf8(field).ok()?;
    text.parse()
        .or_else(|_| text.replacen(',', ".", 1).parse())
        .ok()
}

/// A number of up to 19 digits and nothing else. It is several times quicker than `decimal`.
pub fn digits(field: &[u8]) -> Option<u64> {
    let push = |number: u64, byte: &u8| {
        byte.is_ascii_digit()
            .then(|| number * 10 + u64::from(byte - b'0'))
    };
    (1..=19)
        .contains(&field.len())
        .then(|| field.iter().try_fold(0, push))?
}

/// The start of a field, for an error message.
pub fn excerpt(field: &[u8]) -> String {
    format!(
        "{:?}",
        String::from_utf8_lossy(&field[..field.len().min(40)])
    )
}

impl<'a> Rows<'a> {
    pub fn new(mut lines: Lines<'a>) -> Result<Self> {
        let mut delimiter = b',';
        while let Some(line) = lines.next_filled()? {
            // Excel may name the delimiter on a line of its own.
            if !line.starts_with(b"#") && !line.starts_with(b"sep=") {
                delimiter = delimiter_of(line);
                lines.repeat();
                break;
            }
        }
        let parser = ReaderBuilder::new().delimiter(delimiter).build();
        Ok(Self {
            lines,
            delimiter,
            parser,
            text: vec![0; MAX_LINE],
            ends: vec![0; MAX_FIELDS],
            was_quoted: false,
        })
    }

    /// Passes over rows that are empty, and remarks: those that begin with `#` and hold no number.
    pub fn next(&mut self) -> Result<Option<Row<'_>>> {
        while let Some((line, fields)) = self.parse()? {
            let row = self.row(line, fields);
            let is_remark = row.get(0).starts_with(b"#") && !row.has_number();
            if !is_remark && row.fields().any(|field| !field.is_empty()) {
                return Ok(Some(self.row(line, fields)));
            }
        }
        Ok(None)
    }

    fn row(&self, line: u64, fields: usize) -> Row<'_> {
        let (text, gap) = if self.was_quoted {
            (&self.text[..], 0)
        } else {
            (self.lines.line(), 1)
        };
        Row {
            line,
            text,
            ends: &self.ends[..fields],
            gap,
        }
    }

    /// The next row's first line, and its number of fields.
    fn parse(&mut self) -> Result<Option<(u64, usize)>> {
        if self.lines.next_filled()?.is_none() {
            return Ok(None);
        }
        let (first, mut written, mut fields) = (self.lines.number(), 0, 0);
        // Most lines have no quote, and need only be split.
        let line = self.lines.line();
        self.was_quoted = line.len() >= MAX_FIELDS || memchr(b'"', line).is_some();
        if !self.was_quoted {
            for end in memchr_iter(self.delimiter, line).chain([line.len()]) {
                self.ends[fields] = end;
                fields += 1;
            }
            return Ok(Some((first, fields)));
        }
        loop {
            // The parser would take an empty input for the end of the file.
            for input in [self.lines.line(), b"\n"]
                .into_iter()
                .filter(|input| !input.is_empty())
            {
                let (outcome, _, more_text, more_fields) = self.parser.read_record(
                    input,
                    &mut self.text[written..],
                    &mut self.ends[fields..],
                );
                (written, fields) = (written + more_text, fields + more_fields);
                match outcome {
                    ReadRecordResult::InputEmpty => {}
                    ReadRecordResult::Record | ReadRecordResult::End => {
                        return Ok(Some((first, fields)));
                    }
                    ReadRecordResult::OutputFull => {
                        bail!("line {first}: the row is too long; is a quote left open?")
                    }
                    ReadRecordResult::OutputEndsFull => {
                        bail!("line {first}: the most is {MAX_FIELDS} fields")
                    }
                }
            }
            ensure!(self.lines.advance()?, "line {first}: a quote is left open");
        }
    }
}

impl<'a> Row<'a> {
    pub fn width(self) -> usize {
        self.ends.len()
    }

    /// A field without the white space around it; empty if the row is too short.
    pub fn get(self, position: usize) -> &'a [u8] {
        let Some(&end) = self.ends.get(position) else {
            return b"";
        };
        self.text[position
            .checked_sub(1)
            .map_or(0, |before| self.ends[before] + self.gap)..end]
            .trim_ascii()
    }

    pub fn fields(self) -> impl Iterator<Item = &'a [u8]> {
        (0..self.width()).map(move |position| self.get(position))
    }

    pub fn has_number(self) -> bool {
        self.fields().any(|field| decimal(field).is_some())
    }

    /// Takes this row as a heading, and finds the column of a name in any letter case.
    pub fn column(self, name: &str) -> Result<Option<usize>> {
        let is_named = |field: &[u8]| {
            str::from_utf8(field).is_ok_and(|it| it.trim_matches('"').eq_ignore_ascii_case(name))
        };
        let mut named = (0..self.width()).filter(|&position| is_named(self.get(position)));
        let first = named.next();
        ensure!(named.next().is_none(), "there are two columns {name:?}");
        Ok(first)
    }

    /// A further field is most often a delimiter that should have been quoted.
    pub fn expect_within(self, width: usize) -> Result<()> {
        ensure!(
            (width..self.width()).all(|position| self.get(position).is_empty()),
            "it has more than {width} fields"
        );
        Ok(())
    }
}
