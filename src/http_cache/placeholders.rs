//! Completes the templates of a route's settings. Whatever a viewer typed is escaped, so that it
//! stays text in a header, a URL, HTML or JSON.

use std::fmt::Write;

use http::HeaderValue;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use regex::{Captures, Regex};

use super::forwarding::ClientInfo;
use super::routing::{host_name, normalize_path};
use crate::config::{Part, Placeholder, Template};

/// What is escaped in a path or query as the viewer sent it.
const IN_TARGET: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'\'')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'`');
/// The same, within a parameter of a redirect's query.
const IN_PARAMETER: &AsciiSet = &IN_TARGET.add(b'&');
const IN_HOST: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'[')
    .remove(b']')
    .remove(b':');
/// What is escaped in a part of a decoded path.
const IN_GROUP: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'~')
    .remove(b',');

/// What the placeholders stand for in one request.
#[derive(Clone, Copy)]
pub struct RequestValues<'a> {
    pub client: ClientInfo,
    /// The Host header.
    pub host: &'a str,
    /// The path and query.
    pub target: &'a str,
    pub node: &'a str,
    /// Empty until there is a response.
    pub cache_status: &'a str,
}

fn push_group(text: &mut String, groups: Option<&Captures>, number: usize) {
    if let Some(group) = groups.and_then(|groups| groups.get(number)) {
        text.extend(utf8_percent_encode(group.as_str(), IN_GROUP));
    }
}

impl RequestValues<'_> {
    pub fn text(&self, template: &Template) -> String {
        self.complete(template, None, false)
    }

    /// `regex` is the route's, if the template may name its groups.
    fn complete(&self, template: &Template, regex: Option<&Regex>, is_url: bool) -> String {
        let (path, query) = self.target.split_once('?').unwrap_or((self.target, ""));
        let decoded = regex.map(|_| normalize_path(path)).unwrap_or_default();
        let groups = regex.and_then(|regex| regex.captures(&decoded));
        let mut text = String::new();
        for part in template.parts() {
            let in_target = if is_url && text.contains('?') {
                IN_PARAMETER
            } else {
                IN_TARGET
            };
            match part {
                Part::Text(plain) => text.push_str(plain),
                Part::Group(number) => push_group(&mut text, groups.as_ref(), *number),
                Part::Value(Placeholder::ClientIp) => {
                    text.push_str(&self.client.viewer.to_string())
                }
                Part::Value(Placeholder::Scheme) if self.client.is_secure => text.push_str("https"),
                Part::Value(Placeholder::Scheme) => text.push_str("http"),
                Part::Value(Placeholder::Host) => {
                    text.extend(utf8_percent_encode(&host_name(self.host), IN_HOST))
                }
                Part::Value(Placeholder::Path) => text.extend(utf8_percent_encode(path, in_target)),
                Part::Value(Placeholder::Query) => {
                    text.extend(utf8_percent_encode(query, IN_TARGET))
                }
                Part::Value(Placeholder::Uri) => {
                    text.extend(utf8_percent_encode(self.target, in_target))
                }
                Part::Value(Placeholder::RequestId) => {
                    let _ = write!(text, "{:016x}", self.client.request_id);
                }
                Part::Value(Placeholder::Node) => text.push_str(self.node),
                Part::Value(Placeholder::CacheStatus) => text.push_str(self.cache_status),
            }
        }
        text
    }

    pub fn header(&self, template: &Template) -> Option<HeaderValue> {
        HeaderValue::try_from(self.text(template)).ok()
    }

    /// A redirect's URL. One that the operator wrote as a path stays a path: `//host` is another site.
    pub fn location(&self, template: &Template, regex: Option<&Regex>) -> String {
        let mut url = self.complete(template, regex, true);
        // Nor may the viewer's text lengthen the host of `https://tv.example$1`.
        if let [
            Part::Text(site),
            Part::Group(_) | Part::Value(Placeholder::Query),
            rest @ ..,
        ] = template.parts()
            && site
                .split_once("//")
                .is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '?']))
            && !matches!(rest.first(), Some(Part::Text(more)) if !more.starts_with(['/', '?']))
            && !url[site.len()..].starts_with('/')
        {
            url.insert(site.len(), '/');
        }
        if url.starts_with("//") && !template.fixed_start().starts_with("//") {
            return format!("/{}", url.trim_start_matches('/'));
        }
        url
    }
}

/// A route's `rewrite`.
pub struct Rewrite {
    pub template: Template,
    pub regex: Option<Regex>,
}

impl Rewrite {
    /// The target with its path rewritten; `None` if the regex does not match, or a group is not UTF-8.
    pub fn apply(&self, target: &str) -> Option<String> {
        let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
        let decoded = normalize_path(path);
        let groups = match &self.regex {
            Some(_) if decoded.contains(char::REPLACEMENT_CHARACTER) => return None,
            Some(regex) => Some(regex.captures(&decoded)?),
            None => None,
        };
        let mut rewritten = String::new();
        for part in self.template.parts() {
            match part {
                Part::Text(plain) => rewritten.push_str(plain),
                Part::Group(number) => push_group(&mut rewritten, groups.as_ref(), *number),
                Part::Value(_) => {}
            }
        }
        if !rewritten.starts_with('/') {
            rewritten.insert(0, '/');
        }
        Some(rewritten + query)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Syntax;

    fn location(template: &str, host: &str, target: &str) -> String {
        let values = RequestValues {
            client: ClientInfo::direct([192, 0, 2, 1].into(), true),
            host,
            target,
            node: "a",
            cache_status: "",
        };
        let regex = Regex::new("(?s)^/old(.*)").unwrap();
        values.location(&Template::new(template, Syntax::Redirect), Some(&regex))
    }

    #[test]
    fn a_viewers_text_stays_text() {
        assert_eq!(
            location(
                "{scheme}://{host}{uri}",
                "TV.example:80",
                "/a%20\"<b>{node}?c='d'&e"
            ),
            "https://tv.example/a%20%22%3Cb%3E{node}?c=%27d%27&e"
        );
        assert_eq!(
            location("https://tv.example$1", "", "/old.other.example"),
            "https://tv.example/.other.example"
        );
        assert_eq!(
            location("/in?to={uri}", "", "/a?b&to=c"),
            "/in?to=/a?b%26to=c"
        );
        assert_eq!(location("//{host}/", "a@b/c", "/"), "//a%40b%2Fc/");
        assert_eq!(
            location("{path}/", "", "//other.example"),
            "/other.example/"
        );
        assert_eq!(
            location("/$1", "", "/old/%5Cother.example/%0d%0a%3F"),
            "/other.example/%0D%0A%3F"
        );
    }

    #[test]
    fn a_rewrite_decodes_a_path_once_and_keeps_its_query() {
        let rewrite = Rewrite {
            template: Template::new("/hls/$2/$1", Syntax::Rewrite),
            regex: Some(Regex::new("^/v/([^/]+)/(.*)$").unwrap()),
        };
        assert_eq!(
            rewrite.apply("//%76/a%20é/%252e%3Fb?c=%2F").unwrap(),
            "/hls/%252e%3Fb/a%20%C3%A9?c=%2F"
        );
        assert_eq!(
            [rewrite.apply("/other"), rewrite.apply("/v/a/%FF")],
            [None, None]
        );
    }
}
