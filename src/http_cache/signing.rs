//! Signed URLs. A token is `1.EXPIRY.SCOPE.MAC`, and travels as a query parameter or, so that a
//! playlist's relative URLs carry it, as the path's first segment.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use ring::hmac;

use super::key::push_filtered;

pub(super) const NAME: &str = "sctoken";
const PATH_PREFIX: &str = "/sctoken=";
const VERSION: &str = "1";
/// The scope of a token for one URL. Any other scope is the number of leading path segments that
/// the token covers.
const ONE_URL: &str = "u";

/// Why a request for a signed URL is denied.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("this URL needs a token")]
    Missing,
    #[error("the token is not valid for this URL")]
    Invalid,
    #[error("the token has expired")]
    Expired,
}

/// The token of a signed URL, not yet verified.
pub struct Token {
    text: String,
    is_in_path: bool,
}

/// The HMAC keys for signed URLs. The first signs, and any of them verifies.
pub struct SigningKeys(Vec<hmac::Key>);

impl Token {
    /// The token in a target, and the target without it.
    pub fn take_from(target: &str) -> Option<(Self, String)> {
        if !target.contains(NAME) {
            return None;
        }
        let in_path = target
            .strip_prefix(PATH_PREFIX)
            .and_then(|rest| Some(rest.split_at(rest.find('/')?)));
        let (text, target) = match in_path {
            Some(text_and_target) => text_and_target,
            None => (token_in_query(target)?, target),
        };
        let token = Self {
            text: text.to_owned(),
            is_in_path: in_path.is_some(),
        };
        let mut rest = String::with_capacity(target.len());
        push_filtered(&mut rest, target, |name| name != NAME);
        Some((token, rest))
    }

    /// `target` with this token, in the path or the query as the viewer sent it.
    pub fn added_to(&self, target: &str) -> String {
        if self.is_in_path {
            return format!("{PATH_PREFIX}{}{target}", self.text);
        }
        let separator = if target.contains('?') { '&' } else { '?' };
        format!("{target}{separator}{NAME}={}", self.text)
    }
}

/// The text before the first token, which is safe to log.
pub fn before_any_token(text: &[u8]) -> &[u8] {
    let token_start = text
        .windows(NAME.len())
        .position(|window| window == NAME.as_bytes());
    &text[..token_start.unwrap_or(text.len())]
}

/// `target` with its token removed, if it has one.
pub(super) fn without_token(target: &str) -> String {
    match Token::take_from(target) {
        Some((_, rest)) => rest,
        None => target.to_owned(),
    }
}

fn token_in_query(target: &str) -> Option<&str> {
    let (_, query) = target.split_once('?')?;
    query
        .split('&')
        .find_map(|parameter| parameter.strip_prefix(NAME)?.strip_prefix('='))
}

/// What the MAC covers. `None` if the scope is malformed, or deeper than the path.
fn message(expiry: &str, scope: &str, target: &str) -> Option<Vec<u8>> {
    let mut signed = String::new();
    // Players add these to the URLs that they are given.
    push_filtered(&mut signed, target, |name| {
        name != "CMCD" && !name.starts_with("_HLS_") && !name.starts_with("_DASH_")
    });
    let (mut path, mut query) = signed.split_once('?').unwrap_or((&signed, ""));
    if scope != ONE_URL {
        let depth = scope.parse().ok()?;
        let (last_slash, _) = path.match_indices('/').nth(depth)?;
        path = &path[..=last_slash];
        query = "";
    }
    let mut message = format!("{VERSION}\n{expiry}\n{scope}\n{query}\n").into_bytes();
    message.extend(percent_decode_str(path));
    Some(message)
}

impl SigningKeys {
    /// `None` if there is no secret.
    pub fn new<'a>(secrets: impl Iterator<Item = &'a str>) -> Option<Self> {
        let keys: Vec<_> = secrets
            .map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
            .collect();
        (!keys.is_empty()).then_some(Self(keys))
    }

    /// `target` with a token for itself or, given `depth`, for everything under its first `depth`
    /// path segments.
    pub fn sign(&self, target: &str, depth: Option<usize>, expiry: SystemTime) -> Option<String> {
        let expiry = expiry
            .duration_since(SystemTime::UNIX_EPOCH)
            .ok()?
            .as_secs()
            .to_string();
        let scope = depth.map_or_else(|| ONE_URL.to_owned(), |depth| depth.to_string());
        let key = self.0.first()?;
        let mac = URL_SAFE_NO_PAD.encode(hmac::sign(key, &message(&expiry, &scope, target)?));
        let token = Token {
            text: format!("{VERSION}.{expiry}.{scope}.{mac}"),
            is_in_path: depth.is_some(),
        };
        Some(token.added_to(target))
    }

    /// Verifies that `token` admits `target`. The caller must already have rejected a path with a
    /// `..` segment.
    pub fn check(
        &self,
        token: Option<&Token>,
        target: &str,
        now: SystemTime,
    ) -> Result<(), TokenError> {
        let parts: Vec<_> = token
            .ok_or(TokenError::Missing)?
            .text
            .splitn(4, '.')
            .collect();
        let [VERSION, expiry, scope, mac] = parts[..] else {
            return Err(TokenError::Invalid);
        };
        let message = message(expiry, scope, target).ok_or(TokenError::Invalid)?;
        let mac = URL_SAFE_NO_PAD
            .decode(mac)
            .map_err(|_| TokenError::Invalid)?;
        let is_authentic = self
            .0
            .iter()
            .any(|key| hmac::verify(key, &message, &mac).is_ok());
        if !is_authentic {
            return Err(TokenError::Invalid);
        }
        let expiry = Duration::from_secs(expiry.parse().map_err(|_| TokenError::Invalid)?);
        if now
            .duration_since(SystemTime::UNIX_EPOCH)
            .is_ok_and(|now| now < expiry)
        {
            Ok(())
        } else {
            Err(TokenError::Expired)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::at;

    fn keys(secrets: &[&str]) -> SigningKeys {
        SigningKeys::new(secrets.iter().copied()).unwrap()
    }

    fn check(url: &str, now: i64) -> Result<(), TokenError> {
        let (token, target) = Token::take_from(url).unwrap();
        keys(&["new", "old"]).check(Some(&token), &target, at(now))
    }

    #[test]
    fn a_token_for_one_url_covers_its_query_and_ends_on_time() {
        let url = keys(&["old"]).sign("/a b?v=1", None, at(10)).unwrap();
        assert_eq!(check(&url.replace(' ', "%20"), 9), Ok(()));
        assert_eq!(check(&format!("{url}&CMCD=x&_HLS_msn=4"), 9), Ok(()));
        assert_eq!(check(&url, 10), Err(TokenError::Expired));
        for (from, to) in [
            ("v=1", "v=2"),
            ("?v=1&", "%3Fv=1?"),
            ("/a", "/b"),
            ("010.", "020."),
            (".u.", ".0."),
            ("n=1", "n=2"),
        ] {
            assert_eq!(
                check(&url.replacen(from, to, 1), 9),
                Err(TokenError::Invalid),
                "{from}"
            );
        }
        assert_eq!(
            check(&keys(&["other"]).sign("/a", None, at(10)).unwrap(), 9),
            Err(TokenError::Invalid)
        );
    }

    #[test]
    fn a_token_for_a_folder_covers_what_is_under_it_and_no_more() {
        let url = keys(&["new"]).sign("/show/1/", Some(2), at(10)).unwrap();
        assert_eq!(check(&format!("{url}hd/7.ts?x"), 0), Ok(()));
        for other in ["/show/10/a", "/show/1", "/show/2/a", "/show%2F1/a/b"] {
            assert_eq!(
                check(&url.replace("/show/1/", other), 0),
                Err(TokenError::Invalid),
                "{other}"
            );
        }
        assert_eq!(
            check(&url.replace(".2.", ".1."), 0),
            Err(TokenError::Invalid)
        );
    }
}
