//! HLS variables: `EXT-X-DEFINE` (RFC 8216bis §4.4.2.3) and substitution (§4.3).

use percent_encoding::percent_decode_str;

use super::lines::attribute;
use crate::http_cache::playlist::builder::{MAX_URL_BYTES, ManifestBuilder};
use crate::http_cache::playlist::manifest::{SkipReason, Variables};
use crate::http_cache::signing;

/// The most bytes in all names and values. They must fit in a request to the admin API.
const MAX_BYTES: usize = 16 << 10;
/// What each variable counts for beyond its name and value.
const OVERHEAD: usize = 8;

/// The variables that a playlist has defined so far.
#[derive(Default)]
pub(super) struct Definitions {
    pub(super) variables: Variables,
    bytes: usize,
}

fn query_parameter(target: &str, wanted: &str) -> Option<String> {
    // The node takes a signed URL's token out of the playlist's target and out of each reference,
    // so any value will do.
    if wanted == signing::NAME {
        return Some("token".to_owned());
    }
    let (_, query) = target.split_once('?')?;
    let (_, value) = query
        .split('&')
        .filter_map(|parameter| parameter.split_once('='))
        .find(|(name, _)| *name == wanted)?;
    Some(percent_decode_str(value).decode_utf8_lossy().into_owned())
}

fn is_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_';
    !text.is_empty() && text.bytes().all(is_allowed)
}

impl Definitions {
    /// Reads the attributes of an `EXT-X-DEFINE`. The first definition of a name holds.
    pub(super) fn define(&mut self, attributes: &str, builder: &mut ManifestBuilder) {
        if self.bytes > MAX_BYTES {
            return;
        }
        let context = builder.context;
        let (name, value) = if let Some(name) = attribute(attributes, "NAME") {
            (name, attribute(attributes, "VALUE").map(str::to_owned))
        } else if let Some(name) = attribute(attributes, "IMPORT") {
            builder.manifest.lacks_imports |= !context.imports.contains_key(name);
            (name, context.imports.get(name).cloned())
        } else if let Some(name) = attribute(attributes, "QUERYPARAM") {
            (name, query_parameter(context.target, name))
        } else {
            return;
        };
        self.bytes += OVERHEAD + name.len() + value.as_ref().map_or(0, String::len);
        if let Some(value) = value
            && self.bytes <= MAX_BYTES
        {
            self.variables.entry(name.to_owned()).or_insert(value);
        }
    }

    /// Replaces each `{$name}`. A value is not searched for further references.
    pub(super) fn substitute(&self, text: &str) -> Result<String, SkipReason> {
        let mut pieces = text.split("{$");
        let mut result = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            match piece.split_once('}') {
                Some((name, rest)) if is_name(name) => {
                    let value = self.variables.get(name);
                    result += value.ok_or(SkipReason::UndefinedVariable)?;
                    result += rest;
                }
                _ => {
                    result += "{$";
                    result += piece;
                }
            }
            if result.len() > MAX_URL_BYTES {
                return Err(SkipReason::InvalidUrl);
            }
        }
        Ok(result)
    }
}
