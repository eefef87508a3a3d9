//! Settings whose text is completed for each request: `{host}` and the like, and `$1` from a regex.

/// A value of the request, or of its response, that a setting may name in braces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placeholder {
    ClientIp,
    Scheme,
    Host,
    Path,
    Query,
    Uri,
    RequestId,
    Node,
    CacheStatus,
}

pub(super) const PLACEHOLDERS: [(&str, Placeholder); 9] = [
    ("{client_ip}", Placeholder::ClientIp),
    ("{scheme}", Placeholder::Scheme),
    ("{host}", Placeholder::Host),
    ("{path}", Placeholder::Path),
    ("{query}", Placeholder::Query),
    ("{uri}", Placeholder::Uri),
    ("{request_id}", Placeholder::RequestId),
    ("{node}", Placeholder::Node),
    ("{cache_status}", Placeholder::CacheStatus),
];

/// One piece of a [`Template`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Part {
    Text(String),
    Value(Placeholder),
    /// A group of the route's regex.
    Group(usize),
}

/// What a kind of setting may hold. Anything else is plain text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Syntax {
    /// Every placeholder but `{cache_status}`.
    RequestHeader,
    /// Every placeholder.
    Response,
    /// Every placeholder, and groups.
    Redirect,
    /// Groups alone.
    Rewrite,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template(Vec<Part>);

impl Syntax {
    /// The placeholder or group with which `text` begins, and its length.
    fn part_at(self, text: &str) -> Option<(Part, usize)> {
        if matches!(self, Self::Redirect | Self::Rewrite)
            && let [b'$', digit @ b'0'..=b'9', ..] = text.as_bytes()
        {
            return Some((Part::Group(usize::from(digit - b'0')), 2));
        }
        let &(name, placeholder) = PLACEHOLDERS
            .iter()
            .find(|(name, _)| text.starts_with(name))?;
        match self {
            Self::Rewrite => None,
            Self::RequestHeader if placeholder == Placeholder::CacheStatus => None,
            _ => Some((Part::Value(placeholder), name.len())),
        }
    }
}

impl Template {
    pub fn new(mut text: &str, syntax: Syntax) -> Self {
        let mut parts = Vec::new();
        while let Some(first) = text.chars().next() {
            let mut length = first.len_utf8();
            if let Some((part, part_length)) = syntax.part_at(text) {
                parts.push(part);
                length = part_length;
            } else if let Some(Part::Text(plain)) = parts.last_mut() {
                plain.push(first);
            } else {
                parts.push(Part::Text(first.into()));
            }
            text = &text[length..];
        }
        Self(parts)
    }

    /// The template of a header's value; `None` if the value is the same for every request.
    pub fn of_header(value: &http::HeaderValue, syntax: Syntax) -> Option<Self> {
        let template = Self::new(str::from_utf8(value.as_bytes()).ok()?, syntax);
        let is_fixed = template.0.iter().all(|part| matches!(part, Part::Text(_)));
        (!is_fixed).then_some(template)
    }

    pub fn parts(&self) -> &[Part] {
        &self.0
    }

    pub fn has(&self, placeholder: Placeholder) -> bool {
        self.0.contains(&Part::Value(placeholder))
    }

    /// The text before the first placeholder or group.
    pub fn fixed_start(&self) -> &str {
        match self.0.first() {
            Some(Part::Text(text)) => text,
            _ => "",
        }
    }

    pub fn last_group(&self) -> Option<usize> {
        let group = |part: &Part| match part {
            Part::Group(number) => Some(*number),
            _ => None,
        };
        self.0.iter().filter_map(group).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_known_names_are_placeholders_and_a_group_is_one_digit() {
        let text = |text: &str| Part::Text(text.to_owned());
        assert_eq!(
            Template::new(r#"{"é":{{host}}}$1{cache_status}"#, Syntax::RequestHeader).parts(),
            [
                text(r#"{"é":{"#),
                Part::Value(Placeholder::Host),
                text("}}$1{cache_status}")
            ]
        );
        assert_eq!(
            Template::new("/$12_{path}", Syntax::Rewrite).parts(),
            [text("/"), Part::Group(1), text("2_{path}")]
        );
    }
}
