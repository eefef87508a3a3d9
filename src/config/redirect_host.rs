//! An entry of `follow_redirects`.

use std::str::FromStr;

use url::{Host, Url};

/// A host, or all the hosts under a domain, with a port.
#[derive(Clone, Debug)]
pub struct RedirectHost {
    /// As a parsed URL spells it.
    name: String,
    is_wildcard: bool,
    /// `None` for the default port of either scheme.
    port: Option<u16>,
}

impl RedirectHost {
    pub fn allows(&self, url: &Url) -> bool {
        let is_plain = matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none();
        let has_port = match self.port {
            Some(port) => url.port_or_known_default() == Some(port),
            None => url.port().is_none(),
        };
        let has_name = if self.is_wildcard {
            let label = url
                .domain()
                .and_then(|domain| domain.strip_suffix(&self.name));
            label.is_some_and(|label| label.len() > 1 && label.ends_with('.'))
        } else {
            url.host_str() == Some(&self.name)
        };
        is_plain && has_port && has_name
    }
}

impl FromStr for RedirectHost {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a host with no scheme or path, such as files.example, files.example:9000 or *.example";
        let text = text.trim();
        let is_switch =
            ["true", "false", "on", "off", "yes", "no"].contains(&&*text.to_ascii_lowercase());
        if is_switch || text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(EXPECTED);
        }
        let (name, port) = match text.rsplit_once(':') {
            Some((name, port)) if !port.ends_with(']') => {
                (name, Some(port.parse().map_err(|_| EXPECTED)?))
            }
            _ => (text, None),
        };
        let domain = name.strip_prefix("*.");
        let host = Host::parse(domain.unwrap_or(name)).map_err(|_| EXPECTED)?;
        let name = host.to_string();
        if name.contains('*')
            || port == Some(0)
            || (domain.is_some() && !matches!(host, Host::Domain(_)))
        {
            return Err(EXPECTED);
        }
        Ok(Self {
            name,
            is_wildcard: domain.is_some(),
            port,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allows(entry: &str, url: &str) -> bool {
        entry
            .parse::<RedirectHost>()
            .unwrap()
            .allows(&url.parse().unwrap())
    }

    #[test]
    fn an_entry_allows_only_its_own_host_and_port() {
        assert!(
            allows("Files.test", "https://files.test/a")
                && allows("files.test", "http://FILES.test:80/")
        );
        assert!(
            allows("files.test:443", "https://files.test/")
                && allows("[::1]:81", "http://[::1]:81/")
        );
        assert!(allows("*.test", "https://a.b.test/"));
        for url in [
            "http://files.test:81/",
            "http://xfiles.test/",
            "http://files.test.evil/",
            "http://files.test@evil/",
            "http://u@files.test/",
            "ftp://files.test/",
        ] {
            assert!(!allows("files.test", url), "{url}");
        }
        assert!(
            !allows("*.files.test", "http://files.test/")
                && !allows("*.files.test", "http://xfiles.test/")
        );
    }

    #[test]
    fn an_entry_that_is_no_host_is_refused() {
        for entry in [
            "",
            "true",
            "3",
            "*",
            "https://files.test",
            "files.test/a",
            "a.*.test",
            "*.0.0.1",
            "files.test:x",
            "u@files.test",
        ] {
            assert!(entry.parse::<RedirectHost>().is_err(), "{entry}");
        }
    }
}
