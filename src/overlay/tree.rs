//! Kruskal's minimum spanning tree over a network, and the SCRP table that each node gets from it.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::unionfind::UnionFind;
use serde::{Deserialize, Serialize};

use super::network::{Link, Network};
use crate::config::NodeName;

/// A link's slack grows by this multiple of its nodes' noise. A link competes with very many others,
/// so the slack must cover the luckiest measurement among them and not just a typical one.
const NOISE_FACTOR: f64 = 4.0;
/// The most slack that noise adds. Two nodes also disagree when a proxy delays only one of them, and
/// that must not freeze the tree.
const MAX_NOISE_SLACK_MS: f64 = 40.0;

/// A link of the tree, between two named nodes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TreeLink {
    pub a: NodeName,
    pub b: NodeName,
    pub weight: f64,
    pub rtt_ms: f64,
}

/// One node's routing table (the paper's SCRP table): for each destination, the tree neighbour that
/// is the next hop.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Table(BTreeMap<NodeName, NodeName>);

impl Table {
    pub fn next_hop(&self, destination: &NodeName) -> Option<&NodeName> {
        self.0.get(destination)
    }

    pub fn neighbours(&self) -> impl Iterator<Item = &NodeName> {
        self.routes()
            .filter(|(destination, hop)| destination == hop)
            .map(|(_, hop)| hop)
    }

    /// Each destination with its next hop.
    pub fn routes(&self) -> impl ExactSizeIterator<Item = (&NodeName, &NodeName)> {
        self.0.iter()
    }
}

/// A minimum spanning tree of a network, or one for each connected part.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    names: Vec<NodeName>,
    links: Vec<Link>,
}

impl Tree {
    pub fn spanning(network: &Network, alpha: f64) -> Self {
        Self::kruskal(network, alpha, |link| link.weight)
    }

    /// The tree of a network that has changed. A link of this tree stays unless another is clearly
    /// better, so that jitter moves nothing: its weight is discounted by the share `margin`, and by
    /// the share that its slack is of its round trip. The slack is `slack_ms`, and more if the
    /// measurements of either end are noisy.
    pub fn revised(&self, network: &Network, alpha: f64, margin: f64, slack_ms: f64) -> Self {
        let names = network.names();
        let position = |old: usize| names.binary_search(&self.names[old]).ok();
        let kept: BTreeSet<_> = self
            .links
            .iter()
            .filter_map(|link| position(link.ends.0).zip(position(link.ends.1)))
            .collect();
        let noise_ms = network.noise_ms();
        Self::kruskal(network, alpha, |link| {
            if !kept.contains(&link.ends) {
                return link.weight;
            }
            let noise_ms = noise_ms[link.ends.0].max(noise_ms[link.ends.1]);
            let slack_ms = slack_ms + (NOISE_FACTOR * noise_ms).min(MAX_NOISE_SLACK_MS);
            link.weight * (1.0 - margin) * (1.0 - slack_ms / link.rtt_ms).max(0.0)
        })
    }

    fn kruskal(network: &Network, alpha: f64, cost: impl Fn(&Link) -> f64) -> Self {
        let names = network.names();
        let mut candidates: Vec<_> = network
            .links(alpha)
            .into_iter()
            .map(|link| (cost(&link), link))
            .collect();
        // Ties go by name, so that the same measurements always give the same tree.
        candidates.sort_unstable_by(|(x, a), (y, b)| x.total_cmp(y).then(a.ends.cmp(&b.ends)));
        let mut parts = UnionFind::new(names.len());
        let mut links = Vec::new();
        for (_, link) in candidates {
            if parts.union(link.ends.0, link.ends.1) {
                links.push(link);
            }
        }
        links.sort_unstable_by_key(|link| link.ends);
        Self { names, links }
    }

    pub fn nodes(&self) -> &[NodeName] {
        &self.names
    }

    pub fn links(&self) -> Vec<TreeLink> {
        let named = |link: &Link| TreeLink {
            a: self.names[link.ends.0].clone(),
            b: self.names[link.ends.1].clone(),
            weight: link.weight,
            rtt_ms: link.rtt_ms,
        };
        self.links.iter().map(named).collect()
    }

    /// Whether both trees have the same nodes and links, whatever their weights.
    pub fn has_shape_of(&self, other: &Self) -> bool {
        self.names == other.names
            && self
                .links
                .iter()
                .map(|link| link.ends)
                .eq(other.links.iter().map(|link| link.ends))
    }

    /// The number of connected parts.
    pub fn parts(&self) -> usize {
        self.names.len() - self.links.len()
    }

    pub fn tables(&self) -> BTreeMap<NodeName, Table> {
        self.paths()
            .map(|(name, table, _)| (name.clone(), table))
            .collect()
    }

    /// Each node with its table, and the round trip along the tree to each destination.
    pub fn paths(&self) -> impl Iterator<Item = (&NodeName, Table, BTreeMap<NodeName, f64>)> {
        let mut adjacent = vec![Vec::new(); self.names.len()];
        for link in &self.links {
            let (a, b) = link.ends;
            adjacent[a].push((b, link.rtt_ms));
            adjacent[b].push((a, link.rtt_ms));
        }
        self.names.iter().enumerate().map(move |(source, name)| {
            // For each node that is reached: the first hop toward it, and the round trip.
            let mut routes = vec![None; self.names.len()];
            let mut frontier: Vec<_> = adjacent[source]
                .iter()
                .map(|&(hop, rtt_ms)| (hop, hop, rtt_ms))
                .collect();
            while let Some((node, first_hop, total_ms)) = frontier.pop() {
                routes[node] = Some((first_hop, total_ms));
                for &(next, rtt_ms) in &adjacent[node] {
                    if next != source && routes[next].is_none() {
                        frontier.push((next, first_hop, total_ms + rtt_ms));
                    }
                }
            }
            let reached = || {
                self.names
                    .iter()
                    .zip(&routes)
                    .filter_map(|(name, &route)| Some((name.clone(), route?)))
            };
            let next_hops = reached().map(|(name, (hop, _))| (name, self.names[hop].clone()));
            let round_trips = reached().map(|(name, (_, rtt_ms))| (name, rtt_ms));
            (name, Table(next_hops.collect()), round_trips.collect())
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::overlay::Measurement;

    fn network(links: &[(&str, &str, f64, Option<u32>)]) -> Network {
        let mut network = Network::default();
        for &(from, to, rtt_ms, hops) in links {
            network.add(&from.into(), &to.into(), Measurement { rtt_ms, hops });
        }
        network
    }

    fn shape(tree: &Tree) -> String {
        tree.links()
            .iter()
            .map(|link| format!("{}{}", link.a, link.b))
            .collect::<Vec<_>>()
            .join(" ")
    }

    #[test]
    fn the_two_directions_of_a_pair_are_averaged() {
        let measured = network(&[
            ("b", "a", 10.0, None),
            ("b", "a", 20.0, None),
            ("a", "b", 45.0, None),
        ]);
        assert_eq!(Tree::spanning(&measured, 0.8).links()[0].rtt_ms, 30.0);
    }

    #[test]
    fn hop_counts_can_outweigh_a_small_gain_in_delay() {
        let measured = network(&[
            ("a", "b", 1.0, Some(1)),
            ("a", "c", 95.0, Some(20)),
            ("b", "c", 100.0, Some(2)),
        ]);
        assert_eq!(shape(&Tree::spanning(&measured, 1.0)), "ab ac");
        let tree = Tree::spanning(&measured, 0.8);
        assert_eq!(shape(&tree), "ab bc");
        assert!((tree.links()[1].weight - 0.82).abs() < 1e-9);
    }

    #[test]
    fn a_revision_moves_a_link_only_for_a_real_gain() {
        let with = |ac| {
            network(&[
                ("a", "b", 5.0, None),
                ("b", "c", 50.0, None),
                ("a", "c", ac, None),
            ])
        };
        let tree = Tree::spanning(&with(55.0), 0.8);
        assert!(tree.revised(&with(45.0), 0.8, 0.2, 2.0).has_shape_of(&tree));
        assert_eq!(shape(&tree.revised(&with(30.0), 0.8, 0.2, 2.0)), "ab ac");
    }

    /// One round of measurements among 24 nodes, to each of which a busy machine adds up to 30 ms.
    /// `true_ms` gives the round trip of a pair, the lower number first, or `None` if it is cut.
    fn noisy_round(random: &mut StdRng, true_ms: impl Fn(u8, u8) -> Option<f64>) -> Network {
        let name = |node: u8| NodeName::from(format!("{node:02}").as_str());
        let mut network = Network::default();
        for from in 0..24 {
            for to in 0..24 {
                if let Some(true_ms) = true_ms(from.min(to), from.max(to)) {
                    let rtt_ms = true_ms + random.random_range(0.0..30.0);
                    let hops = Some(1);
                    network.add(&name(from), &name(to), Measurement { rtt_ms, hops });
                }
            }
        }
        network
    }

    #[test]
    fn noisy_measurements_of_equal_links_move_nothing() {
        for seed in 0..5 {
            let mut random = StdRng::seed_from_u64(seed);
            let mut measure = || noisy_round(&mut random, |_, _| Some(0.2));
            let tree = Tree::spanning(&measure(), 0.8);
            for round in 0..200 {
                let revised = tree.revised(&measure(), 0.8, 0.2, 2.0);
                assert!(revised.has_shape_of(&tree), "seed {seed}, round {round}");
            }
        }
    }

    #[test]
    fn despite_noise_a_slow_or_broken_link_is_replaced_at_once() {
        let mut random = StdRng::seed_from_u64(1);
        let tree = Tree::spanning(&noisy_round(&mut random, |_, _| Some(0.2)), 0.8);
        let changed = tree.links[0].ends;
        for new_ms in [Some(80.0), None] {
            let measured = noisy_round(&mut random, |a, b| {
                if (a.into(), b.into()) == changed {
                    new_ms
                } else {
                    Some(0.2)
                }
            });
            let revised = tree.revised(&measured, 0.8, 0.2, 2.0);
            assert_eq!(revised.parts(), 1);
            assert!(revised.links.iter().all(|link| link.ends != changed));
        }
    }

    #[test]
    fn despite_noise_a_much_better_link_is_taken_at_once() {
        let mut random = StdRng::seed_from_u64(2);
        let two_sites = |a, b| Some(if (a < 12) == (b < 12) { 0.2 } else { 150.0 });
        let tree = Tree::spanning(&noisy_round(&mut random, two_sites), 0.8);
        assert!(!shape(&tree).contains("0023"));
        let measured = noisy_round(&mut random, |a, b| match (a, b) {
            (0, 23) => Some(20.0),
            _ => two_sites(a, b),
        });
        assert!(shape(&tree.revised(&measured, 0.8, 0.2, 2.0)).contains("0023"));
    }

    #[test]
    fn nodes_that_no_link_joins_have_no_route() {
        let tree = Tree::spanning(
            &network(&[("a", "b", 1.0, None), ("c", "d", 1.0, None)]),
            0.8,
        );
        assert_eq!(tree.parts(), 2);
        assert_eq!(tree.tables()[&"a".into()].next_hop(&"c".into()), None);
    }

    #[test]
    fn random_networks_give_prims_sum_and_tables_that_arrive() {
        for seed in 0..30 {
            let mut random = StdRng::seed_from_u64(seed);
            let size = random.random_range(2..25);
            let names: Vec<NodeName> = (0..size).map(|n| n.to_string().as_str().into()).collect();
            let mut measured = Network::default();
            let mut rtt = vec![vec![0; size]; size];
            for (a, b) in (0..size).flat_map(|a| (0..a).map(move |b| (a, b))) {
                rtt[a][b] = random.random_range(1..30);
                rtt[b][a] = rtt[a][b];
                measured.add(
                    &names[a],
                    &names[b],
                    Measurement {
                        rtt_ms: f64::from(rtt[a][b]),
                        hops: None,
                    },
                );
            }
            let mut joined = vec![0];
            let mut least = 0;
            while joined.len() < size {
                let outside = (0..size).filter(|b| !joined.contains(b));
                let (cost, next) = outside
                    .map(|b| (joined.iter().map(|&a| rtt[a][b]).min().unwrap(), b))
                    .min()
                    .unwrap();
                joined.push(next);
                least += cost;
            }
            let tree = Tree::spanning(&measured, 0.8);
            assert_eq!(
                tree.links().iter().map(|link| link.rtt_ms).sum::<f64>(),
                f64::from(least)
            );

            let tables = tree.tables();
            for (source, target) in names.iter().flat_map(|a| names.iter().map(move |b| (a, b))) {
                let path: Vec<_> =
                    std::iter::successors(Some(source), |&at| tables[at].next_hop(target))
                        .take(99)
                        .collect();
                assert_eq!(path.last(), Some(&target));
                let linked = |a, b| tree.links().iter().any(|link| (&link.a, &link.b) == (a, b));
                assert!(
                    path.windows(2)
                        .all(|hop| linked(hop[0], hop[1]) || linked(hop[1], hop[0]))
                );
            }
        }
    }
}
