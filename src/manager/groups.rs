//! The groups of the `group` placement. Each origin has its own set, formed on the tree as rooted
//! at the node nearest that origin.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::members::Members;
use crate::overlay::placement::{DEFAULT_THETA, Group, OriginId, PlacementMode, nearest};
use crate::overlay::{NodeName, Table};
use crate::wire::{Heartbeat, OriginReport, Phase};

/// A node's routing table, and its round-trip time along the tree to each destination.
pub type Paths = (Table, BTreeMap<NodeName, f64>);

/// The groups of all origins.
#[derive(Clone, Default)]
pub struct Groups {
    pub all: Vec<Group>,
    /// For each origin, the root node and that node's description of the origin.
    roots: BTreeMap<OriginId, (NodeName, OriginReport)>,
}

impl Groups {
    /// Forms the groups anew. An origin's root stays the same unless another node is clearly
    /// nearer.
    pub fn revised(
        &self,
        members: &Members,
        paths: &BTreeMap<NodeName, Paths>,
        theta: Option<u32>,
    ) -> Self {
        let takes_part = |heartbeat: &&Heartbeat| {
            heartbeat.member.placement == PlacementMode::Group && heartbeat.phase == Phase::Ready
        };
        // For each origin, the nodes that use it.
        let mut edges = BTreeMap::<_, BTreeMap<_, _>>::new();
        for heartbeat in members.heartbeats().filter(takes_part) {
            for origin in &heartbeat.origins {
                edges
                    .entry(origin.id)
                    .or_default()
                    .insert(&heartbeat.member.name, origin);
            }
        }
        let mut revised = Self::default();
        for (origin, edges) in edges {
            let delays: Vec<_> = edges
                .iter()
                .map(|(&name, origin)| (name, origin.least_delay_ms))
                .collect();
            let Some(root) = nearest(&delays, self.roots.get(&origin).map(|(root, _)| root)) else {
                continue;
            };
            let toward_root = |(name, (table, _)): (&NodeName, &Paths)| {
                Some((name.clone(), table.next_hop(root)?.clone()))
            };
            let parents = paths.iter().filter_map(toward_root).collect();
            let theta = theta.unwrap_or(edges.len().min(DEFAULT_THETA) as u32);
            revised.all.extend(Group::form(
                origin,
                root,
                &parents,
                |name| edges.contains_key(name).then_some(1),
                theta,
            ));
            revised
                .roots
                .insert(origin, (root.clone(), edges[root].clone()));
        }
        revised
    }

    pub fn containing(&self, name: &NodeName) -> Vec<Group> {
        self.all
            .iter()
            .filter(|group| group.has(name))
            .cloned()
            .collect()
    }

    /// The groups as `/v1/topology` shows them.
    pub fn describe(&self) -> Vec<Value> {
        let describe = |group: &Group| {
            let (root, origin) = self.roots.get(&group.origin)?;
            let members: Vec<_> = group.members().collect();
            Some(json!({
                "route": origin.route,
                "origin": origin.url,
                "root": root,
                "head": group.head,
                "members": members,
                "parents": group.parents,
            }))
        };
        self.all.iter().filter_map(describe).collect()
    }
}
