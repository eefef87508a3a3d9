//! The lifetimes that an operator gives a route's responses.

use std::time::Duration;

use http::StatusCode;

use super::directives::ResponseDirectives;

#[derive(Clone, Copy, Debug, Default)]
pub struct Lifetimes {
    pub default: Option<Duration>,
    pub forced: Option<Duration>,
    pub error: Option<Duration>,
    pub while_revalidating: Option<Duration>,
    pub if_error: Option<Duration>,
}

impl Lifetimes {
    /// Makes a response's directives read as if the origin had sent the operator's. `has_expires` tells
    /// whether it has an Expires.
    pub(super) fn amend(
        &self,
        directives: &mut ResponseDirectives,
        status: StatusCode,
        has_expires: bool,
    ) {
        let is_content = matches!(status.as_u16(), 200 | 203 | 204 | 206 | 300 | 301 | 308);
        let is_error = matches!(status.as_u16(), 404 | 410 | 500 | 502..=504);
        if let Some(forced) = self.forced.filter(|_| is_content) {
            // Whether it may be shared stays the origin's to say.
            let ResponseDirectives {
                private,
                stale_while_revalidate,
                stale_if_error,
                ..
            } = *directives;
            let (public, max_age) = (directives.is_shared_on_purpose(), Some(forced));
            *directives = ResponseDirectives {
                private,
                public,
                max_age,
                stale_while_revalidate,
                stale_if_error,
                ..Default::default()
            };
        }
        if directives.s_maxage.is_none() && (directives.targeted || !has_expires) {
            directives.max_age = directives
                .max_age
                .or(self.default.filter(|_| is_content))
                .or(self.error.filter(|_| is_error));
        }
        if is_content {
            directives.stale_while_revalidate = directives
                .stale_while_revalidate
                .or(self.while_revalidating);
            directives.stale_if_error = directives.stale_if_error.or(self.if_error);
        }
    }
}
