//! The settings of a route. At the top level they are also flags, and describe the catch-all route,
//! which serves the requests that match no other.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use http::{HeaderName, HeaderValue, Method, StatusCode};
use regex::Regex;

use super::choices::Validation;
use super::headers::{added_header, editable_header, header_name, host, host_pattern, web_origin};
use super::redirect_host::RedirectHost;
use super::rules::{self, Clients, Referer, RequestRate};
use super::template::Template;
use super::values::{BaseUrl, lifetime, node_name, path_prefix, size, switch, timeout};

pub(super) const ORIGIN_HEADING: &str = "Origin";
pub(super) const ANSWER_HEADING: &str = "Redirects and fixed responses";

/// A `[[route]]` table: which requests the route matches, and its settings.
#[derive(Clone, Debug, clap::Args)]
pub struct RouteTable {
    /// Host names that the route matches, such as tv.example or *.example [default: any]
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = host_pattern)]
    pub host: Vec<String>,
    /// Path prefix that the route matches
    #[arg(long, value_name = "PATH", default_value = "/", value_parser = path_prefix)]
    pub prefix: String,
    /// Endings of the paths that the route matches, such as .m3u8, in either case
    #[arg(long, value_name = "TEXT", value_delimiter = ',', value_parser = rules::suffix)]
    pub suffix: Vec<String>,
    /// Regular expression that must match somewhere in the decoded path
    #[arg(long, value_name = "REGEX", value_parser = rules::path_regex)]
    pub regex: Option<Regex>,
    /// Path for the origin and the cache key, with $1 to $9 for the groups of regex
    #[arg(long, value_name = "PATH", value_parser = rules::rewrite)]
    pub rewrite: Option<Template>,
    /// Remove the prefix from the path that is sent to the origin
    #[arg(long, value_name = "BOOL", default_value = "false", action = clap::ArgAction::Set, value_parser = switch)]
    pub strip_prefix: bool,
    /// Name of the route in cache keys; set it so that the hosts can change without losing the
    /// cache [default: the route's hosts]
    #[arg(long, value_parser = node_name)]
    pub name: Option<String>,
    #[command(flatten)]
    pub settings: RouteSettings,
    /// The table's file and line, for error messages; `None` for the top level.
    #[arg(skip)]
    pub location: Option<String>,
    /// The keys that the table sets itself, and so does not inherit.
    #[arg(skip)]
    pub(super) own_keys: Vec<String>,
}

/// The settings that may appear both at the top level and in a `[[route]]` table.
#[derive(Clone, Debug, clap::Args)]
pub struct RouteSettings {
    #[command(flatten)]
    pub origin: OriginSettings,
    #[command(flatten)]
    pub caching: Caching,
    #[command(flatten)]
    pub delivery: Delivery,
    #[command(flatten)]
    pub access: Access,
    #[command(flatten)]
    pub answer: Answer,
    #[command(flatten)]
    pub timeouts: OriginTimeouts,
}

/// The load-balancing method of a route with several origins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Balance {
    /// Use the first origin that is up
    Failover,
    /// Hash the URL to choose among the origins that are up
    Hash,
}

/// A route's origin servers, and how requests are sent to them.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = ORIGIN_HEADING)]
pub struct OriginSettings {
    /// URL of the origin server, with an optional base path; repeat it for each replica
    #[arg(id = "origin", long, value_name = "URL", value_delimiter = ',')]
    pub urls: Vec<BaseUrl>,
    /// Load-balancing method, if there are several origins
    #[arg(long, default_value = "failover")]
    pub balance: Balance,
    /// Host header to send to the origin [default: the host in the origin's URL]
    #[arg(long, value_name = "HOST", value_parser = host)]
    pub origin_host: Option<HeaderValue>,
    /// Send the client's Host header to the origin, and add it to the cache key
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub forward_host: Option<bool>,
    /// Host to which the origin's redirects are followed, as host, host:port or *.domain; the
    /// result is cached under the first URL
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    pub follow_redirects: Vec<RedirectHost>,
    /// PEM CA certificates for verifying the origin, instead of the system's
    #[arg(long, value_name = "FILE")]
    pub origin_ca: Option<PathBuf>,
    /// Server name to send in SNI and to verify in the origin's certificate [default: the host in
    /// the origin's URL]
    #[arg(long, value_name = "NAME")]
    pub origin_server_name: Option<String>,
    /// Path for health checks of the origin, which must respond with 2xx or 3xx
    #[arg(long, value_name = "PATH", value_parser = path_prefix)]
    pub health_path: Option<String>,
    /// Interval between health checks
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = timeout)]
    pub health_interval: Duration,
    /// How long connections to the origin are reused before its name is resolved again
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    pub dns_interval: Duration,
    /// Region of the origin, if it is a private S3 bucket; turns on request signing
    #[arg(long, value_name = "REGION", value_parser = node_name)]
    pub s3_region: Option<String>,
    /// AWS credentials file, instead of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long, value_name = "FILE")]
    pub s3_credentials_file: Option<PathBuf>,
    /// Profile to use in the AWS credentials file
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub s3_profile: String,
    /// Header to set on requests to the origin, as "Name: value"; ${NAME} expands to an environment
    /// variable; repeatable
    #[arg(long, value_name = "HEADER", value_delimiter = '\n', value_parser = added_header)]
    pub add_request_header: Vec<(HeaderName, HeaderValue)>,
}

/// What a route caches, under which key, and for how long.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Caching")]
pub struct Caching {
    /// How long to cache a response that sets no lifetime in Cache-Control or Expires [default: a
    /// tenth of the time since Last-Modified, up to a day; 1s for a playlist]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub default_ttl: Option<Duration>,
    /// How long to cache a response regardless of Cache-Control and Expires, even no-store;
    /// responses with private or Set-Cookie are still not cached
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub force_ttl: Option<Duration>,
    /// For HLS playlists and DASH manifests, the time to use instead of --default-ttl and --force-ttl
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub playlist_ttl: Option<Duration>,
    /// How long to cache a 404, 410 or 5xx response that sets no lifetime [default: 1s for 404 and
    /// 410]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub error_ttl: Option<Duration>,
    /// How long to cache responses of single statuses that set no lifetime, as {404 = "10s"} or
    /// 404=10s; it overrides --default-ttl and --error-ttl
    #[arg(long, value_name = "STATUS=TIME", value_delimiter = ',', value_parser = rules::status_lifetime)]
    pub status_ttl: Vec<(u16, Duration)>,
    /// How long a stale response may be served while it is revalidated in the background, unless
    /// its Cache-Control says otherwise
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub stale_while_revalidate: Option<Duration>,
    /// How long a stale response may be served when the origin fails, unless its Cache-Control says
    /// otherwise
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub stale_if_error: Option<Duration>,
    /// Include only these query parameters in the cache key; a trailing * is a wildcard
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub keep_param: Vec<String>,
    /// Query parameters to leave out of the cache key, such as utm_*, or * for all
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub ignore_param: Vec<String>,
    /// Send the query to the origin; if false, it is not in the cache key either
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_value = "true", default_missing_value = "true")]
    #[arg(action = clap::ArgAction::Set, value_parser = switch)]
    pub forward_query: bool,
    /// Header to remove from the origin's Vary, so that it does not split the cache
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = header_name)]
    pub ignore_vary: Vec<HeaderName>,
    /// Which header shows that two responses from the origin are the same version of a file
    #[arg(long, default_value = "strict")]
    pub validator: Validation,
    /// Proxy every request without caching
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub bypass: Option<bool>,
    /// Cookie whose requests are proxied without caching; a trailing * is a wildcard
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = rules::cookie_name)]
    pub bypass_cookie: Vec<String>,
    /// Number of HLS or DASH segments to fetch ahead of a viewer
    #[arg(long, value_name = "N", default_value = "0", value_parser = value_parser!(u8).range(0..=10))]
    pub prefetch: u8,
}

/// A route's settings on the client's side: CORS, header rewriting and signed URLs.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Delivery")]
pub struct Delivery {
    /// Site that is allowed to make cross-origin (CORS) requests, such as https://tv.example, or *
    /// for all
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',', value_parser = web_origin)]
    pub cors_origin: Vec<HeaderValue>,
    /// Allow cookies and other credentials in cross-origin requests
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub cors_credentials: Option<bool>,
    /// Header to remove from requests before the cache lookup; a trailing * is a wildcard
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = editable_header)]
    pub remove_request_header: Vec<HeaderName>,
    /// Header to set on responses, as "Name: value", replacing the origin's; repeatable
    #[arg(long, value_name = "HEADER", value_delimiter = '\n', value_parser = added_header)]
    pub add_response_header: Vec<(HeaderName, HeaderValue)>,
    /// Header to remove from responses; a trailing * is a wildcard, and removing Set-Cookie lets such responses be cached
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = editable_header)]
    pub remove_response_header: Vec<HeaderName>,
    /// Compress playlists, manifests, subtitles and other text with brotli or gzip
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub compress: Option<bool>,
    /// Require signed URLs [default: true if there is a signing key]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub signed: Option<bool>,
    /// File with the URL signing key, instead of SPANCAST_SIGNING_KEY; a second line holds another
    /// accepted key, for rotation
    #[arg(long, value_name = "FILE")]
    pub signing_key_file: Option<PathBuf>,
}

/// Who may use a route, and how much.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Access")]
pub struct Access {
    /// Methods that are allowed, where GET includes HEAD; others get 405 [default: all]
    #[arg(long, value_name = "METHOD", value_delimiter = ',', value_parser = rules::method)]
    pub methods: Vec<Method>,
    /// Largest request body; a larger one gets 413 [default: 0, which is no limit]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub max_body: Option<u64>,
    /// Address or network of the clients that are allowed; others get 403
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = rules::clients)]
    pub allow: Vec<Clients>,
    /// Address or network of clients that get 403, or all; a narrower network in --allow overrides it
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = rules::clients)]
    pub deny: Vec<Clients>,
    /// Host that Referer may name, such as *.tv.example, or none for requests without one; others get 403
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = rules::referer)]
    pub allow_referer: Vec<Referer>,
    /// Requests that each client may make, such as 50/s or 600/m; more get 429
    #[arg(long, value_name = "RATE", value_parser = rules::request_rate)]
    pub rate_limit: Option<RequestRate>,
    /// Requests that a client may make at once under --rate-limit [default: the number in that]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(0..=1_000_000))]
    pub rate_burst: Option<u32>,
    /// Requests that each client may have in progress; more get 429
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub connection_limit: Option<u32>,
    /// Speed of each response, in bytes a second, such as 800k, or in bits, such as 5Mbit [default:
    /// 0, which is no limit]
    #[arg(long, value_name = "SPEED", value_parser = rules::bandwidth)]
    pub bandwidth_limit: Option<u64>,
    /// Bytes of each response that are sent before --bandwidth-limit applies
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = size)]
    pub bandwidth_after: u64,
}

/// A response that the node gives itself, in place of an origin's.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = ANSWER_HEADING)]
pub struct Answer {
    /// URL to redirect every request to, such as https://tv.example{uri}
    #[arg(long, value_name = "URL", value_parser = rules::redirect)]
    pub redirect: Option<Template>,
    /// Status of the redirect
    #[arg(long, value_name = "STATUS", default_value = "302", value_parser = rules::redirect_status)]
    pub redirect_status: StatusCode,
    /// Text to respond to every request with
    #[arg(long, value_name = "TEXT", value_parser = rules::response_body)]
    pub respond: Option<Template>,
    /// Status of the fixed response, whose body is empty without --respond [default: 200]
    #[arg(long, value_name = "STATUS", value_parser = rules::response_status)]
    pub respond_status: Option<StatusCode>,
}

/// Unlike [`OriginSettings`], these are inherited by a route that names its own origin.
#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Origin timeouts")]
pub struct OriginTimeouts {
    /// Timeout for connecting to the origin
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = timeout)]
    pub connect_timeout: Duration,
    /// Timeout between two reads from the origin; doubled for a blocking HLS playlist reload
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    pub origin_timeout: Duration,
}

impl Answer {
    pub fn is_set(&self) -> bool {
        self.redirect.is_some() || self.respond.is_some() || self.respond_status.is_some()
    }
}

impl RouteTable {
    pub(super) fn catch_all(settings: RouteSettings) -> Self {
        Self {
            host: Vec::new(),
            prefix: "/".to_owned(),
            suffix: Vec::new(),
            regex: None,
            rewrite: None,
            strip_prefix: false,
            name: None,
            settings,
            location: None,
            own_keys: Vec::new(),
        }
    }

    /// Whether the table sets a key itself.
    pub fn sets(&self, key: &str) -> bool {
        self.own_keys.iter().any(|own| own == key)
    }

    pub fn has_pattern(&self) -> bool {
        !self.suffix.is_empty() || self.regex.is_some()
    }

    /// The paths that the route matches, for people and for telling routes apart.
    pub fn paths(&self) -> String {
        let mut text = self.prefix.clone();
        if !self.suffix.is_empty() {
            text += &format!("*{}", self.suffix.join("|"));
        }
        if let Some(regex) = &self.regex {
            text += &format!(" ~ {regex}");
        }
        text
    }

    /// The table's file and line.
    pub fn place(&self) -> &str {
        self.location.as_deref().unwrap_or("the top-level settings")
    }
}
