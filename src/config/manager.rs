//! The settings of `spancast manager`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

use super::choices::DEFAULT_ALPHA;
use super::etcd::EtcdSettings;
use super::name::NodeName;
use super::security::Security;
use super::values::{BaseUrl, address, alpha, duration, network, node_name};
use crate::telemetry::LogLevel;

/// All settings of a manager. The doc comment of each flag is its help text.
#[derive(Clone, Debug, clap::Args)]
pub struct ManagerSettings {
    /// TOML config file; its keys are the names of these flags
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Address to listen on for nodes, clients and operators
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9000", value_parser = address)]
    pub listen: SocketAddr,
    /// Directory that stores the epoch, the purge log and the budget state across restarts
    #[arg(long, value_name = "DIR")]
    pub state: Option<PathBuf>,
    /// URL of an etcd endpoint, used instead of --state to run several managers; repeat it for each
    /// etcd member
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub etcd: Vec<BaseUrl>,
    /// Prefix of this cluster's keys in etcd
    #[arg(long, value_name = "PREFIX", default_value = "/spancast/")]
    pub etcd_prefix: String,
    /// URL at which the other managers reach this one [default: from --listen]
    #[arg(long, value_name = "URL")]
    pub advertise: Option<BaseUrl>,
    /// Weight of delay in a link's cost, from 0 to 1; hop count gets the rest of the weight
    #[arg(long, visible_alias = "delay-weight", default_value_t = DEFAULT_ALPHA, value_parser = alpha)]
    pub alpha: f64,
    /// Steer clients in a network to the named nodes, as in 10.1.0.0/16=a,b; repeatable
    #[arg(long, value_name = "CIDR=NODES", value_delimiter = ';')]
    pub client_network: Vec<ClientNetwork>,
    /// Address or network of a proxy whose X-Forwarded-For header is trusted; repeatable
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub trusted_proxy: Vec<IpNet>,
    /// Minimum severity of log messages
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LogLevel,

    #[command(flatten)]
    pub etcd_options: EtcdSettings,
    #[command(flatten)]
    pub placement: ManagerPlacementSettings,
    #[command(flatten)]
    pub security: Security,
}

/// The cluster-wide parameters of the `group` and `budget` placements.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Placement")]
pub struct ManagerPlacementSettings {
    /// With group placement, the minimum number of nodes in a group; the tree's shape can make a
    /// group larger [default: 5, or all nodes if there are fewer]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
    pub theta: Option<u32>,
    /// With budget placement, the average amount that all nodes together may spend per hour
    /// [default: no limit]
    #[arg(long, value_name = "MONEY", value_parser = amount)]
    pub budget: Option<f64>,
    /// Cost of pinning one GiB for one hour
    #[arg(long, value_name = "MONEY", default_value = "1", value_parser = amount)]
    price: f64,
    /// Override --price for one node, as in edge-1=2.5; repeatable
    #[arg(long, value_name = "NODE=MONEY", value_delimiter = ',', value_parser = node_price)]
    node_price: Vec<(NodeName, f64)>,
    /// Interval at which nodes choose what to pin
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = slot)]
    pub slot: Duration,
    /// Trade-off between delay and spending (the paper's V); a higher value saves more delay, but
    /// takes longer to repay overspending [default: automatic]
    #[arg(long, value_name = "V", value_parser = positive)]
    pub budget_v: Option<f64>,
}

impl ManagerPlacementSettings {
    pub fn price_at(&self, node: &NodeName) -> f64 {
        self.node_price
            .iter()
            .rfind(|(name, _)| name == node)
            .map_or(self.price, |&(_, price)| price)
    }
}

fn amount(text: &str) -> Result<f64, String> {
    match text.trim().parse() {
        Ok(amount) if (0.0..=1e15).contains(&amount) => Ok(amount),
        _ => Err("expected a number from 0 to 1e15 with no unit, such as 2.5".to_owned()),
    }
}

fn positive(text: &str) -> Result<f64, String> {
    let amount = amount(text)?;
    if amount <= 0.0 {
        return Err("it must be above 0".to_owned());
    }
    Ok(amount)
}

fn node_price(text: &str) -> Result<(NodeName, f64), String> {
    let (name, price) = text
        .split_once('=')
        .ok_or("expected a node and its price, such as edge-1=2.5")?;
    Ok((node_name(name.trim())?.as_str().into(), amount(price)?))
}

fn slot(text: &str) -> Result<Duration, String> {
    let slot = duration(text)?;
    if !(100..=24 * 3_600_000).contains(&slot.as_millis()) {
        return Err("a slot lasts from 100ms to 24h".to_owned());
    }
    Ok(slot)
}

/// A network of clients and the nodes that they are steered to first.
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
        let nodes = names
            .split(',')
            .map(|name| Ok(node_name(name.trim())?.as_str().into()));
        Ok(Self {
            network: network.trim().parse().map_err(|_| expected())?,
            nodes: nodes.collect::<Result<_, String>>()?,
        })
    }
}
