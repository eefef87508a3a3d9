//! URL templates such as `$RepresentationID$/$Number%05d$.m4s` (§5.3.9.4.4).

use roxmltree::Node;

use super::values::number;
use crate::http_cache::playlist::builder::{MAX_URL_BYTES, is_data_url};
use crate::http_cache::playlist::live_template::LiveTemplate;

const MAX_WIDTH: usize = 64;

/// An identifier whose value differs from one segment to the next.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Counter {
    Number,
    Time,
    SubNumber,
}

/// A format tag, as in `printf`.
#[derive(Clone, Copy)]
struct Format {
    width: usize,
    conversion: char,
}

enum Piece {
    Text(String),
    Counter(Counter, Format),
}

/// A template in which the representation's own identifiers are already substituted.
pub(super) struct Template(Vec<Piece>);

impl Format {
    fn parse(tag: &str) -> Option<Self> {
        let conversion = tag.chars().next_back()?;
        let width = match tag.strip_suffix(['d', 'i', 'u', 'x', 'X', 'o'])? {
            "" => 0,
            digits => digits.parse().ok()?,
        };
        (width <= MAX_WIDTH).then_some(Self { width, conversion })
    }

    fn apply(self, value: u64) -> String {
        let width = self.width;
        match self.conversion {
            'x' => format!("{value:0width$x}"),
            'X' => format!("{value:0width$X}"),
            'o' => format!("{value:0width$o}"),
            _ => format!("{value:0width$}"),
        }
    }

    fn is_decimal(self) -> bool {
        matches!(self.conversion, 'd' | 'i' | 'u')
    }
}

impl Template {
    /// `None` if an identifier is unknown or has no value, or the result is too long.
    pub(super) fn parse(text: &str, representation: Node) -> Option<Self> {
        if text.len() > MAX_URL_BYTES {
            return None;
        }
        let mut pieces = Vec::new();
        let mut length = 0;
        let mut rest = text;
        while let Some((before, after)) = rest.split_once('$')
            && let Some((identifier, after)) = after.split_once('$')
        {
            let (name, tag) = identifier.split_once('%').unwrap_or((identifier, "d"));
            let format = Format::parse(tag);
            let piece = match name {
                "" => Piece::Text("$".to_owned()),
                "RepresentationID" => Piece::Text(representation.attribute("id")?.to_owned()),
                "Bandwidth" => {
                    let bandwidth = number(representation.attribute("bandwidth")?)?;
                    Piece::Text(format?.apply(bandwidth))
                }
                "Number" => Piece::Counter(Counter::Number, format?),
                "Time" => Piece::Counter(Counter::Time, format?),
                "SubNumber" => Piece::Counter(Counter::SubNumber, format?),
                _ => return None,
            };
            if let Piece::Text(text) = &piece {
                length += text.len();
            }
            if length > MAX_URL_BYTES {
                return None;
            }
            pieces.extend([Piece::Text(before.to_owned()), piece]);
            rest = after;
        }
        pieces.push(Piece::Text(rest.to_owned()));
        Some(Self(pieces))
    }

    fn counters(&self) -> impl Iterator<Item = (Counter, Format)> {
        self.0.iter().filter_map(|piece| match piece {
            Piece::Counter(counter, format) => Some((*counter, *format)),
            Piece::Text(_) => None,
        })
    }

    /// Whether it gives the same URL for every segment.
    pub(super) fn is_constant(&self) -> bool {
        self.counters().next().is_none()
    }

    /// Whether it gives `data:` URLs, which name no file.
    pub(super) fn is_data(&self) -> bool {
        is_data_url(&self.expand(0, 0, 0))
    }

    pub(super) fn expand(&self, number: u64, time: u64, sub_number: u64) -> String {
        self.expand_with(|counter, format| match counter {
            Counter::Number => format.apply(number),
            Counter::Time => format.apply(time),
            Counter::SubNumber => format.apply(sub_number),
        })
    }

    /// If it has exactly one counter and that is decimal: the reference with a placeholder for the
    /// counter, which counter it is, and its width.
    pub(super) fn as_pattern(&self) -> Option<(String, Counter, usize)> {
        let mut counters = self.counters();
        let (counter, format) = counters.next()?;
        if counters.next().is_some() || !format.is_decimal() {
            return None;
        }
        let reference = self.expand_with(|_, _| LiveTemplate::PLACEHOLDER.to_owned());
        Some((reference, counter, format.width))
    }

    fn expand_with(&self, value: impl Fn(Counter, Format) -> String) -> String {
        let mut text = String::new();
        for piece in &self.0 {
            match piece {
                Piece::Text(literal) => text += literal,
                Piece::Counter(counter, format) => text += &value(*counter, *format),
            }
        }
        text
    }
}
