//! Which requests a stored response may be used for (RFC 9111 §4.1).

use http::header::{ACCEPT_CHARSET, ACCEPT_ENCODING, ACCEPT_LANGUAGE, AUTHORIZATION, COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::headers::{SerializedHeaders, members, split_list};

/// The request headers that a response varies on, with the values they had when it was fetched.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct VaryKey(Box<[(HeaderName, Option<Vec<u8>>)]>);

/// A header's value without the differences that carry no meaning. This must be idempotent, since
/// the disk and peers keep only the result and normalise it again.
fn normalised(request: &HeaderMap, name: &HeaderName) -> Option<Vec<u8>> {
    request.get(name)?;
    let mut value = request
        .get_all(name)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect::<Vec<_>>()
        .join(&b',');
    let mut parts: Vec<_> = if [ACCEPT_ENCODING, ACCEPT_LANGUAGE, ACCEPT_CHARSET].contains(name) {
        value.make_ascii_lowercase();
        value.retain(|byte| !byte.is_ascii_whitespace());
        value
            .split(|&byte| byte == b',')
            .filter(|part| !part.is_empty())
            .collect()
    } else {
        split_list(&value).collect()
    };
    // The order of languages is a preference to many origins; the order of codings is not.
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
        Self::from_names(names.iter(), request)
    }

    /// The same headers, with another request's values.
    pub fn for_request(&self, request: &HeaderMap) -> Self {
        Self::from_names(self.0.iter().map(|(name, _)| name), request)
    }

    fn from_names<'a>(names: impl Iterator<Item = &'a HeaderName>, request: &HeaderMap) -> Self {
        Self(
            names
                .map(|name| (name.clone(), normalised(request, name)))
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn matches(&self, request: &HeaderMap) -> bool {
        self.0
            .iter()
            .all(|(name, value)| normalised(request, name) == *value)
    }

    pub(super) fn varies_on(&self, header: &HeaderName) -> bool {
        self.0.iter().any(|(name, _)| name == header)
    }

    /// Whether the response varies on credentials, which never travel between nodes.
    pub fn varies_on_credentials(&self) -> bool {
        self.0.iter().any(|(name, _)| is_credential(name))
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
        self.0.iter().filter_map(header).collect()
    }

    /// The approximate heap memory that this key takes, in bytes.
    pub fn weight(&self) -> usize {
        let text = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            name.as_str().len() + value.as_ref().map_or(0, Vec::len)
        };
        size_of_val(&*self.0) + self.0.iter().map(text).sum::<usize>()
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
        assert!(!same(
            "Accept-Language",
            "Accept-Language: en, de",
            "Accept-Language: de, en"
        ));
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
