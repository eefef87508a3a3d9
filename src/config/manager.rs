//! The settings of `spancast manager`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use ipnet::IpNet;

use super::security::Security;
use super::values::{BaseUrl, address, alpha, duration, network, node_name};
use super::{DEFAULT_ALPHA, NodeName};
use crate::telemetry::LogLevel;

#[derive(Clone, Debug, clap::Args)]
pub struct ManagerSettings {
    /// A TOML file whose keys are these flags' names
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where nodes, clients and operators connect
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9000", value_parser = address)]
    pub listen: SocketAddr,
    /// A folder that keeps the epoch, the purge log and the budget's accounts across restarts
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
    pub placement: PlacementTerms,
    #[command(flatten)]
    pub security: Security,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Placement")]
pub struct PlacementTerms {
    /// Under group, how many nodes make a group [default: 5, or all if they are fewer]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
    pub theta: Option<u32>,
    /// Under budget, what all nodes together may spend in an hour, on average [default: no limit]
    #[arg(long, value_name = "MONEY", value_parser = amount)]
    pub budget: Option<f64>,
    /// What it costs to pin a GiB for an hour
    #[arg(long, value_name = "MONEY", default_value = "1", value_parser = amount)]
    price: f64,
    /// That price on one node, as in edge-1=2.5; repeatable
    #[arg(long, value_name = "NODE=MONEY", value_delimiter = ',', value_parser = node_price)]
    node_price: Vec<(NodeName, f64)>,
    /// How often the nodes choose what to pin
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = slot)]
    pub slot: Duration,
    /// V: the larger, the longer spend may stray from the budget to save delay [default: automatic]
    #[arg(long, value_name = "V", value_parser = positive)]
    pub budget_v: Option<f64>,
}

impl PlacementTerms {
    pub fn price_at(&self, node: &NodeName) -> f64 {
        self.node_price
            .iter()
            .rfind(|(name, _)| name == node)
            .map_or(self.price, |&(_, price)| price)
    }
}

fn amount(text: &str) -> Result<f64, String> {
    let amount = text
        .trim()
        .parse()
        .ok()
        .filter(|amount| (0.0..=1e15).contains(amount));
    amount.ok_or_else(|| "expected a number from 0 to 1e15 with no unit, such as 2.5".to_owned())
}

fn positive(text: &str) -> Result<f64, String> {
    Some(amount(text)?)
        .filter(|&amount| amount > 0.0)
        .ok_or_else(|| "it must be above 0".to_owned())
}

fn node_price(text: &str) -> Result<(NodeName, f64), String> {
    let (name, price) = text
        .split_once('=')
        .ok_or("expected a node and its price, such as edge-1=2.5")?;
    Ok((node_name(name.trim())?.as_str().into(), amount(price)?))
}

fn slot(text: &str) -> Result<Duration, String> {
    let is_sound = |slot: &Duration| (100..=24 * 3_600_000).contains(&slot.as_millis());
    Some(duration(text)?)
        .filter(is_sound)
        .ok_or_else(|| "a slot lasts from 100ms to 24h".to_owned())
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
        let nodes = names
            .split(',')
            .map(|name| Ok(node_name(name.trim())?.as_str().into()));
        Ok(Self {
            network: network.trim().parse().map_err(|_| expected())?,
            nodes: nodes.collect::<Result<_, String>>()?,
        })
    }
}
