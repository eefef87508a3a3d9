//! The ways of sharing caches that are compared, and a run of one under a workload.

use std::ops::RangeInclusive;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::{Cluster, Overlay, Report, Topology};
use crate::eviction::PolicyKind;
use crate::overlay::{QueryMode, Relay};
use crate::sim::zipf::exponential;
use crate::sim::{Capacity, Request, Workload};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// The server's defaults
    Spancast,
    /// The same with --query flood
    Flood,
    /// The same on the tree of shortest paths to the origin
    ShortestPaths,
    /// No cooperation: each node asks the origin
    Alone,
    /// Consistent hashing: one node keeps each object, and the others pass requests to it
    Hashing,
    /// Each node asks the one beside the origin, which has a cache like the others
    Shield,
}

/// Where a node turns on a miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upstream {
    Search(QueryMode),
    Origin,
    Owner,
    Shield,
}

#[derive(Clone)]
pub struct Rules {
    pub upstream: Upstream,
    pub policy: PolicyKind,
    pub lifetime: Duration,
    pub capacity: Capacity,
    pub deadline: RangeInclusive<Duration>,
    pub relay: Relay,
    /// The site that the origin is beside.
    pub origin: usize,
    pub origin_delay: Duration,
    pub bits_a_second: f64,
    /// Link use is measured over windows of this length.
    pub window: Duration,
    /// For the SCRP paper's experiment: there are no coordinators, the origin too is reached along the
    /// tree, and objects do not wait for links.
    pub as_published: bool,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub workload: Workload,
    pub rate: f64,
    pub warm_up: u64,
    pub requests: u64,
    pub seed: u64,
}

impl Scheme {
    pub fn upstream(self) -> Upstream {
        match self {
            Self::Spancast | Self::ShortestPaths => Upstream::Search(QueryMode::Summaries),
            Self::Flood => Upstream::Search(QueryMode::Flood),
            Self::Alone => Upstream::Origin,
            Self::Hashing => Upstream::Owner,
            Self::Shield => Upstream::Shield,
        }
    }
}

impl Load {
    /// Requests come at random times and sites. `advance` is told of each that is measured.
    pub fn run(
        self,
        topology: &Topology,
        overlay: &Overlay,
        rules: Rules,
        mut advance: impl FnMut(),
    ) -> Report {
        let (mut cluster, mut requests) = (
            Cluster::new(topology, overlay, rules),
            self.workload.requests(self.seed),
        );
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!self.seed);
        let mut next = |cluster: &mut Cluster| {
            let time =
                cluster.now() + Duration::from_secs_f64(exponential(&mut random) / self.rate);
            let site = random.random_range(0..topology.sites());
            requests
                .next()
                .into_iter()
                .for_each(|request| cluster.view(site, Request { time, ..request }));
        };
        (0..self.warm_up).for_each(|_| next(&mut cluster));
        cluster.begin();
        for _ in 0..self.requests {
            next(&mut cluster);
            advance();
        }
        cluster.finish()
    }
}
