//! What an operator asks to purge, and the rule that stands for it.

use std::borrow::Cow;

use http::HeaderName;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::head::Head;
use super::key::{Key, short_digest};
use super::signing::Token;

const SURROGATE_KEY: HeaderName = HeaderName::from_static("surrogate-key");
const CACHE_TAG: HeaderName = HeaderName::from_static("cache-tag");

/// The body of `POST /v1/purge`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Purge {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tag: Option<String>,
    #[serde(default)]
    pub soft: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPurge {
    #[error("give exactly one of \"url\", \"prefix\" and \"tag\"")]
    Ambiguous,
    #[error("a url or prefix begins with \"/\", \"http://\" or \"https://\"")]
    Path,
    #[error("a tag is one word, without spaces or commas")]
    Tag,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Scope {
    Url,
    /// With its length in bytes.
    Prefix(usize),
    Tag,
}

/// A purge of fixed size. It holds a digest of the text, which may be long and may hold a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rule {
    pub(super) scope: Scope,
    pub(super) digest: [u64; 2],
    pub(super) soft: bool,
}

/// Targets are compared decoded, so that one purge reaches every spelling of a name.
pub(super) fn decoded(target: &str) -> Cow<'_, [u8]> {
    percent_decode_str(target).into()
}

/// A word for the path, and one for the whole target.
pub(super) fn url_digest(key: &Key) -> [u64; 2] {
    [key.path(), key.target()].map(|text| short_digest(&decoded(text))[0])
}

fn is_tag_separator(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == b','
}

pub(super) fn tags(head: &Head) -> impl Iterator<Item = &[u8]> {
    let lines = head.header(SURROGATE_KEY).chain(head.header(CACHE_TAG));
    lines
        .flat_map(|line| line.as_bytes().split(is_tag_separator))
        .filter(|tag| !tag.is_empty())
}

/// The target in a path or a full URL. Every node has its own host, so the host is ignored.
fn target_of(text: &str) -> Result<String, BadPurge> {
    let target = match text
        .split_once("://")
        .filter(|(scheme, _)| matches!(&*scheme.to_ascii_lowercase(), "http" | "https"))
    {
        Some((_, rest)) => rest.find('/').map_or("/", |slash| &rest[slash..]),
        None if text.starts_with('/') => text,
        None => return Err(BadPurge::Path),
    };
    Ok(Token::take_from(target).map_or_else(|| target.to_owned(), |(_, rest)| rest))
}

impl Purge {
    pub fn rule(&self) -> Result<Rule, BadPurge> {
        let (scope, digest) = match (&self.url, &self.prefix, &self.tag) {
            (Some(url), None, None) => (Scope::Url, url_digest(&Key::plain(&target_of(url)?))),
            (None, Some(prefix), None) => {
                let prefix = decoded(&target_of(prefix)?).into_owned();
                (Scope::Prefix(prefix.len()), short_digest(&prefix))
            }
            (None, None, Some(tag))
                if tag.is_empty() || tag.as_bytes().iter().any(is_tag_separator) =>
            {
                return Err(BadPurge::Tag);
            }
            (None, None, Some(tag)) => (Scope::Tag, short_digest(tag.as_bytes())),
            _ => return Err(BadPurge::Ambiguous),
        };
        Ok(Rule {
            scope,
            digest,
            soft: self.soft,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::rule;

    #[test]
    fn every_spelling_of_a_url_gives_one_rule() {
        let plain = rule(r#"{"url": "/my film.mp4"}"#);
        assert_eq!(
            rule(r#"{"url": "HTTPS://cdn.example:8443/my%20film%2Emp4?CMCD=x"}"#),
            plain
        );
        assert_ne!(rule(r#"{"url": "/my film.mp4?x"}"#), plain);
    }

    #[test]
    fn a_purge_that_could_match_nothing_is_refused() {
        let error = |json| {
            serde_json::from_str::<Purge>(json)
                .unwrap()
                .rule()
                .unwrap_err()
        };
        assert_eq!(error("{}"), BadPurge::Ambiguous);
        assert_eq!(error(r#"{"url": "/a", "tag": "t"}"#), BadPurge::Ambiguous);
        assert_eq!(error(r#"{"prefix": ""}"#), BadPurge::Path);
        assert_eq!(error(r#"{"tag": "a b"}"#), BadPurge::Tag);
    }
}
