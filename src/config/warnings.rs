//! Settings that are valid, but probably not what was meant. A warning never shows a whole value,
//! which may hold a secret.

use std::path::Path;

use clap::Arg;
use http::header::{AUTHORIZATION, COOKIE};

use super::nginx::variable_in;
use super::route::RouteTable;
use super::template::{PLACEHOLDERS, Placeholder, Syntax, Template};

const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE PURGE PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK";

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
        "respond_status" if text.trim() == "444" => {
            Some("444 is sent as a status, and does not close the connection as in nginx".to_owned())
        }
        "remove_request_header" | "remove_response_header" if text.trim().trim_end_matches('*').contains('*') => {
            Some("* is a wildcard only at the end of a name".to_owned())
        }
        "methods" if !METHODS.split(' ').any(|known| text.trim().eq_ignore_ascii_case(known)) => {
            Some(format!("{} is not one of the usual methods", text.trim()))
        }
        "add_request_header" if text.contains("{cache_status}") => {
            Some("{cache_status} is not known until the response, and is sent as it stands".to_owned())
        }
        "add_request_header" | "add_response_header" | "redirect" | "respond" => {
            if let Some(meant) = misspelt_placeholder(text) {
                return Some(format!("only known placeholders are replaced; did you mean {meant}?"));
            }
            let (name, counterpart) = variable_in(text)?;
            Some(format!("nginx's ${name} is sent as it stands; write {counterpart}"))
        }
        _ => None,
    }
}

fn misspelt_placeholder(text: &str) -> Option<&'static str> {
    let letters = |name: &str| {
        name.replace(['_', '-', ' ', '{', '}'], "")
            .to_ascii_lowercase()
    };
    let pieces = text.split('{').skip(1);
    let mut names = pieces.filter_map(|rest| Some(rest.split_once('}')?.0));
    names.find_map(|name| {
        let (known, _) = PLACEHOLDERS
            .iter()
            .find(|(known, _)| letters(known) == letters(name))?;
        (known.trim_matches(['{', '}']) != name).then_some(*known)
    })
}

fn has_capital_m(time: &str) -> bool {
    time.split(|c: char| !c.is_ascii_alphabetic())
        .any(|unit| unit == "M")
}

impl RouteTable {
    /// What is doubtful about the route as a whole, among `all` routes.
    pub(super) fn warnings(&self, all: &[Self]) -> Vec<String> {
        let mut warnings = self.warnings_about_sharing();
        let access = &self.settings.access;
        let is_own = |key| self.location.is_none() || self.sets(key);
        if is_own("rate_burst") && access.rate_burst.is_some() && access.rate_limit.is_none() {
            warnings.push("rate_burst does nothing without rate_limit".to_owned());
        }
        if is_own("bandwidth_after")
            && access.bandwidth_after > 0
            && access.bandwidth_limit.is_none()
        {
            warnings.push("bandwidth_after does nothing without bandwidth_limit".to_owned());
        }
        for other in all {
            if let Some(key) = self.rule_taken_from(other, all) {
                warnings.push(format!(
                    "this route is tried before {}, and takes some of its paths out of its {key}; give this route a \
                     prefix, or write that one as a regex and put it first",
                    other.prefix
                ));
            }
        }
        warnings
    }

    /// A rule of the route for a prefix that this one, with a pattern for any folder, lacks.
    fn rule_taken_from(&self, other: &Self, all: &[Self]) -> Option<&'static str> {
        const RULES: [&str; 6] = [
            "allow",
            "deny",
            "allow_referer",
            "signed",
            "signing_key_file",
            "bypass",
        ];
        let is_anchored = self
            .regex
            .as_ref()
            .is_some_and(|regex| regex.as_str().starts_with('^'));
        let overlaps = self.has_pattern()
            && !is_anchored
            && !other.has_pattern()
            && self.host == other.host
            && other.prefix.len() > self.prefix.len()
            && other.prefix.starts_with(&self.prefix);
        let is_covered = |route: &Self| route.prefix == other.prefix && route.suffix == self.suffix;
        let refuses = self.settings.answer.is_set() || self.sets("deny");
        if !overlaps
            || refuses
            || all
                .iter()
                .any(|route| route.has_pattern() && is_covered(route))
        {
            return None;
        }
        let is_off = |key| match key {
            "signed" => other.settings.delivery.signed == Some(false),
            "bypass" => other.settings.caching.bypass != Some(true),
            _ => false,
        };
        RULES
            .into_iter()
            .find(|&key| other.sets(key) && !is_off(key) && !self.sets(key))
    }

    /// The ways in which one viewer may shape a response that the route gives to all.
    fn warnings_about_sharing(&self) -> Vec<String> {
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
