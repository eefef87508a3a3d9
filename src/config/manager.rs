//! The settings of `spancast manager`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use ipnet::IpNet;

use super::security::Security;
use super::values::{BaseUrl, address, alpha, network, node_name};
use crate::overlay::{DEFAULT_ALPHA, NodeName};
use crate::telemetry::LogLevel;

#[derive(Clone, Debug, clap::Args)]
pub struct ManagerSettings {
    /// A TOML file whose keys are these flags' names
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where nodes, clients and operators connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9000", value_parser = address)]
    pub listen: SocketAddr,
    /// A folder that keeps the epoch and the purge log across restarts
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// An etcd endpoint, for several managers in place of --state; repeat it for each member
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub etcd: Vec<BaseUrl>,
    /// The prefix of this cluster's keys in etcd
    #[arg(long, value_name = "PREFIX", default_value = "/spancast/")]
    pub etcd_prefix: String,
    /// The URL at which the other managers reach this one [default: from --listen]
    #[arg(long, value_name = "URL")]
    pub advertise: Option<BaseUrl>,
    /// The share of delay, against hop count, in a link's weight
    #[arg(long, default_value_t = DEFAULT_ALPHA, value_parser = alpha)]
    pub alpha: f64,
    /// Steers a network's viewers to the nodes named, as in 10.1.0.0/16=a,b; repeatable
    #[arg(long, value_name = "CIDR=NODES", value_delimiter = ';')]
    pub client_network: Vec<ClientNetwork>,
    /// A proxy or network whose X-Forwarded-For names the viewer
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub trusted_proxy: Vec<IpNet>,
    /// The least severe events that are logged
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LogLevel,

    #[command(flatten)]
    pub security: Security,
}

#[derive(Clone, Debug)]
pub struct ClientNetwork {
    pub network: IpNet,
    pub nodes: Vec<NodeName>,
}

impl FromStr for ClientNetwork {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let expected = || "expected a network and its nodes, such as 10.1.0.0/16=a,b".to_owned();
        let (network, names) = text.split_once('=').ok_or_else(expected)?;
        let nodes = names.split(',').map(|name| Ok(node_name(name.trim())?.as_str().into()));
        Ok(Self {
            network: network.trim().parse().map_err(|_| expected())?,
            nodes: nodes.collect::<Result<_, String>>()?,
        })
    }
}
