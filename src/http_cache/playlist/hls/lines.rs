//! Splits a playlist into tags and URIs (RFC 8216 §4.1), and a tag into attributes (§4.2). Nothing
//! here fails: a mistake spoils only the attribute that has it.

/// A line that is not blank.
pub(super) enum Line<'a> {
    /// A tag or a comment. The name has no `#`.
    Tag {
        name: &'a str,
        value: &'a str,
    },
    Uri(&'a str),
}

pub(super) fn lines(text: &str) -> impl Iterator<Item = Line<'_>> {
    let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}' || c == '\0';
    text.split(['\r', '\n'])
        .map(move |line| line.trim_matches(is_padding))
        .filter(|line| !line.is_empty())
        .map(|line| {
            let Some(tag) = line.strip_prefix('#') else {
                return Line::Uri(line);
            };
            let (name, value) = tag.split_once(':').unwrap_or((tag, ""));
            Line::Tag {
                name: name.trim_end(),
                value: value.trim_start(),
            }
        })
}

/// The value of an attribute, without its quotes.
pub(super) fn attribute<'a>(list: &'a str, wanted: &str) -> Option<&'a str> {
    let mut rest = list;
    loop {
        let (before, after) = rest.split_once('=')?;
        let name = before.rsplit(',').next()?.trim();
        let after = after.trim_start();
        let value;
        if let Some(quoted) = after.strip_prefix('"') {
            (value, rest) = quoted.split_once('"').unwrap_or((quoted, ""));
        } else {
            let (unquoted, tail) = after.split_once(',').unwrap_or((after, ""));
            value = unquoted.trim_end();
            rest = tail;
        }
        if name == wanted {
            return Some(value);
        }
    }
}
