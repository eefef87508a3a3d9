//! Signed URLs. A token is `1.EXPIRY.SCOPE.MAC`, and travels as a query parameter or, so that a
//! playlist's relative URLs carry it, as the path's first segment.

use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use percent_encoding::percent_decode_str;
use ring::hmac;

use super::key::push_filtered;

const NAME: &str = "sctoken";
const SEGMENT: &str = "/sctoken=";
const VERSION: &str = "1";
/// The scope of a token for one URL. Any other is the number of leading segments that it covers.
const ONE_URL: &str = "u";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("this URL needs a token")]
    Missing,
    #[error("the token is not valid for this URL")]
    Invalid,
    #[error("the token has expired")]
    Expired,
}

pub struct Token {
    text: String,
    is_in_path: bool,
}

/// The first signs, and any verifies.
pub struct SigningKeys(Vec<hmac::Key>);

impl Token {
    /// The token in a target, and the target without it.
    pub fn take_from(target: &str) -> Option<(Self, String)> {
        target.contains(NAME).then_some(())?;
        let in_path = target
            .strip_prefix(SEGMENT)
            .and_then(|rest| Some(rest.split_at(rest.find('/')?)));
        let in_query = || {
            target
                .split_once('?')?
                .1
                .split('&')
                .find_map(|it| it.strip_prefix(NAME)?.strip_prefix('='))
        };
        let (text, target) = in_path.or_else(|| Some((in_query()?, target)))?;
        let mut rest = String::with_capacity(target.len());
        push_filtered(&mut rest, target, |name| name != NAME);
        Some((
            Self {
                text: text.to_owned(),
                is_in_path: in_path.is_some(),
            },
            rest,
        ))
    }

    /// A target that carries this token as the viewer's own did.
    pub fn added_to(&self, target: &str) -> String {
        match self.is_in_path {
            true => format!("{SEGMENT}{}{target}", self.text),
            false => format!(
                "{target}{}{NAME}={}",
                if target.contains('?') { '&' } else { '?' },
                self.text
            ),
        }
    }
}

/// Text up to the first sign of a token, for a log.
pub fn before_any_token(text: &[u8]) -> &[u8] {
    &text[..text
        .windows(NAME.len())
        .position(|window| window == NAME.as_bytes())
        .unwrap_or(text.len())]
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
        (path, query) = (
            &path[..=path.match_indices('/').nth(scope.parse().ok()?)?.0],
            "",
        );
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

    /// `target` with a token for itself or, given `depth`, for all under that many of its segments.
    pub fn sign(&self, target: &str, depth: Option<usize>, expiry: SystemTime) -> Option<String> {
        let expiry = expiry
            .duration_since(SystemTime::UNIX_EPOCH)
            .ok()?
            .as_secs()
            .to_string();
        let scope = depth.map_or_else(|| ONE_URL.to_owned(), |depth| depth.to_string());
        let mac = URL_SAFE_NO_PAD.encode(hmac::sign(
            self.0.first()?,
            &message(&expiry, &scope, target)?,
        ));
        Some(
            Token {
                text: format!("{VERSION}.{expiry}.{scope}.{mac}"),
                is_in_path: depth.is_some(),
            }
            .added_to(target),
        )
    }

    /// The caller must have refused a path that climbs with `..`.
    pub fn check(
        &self,
        token: Option<&Token>,
        target: &str,
        now: SystemTime,
    ) -> Result<(), Denial> {
        let parts: Vec<_> = token.ok_or(Denial::Missing)?.text.splitn(4, '.').collect();
        let [VERSION, expiry, scope, mac] = parts[..] else {
            return Err(Denial::Invalid);
        };
        let (message, mac) = message(expiry, scope, target)
            .zip(URL_SAFE_NO_PAD.decode(mac).ok())
            .ok_or(Denial::Invalid)?;
        let is_ours = self
            .0
            .iter()
            .any(|key| hmac::verify(key, &message, &mac).is_ok());
        let expiry = Duration::from_secs(
            expiry
                .parse()
                .ok()
                .filter(|_| is_ours)
                .ok_or(Denial::Invalid)?,
        );
        if now
            .duration_since(SystemTime::UNIX_EPOCH)
            .is_ok_and(|now| now < expiry)
        {
            Ok(())
        } else {
            Err(Denial::Expired)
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

    fn check(url: &str, now: i64) -> Result<(), Denial> {
        let (token, target) = Token::take_from(url).unwrap();
        keys(&["new", "old"]).check(Some(&token), &target, at(now))
    }

    #[test]
    fn a_token_for_one_url_covers_its_query_and_ends_on_time() {
        let url = keys(&["old"]).sign("/a b?v=1", None, at(10)).unwrap();
        assert_eq!(check(&url.replace(' ', "%20"), 9), Ok(()));
        assert_eq!(check(&format!("{url}&CMCD=x&_HLS_msn=4"), 9), Ok(()));
        assert_eq!(check(&url, 10), Err(Denial::Expired));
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
                Err(Denial::Invalid),
                "{from}"
            );
        }
        assert_eq!(
            check(&keys(&["other"]).sign("/a", None, at(10)).unwrap(), 9),
            Err(Denial::Invalid)
        );
    }

    #[test]
    fn a_token_for_a_folder_covers_what_is_under_it_and_no_more() {
        let url = keys(&["new"]).sign("/show/1/", Some(2), at(10)).unwrap();
        assert_eq!(check(&format!("{url}hd/7.ts?x"), 0), Ok(()));
        for other in ["/show/10/a", "/show/1", "/show/2/a", "/show%2F1/a/b"] {
            assert_eq!(
                check(&url.replace("/show/1/", other), 0),
                Err(Denial::Invalid),
                "{other}"
            );
        }
        assert_eq!(check(&url.replace(".2.", ".1."), 0), Err(Denial::Invalid));
    }
}
