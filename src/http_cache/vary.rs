//! Which requests a stored response may be used for (RFC 9111 §4.1).

use http::header::{ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::headers::{SerializedHeaders, members, split_list};
use super::negotiation::{Audience, language_of, normalised_languages, prefers};

/// The request headers that a response varies on, with the values they had when it was fetched.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct VaryKey {
    headers: Box<[(HeaderName, Option<Vec<u8>>)]>,
    /// If it varies on Accept-Encoding, the requests that it suits apart from the same ones.
    audience: Option<Audience>,
    /// If it varies on Accept-Language, its own language. It suits all who prefer that.
    language: Option<Box<[u8]>>,
}

/// A header's value without the differences that carry no meaning. This must be idempotent, since
/// the disk and peers keep only the result and normalise it again.
fn normalised(request: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    request.get(name)?;
    if name == ACCEPT_LANGUAGE {
        return Some(normalised_languages(request));
    }
    let mut value = request
        .get_all(name)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect::<Vec<_>>()
        .join(&b',');
    let mut parts: Vec<_> = if [ACCEPT_ENCODING, ACCEPT_CHARSET].contains(name) {
        value.make_ascii_lowercase();
        value.retain(|byte| !byte.is_ascii_whitespace());
        value
            .split(|&byte| byte == b',')
            .filter(|part| !part.is_empty())
            .collect()
    } else {
        split_list(&value).collect()
    };
    if name == ACCEPT_ENCODING {
        parts.sort();
    }
    Some(parts.join(&b','))
}

fn is_credential(name: &HeaderName) -> bool {
    name == COOKIE || name == AUTHORIZATION
}

impl VaryKey {
    pub fn new(response: &HeaderMap, request: &HeaderMap) -> Self {
        let mut names: Vec<_> = members(response, VARY)
            .filter_map(|name| HeaderName::from_bytes(name).ok())
            .collect();
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        let mut key = Self::from_names(names.iter(), request);
        if key.varies_on(&ACCEPT_ENCODING) {
            key.audience = Some(Audience::of(response, request));
        }
        if key.varies_on(&ACCEPT_LANGUAGE) {
            key.language = language_of(response);
        }
        key
    }

    /// A key that is the same for requests that are likely to get one response.
    pub fn for_request(&self, request: &HeaderMap) -> Self {
        if self.matches(request) {
            return self.clone();
        }
        Self::from_names(self.headers.iter().map(|(name, _)| name), request)
    }

    fn from_names<'a>(names: impl Iterator<Item = &'a HeaderName>, request: &HeaderMap) -> Self {
        Self {
            headers: names
                .map(|name| (name.clone(), normalised(request, name)))
                .collect(),
            ..Self::default()
        }
    }

    pub fn is_empty(&self) -> bool {
        self.headers.is_empty()
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.headers
            .iter()
            .all(|(name, value)| self.suits(request, name) || normalised(request, name) == *value)
    }

    /// Whether the response itself meets what the request's header `name` asks for.
    fn suits(&self, request: &HeaderMap, name: &HeaderName) -> bool {
        match (&self.audience, &self.language) {
            (Some(audience), _) if name == ACCEPT_ENCODING => audience.includes(request),
            (_, Some(language)) if name == ACCEPT_LANGUAGE => prefers(request, language),
            _ => false,
        }
    }

    /// Changes a request that matches, so that the origin selects this very response for it.
    pub fn select_in(&self, request: &mut HeaderMap) {
        for (name, value) in &self.headers {
            if normalised(request, name) != *value {
                request.remove(name);
                if let Some(Ok(value)) = value.as_deref().map(HeaderValue::from_bytes) {
                    request.insert(name, value);
                }
            }
        }
    }

    pub(super) fn varies_on(&self, header: &HeaderName) -> bool {
        self.headers.iter().any(|(name, _)| name == header)
    }

    /// Whether the response varies on credentials, which never travel between nodes.
    pub fn varies_on_credentials(&self) -> bool {
        self.headers.iter().any(|(name, _)| is_credential(name))
    }

    /// The request headers that a peer needs in order to choose among its variants.
    pub fn headers_for_peers(request: &HeaderMap) -> SerializedHeaders {
        request
            .iter()
            .filter(|(name, _)| !is_credential(name))
            .collect()
    }

    /// The minimal request headers that match this key.
    pub fn minimal_request(&self) -> HeaderMap {
        let header = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_ref()?).ok()?))
        };
        self.headers.iter().filter_map(header).collect()
    }

    /// The approximate heap memory that this key takes, in bytes.
    pub fn weight(&self) -> usize {
        let text = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            name.as_str().len() + value.as_ref().map_or(0, Vec::len)
        };
        size_of_val(&*self.headers) + self.headers.iter().map(text).sum::<usize>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http_cache::testing::headers;

    fn same(vary: &str, first: &str, second: &str) -> bool {
        VaryKey::new(&headers(&format!("Vary: {vary}")), &headers(first)).matches(&headers(second))
    }

    #[test]
    fn only_the_named_headers_count() {
        assert!(same("A", "A: 1\nB: 1", "A: 1\nB: 2"));
        assert!(!same("a, B", "A: 1\nB: 1", "A: 1\nB: 2"));
        assert!(!same("A", "A:", ""));
        assert!(!same("A", "A: x", "A: X"));
    }

    #[test]
    fn spelling_that_means_nothing_does_not_split_the_cache() {
        assert!(same("A", "A: 1, 2", "A: 1\nA: 2"));
        assert!(same(
            "Accept-Encoding",
            "Accept-Encoding: gzip, BR",
            "Accept-Encoding: br,gzip"
        ));
        let languages = |a, b| {
            same(
                "Accept-Language",
                &format!("Accept-Language: {a}"),
                &format!("Accept-Language: {b}"),
            )
        };
        assert!(languages("en, de", "DE;q=1, en"));
        assert!(!languages("en, de;q=0.9", "de, en;q=0.9"));
    }

    #[test]
    fn a_vary_key_can_be_rebuilt_from_its_minimal_request() {
        let response = headers("Vary: A, B, Accept-Encoding");
        let unclosed_quotes = [
            "A: \"x\nA: \"y, z",
            "Accept-Encoding: gzip, \"b, a",
            "Accept-Encoding: \"\\ \", \"b,,a",
        ];
        for request in ["A: 1, 2\nAccept-Encoding: GZIP, br\nC: 3"]
            .into_iter()
            .chain(unclosed_quotes)
        {
            let vary_key = VaryKey::new(&response, &headers(request));
            assert_eq!(
                VaryKey::new(&response, &vary_key.minimal_request()),
                vary_key,
                "{request}"
            );
        }
    }
}
