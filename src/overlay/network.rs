//! The measured links between nodes, and their weights for the spanning tree.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use crate::config::NodeName;

/// The most nodes that are read from a file. The tables grow with the square of this.
pub const MAX_NODES: usize = 2000;
pub const MAX_RTT_MS: f64 = 3.6e6;
/// With fewer pairs than this, a node's noise cannot be told from a real delay in one direction.
const MIN_PAIRS_FOR_NOISE: usize = 4;

/// One node's measurement of the path to another.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    pub rtt_ms: f64,
    pub hops: Option<u32>,
}

/// A running arithmetic mean.
#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u32,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.sum += value;
        self.count += 1;
    }

    fn value(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / f64::from(self.count))
    }
}

/// The samples of one pair of nodes, for each direction.
#[derive(Default)]
struct Pair {
    rtt_ms: [Mean; 2],
    hops: [Mean; 2],
}

fn mean_of_directions(directions: [Mean; 2]) -> Option<f64> {
    let mut mean = Mean::default();
    for value in directions.into_iter().filter_map(Mean::value) {
        mean.add(value);
    }
    mean.value()
}

/// A link between the nodes at two positions in [`Network::names`].
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    pub ends: (usize, usize),
    pub rtt_ms: f64,
    pub weight: f64,
}

/// A graph of nodes and the measurements between them.
#[derive(Default)]
pub struct Network {
    /// Each node's index, in the order in which the nodes were added.
    positions: HashMap<NodeName, usize>,
    /// By the indices of the two nodes, the lower first.
    pairs: HashMap<(usize, usize), Pair>,
}

impl Network {
    pub fn has_node(&self, name: &NodeName) -> bool {
        self.positions.contains_key(name)
    }

    /// Adds a node unless it is known, and returns its index.
    pub fn add_node(&mut self, name: &NodeName) -> usize {
        if let Some(&position) = self.positions.get(name) {
            return position;
        }
        let position = self.positions.len();
        self.positions.insert(name.clone(), position);
        position
    }

    /// Adds both nodes, and a sample of the link unless they are the same node.
    pub fn add(&mut self, from: &NodeName, to: &NodeName, measurement: Measurement) {
        let from = self.add_node(from);
        let to = self.add_node(to);
        if from != to {
            let pair = self.pairs.entry((from.min(to), from.max(to))).or_default();
            let direction = usize::from(from < to);
            pair.rtt_ms[direction].add(measurement.rtt_ms);
            if let Some(hops) = measurement.hops {
                pair.hops[direction].add(hops.into());
            }
        }
    }

    /// The nodes, sorted by name.
    pub fn names(&self) -> Vec<NodeName> {
        let mut names: Vec<_> = self.positions.keys().cloned().collect();
        names.sort_unstable();
        names
    }

    /// For each node in [`Self::names`], how far its measurements can be off, in milliseconds.
    ///
    /// Both nodes of a pair time the same round trip, so what they disagree by is time that a ping
    /// spent waiting, as it does on a busy machine. A node's noise is the median of that over its
    /// pairs, which a real change in a few links does not move.
    pub(super) fn noise_ms(&self) -> Vec<f64> {
        let mut disagreements = vec![Vec::new(); self.positions.len()];
        for (&(a, b), pair) in &self.pairs {
            if let [Some(there), Some(back)] = pair.rtt_ms.map(Mean::value) {
                disagreements[a].push((there - back).abs());
                disagreements[b].push((there - back).abs());
            }
        }
        let noise_of = |name: &NodeName| {
            let values = &mut disagreements[self.positions[name]];
            if values.len() < MIN_PAIRS_FOR_NOISE {
                return 0.0;
            }
            let middle = (values.len() - 1) / 2;
            *values.select_nth_unstable_by(middle, f64::total_cmp).1
        };
        self.names().iter().map(noise_of).collect()
    }

    /// Each measured pair's positions in [`Self::names`], with its round trip and its hops, the two
    /// directions averaged.
    pub fn pairs(&self) -> impl Iterator<Item = ((usize, usize), f64, Option<f64>)> {
        let mut sorted = vec![0; self.positions.len()];
        for (rank, name) in self.names().iter().enumerate() {
            sorted[self.positions[name]] = rank;
        }
        self.pairs.iter().filter_map(move |(&(a, b), pair)| {
            let ends = (sorted[a].min(sorted[b]), sorted[a].max(sorted[b]));
            let rtt_ms = mean_of_directions(pair.rtt_ms)?;
            Some((ends, rtt_ms, mean_of_directions(pair.hops)))
        })
    }

    /// Every link, weighing α·delay + (1 − α)·hops. Each term is divided by its largest value; a
    /// link of unknown hop count weighs its delay alone.
    pub(super) fn links(&self, alpha: f64) -> Vec<Link> {
        let max_rtt_ms = self
            .pairs()
            .map(|(_, rtt_ms, _)| rtt_ms)
            .fold(f64::MIN_POSITIVE, f64::max);
        let max_hops = self
            .pairs()
            .filter_map(|(.., hops)| hops)
            .fold(f64::MIN_POSITIVE, f64::max);
        let link = |(ends, rtt_ms, hops): (_, f64, Option<f64>)| {
            let delay = rtt_ms / max_rtt_ms;
            Link {
                ends,
                rtt_ms,
                weight: hops.map_or(delay, |hops| {
                    alpha * delay + (1.0 - alpha) * hops / max_hops
                }),
            }
        };
        self.pairs().map(link).collect()
    }
}
