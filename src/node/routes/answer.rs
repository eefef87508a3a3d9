//! The redirects and fixed responses that a node gives itself.

use anyhow::{Result, ensure};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, LOCATION, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderMap, HeaderValue, StatusCode};
use regex::Regex;

use crate::config::{RouteTable, Syntax, Template};
use crate::http_cache::RequestValues;
use crate::node::body::Body;
use crate::node::cache_status::CacheStatus;
use crate::node::proxy_response::ProxyResponse;

/// The response of a route that has no origin.
pub struct Answer {
    pub(super) status: StatusCode,
    /// A redirect's URL, or else the body.
    pub(super) template: Template,
    is_redirect: bool,
    regex: Option<Regex>,
}

impl Answer {
    pub(super) fn of(table: &RouteTable) -> Result<Option<Self>> {
        let answer = &table.settings.answer;
        if let Some(url) = &answer.redirect {
            ensure!(
                answer.respond.is_none() && answer.respond_status.is_none(),
                "give redirect or respond, not both; a redirect's status is redirect_status"
            );
            return Ok(Some(Self {
                regex: table.regex.clone(),
                ..Self::redirect(answer.redirect_status, url.clone())
            }));
        }
        ensure!(
            !table.sets("redirect_status"),
            "redirect_status needs redirect, the URL"
        );
        let status = answer.respond_status.unwrap_or(StatusCode::OK);
        ensure!(
            answer.respond.is_none() || !matches!(status.as_u16(), 204 | 205),
            "a {status} has no body; remove respond"
        );
        Ok(answer.is_set().then(|| Self {
            status,
            template: answer
                .respond
                .clone()
                .unwrap_or_else(|| Template::new("", Syntax::Response)),
            is_redirect: false,
            regex: None,
        }))
    }

    pub(super) fn redirect(status: StatusCode, template: Template) -> Self {
        Self {
            status,
            template,
            is_redirect: true,
            regex: None,
        }
    }

    pub fn response(&self, values: &RequestValues) -> ProxyResponse {
        let mut headers = HeaderMap::new();
        let mut body = String::new();
        if self.is_redirect {
            let url = values.location(&self.template, self.regex.as_ref());
            headers.extend(HeaderValue::try_from(url).map(|url| (LOCATION, url)));
        } else if self.status != StatusCode::NO_CONTENT {
            body = values.text(&self.template);
            headers.insert(
                CONTENT_TYPE,
                HeaderValue::from_static("text/plain; charset=utf-8"),
            );
            headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
        ProxyResponse {
            status: self.status,
            headers,
            body: Body::Whole(body.into()),
            cache_status: CacheStatus::Fixed,
        }
    }
}
