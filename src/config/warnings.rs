//! Settings that are valid, but probably not what was meant. A warning never shows a whole value,
//! which may hold a secret.

use std::path::Path;

use clap::Arg;
use http::header::{AUTHORIZATION, COOKIE};

use super::nginx::variable_in;
use super::route::RouteTable;
use super::template::{PLACEHOLDERS, Placeholder, Syntax, Template};

/// What is doubtful about one value of a setting, as it was typed.
pub(super) fn about_value(flag: &Arg, text: &str) -> Option<String> {
    let key = flag.get_id().as_str();
    let is_time = flag
        .get_value_names()
        .is_some_and(|names| names[0].ends_with("TIME"));
    match key {
        _ if is_time && has_capital_m(text) => {
            Some("M is minutes here, and months in nginx; write m for minutes, or 30d for a month".to_owned())
        }
        "prefix" if text.contains(['\\', '$', '^', '(', '[', '|', '+']) => {
            Some("a prefix is matched literally; for a regular expression, use regex".to_owned())
        }
        "regex" if text.contains("\\?") => Some("a regex sees the path alone, and never the query".to_owned()),
        "access_log" if Path::new(text).ends_with("off") => {
            Some("this writes a file named off; for no access log, leave the key out".to_owned())
        }
        "origin" if text.contains('$') => Some(
            "variables are not replaced in an origin; name the server, and set forward_host to send it the viewer's Host"
                .to_owned(),
        ),
        "host" if matches!(text.trim(), "_" | "default_server") => {
            Some("this matches only a host of that very name; to match any host, leave the key out".to_owned())
        }
        "host" if text.trim().starts_with(['~', '.']) => {
            Some("a host is matched literally; for a domain, write [\"tv.example\", \"*.tv.example\"]".to_owned())
        }
        "respond" if text.trim().parse().is_ok_and(|code: u16| (200..600).contains(&code)) => {
            Some("this is the response's body; its status is respond_status".to_owned())
        }
        "add_request_header" if text.contains("{cache_status}") => {
            Some("{cache_status} is not known until the response, and is sent as it stands".to_owned())
        }
        "add_request_header" | "add_response_header" | "redirect" | "respond" => {
            let (name, counterpart) = variable_in(text)?;
            Some(format!("nginx's ${name} is sent as it stands; write {counterpart}"))
        }
        _ => None,
    }
}

fn has_capital_m(time: &str) -> bool {
    time.split(|c: char| !c.is_ascii_alphabetic())
        .any(|unit| unit == "M")
}

impl RouteTable {
    /// The ways in which one viewer may shape a response that the route gives to all.
    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let caching = &self.settings.caching;
        if caching.bypass == Some(true) || self.settings.answer.is_set() {
            return warnings;
        }
        for (name, value) in &self.settings.origin.add_request_header {
            let Some(template) = Template::of_header(value, Syntax::RequestHeader) else {
                continue;
            };
            for (text, placeholder) in PLACEHOLDERS {
                if template.has(placeholder) && !self.may_send(placeholder) {
                    warnings.push(format!(
                        "add_request_header sends {text} in {name}, which is not in the cache key, so all viewers get \
                         the response to the first; if that response depends on it, set bypass or have the origin send Vary"
                    ));
                }
            }
        }
        for name in [COOKIE, AUTHORIZATION] {
            if caching.ignore_vary.contains(&name) {
                warnings.push(format!(
                    "ignore_vary has {name}, so a response to one viewer's credentials may be served to all; \
                     bypass_cookie keeps members out of the cache"
                ));
            }
        }
        warnings
    }

    /// Whether a value is in the cache key, or else is not the viewer's to choose.
    fn may_send(&self, placeholder: Placeholder) -> bool {
        let caching = &self.settings.caching;
        let origin = &self.settings.origin;
        let keys_path = self.rewrite.is_none();
        let keys_query = !caching.forward_query
            || (caching.keep_param.is_empty()
                && caching.ignore_param.is_empty()
                && origin.s3_region.is_none());
        match placeholder {
            Placeholder::ClientIp | Placeholder::Scheme => false,
            Placeholder::Host => {
                origin.forward_host == Some(true)
                    || matches!(&self.host[..], [only] if !only.starts_with('*'))
            }
            Placeholder::Path => keys_path,
            Placeholder::Query => keys_query,
            Placeholder::Uri => keys_path && keys_query,
            Placeholder::RequestId | Placeholder::Node | Placeholder::CacheStatus => true,
        }
    }
}
