//! Reads CSV, in the dialects that spreadsheets and scripts produce.

use anyhow::{Result, bail, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use memchr::{memchr, memchr_iter};

use super::lines::{Lines, MAX_LINE_LEN};

const MAX_FIELDS: usize = 1 << 16;

/// A CSV reader that detects the delimiter, and reuses its buffers for every row.
pub struct Rows<'a> {
    lines: Lines<'a>,
    delimiter: u8,
    parser: Reader,
    /// The unquoted fields of the last row, if `was_quoted`.
    text: Vec<u8>,
    /// The offset at which each field of the last row ends.
    ends: Vec<usize>,
    /// Whether the last row's fields are in `text`. Otherwise they are still in its line.
    was_quoted: bool,
}

/// One row of a CSV file.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub line: u64,
    text: &'a [u8],
    ends: &'a [usize],
    /// The number of bytes between the end of one field and the start of the next.
    gap: usize,
}

/// Guesses a line's delimiter among the usual ones, and defaults to a comma. A semicolon or a tab
/// wins a tie with commas, so that decimal commas are not mistaken for delimiters.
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

/// Parses a number with a decimal point or a decimal comma.
pub fn decimal(field: &[u8]) -> Option<f64> {
    let text = str::from_utf8(field).ok()?;
    text.parse()
        .or_else(|_| text.replacen(',', ".", 1).parse())
        .ok()
}

/// Parses a field of 1 to 19 digits. It is several times faster than `decimal`.
pub fn digits(field: &[u8]) -> Option<u64> {
    if !(1..=19).contains(&field.len()) {
        return None;
    }
    let mut number = 0;
    for byte in field {
        if !byte.is_ascii_digit() {
            return None;
        }
        number = number * 10 + u64::from(byte - b'0');
    }
    Some(number)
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
        while let Some(line) = lines.next_non_blank()? {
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
            text: vec![0; MAX_LINE_LEN],
            ends: vec![0; MAX_FIELDS],
            was_quoted: false,
        })
    }

    /// The next row. Empty rows are skipped, and so are comments: rows that begin with `#` and
    /// contain no number.
    pub fn next(&mut self) -> Result<Option<Row<'_>>> {
        while let Some((line, fields)) = self.parse()? {
            let row = self.row(line, fields);
            let is_comment = row.get(0).starts_with(b"#") && !row.has_number();
            if !is_comment && row.fields().any(|field| !field.is_empty()) {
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

    /// Parses the next row. Returns the number of its first line, and its number of fields.
    fn parse(&mut self) -> Result<Option<(u64, usize)>> {
        if self.lines.next_non_blank()?.is_none() {
            return Ok(None);
        }
        let first = self.lines.number();
        let mut written = 0;
        let mut fields = 0;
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
                written += more_text;
                fields += more_fields;
                match outcome {
                    ReadRecordResult::InputEmpty => {}
                    ReadRecordResult::Record | ReadRecordResult::End => {
                        return Ok(Some((first, fields)));
                    }
                    ReadRecordResult::OutputFull => {
                        bail!("line {first}: the row is too long; is a quote left open?")
                    }
                    ReadRecordResult::OutputEndsFull => {
                        bail!("line {first}: the maximum is {MAX_FIELDS} fields")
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
        let start = match position {
            0 => 0,
            _ => self.ends[position - 1] + self.gap,
        };
        self.text[start..end].trim_ascii()
    }

    pub fn fields(self) -> impl Iterator<Item = &'a [u8]> {
        (0..self.width()).map(move |position| self.get(position))
    }

    pub fn has_number(self) -> bool {
        self.fields().any(|field| decimal(field).is_some())
    }

    /// Treats this row as the header row, and finds a column by name, ignoring case.
    pub fn column(self, name: &str) -> Result<Option<usize>> {
        let is_named = |field: &[u8]| {
            str::from_utf8(field).is_ok_and(|it| it.trim_matches('"').eq_ignore_ascii_case(name))
        };
        let mut named = (0..self.width()).filter(|&position| is_named(self.get(position)));
        let first = named.next();
        ensure!(named.next().is_none(), "there are two columns {name:?}");
        Ok(first)
    }

    /// Fails if the row has more than `width` fields, which usually means that a delimiter should
    /// have been quoted.
    pub fn expect_within(self, width: usize) -> Result<()> {
        ensure!(
            (width..self.width()).all(|position| self.get(position).is_empty()),
            "it has more than {width} fields"
        );
        Ok(())
    }
}
