//! What passes between an origin's redirect and the storage host that it names, when the node
//! follows it on the viewer's behalf.

use std::time::{Duration, SystemTime};

use http::header::{
    ACCEPT, ACCEPT_ENCODING, AGE, CACHE_CONTROL, CONTENT_LOCATION, DATE, ETAG, EXPIRES, IF_MATCH,
    IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, ORIGIN, SET_COOKIE, STRICT_TRANSPORT_SECURITY,
    USER_AGENT, VARY, VIA,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::directives::ResponseDirectives;
use super::etag::is_made_from;
use super::expiring::may_expire;
use super::forwarding::{CDN_LOOP, RANGE_AND_CONDITIONS};
use super::freshness::explicit_lifetime;
use super::headers::date;
use super::key::short_digest;
use super::vary::VaryKey;
use super::visibility::has_unkeyed_credentials;

const LIFETIME_HEADERS: [HeaderName; 4] = [
    CACHE_CONTROL,
    EXPIRES,
    AGE,
    HeaderName::from_static("cdn-cache-control"),
];

pub fn is_followable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 301..=303 | 307 | 308)
}

/// The headers of the origin's request that another host gets. Any other may be a credential.
pub fn headers_for_storage(request: &HeaderMap) -> HeaderMap {
    let harmless = [ACCEPT, ACCEPT_ENCODING, USER_AGENT, ORIGIN, VIA, CDN_LOOP];
    request
        .iter()
        .filter(|(name, _)| harmless.contains(name) || RANGE_AND_CONDITIONS.contains(name))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

fn copy(name: HeaderName, from: &HeaderMap, to: &mut HeaderMap) {
    for value in from.get_all(&name) {
        to.append(&name, value.clone());
    }
}

/// Makes the storage host's `response` stand for the URL that the viewer's `request` named.
pub fn merge(request: &HeaderMap, redirect: &HeaderMap, response: &mut HeaderMap) {
    for name in [SET_COOKIE, STRICT_TRANSPORT_SECURITY, CONTENT_LOCATION] {
        response.remove(&name);
        copy(name, redirect, response);
    }
    copy(VARY, redirect, response);

    let storage = ResponseDirectives::of(response);
    if storage.no_store || storage.private {
        return;
    }
    let origin = ResponseDirectives::of(redirect);
    let origin_lifetime = lifetime(redirect, &origin);
    let is_shorter = origin_lifetime.is_some_and(|stated| {
        !storage.no_cache && lifetime(response, &storage).is_none_or(|other| stated < other)
    });
    // The storage host knows nothing of the origin's checks, so its lifetime must not open the file
    // to other viewers.
    let is_personal = origin.no_store || origin.no_cache || origin.private;
    let has_credentials = has_unkeyed_credentials(request, &VaryKey::new(response, request));
    if is_personal || is_shorter || (has_credentials && origin_lifetime.is_none()) {
        for name in LIFETIME_HEADERS {
            response.remove(&name);
            if !is_personal && is_shorter {
                copy(name, redirect, response);
            }
        }
    }
    if is_personal {
        response.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    }
}

fn lifetime(headers: &HeaderMap, directives: &ResponseDirectives) -> Option<Duration> {
    explicit_lifetime(
        headers,
        directives,
        date(headers, DATE).unwrap_or(SystemTime::UNIX_EPOCH),
    )
}

/// What is added to an ETag to tie it to the file at `path`. A signed folder differs in each link.
fn etag_suffix(path: &str) -> String {
    let stable = match path.rsplit_once('/') {
        Some((_, name)) if may_expire(path) => name,
        _ => path,
    };
    format!("-{:016x}\"", short_digest(stable.as_bytes())[0])
}

/// Ties an ETag like nginx's to the file at `path`. Any file of the same size and date has the same
/// one, and the origin may redirect each viewer to a different file.
pub fn qualify_etag(response: &mut HeaderMap, path: &str) {
    if let (Some(etag), Some(modified)) = (response.get(ETAG), date(response, LAST_MODIFIED))
        && is_made_from(etag.as_bytes(), modified)
        && let Some(start) = etag.as_bytes().strip_suffix(b"\"")
        && let Ok(qualified) =
            HeaderValue::from_bytes(&[start, etag_suffix(path).as_bytes()].concat())
    {
        response.insert(ETAG, qualified);
    }
}

/// Undoes [`qualify_etag`] in a request's conditions. Those for another file then match nothing.
pub fn unqualify_conditions(request: &mut HeaderMap, path: &str) {
    let suffix = etag_suffix(path);
    for name in [IF_MATCH, IF_NONE_MATCH, IF_RANGE] {
        if let Some(Ok(text)) = request.get(&name).map(HeaderValue::to_str)
            && let Ok(plain) = text.replace(&suffix, "\"").parse()
        {
            request.insert(name, plain);
        }
    }
}
