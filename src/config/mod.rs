//! Settings. Each is defined once, as a command-line flag. Its config file key, its environment
//! variable and its row in docs/settings.md are derived from the flag.

mod choices;
mod credentials;
mod detour;
mod etcd;
mod file;
mod headers;
mod layers;
mod manager;
mod name;
mod nginx;
mod node;
mod redirect_host;
#[cfg(test)]
mod reference;
mod route;
mod rules;
mod security;
mod template;
mod text;
mod values;
mod warnings;
mod watch;

pub use choices::{
    DEFAULT_ALPHA, DEFAULT_DEADLINES, DEFAULT_LIFETIME, PlacementMode, PolicyKind, QueryMode,
    Relay, Validation,
};
pub use credentials::s3_credentials;
pub use detour::{DEFAULT_DETOUR, Detour};
pub use etcd::EtcdSettings;
pub use headers::is_reserved_header;
pub use layers::{Layers, command, is_for_a_manager};
pub use manager::{ClientNetwork, ManagerPlacementSettings, ManagerSettings};
pub use name::NodeName;
pub use node::{ClusterSettings, Limits, NodeSettings, PlacementSettings};
pub use redirect_host::RedirectHost;
pub use route::{Balance, Delivery, OriginSettings, OriginTimeouts, RouteTable};
pub use rules::{Clients, Referer, RequestRate};
pub use security::{Secret, Secrets, Security, signing_keys};
pub use template::{Part, Placeholder, Syntax, Template};
pub use text::{Lines, Row, Rows, decimal, decompressed, delimiter_of, digits, excerpt, read_text};
pub use values::{BaseUrl, alpha, duration, lifetime, policy, size, size_within, timeout};
pub use watch::{WATCH_INTERVAL, Watch};
