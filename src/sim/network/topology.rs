//! The sites of a cluster, how far apart they are, and which links lie between them.

use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::graph::{Arrival, Graph};
use crate::overlay::{Measurement, Network, NodeName};

/// A link's number, and the delay of crossing it.
pub type Hop = (usize, Duration);

pub struct Topology {
    pub names: Vec<NodeName>,
    measurements: Vec<Vec<Measurement>>,
    /// Without these, each site has one link in and one out, to a core that is never full.
    routes: Option<Routes>,
}

struct Routes {
    links: usize,
    /// Each site's router, and the paths from it to every router.
    sites: Vec<(usize, Vec<Arrival>)>,
}

fn one_way(rtt_ms: f64) -> Duration {
    Duration::from_nanos((rtt_ms * 5e5) as u64)
}

impl Topology {
    /// A pair that was not measured is as far apart as its quickest way through other sites.
    pub fn of_measurements(network: &Network) -> Result<Self> {
        let names = network.names();
        let unknown = Measurement {
            rtt_ms: f64::INFINITY,
            hops: None,
        };
        let (mut measurements, mut graph) = (
            vec![vec![unknown; names.len()]; names.len()],
            Graph::new(names.len()),
        );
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
                let gaps = row
                    .iter_mut()
                    .zip(graph.paths_from(site))
                    .filter(|(known, _)| **known == unknown);
                gaps.for_each(|(gap, arrival)| gap.rtt_ms = arrival.rtt_ms);
            }
        }
        Self {
            names,
            measurements,
            routes: None,
        }
        .checked()
    }

    /// `sites` are names and their routers.
    pub(super) fn of_graph(graph: &Graph, sites: Vec<(NodeName, usize)>) -> Result<Self> {
        let (names, sites): (_, Vec<_>) = sites
            .into_iter()
            .map(|(name, router)| (name, (router, graph.paths_from(router))))
            .unzip();
        let measure = |Arrival { rtt_ms, hops, .. }| Measurement {
            rtt_ms,
            hops: Some(hops),
        };
        let row = |(_, paths): &(_, Vec<Arrival>)| {
            sites
                .iter()
                .map(|(router, _)| measure(paths[*router]))
                .collect()
        };
        let measurements = sites.iter().map(row).collect();
        Self {
            names,
            measurements,
            routes: Some(Routes {
                links: graph.links(),
                sites,
            }),
        }
        .checked()
    }

    fn checked(self) -> Result<Self> {
        ensure!(self.sites() >= 2, "a cluster needs at least two nodes");
        if let Some(site) = (0..self.sites()).find(|&site| self.rtt_ms(0, site).is_infinite()) {
            bail!("no path joins {} and {}", self.names[0], self.names[site]);
        }
        Ok(self)
    }

    pub fn sites(&self) -> usize {
        self.names.len()
    }

    pub fn measurement(&self, from: usize, to: usize) -> Measurement {
        self.measurements[from][to]
    }

    pub fn rtt_ms(&self, from: usize, to: usize) -> f64 {
        self.measurement(from, to).rtt_ms
    }

    pub fn delay(&self, from: usize, to: usize) -> Duration {
        one_way(self.rtt_ms(from, to))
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
                .map_while(|(_, paths)| paths.get(router))
                .map(|arrival| arrival.rtt_ms);
            distances.enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
        };
        (0..).map_while(nearest).collect()
    }

    /// The number of links, of which the last is the origin's own.
    pub fn links(&self) -> usize {
        1 + self
            .routes
            .as_ref()
            .map_or(2 * self.sites(), |routes| routes.links)
    }

    /// The links that data crosses along `way`, last first. It may begin at an origin beside the first site.
    pub fn crossings(&self, way: &[usize], from_origin: bool) -> Vec<Hop> {
        let (mut crossings, origin) = (Vec::new(), self.links() - 1);
        for (step, pair) in way.windows(2).enumerate().rev() {
            let (from, to) = (pair[0], pair[1]);
            let Some(Routes { sites, .. }) = &self.routes else {
                crossings.push((2 * to + 1, self.delay(from, to)));
                crossings.extend((step > 0 || !from_origin).then_some((2 * from, Duration::ZERO)));
                continue;
            };
            let (paths, mut router) = (&sites[from].1, sites[to].0);
            while let Some((before, link)) = paths[router].from {
                crossings.push((link, one_way(paths[router].rtt_ms - paths[before].rtt_ms)));
                router = before;
            }
        }
        crossings.extend(from_origin.then_some((origin, Duration::ZERO)));
        crossings
    }
}
