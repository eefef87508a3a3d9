//! Parsers for settings that are sizes, durations, addresses or URLs.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use http::Uri;
use ipnet::IpNet;

use super::choices::PolicyKind;

const MAX_DURATION: Duration = Duration::from_secs(7 * 24 * 3600);
const MAX_LIFETIME: Duration = Duration::from_secs(3653 * 24 * 3600);
const MAX_NAME_LEN: usize = 253;

/// Parses a size in bytes. A bare `k`, `m`, `g` or `t` is a power of 1024, as in nginx.
pub fn size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let suffix = if text.ends_with(['k', 'K', 'm', 'M', 'g', 'G', 't', 'T']) {
        "iB"
    } else {
        ""
    };
    match format!("{text}{suffix}").parse() {
        Ok(ByteSize(bytes)) if bytes <= 1 << 60 => Ok(bytes),
        _ => Err("expected a size such as 512MiB, 10 GB or 4g".to_owned()),
    }
}

pub fn size_within(min: u64, max: u64) -> impl Fn(&str) -> Result<u64, String> + Clone {
    move |text| match size(text)? {
        bytes if bytes < min => Err(format!(
            "the minimum is {} (a number with no unit is in bytes)",
            ByteSize(min)
        )),
        bytes if bytes > max => Err(format!("the maximum is {}", ByteSize(max))),
        bytes => Ok(bytes),
    }
}

/// Parses a duration of up to 10 years.
pub fn lifetime(text: &str) -> Result<Duration, String> {
    // The text is lowercased because `M` would mean months.
    match humantime::parse_duration(&text.trim().to_ascii_lowercase()) {
        Ok(duration) if duration <= MAX_LIFETIME => Ok(duration),
        Ok(_) => Err("the maximum is 10 years".to_owned()),
        Err(_) => Err("expected a duration such as 250ms, 30s or 1h 30m".to_owned()),
    }
}

/// Parses a duration of up to 7 days.
pub fn duration(text: &str) -> Result<Duration, String> {
    let duration = lifetime(text)?;
    if duration > MAX_DURATION {
        return Err("the maximum is 7 days".to_owned());
    }
    Ok(duration)
}

/// A parser for the eviction policies that a node can run.
pub fn policy() -> impl TypedValueParser<Value = PolicyKind> {
    let kinds = PolicyKind::value_variants()
        .iter()
        .filter(|kind| kind.runs_on_a_node());
    PossibleValuesParser::new(kinds.filter_map(PolicyKind::to_possible_value))
        .try_map(|name| PolicyKind::from_str(&name, true))
}

/// Parses a boolean.
pub fn switch(text: &str) -> Result<bool, String> {
    match &*text.trim().to_ascii_lowercase() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("expected true or false".to_owned()),
    }
}

/// Parses a CIDR network. A bare address is a network of one.
pub fn network(text: &str) -> Result<IpNet, String> {
    let network = text
        .trim()
        .parse()
        .ok()
        .or_else(|| text.trim().parse::<IpAddr>().ok().map(IpNet::from));
    network.ok_or_else(|| {
        "expected an address or a network, such as 10.0.0.7 or 10.0.0.0/8".to_owned()
    })
}

pub fn path_prefix(text: &str) -> Result<String, String> {
    match text.trim() {
        path if path.starts_with(['^', '~']) => Err("a regular expression goes in regex".to_owned()),
        path if path.contains(['*', '#']) => {
            Err("a path is matched literally, with no * or #; a route's pattern goes in suffix or regex".to_owned())
        }
        path if path.starts_with('/') => Ok(path.to_owned()),
        _ => Err("a path must begin with /".to_owned()),
    }
}

/// Parses a duration from 1 ms to 7 days.
pub fn timeout(text: &str) -> Result<Duration, String> {
    let timeout = duration(text)?;
    if timeout.as_millis() == 0 {
        return Err("the minimum is 1ms".to_owned());
    }
    Ok(timeout)
}

/// Parses a socket address. A bare port is on loopback.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    if let Ok(port) = text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text
        .to_socket_addrs()
        .ok()
        .and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| {
        "expected an address and port such as 127.0.0.1:8080, 0.0.0.0:80 or [::]:80".to_owned()
    })
}

/// Parses a name. Names go into headers and steering manifests, which allow only these characters.
pub fn node_name(text: &str) -> Result<String, String> {
    let is_plain = text
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    if !is_plain || !(1..=MAX_NAME_LEN).contains(&text.len()) {
        return Err(format!(
            "a name is 1 to {MAX_NAME_LEN} letters, digits, dots, hyphens and underscores"
        ));
    }
    Ok(text.to_owned())
}

pub fn alpha(text: &str) -> Result<f64, String> {
    match text.trim().parse() {
        Ok(alpha) if (0.0..=1.0).contains(&alpha) => Ok(alpha),
        _ => Err("expected a number from 0 to 1".to_owned()),
    }
}

/// An `http` or `https` URL that paths are appended to. It has no trailing slash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BaseUrl {
    text: String,
    path_start: usize,
}

impl BaseUrl {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn path(&self) -> &str {
        &self.text[self.path_start..]
    }

    /// The scheme, host and port.
    pub fn root(&self) -> &str {
        &self.text[..self.path_start]
    }

    /// The scheme, host and port as a browser spells them.
    pub fn without_default_port(&self) -> &str {
        let port = if self.text.starts_with("https:") {
            ":443"
        } else {
            ":80"
        };
        self.root().strip_suffix(port).unwrap_or(self.root())
    }
}

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let expected = || {
            "expected a URL such as http://127.0.0.1:8000 or https://media.example/vod".to_owned()
        };
        let uri: Uri = text.parse().map_err(|_| expected())?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) =
            (uri.scheme_str(), uri.authority())
        else {
            return Err(expected());
        };
        if authority.as_str().contains('@') {
            return Err("a URL may not contain a user name or password".to_owned());
        }
        if authority.host().is_empty()
            || (authority.host() != authority.as_str() && authority.port().is_none())
        {
            return Err("its host or port is not valid".to_owned());
        }
        if text.contains(['?', '#']) {
            return Err("a base URL has no query or fragment".to_owned());
        }
        let root = format!("{scheme}://{}", authority.as_str().to_ascii_lowercase());
        Ok(Self {
            path_start: root.len(),
            text: root + uri.path().trim_end_matches('/'),
        })
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_durations_read_as_people_type_them() {
        let sizes =
            ["512MiB", "10 GB", "4g", "1.5 k", "64mib", "77"].map(|text| size(text).unwrap());
        assert_eq!(
            sizes,
            [512 << 20, 10_000_000_000, 4 << 30, 1536, 64 << 20, 77]
        );
        assert!(
            ["", "-1m", "lots", "9999999 PiB"]
                .iter()
                .all(|text| size(text).is_err())
        );
        assert_eq!(
            ["250ms", "1h 30m", "2M", "0"].map(|text| duration(text).unwrap().as_millis()),
            [250, 5_400_000, 120_000, 0]
        );
    }

    #[test]
    fn fuzzing_values_gives_errors_and_no_panic() {
        crate::fuzz::run(
            &["1.5 GiB", "1h 30m 5ms", "10.0.0.0/8", "https://[::1]:81/a/"],
            |input| {
                let text = String::from_utf8_lossy(input);
                let url = text
                    .parse::<BaseUrl>()
                    .inspect(|url| assert_eq!(url.as_str().parse().as_ref(), Ok(url)));
                [
                    size(&text).is_ok(),
                    duration(&text).is_ok(),
                    network(&text).is_ok(),
                    url.is_ok(),
                ]
                .contains(&true)
            },
        );
    }

    #[test]
    fn a_base_url_has_one_spelling() {
        let url: BaseUrl = "HTTP://Media.Example:81/Vod/".parse().unwrap();
        assert_eq!(
            (url.as_str(), url.path()),
            ("http://media.example:81/Vod", "/Vod")
        );
        for bad in [
            "media.example",
            "ftp://a",
            "http://u:p@a",
            "http://a?b",
            "http://a:99999",
            "http://",
        ] {
            assert!(bad.parse::<BaseUrl>().is_err(), "{bad}");
        }
    }
}
