//! What passes between an origin's redirect and the storage host that it names, when the node
//! follows it on the viewer's behalf.

use std::time::SystemTime;

use http::header::{
    ACCEPT, ACCEPT_ENCODING, AGE, CACHE_CONTROL, CONTENT_LOCATION, EXPIRES, ORIGIN, SET_COOKIE,
    STRICT_TRANSPORT_SECURITY, USER_AGENT, VARY, VIA,
};
use http::{HeaderMap, HeaderName, StatusCode};

use super::directives::ResponseDirectives;
use super::forwarding::{CDN_LOOP, RANGE_AND_CONDITIONS};
use super::freshness::explicit_lifetime;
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

    // The origin may have checked the credentials. The storage host knows nothing of that, so its
    // lifetime must not open the file to other viewers.
    let storage = ResponseDirectives::of(response);
    if storage.no_store
        || storage.private
        || !has_unkeyed_credentials(request, &VaryKey::new(response, request))
    {
        return;
    }
    let origin = ResponseDirectives::of(redirect);
    let is_shared = !origin.no_store
        && !origin.private
        && explicit_lifetime(redirect, &origin, SystemTime::UNIX_EPOCH).is_some();
    for name in LIFETIME_HEADERS {
        response.remove(&name);
        if is_shared {
            copy(name, redirect, response);
        }
    }
}
