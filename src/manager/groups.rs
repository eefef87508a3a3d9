//! The groups of the `group` placement: one set for each origin, on the tree as seen from the node
//! nearest that origin.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::leader::Paths;
use super::members::Members;
use crate::overlay::NodeName;
use crate::overlay::placement::{Group, OriginId, PlacementMode, nearest};
use crate::wire::{Heartbeat, OriginReport, Phase};

const DEFAULT_THETA: usize = 5;

#[derive(Clone, Default)]
pub struct Groups {
    pub all: Vec<Group>,
    /// Each origin's root, and how that node names the origin.
    roots: BTreeMap<OriginId, (NodeName, OriginReport)>,
}

impl Groups {
    pub fn revised(
        &self,
        members: &Members,
        paths: &BTreeMap<NodeName, Paths>,
        theta: Option<u32>,
    ) -> Self {
        let takes_part = |report: &&Heartbeat| {
            report.member.placement == PlacementMode::Group && report.phase == Phase::Ready
        };
        let mut edges = BTreeMap::<_, BTreeMap<_, _>>::new();
        for report in members.reports().filter(takes_part) {
            for origin in &report.origins {
                edges
                    .entry(origin.id)
                    .or_default()
                    .insert(&report.member.name, origin);
            }
        }
        let mut revised = Self::default();
        for (origin, edges) in edges {
            let delays: Vec<_> = edges
                .iter()
                .map(|(&name, report)| (name, report.least_delay_ms))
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

    pub fn of(&self, name: &NodeName) -> Vec<Group> {
        self.all
            .iter()
            .filter(|group| group.has(name))
            .cloned()
            .collect()
    }

    /// For `/v1/topology`.
    pub fn describe(&self) -> Vec<Value> {
        let describe = |group: &Group| {
            let ((root, origin), members) = (
                self.roots.get(&group.origin)?,
                group.members().collect::<Vec<_>>(),
            );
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
