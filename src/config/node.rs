//! The settings of `spancast serve`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use ipnet::IpNet;

use super::route::{RouteSettings, RouteTable};
use super::security::Security;
use super::values::{
    BaseUrl, address, duration, network, node_name, policy, size, size_within, timeout,
};
use super::{DEFAULT_DEADLINES, DEFAULT_LIFETIME, PlacementMode, PolicyKind, QueryMode, Relay};
use crate::telemetry::{AccessFormat, LogLevel};

#[derive(Clone, Debug, clap::Args)]
pub struct NodeSettings {
    /// A TOML file whose keys are these flags' names
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where viewers connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
    /// Where health checks, metrics and purges are served
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9080", value_parser = address)]
    pub admin_listen: SocketAddr,
    /// This node's name, unique in its cluster [default: the host name]
    #[arg(long, value_parser = node_name)]
    name: Option<String>,
    /// Threads that serve viewers [default: one for each core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The least severe events that are logged
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LogLevel,
    /// A file that gets a line for each request, or - for standard output
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<PathBuf>,
    /// The form of those lines
    #[arg(long, value_name = "FORMAT", default_value = "combined")]
    pub access_log_format: AccessFormat,
    /// A proxy or network whose X-Forwarded-For names the viewer
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub trusted_proxy: Vec<IpNet>,

    /// The memory for heads, slices and fills together
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = size_within(1 << 20, 1 << 44))]
    #[arg(help_heading = "Cache")]
    pub memory: u64,
    /// A folder for a second tier that survives restarts
    #[arg(long, value_name = "DIR", help_heading = "Cache")]
    pub disk: Option<PathBuf>,
    /// The most that the disk tier stores [default: 10GiB]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Cache")]
    pub disk_size: Option<u64>,
    /// The unit in which objects are fetched, stored and evicted
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = size_within(4 << 10, 64 << 20))]
    #[arg(help_heading = "Cache")]
    pub slice_size: u64,
    /// What leaves memory first
    #[arg(long, default_value = "hc-lru", value_parser = policy(), help_heading = "Cache")]
    pub policy: PolicyKind,
    /// Under rp-crp, how long a new slice stays without a hit; hits earn multiples of it
    #[arg(long, value_name = "TIME", default_value = DEFAULT_LIFETIME, value_parser = timeout, help_heading = "Cache")]
    pub rp_lifetime: Duration,

    #[command(flatten)]
    route: RouteSettings,
    #[command(flatten)]
    pub tls: TlsSettings,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub cluster: ClusterSettings,
    #[command(flatten)]
    pub placement: PlacementSettings,
    #[command(flatten)]
    pub security: Security,

    #[arg(skip)]
    pub(super) tables: Vec<RouteTable>,
    /// The text of each setting that a reload cannot change.
    #[arg(skip)]
    pub fixed: BTreeMap<String, Vec<OsString>>,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "TLS")]
pub struct TlsSettings {
    /// Where viewers connect with TLS [default: 127.0.0.1:8443, if there is a certificate]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub tls_listen: Option<SocketAddr>,
    /// A PEM certificate chain; of several, the viewer's SNI chooses, and the first is the fallback
    #[arg(long, value_name = "FILE", value_delimiter = ',')]
    pub tls_cert: Vec<PathBuf>,
    /// The PEM key of each, in the same order [default: in the chain's file]
    #[arg(long, value_name = "FILE", value_delimiter = ',')]
    pub tls_key: Vec<PathBuf>,
}

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// How long connecting to the origin may take
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = timeout)]
    pub connect_timeout: Duration,
    /// How long the origin may be silent; a blocking HLS reload gets twice this
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    pub origin_timeout: Duration,
    /// How long a viewer may take to send a request's head
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = timeout)]
    pub header_timeout: Duration,
    /// How long a viewer may read nothing of a response
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = timeout)]
    pub send_timeout: Duration,
    /// How long a connection is kept between requests
    #[arg(long, value_name = "TIME", default_value = "75s", value_parser = timeout)]
    pub idle_timeout: Duration,
    /// Viewers' connections past this many get 503; lowered to fit the file descriptor limit
    #[arg(long, value_name = "N", default_value = "65536", value_parser = value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// While slow transfers hold more than this, all but the simplest hits get 503 [default: halfway from
    /// --memory to the container's or the machine's]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub max_memory: Option<u64>,
    /// After SIGTERM, how long new connections are still taken while readiness fails
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    pub drain_delay: Duration,
    /// After that, how long transfers get to finish
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = duration)]
    pub drain_timeout: Duration,
}

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Placement")]
pub struct PlacementSettings {
    /// Which nodes keep content; all but edge need a manager
    #[arg(
        id = "placement",
        long,
        value_name = "PLACEMENT",
        default_value = "edge"
    )]
    pub kind: PlacementMode,
    /// The unit that is placed: so many slices of a file or, under chain, segments of a title
    #[arg(long, value_name = "N", default_value = "16", value_parser = value_parser!(u32).range(1..=4096))]
    pub block_slices: u32,
    /// The memory for what only passes through [default: an eighth of --memory, and at least two slices]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub window: Option<u64>,
    /// The most that the placement keeps here [default: the rest of the memory, or most of the disk]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub keep_size: Option<u64>,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterSettings {
    /// A manager to join; repeat it for each of several
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub manager: Vec<BaseUrl>,
    /// Where peers and managers connect (TCP and UDP); opened only with a manager
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7080", value_parser = address)]
    pub peer_listen: SocketAddr,
    /// The URL at which viewers reach this node [default: from --listen]
    #[arg(long, value_name = "URL")]
    pub advertise: Option<BaseUrl>,
    /// The host and port at which peers reach this node [default: from --peer-listen]
    #[arg(long, value_name = "ADDR", value_parser = host_and_port)]
    pub peer_advertise: Option<String>,
    /// Which way data comes from a peer
    #[arg(long, default_value = "auto")]
    pub relay: Relay,
    /// Which branches of the tree a query goes down
    #[arg(long, default_value = "summaries")]
    pub query: QueryMode,
    /// The shortest deadline of a query, however quick the origin is
    #[arg(long, value_name = "TIME", default_value = DEFAULT_DEADLINES[0], value_parser = timeout)]
    pub query_deadline_min: Duration,
    /// The longest deadline of a query, however slow the origin is
    #[arg(long, value_name = "TIME", default_value = DEFAULT_DEADLINES[1], value_parser = timeout)]
    pub query_deadline_max: Duration,
    /// How long a peer may be silent before another source takes over
    #[arg(long, value_name = "TIME", default_value = "600ms", value_parser = timeout)]
    pub peer_timeout: Duration,
}

fn host_and_port(text: &str) -> Result<String, String> {
    let authority = text.trim().parse::<http::uri::Authority>().ok();
    let authority = authority
        .filter(|authority| authority.port().is_some() && !authority.as_str().contains('@'));
    authority
        .map(|it| it.to_string())
        .ok_or_else(|| "expected a host and port such as edge-1.example:7080".to_owned())
}

impl NodeSettings {
    /// The file's routes and, if the top level names an origin, one for all other requests.
    pub fn routes(&self) -> Vec<RouteTable> {
        let is_for_all = |table: &RouteTable| table.host.is_empty() && table.prefix == "/";
        let has_rest = !self.route.origin.urls.is_empty() && !self.tables.iter().any(is_for_all);
        self.tables
            .iter()
            .cloned()
            .chain(has_rest.then(|| RouteTable::for_all_requests(self.route.clone())))
            .collect()
    }

    /// The files that a reload reads.
    pub fn reloaded_files(&self) -> Vec<PathBuf> {
        let of_route = |RouteTable {
                            settings:
                                RouteSettings {
                                    origin, delivery, ..
                                },
                            ..
                        }| {
            [
                origin.origin_ca,
                origin.s3_credentials_file,
                delivery.signing_key_file,
            ]
            .into_iter()
            .flatten()
        };
        let own = self
            .config
            .iter()
            .chain(&self.tls.tls_cert)
            .chain(&self.tls.tls_key)
            .cloned();
        own.chain(self.routes().into_iter().flat_map(of_route))
            .collect::<BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    pub fn name(&self) -> String {
        let host = || node_name(nix::unistd::gethostname().ok()?.to_str()?).ok();
        self.name
            .clone()
            .or_else(host)
            .unwrap_or_else(|| "spancast".to_owned())
    }

    pub fn threads(&self) -> usize {
        self.threads.map_or_else(
            || std::thread::available_parallelism().map_or(1, usize::from),
            usize::from,
        )
    }
}
