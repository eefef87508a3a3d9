//! The sites of a cluster, how far apart they are, and which links lie between them.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::graph::{Graph, ShortestPath};
use crate::overlay::{Measurement, Network, NodeName};

/// A link on an object's path, and the delay of crossing it.
#[derive(Clone, Copy)]
pub struct Hop {
    pub link: usize,
    pub delay: Duration,
}

/// A modelled network. A *site* is the place of one node, and is identified by its index in
/// `names`.
pub struct Topology {
    pub names: Vec<NodeName>,
    /// The round trip and hop count from each site to each other.
    measurements: Vec<Vec<Measurement>>,
    /// `None` if only the round trips are known. Each site then has one link out (numbered
    /// `2 * site`) and one link in (`2 * site + 1`), to a core that is never congested.
    routes: Option<Routes>,
}

/// The routers and links between the sites.
struct Routes {
    link_count: usize,
    sites: Vec<SiteRoutes>,
}

/// A site's router, and the shortest paths from it to every router.
struct SiteRoutes {
    router: usize,
    paths: Vec<ShortestPath>,
}

fn one_way(rtt_ms: f64) -> Duration {
    Duration::from_nanos((rtt_ms * 5e5) as u64)
}

impl Topology {
    /// Builds a topology from measured round trips. A pair that was not measured gets the round
    /// trip of its shortest path through other sites.
    pub fn of_measurements(network: &Network) -> Result<Self> {
        let names = network.names();
        let unknown = Measurement {
            rtt_ms: f64::INFINITY,
            hops: None,
        };
        let mut measurements = vec![vec![unknown; names.len()]; names.len()];
        let mut graph = Graph::new(names.len());
        let mut pairs: Vec<_> = network.pairs().collect();
        pairs.sort_unstable_by_key(|(ends, ..)| *ends);
        for ((a, b), rtt_ms, hops) in pairs {
            measurements[a][b] = Measurement {
                rtt_ms,
                hops: hops.map(|hops| hops.round() as u32),
            };
            measurements[b][a] = measurements[a][b];
            graph.join(a, b, rtt_ms);
        }
        for (site, row) in measurements.iter_mut().enumerate() {
            row[site] = Measurement {
                rtt_ms: 0.0,
                hops: Some(0),
            };
            if row.contains(&unknown) {
                for (measurement, path) in row.iter_mut().zip(graph.paths_from(site)) {
                    if *measurement == unknown {
                        measurement.rtt_ms = path.rtt_ms;
                    }
                }
            }
        }
        let topology = Self {
            names,
            measurements,
            routes: None,
        };
        topology.validated()
    }

    /// Builds a topology from a graph of routers. `sites` gives each site's name and router.
    pub(super) fn of_graph(graph: &Graph, sites: Vec<(NodeName, usize)>) -> Result<Self> {
        let (names, routers): (_, Vec<_>) = sites.into_iter().unzip();
        let sites: Vec<_> = routers
            .into_iter()
            .map(|router| SiteRoutes {
                router,
                paths: graph.paths_from(router),
            })
            .collect();
        let measure = |from: &SiteRoutes, to: &SiteRoutes| Measurement {
            rtt_ms: from.paths[to.router].rtt_ms,
            hops: Some(from.paths[to.router].hops),
        };
        let measurements = sites
            .iter()
            .map(|from| sites.iter().map(|to| measure(from, to)).collect())
            .collect();
        let routes = Routes {
            link_count: graph.link_count(),
            sites,
        };
        let topology = Self {
            names,
            measurements,
            routes: Some(routes),
        };
        topology.validated()
    }

    fn validated(self) -> Result<Self> {
        ensure!(self.sites() >= 2, "a cluster needs at least two nodes");
        if let Some(site) = (0..self.sites()).find(|&site| self.rtt_ms(0, site).is_infinite()) {
            bail!("no path joins {} and {}", self.names[0], self.names[site]);
        }
        Ok(self)
    }

    /// The number of sites.
    pub fn sites(&self) -> usize {
        self.names.len()
    }

    pub fn measurement(&self, from: usize, to: usize) -> Measurement {
        self.measurements[from][to]
    }

    pub fn rtt_ms(&self, from: usize, to: usize) -> f64 {
        self.measurement(from, to).rtt_ms
    }

    /// The one-way delay between two sites.
    pub fn delay(&self, from: usize, to: usize) -> Duration {
        one_way(self.rtt_ms(from, to))
    }

    /// The one-way delay along a path of sites.
    pub(super) fn path_delay(&self, path: &[usize]) -> Duration {
        path.windows(2)
            .map(|pair| self.delay(pair[0], pair[1]))
            .sum()
    }

    /// The hops along a path of sites. A step whose hop count is unknown counts as one.
    pub(super) fn hop_count(&self, path: &[usize]) -> u32 {
        path.windows(2)
            .map(|pair| self.measurement(pair[0], pair[1]).hops.unwrap_or(1))
            .sum()
    }

    /// The site whose mean distance from the others is the median.
    pub fn typical_site(&self) -> usize {
        let total = |site| {
            (0..self.sites())
                .map(|other| self.rtt_ms(site, other))
                .sum::<f64>()
        };
        let mut sites: Vec<_> = (0..self.sites()).map(|site| (total(site), site)).collect();
        sites.sort_by(|a, b| a.0.total_cmp(&b.0));
        sites[sites.len() / 2].1
    }

    /// For each router, the nearest site and the round trip to it.
    pub fn nearest_sites(&self) -> Vec<(usize, f64)> {
        let sites = self.routes.as_ref().map_or(&[][..], |routes| &routes.sites);
        let nearest = |router: usize| {
            let distances = sites
                .iter()
                .map_while(|site| site.paths.get(router))
                .map(|path| path.rtt_ms);
            distances.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
        };
        (0..).map_while(nearest).collect()
    }

    /// The number of links. The last is the one that joins the origin to its site.
    pub(super) fn link_count(&self) -> usize {
        match &self.routes {
            Some(routes) => routes.link_count + 1,
            None => 2 * self.sites() + 1,
        }
    }

    /// The links that an object crosses along a path of sites, last first. With `is_from_origin`,
    /// the object starts at an origin beside the first site.
    pub(super) fn links_along(&self, path: &[usize], is_from_origin: bool) -> Vec<Hop> {
        let mut hops = Vec::new();
        let mut add = |link, delay| hops.push(Hop { link, delay });
        for (step, pair) in path.windows(2).enumerate().rev() {
            let from = pair[0];
            let to = pair[1];
            if let Some(routes) = &self.routes {
                let paths = &routes.sites[from].paths;
                let mut router = routes.sites[to].router;
                while let Some((previous, link)) = paths[router].from {
                    add(link, one_way(paths[router].rtt_ms - paths[previous].rtt_ms));
                    router = previous;
                }
            } else {
                add(2 * to + 1, self.delay(from, to));
                // The origin sends over its own link, and not over that of the site beside it.
                if step > 0 || !is_from_origin {
                    add(2 * from, Duration::ZERO);
                }
            }
        }
        if is_from_origin {
            add(self.link_count() - 1, Duration::ZERO);
        }
        hops
    }
}
