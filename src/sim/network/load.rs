//! Runs a simulated cluster under a workload.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::cluster::Cluster;
use super::report::Report;
use super::scheme::Rules;
use super::topology::Topology;
use super::tree::Overlay;
use crate::sim::zipf::exponential;
use crate::sim::{Request, Workload};

/// The viewers' requests in one run. The rate and counts are over all nodes.
#[derive(Clone, Copy)]
pub struct Load {
    pub workload: Workload,
    /// Requests per second.
    pub rate: f64,
    /// The number of requests before the measurement begins.
    pub warm_up: u64,
    /// The number of requests that are measured.
    pub requests: u64,
    pub seed: u64,
}

impl Load {
    /// Sends requests to a new cluster, at random times and sites. Calls `on_progress` after each
    /// one that is measured.
    pub fn run(
        self,
        topology: &Topology,
        overlay: &Overlay,
        rules: Rules,
        mut on_progress: impl FnMut(),
    ) -> Report {
        let mut cluster = Cluster::new(topology, overlay, rules);
        let mut requests = self.workload.requests(self.seed);
        let mut random = Xoshiro256PlusPlus::seed_from_u64(!self.seed);
        let mut send_request = |cluster: &mut Cluster| {
            let gap = Duration::from_secs_f64(exponential(&mut random) / self.rate);
            let time = cluster.now() + gap;
            let site = random.random_range(0..topology.sites());
            if let Some(request) = requests.next() {
                cluster.view(site, Request { time, ..request });
            }
        };
        for _ in 0..self.warm_up {
            send_request(&mut cluster);
        }
        cluster.begin();
        for _ in 0..self.requests {
            send_request(&mut cluster);
            on_progress();
        }
        cluster.finish()
    }
}
