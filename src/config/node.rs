//! The settings of `spancast serve`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use ipnet::IpNet;

use super::choices::{
    DEFAULT_DEADLINES, DEFAULT_LIFETIME, PlacementMode, PolicyKind, QueryMode, Relay,
};
use super::detour::{DEFAULT_DETOUR, Detour};
use super::route::{RouteSettings, RouteTable};
use super::security::Security;
use super::values::{
    BaseUrl, address, duration, network, node_name, policy, size, size_within, switch, timeout,
};
use crate::telemetry::{AccessFormat, LogLevel};

const TLS_PORT: u16 = 8443;

/// All settings of a node. The doc comment of each flag is its help text.
#[derive(Clone, Debug, clap::Args)]
pub struct NodeSettings {
    /// TOML config file; its keys are the names of these flags
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Address to listen on for client requests
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
    /// Address of the admin API: health checks, metrics, status and purges
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9080", value_parser = address)]
    pub admin_listen: SocketAddr,
    /// Name of this node, unique in its cluster [default: the host name]
    #[arg(long, value_parser = node_name)]
    name: Option<String>,
    /// Number of worker threads [default: one per core]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Minimum severity of log messages
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LogLevel,
    /// Access log file, or - for standard output
    #[arg(long, value_name = "FILE")]
    pub access_log: Option<PathBuf>,
    /// Format of the access log
    #[arg(long, value_name = "FORMAT", default_value = "combined")]
    pub access_log_format: AccessFormat,
    /// Address or network of a proxy whose X-Forwarded-For header is trusted; repeatable
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub trusted_proxy: Vec<IpNet>,

    /// Memory for cached responses, including those still being fetched
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = size_within(1 << 20, 1 << 44))]
    #[arg(help_heading = "Cache")]
    pub memory: u64,
    /// Directory for a disk cache, which survives restarts; repeatable, once for each disk
    #[arg(long, value_name = "DIR", help_heading = "Cache")]
    pub disk: Vec<PathBuf>,
    /// Maximum size of each disk's cache, from 64MiB, or a list of sizes in the order of --disk; lowered to fit
    /// the free space [default: 10GiB]
    #[arg(long, value_name = "SIZE", value_delimiter = ',', value_parser = size, help_heading = "Cache")]
    pub disk_size: Vec<u64>,
    /// Size of the slices in which responses are fetched, cached and evicted
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = size_within(4 << 10, 64 << 20))]
    #[arg(help_heading = "Cache")]
    pub slice_size: u64,
    /// Eviction policy, in memory and on disk
    #[arg(long, default_value = "hc-lru", value_parser = policy(), help_heading = "Cache")]
    pub policy: PolicyKind,
    /// With the rp-crp policy, how long a new slice stays cached without a hit; slices with hits
    /// get multiples of this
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

    /// The `[[route]]` tables of the config file.
    #[arg(skip)]
    pub(super) tables: Vec<RouteTable>,
    /// See [`Self::warnings`].
    #[arg(skip)]
    pub(super) value_warnings: Vec<String>,
    /// The raw values of the settings that need a restart, so that a reload can report changes.
    #[arg(skip)]
    pub needs_restart: BTreeMap<String, Vec<OsString>>,
}

/// Settings of the HTTPS listener.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "TLS")]
pub struct TlsSettings {
    /// Address to listen on for HTTPS [default: 127.0.0.1:8443, if there is a certificate]
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub tls_listen: Option<SocketAddr>,
    /// PEM certificate chain; if there are several, SNI selects one and the first is the default
    #[arg(long, value_name = "FILE", value_delimiter = ',')]
    pub tls_cert: Vec<PathBuf>,
    /// PEM private key of each certificate, in the same order [default: read from the certificate's
    /// file]
    #[arg(long, value_name = "FILE", value_delimiter = ',')]
    pub tls_key: Vec<PathBuf>,
    /// Redirect every request that did not come over HTTPS
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = switch)]
    pub https_redirect: Option<bool>,
}

/// Timeouts and resource limits.
#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
pub struct Limits {
    /// Timeout for reading a client's request headers
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = timeout)]
    pub header_timeout: Duration,
    /// Timeout between two writes of a response to a client
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = timeout)]
    pub send_timeout: Duration,
    /// How long an idle keep-alive connection stays open
    #[arg(long, value_name = "TIME", default_value = "75s", value_parser = timeout)]
    pub idle_timeout: Duration,
    /// Maximum number of client connections, above which clients get 503; lowered to fit the open
    /// file limit
    #[arg(long, value_name = "N", default_value = "65536", value_parser = value_parser!(u32).range(1..))]
    pub max_connections: u32,
    /// Maximum number of requests open to origins; above it, a miss waits for a second and then gets
    /// 503 [default: --max-connections]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub max_fetches: Option<u32>,
    /// Memory that slow transfers may hold; above it, all requests but fresh hits within one slice
    /// get 503 [default: halfway between --memory and the container's or machine's limit]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub max_memory: Option<u64>,
    /// After SIGTERM, how long to keep accepting connections while the readiness check fails
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = duration)]
    pub drain_delay: Duration,
    /// After the drain delay, how long to wait for responses in progress to finish
    #[arg(long, value_name = "TIME", default_value = "25s", value_parser = duration)]
    pub drain_timeout: Duration,
}

/// A node's settings for placement, which decides where in a cluster content is stored.
#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Placement")]
pub struct PlacementSettings {
    /// How the cluster decides which nodes store which content; group, chain and budget need a manager
    #[arg(
        id = "placement",
        long,
        value_name = "PLACEMENT",
        default_value = "pool"
    )]
    pub kind: PlacementMode,
    /// With pool placement, how much longer than the direct way to the origin a miss may travel to
    /// share a copy; unlimited keeps one copy in the whole cluster
    #[arg(long, value_name = "SHARE", default_value = DEFAULT_DETOUR)]
    pub detour: Detour,
    /// Size of a block, the unit of group, chain and budget placement, in slices of a file or, with chain placement, in
    /// segments of a title
    #[arg(long, value_name = "N", default_value = "16", value_parser = value_parser!(u32).range(1..=4096))]
    pub block_slices: u32,
    /// Memory for blocks that this node serves but does not own [default: an eighth of --memory,
    /// and at least two slices]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub window: Option<u64>,
    /// Maximum size of the blocks that this node owns [default: the rest of the memory, or three
    /// quarters of the disk cache]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub keep_size: Option<u64>,
}

/// Settings for joining a cluster and fetching from peers.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cluster")]
pub struct ClusterSettings {
    /// URL of the cluster's manager; repeat it if there are several
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub manager: Vec<BaseUrl>,
    /// Address to listen on for peers and managers (TCP and UDP); used only with --manager
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7080", value_parser = address)]
    pub peer_listen: SocketAddr,
    /// URL at which clients reach this node [default: from --listen]
    #[arg(long, value_name = "URL")]
    pub advertise: Option<BaseUrl>,
    /// Host and port at which peers reach this node [default: from --peer-listen]
    #[arg(long, value_name = "ADDR", value_parser = host_and_port)]
    pub peer_advertise: Option<String>,
    /// Path that content takes from the peer that has it
    #[arg(long, default_value = "auto")]
    pub relay: Relay,
    /// Which branches of the tree are searched for content after a cache miss
    #[arg(long, default_value = "summaries")]
    pub query: QueryMode,
    /// Lower bound on how long to search peers before going to the origin; the deadline follows the
    /// origin's response time
    #[arg(long, value_name = "TIME", default_value = DEFAULT_DEADLINES[0], value_parser = timeout)]
    pub query_deadline_min: Duration,
    /// Upper bound on how long to search peers before going to the origin
    #[arg(long, value_name = "TIME", default_value = DEFAULT_DEADLINES[1], value_parser = timeout)]
    pub query_deadline_max: Duration,
    /// Timeout between two reads from a peer, after which another peer or the origin is used
    #[arg(long, value_name = "TIME", default_value = "600ms", value_parser = timeout)]
    pub peer_timeout: Duration,
}

fn host_and_port(text: &str) -> Result<String, String> {
    match text.trim().parse::<http::uri::Authority>() {
        Ok(authority) if authority.port().is_some() && !authority.as_str().contains('@') => {
            Ok(authority.to_string())
        }
        _ => Err("expected a host and port such as edge-1.example:7080".to_owned()),
    }
}

impl NodeSettings {
    /// The config file's routes, plus a catch-all route if the top level has an origin or a response of its own.
    pub fn routes(&self) -> Vec<RouteTable> {
        let is_catch_all = |table: &RouteTable| {
            table.host.is_empty() && table.prefix == "/" && !table.has_pattern()
        };
        let mut routes = self.tables.clone();
        let serves = !self.route.origin.urls.is_empty() || self.route.answer.is_set();
        if serves && !routes.iter().any(is_catch_all) {
            routes.push(RouteTable::catch_all(self.route.clone()));
        }
        routes
    }

    /// What is valid in the settings, but probably not what was meant.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.value_warnings.clone();
        let routes = self.routes();
        for route in &routes {
            let place = route.place();
            warnings.extend(
                route
                    .warnings(&routes)
                    .iter()
                    .map(|warning| format!("{place}: {warning}")),
            );
        }
        warnings
    }

    /// The files that a reload reads, sorted and without duplicates.
    pub fn reloaded_files(&self) -> Vec<PathBuf> {
        let mut files = BTreeSet::new();
        files.extend(self.config.clone());
        files.extend(self.tls.tls_cert.iter().cloned());
        files.extend(self.tls.tls_key.iter().cloned());
        for route in self.routes() {
            files.extend(route.settings.origin.origin_ca);
            files.extend(route.settings.origin.s3_credentials_file);
            files.extend(route.settings.delivery.signing_key_file);
        }
        files.into_iter().collect()
    }

    /// The address of the TLS port, or `None` if there is no certificate.
    pub fn tls_address(&self) -> Option<SocketAddr> {
        if self.tls.tls_cert.is_empty() {
            return None;
        }
        let default = (Ipv4Addr::LOCALHOST, TLS_PORT).into();
        Some(self.tls.tls_listen.unwrap_or(default))
    }

    pub fn name(&self) -> String {
        let host = || node_name(nix::unistd::gethostname().ok()?.to_str()?).ok();
        self.name
            .clone()
            .or_else(host)
            .unwrap_or_else(|| "spancast".to_owned())
    }

    pub fn threads(&self) -> usize {
        match self.threads {
            Some(threads) => threads.into(),
            None => std::thread::available_parallelism().map_or(1, usize::from),
        }
    }
}
