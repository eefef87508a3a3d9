//! Which viewers may get a stored response without revalidation. An origin that checks a cookie
//! often sends no Cache-Control, so a guessed lifetime must not give one viewer's access to
//! another.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, StatusCode};
use serde::{Deserialize, Serialize};

use super::vary::VaryKey;

/// How widely a response may be shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Visibility {
    /// The origin or the operator gave it a lifetime, or the origin gave all of it to a request
    /// without credentials.
    Public,
    /// Its lifetime is guessed, and the origin gave only its headers or a range to a request
    /// without credentials. The other bytes may be for members only.
    PublicSoFar,
    /// It has no stated lifetime, and was fetched with credentials. It is revalidated for every
    /// request, with that request's own headers, and is never served stale.
    PerViewer,
}

/// How much of an object a response stands for. A 304 stands for what was requested.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coverage {
    Whole,
    /// A range, or the headers alone.
    Part,
}

/// Whether the origin's answer may depend on who asks. A response that varies on a credential goes
/// only to those who send the same one.
pub(super) fn has_unkeyed_credentials(request: &HeaderMap, vary_key: &VaryKey) -> bool {
    request
        .keys()
        .any(|name| may_hold_credential(name) && !vary_key.varies_on(name))
}

/// Cookie, Authorization, and such headers as X-Api-Key.
pub fn may_hold_credential(name: &HeaderName) -> bool {
    const WORDS: [&str; 15] = [
        "key",
        "apikey",
        "token",
        "auth",
        "secret",
        "signature",
        "jwt",
        "oidc",
        "assertion",
        "dpop",
        "password",
        "credential",
        "session",
        "csrf",
        "xsrf",
    ];
    // Players send these with every request, and no origin grants access by them.
    if name == "x-playback-session-id" || name == "cmcd-session" {
        return false;
    }
    name == COOKIE
        || name == AUTHORIZATION
        || name
            .as_str()
            .split(['-', '_'])
            .any(|word| WORDS.contains(&word))
}

pub fn is_error(status: StatusCode) -> bool {
    status.as_u16() >= 400
}

impl Visibility {
    /// The visibility of a response that has no stated lifetime.
    pub(super) fn without_lifetime(
        request: &HeaderMap,
        vary_key: &VaryKey,
        coverage: Coverage,
    ) -> Self {
        if has_unkeyed_credentials(request, vary_key) {
            Self::PerViewer
        } else if coverage == Coverage::Whole {
            Self::Public
        } else {
            Self::PublicSoFar
        }
    }

    /// Whether an object of this visibility must be restricted before it takes bytes from a
    /// response whose visibility is `other`.
    pub fn is_wider_than(self, other: Self) -> bool {
        self == Self::PublicSoFar && other == Self::PerViewer
    }
}
