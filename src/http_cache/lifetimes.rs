//! The lifetimes that an operator gives a route's responses.

use std::sync::Arc;
use std::time::Duration;

use http::header::EXPIRES;
use http::{HeaderMap, StatusCode};

use super::directives::ResponseDirectives;
use super::headers::media_type;
use super::playlist_type::is_playlist_type;

/// A route's configured lifetimes, which fill in or override those that the origin states.
#[derive(Clone, Debug, Default)]
pub struct Lifetimes {
    /// For content that states no lifetime.
    pub default: Option<Duration>,
    /// For content, whatever lifetime it states.
    pub forced: Option<Duration>,
    /// For a playlist, in place of those two.
    pub playlist: Option<Duration>,
    /// The URL is a playlist's, whatever Content-Type its response has.
    pub has_playlist_path: bool,
    /// The URL looks like a link that expires, so no lifetime is guessed.
    pub is_signed_link: bool,
    /// For a 404, 410, 500 or 502 to 504 that states no lifetime.
    pub error: Option<Duration>,
    /// For single statuses that state no lifetime, in place of `default` and `error`.
    pub by_status: Option<Arc<[(u16, Duration)]>>,
    /// The default for `stale-while-revalidate`.
    pub while_revalidating: Option<Duration>,
    /// The default for `stale-if-error`.
    pub if_error: Option<Duration>,
}

impl Lifetimes {
    pub(super) fn for_status(&self, status: StatusCode) -> Option<Duration> {
        let code = match status {
            StatusCode::PARTIAL_CONTENT => 200,
            other => other.as_u16(),
        };
        let found = self
            .by_status
            .as_ref()?
            .iter()
            .find(|(known, _)| *known == code);
        found.map(|&(_, lifetime)| lifetime)
    }

    pub(super) fn is_playlist(&self, headers: &HeaderMap) -> bool {
        self.has_playlist_path || is_playlist_type(&media_type(headers))
    }

    /// A response's directives, changed as if the origin had sent the configured lifetimes.
    pub(super) fn effective_directives(
        &self,
        status: StatusCode,
        headers: &HeaderMap,
    ) -> ResponseDirectives {
        let mut directives = ResponseDirectives::of(headers);
        let is_content = matches!(status.as_u16(), 200 | 203 | 204 | 206 | 300 | 301 | 308);
        let is_error = matches!(status.as_u16(), 404 | 410 | 500 | 502..=504);
        let playlist = self.playlist.filter(|_| self.is_playlist(headers));
        if is_content && let Some(forced) = self.forced {
            // The origin still decides whether the response may be shared.
            directives = ResponseDirectives {
                private: directives.private,
                public: directives.is_explicitly_shareable(),
                max_age: Some(playlist.unwrap_or(forced)),
                is_configured: true,
                stale_while_revalidate: directives.stale_while_revalidate,
                stale_if_error: directives.stale_if_error,
                ..Default::default()
            };
        }
        let has_lifetime = directives.s_maxage.is_some()
            || directives.max_age.is_some()
            || (headers.contains_key(EXPIRES) && !directives.targeted);
        if !has_lifetime {
            directives.is_configured = true;
            let for_status = self.for_status(status);
            directives.max_age = if is_content {
                playlist.or(for_status).or(self.default)
            } else {
                for_status.or(self.error.filter(|_| is_error))
            };
        }
        if is_content {
            directives.stale_while_revalidate = directives
                .stale_while_revalidate
                .or(self.while_revalidating);
            directives.stale_if_error = directives.stale_if_error.or(self.if_error);
        }
        directives
    }
}
