//! The settings of a route. At the top level they are flags, and describe the route that takes every
//! request which no other does.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use http::{HeaderName, HeaderValue};

use super::Validation;
use super::headers::{added_header, editable_header, host, host_pattern, web_origin};
use super::values::{BaseUrl, lifetime, node_name, path_prefix, switch, timeout};

pub(super) const ORIGIN_HEADING: &str = "Origin";

/// A `[[route]]` table.
#[derive(Clone, Debug, clap::Args)]
pub struct RouteTable {
    /// The hosts that it serves, such as tv.example or *.example [default: any]
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = host_pattern)]
    pub host: Vec<String>,
    /// How the paths that it serves begin
    #[arg(long, value_name = "PATH", default_value = "/", value_parser = path_prefix)]
    pub prefix: String,
    /// Leave the prefix out of the path that the origin gets
    #[arg(long, value_name = "BOOL", default_value = "false", action = clap::ArgAction::Set, value_parser = switch)]
    pub strip_prefix: bool,
    /// Its name in cache keys, so that its hosts can change without losing the cache [default: its hosts]
    #[arg(long, value_parser = node_name)]
    pub name: Option<String>,
    #[command(flatten)]
    pub settings: RouteSettings,
    /// Its file and line; `None` for the top level.
    #[arg(skip)]
    pub place: Option<String>,
}

#[derive(Clone, Debug, clap::Args)]
pub struct RouteSettings {
    #[command(flatten)]
    pub origin: OriginSettings,
    #[command(flatten)]
    pub caching: Caching,
    #[command(flatten)]
    pub delivery: Delivery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Balance {
    /// The first that is up
    Failover,
    /// Each URL has its own among those that are up
    Hash,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = ORIGIN_HEADING)]
pub struct OriginSettings {
    /// The server to cache, perhaps with a path; repeat it for each replica
    #[arg(id = "origin", long, value_name = "URL", value_delimiter = ',')]
    pub urls: Vec<BaseUrl>,
    /// Which of several origins is asked first
    #[arg(long, default_value = "failover")]
    pub balance: Balance,
    /// The Host that the origin gets [default: its own]
    #[arg(long, value_name = "HOST", value_parser = host)]
    pub origin_host: Option<HeaderValue>,
    /// Give the origin the viewer's Host, which then is part of the key
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub forward_host: Option<bool>,
    /// PEM certificates to trust for the origin, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub origin_ca: Option<PathBuf>,
    /// The name to ask for and verify in TLS [default: the host in the origin's URL]
    #[arg(long, value_name = "NAME")]
    pub origin_server_name: Option<String>,
    /// A path on the origin that answers 2xx or 3xx while it is well
    #[arg(long, value_name = "PATH", value_parser = path_prefix)]
    pub health_path: Option<String>,
    /// The time between health checks
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = timeout)]
    pub health_interval: Duration,
    /// How long connections to an origin's name are reused before it is looked up again
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    pub dns_interval: Duration,
    /// The origin is a private S3 bucket in this region; requests are signed
    #[arg(long, value_name = "REGION", value_parser = node_name)]
    pub s3_region: Option<String>,
    /// An AWS credentials file, in place of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    #[arg(long, value_name = "FILE")]
    pub s3_credentials_file: Option<PathBuf>,
    /// The section of that file to use
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub s3_profile: String,
    /// A field for the origin, as "Name: value"; ${NAME} in it reads a variable; repeatable
    #[arg(long, value_name = "FIELD", value_delimiter = '\n', value_parser = added_header)]
    pub add_request_header: Vec<(HeaderName, HeaderValue)>,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Caching")]
pub struct Caching {
    /// The lifetime of a response that states none [default: a tenth of its age]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub default_ttl: Option<Duration>,
    /// The lifetime of a response whatever it states, even no-store; private and Set-Cookie still count
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub force_ttl: Option<Duration>,
    /// For .m3u8 and .mpd files, a lifetime in place of those two
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub playlist_ttl: Option<Duration>,
    /// The lifetime of a 404, 410 or 5xx that states none [default: 1s for 404 and 410]
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub error_ttl: Option<Duration>,
    /// How long a stale response is served while it is revalidated, if it does not say
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub stale_while_revalidate: Option<Duration>,
    /// How long a stale response stands in for a failing origin, if it does not say
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub stale_if_error: Option<Duration>,
    /// The only query parameters in the key; a final * matches any ending
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub keep_param: Vec<String>,
    /// Query parameters to leave out of the key, such as utm_* or * for all
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub ignore_param: Vec<String>,
    /// What shows that two of the origin's responses are of one file
    #[arg(long, default_value = "strict")]
    pub validator: Validation,
    /// Proxy every request, and store nothing
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub bypass: Option<bool>,
    /// How many segments to fetch ahead of a viewer
    #[arg(long, value_name = "N", default_value = "0", value_parser = value_parser!(u8).range(0..=10))]
    pub prefetch: u8,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Delivery")]
pub struct Delivery {
    /// A site whose pages may read responses, such as https://tv.example, or * for all
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',', value_parser = web_origin)]
    pub cors_origin: Vec<HeaderValue>,
    /// Let those pages send cookies
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub cors_credentials: Option<bool>,
    /// A field to take out of requests before the cache looks at them
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = editable_header)]
    pub remove_request_header: Vec<HeaderName>,
    /// A field for viewers, as "Name: value", in place of the origin's; repeatable
    #[arg(long, value_name = "FIELD", value_delimiter = '\n', value_parser = added_header)]
    pub add_response_header: Vec<(HeaderName, HeaderValue)>,
    /// A field to take out of responses; without Set-Cookie, a response can be stored
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = editable_header)]
    pub remove_response_header: Vec<HeaderName>,
    /// Serve only signed URLs [default: if there is a signing key]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub signed: Option<bool>,
    /// A file with the signing key, in place of SPANCAST_SIGNING_KEY; a second line is also accepted
    #[arg(long, value_name = "FILE")]
    pub signing_key_file: Option<PathBuf>,
}

impl RouteTable {
    pub(super) fn for_all_requests(settings: RouteSettings) -> Self {
        Self {
            host: Vec::new(),
            prefix: "/".to_owned(),
            strip_prefix: false,
            name: None,
            settings,
            place: None,
        }
    }
}
