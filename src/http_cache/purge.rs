//! A purge as an operator requests it, and the fixed-size rule that it is stored as.

use std::borrow::Cow;

use http::HeaderName;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::head::Head;
use super::key::{Key, short_digest};
use super::signing::without_token;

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

/// Why a purge request is rejected.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidPurge {
    #[error("give exactly one of \"url\", \"prefix\" and \"tag\"")]
    Ambiguous,
    #[error("a url or prefix begins with \"/\", \"http://\" or \"https://\"")]
    Path,
    #[error("a tag is one word, without spaces or commas")]
    Tag,
}

/// What a rule's digest is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Scope {
    Url,
    /// The start of the target, of this length in bytes.
    Prefix(usize),
    Tag,
}

/// A purge in a form of fixed size. It holds a digest of the URL, prefix or tag, since the text may
/// be long and may contain a token.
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

/// A hash of the path, and a hash of the whole target.
pub(super) fn url_digest(key: &Key) -> [u64; 2] {
    [key.path(), key.target()].map(|text| short_digest(&decoded(text))[0])
}

fn is_tag_separator(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || *byte == b','
}

/// The tags in a response's Surrogate-Key and Cache-Tag headers.
pub(super) fn tags(head: &Head) -> impl Iterator<Item = &[u8]> {
    let lines = head.header(SURROGATE_KEY).chain(head.header(CACHE_TAG));
    lines
        .flat_map(|line| line.as_bytes().split(is_tag_separator))
        .filter(|tag| !tag.is_empty())
}

/// The target in a path or a full URL. Every node has its own host, so the host is ignored.
fn target_of(text: &str) -> Result<String, InvalidPurge> {
    let is_http = |scheme: &str| matches!(&*scheme.to_ascii_lowercase(), "http" | "https");
    let target = match text.split_once("://") {
        Some((scheme, rest)) if is_http(scheme) => {
            rest.find('/').map_or("/", |slash| &rest[slash..])
        }
        _ if text.starts_with('/') => text,
        _ => return Err(InvalidPurge::Path),
    };
    Ok(without_token(target))
}

impl Purge {
    /// The same purge for another URL or prefix. `change` gets the host, which may be empty, and the target.
    pub fn for_other_target(&self, change: impl Fn(&str, &str) -> Option<String>) -> Option<Self> {
        let text = self.url.as_ref().or(self.prefix.as_ref())?;
        let after_scheme = text.split_once("://").filter(|_| !text.starts_with('/'));
        let host = after_scheme.and_then(|(_, rest)| rest.split('/').next());
        let other = change(host.unwrap_or_default(), &target_of(text).ok()?)?;
        Some(Self {
            url: self.url.as_ref().and(Some(other.clone())),
            prefix: self.prefix.as_ref().and(Some(other)),
            ..self.clone()
        })
    }

    pub fn rule(&self) -> Result<Rule, InvalidPurge> {
        let (scope, digest) = match (&self.url, &self.prefix, &self.tag) {
            (Some(url), None, None) => (Scope::Url, url_digest(&Key::plain(&target_of(url)?))),
            (None, Some(prefix), None) => {
                let prefix = decoded(&target_of(prefix)?).into_owned();
                (Scope::Prefix(prefix.len()), short_digest(&prefix))
            }
            (None, None, Some(tag))
                if tag.is_empty() || tag.as_bytes().iter().any(is_tag_separator) =>
            {
                return Err(InvalidPurge::Tag);
            }
            (None, None, Some(tag)) => (Scope::Tag, short_digest(tag.as_bytes())),
            _ => return Err(InvalidPurge::Ambiguous),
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
        assert_eq!(error("{}"), InvalidPurge::Ambiguous);
        assert_eq!(
            error(r#"{"url": "/a", "tag": "t"}"#),
            InvalidPurge::Ambiguous
        );
        assert_eq!(error(r#"{"prefix": ""}"#), InvalidPurge::Path);
        assert_eq!(error(r#"{"tag": "a b"}"#), InvalidPurge::Tag);
    }
}
