//! Forms the groups for one origin, as in the paper on group-based cooperative caching.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::block::OriginId;
use crate::config::NodeName;

/// The default minimum size of a group.
pub const DEFAULT_THETA: usize = 5;
/// The root stays unless another node is nearer the origin by this share, and by this many
/// milliseconds.
const MARGIN: f64 = 0.25;
const SLACK_MS: f64 = 5.0;

/// Nodes that keep one copy of each block of an origin among them. They form a subtree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub origin: OriginId,
    /// The member nearest the origin, at the top of the subtree.
    pub head: NodeName,
    /// For each other member, the next member on the way to the head.
    pub parents: BTreeMap<NodeName, NodeName>,
}

impl Group {
    /// Divides a tree into groups. Each node sends a join toward the root, and a node at which
    /// joins of total weight `theta` have gathered becomes the head of a group.
    ///
    /// `parents` leads from every node to the root. `weight` is that of a node's own join: 1 for an
    /// edge, 0 for a node without viewers, and `None` for one that takes no part and only passes
    /// joins on.
    pub fn form(
        origin: OriginId,
        root: &NodeName,
        parents: &BTreeMap<NodeName, NodeName>,
        weight: impl Fn(&NodeName) -> Option<u32>,
        theta: u32,
    ) -> Vec<Self> {
        let mut children = BTreeMap::<_, Vec<_>>::new();
        for (child, parent) in parents {
            children.entry(parent).or_default().push(child);
        }
        let mut top_down = vec![root];
        let mut next = 0;
        while let Some(node) = top_down.get(next) {
            top_down.extend(children.remove(node).unwrap_or_default());
            next += 1;
        }
        let mut joins = BTreeMap::<&NodeName, Join>::new();
        let mut groups = Vec::new();
        for node in top_down.into_iter().rev() {
            let mut join = joins.remove(node).unwrap_or_default();
            if let Some(own) = weight(node)
                && own + join.weight > 0
            {
                join.weight += own;
                for member in join.unattached.drain(..) {
                    join.parents.push((member, node.clone()));
                }
                if join.weight >= theta {
                    groups.push(Self {
                        origin,
                        head: node.clone(),
                        parents: join.parents.into_iter().collect(),
                    });
                    continue;
                }
                join.unattached.push(node.clone());
            }
            if let Some(parent) = parents.get(node) {
                let above = joins.entry(parent).or_default();
                above.weight += join.weight;
                above.unattached.extend(join.unattached);
                above.parents.extend(join.parents);
            }
        }
        groups.sort_by(|a, b| a.head.cmp(&b.head));
        groups
    }

    /// The members, with the group's head first.
    pub fn members(&self) -> impl Iterator<Item = &NodeName> {
        [&self.head].into_iter().chain(self.parents.keys())
    }

    pub fn has(&self, name: &NodeName) -> bool {
        self.head == *name || self.parents.contains_key(name)
    }

    /// The path from a member to the group's head, both included.
    pub fn path_to_head<'a>(&'a self, from: &'a NodeName) -> impl Iterator<Item = &'a NodeName> {
        std::iter::successors(Some(from), |member| self.parents.get(member))
            .take(self.parents.len() + 1)
    }

    /// The next member from one toward another; `None` if they are the same.
    pub fn next_hop<'a>(&'a self, from: &NodeName, to: &'a NodeName) -> Option<&'a NodeName> {
        if from == to {
            return None;
        }
        let below = self
            .path_to_head(to)
            .find(|member| self.parents.get(member) == Some(from));
        below.or(self.parents.get(from))
    }
}

/// The joins that have reached a node.
#[derive(Default)]
struct Join {
    weight: u32,
    /// The members that have no parent in the group yet.
    unattached: Vec<NodeName>,
    parents: Vec<(NodeName, NodeName)>,
}

/// The node to root an origin's tree at, given each node's lowest delay to the origin in
/// milliseconds, if known. The current `root` is favoured.
pub fn nearest<'a>(
    delays: &[(&'a NodeName, Option<f64>)],
    root: Option<&NodeName>,
) -> Option<&'a NodeName> {
    let cost = |&(name, delay): &(&NodeName, Option<f64>)| {
        let delay = delay.unwrap_or(f64::MAX);
        if Some(name) == root {
            delay * (1.0 - MARGIN) - SLACK_MS
        } else {
            delay
        }
    };
    delays
        .iter()
        .min_by(|a, b| cost(a).total_cmp(&cost(b)))
        .map(|&(name, _)| name)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::placement::testing::parents;

    /// Nodes in `edges` have viewers, and those in `others` take no part.
    fn formed(links: &str, root: &str, edges: &str, others: &str, theta: u32) -> Vec<String> {
        let weight = |name: &NodeName| {
            (!others.contains(name.as_str())).then(|| edges.contains(name.as_str()).into())
        };
        let groups = Group::form(OriginId(0), &root.into(), &parents(links), weight, theta);
        groups
            .iter()
            .map(|group| group.members().map(NodeName::as_str).collect())
            .collect()
    }

    #[test]
    fn the_papers_examples_form_the_papers_groups() {
        assert_eq!(formed("ac bc ce de ef", "f", "abd", "", 3), ["eabcd"]);
        assert_eq!(formed("af be ce ef fg dg", "g", "abcd", "", 3), ["fabce"]);
        assert_eq!(formed("af be ce eg fg dg", "g", "bcd", "", 3), ["gbcde"]);
    }

    #[test]
    fn nodes_that_reach_no_head_are_in_no_group() {
        assert_eq!(formed("ab bc cd de", "e", "abcde", "", 2), ["ba", "dc"]);
        assert!(formed("ab bc", "c", "abc", "", 4).is_empty());
    }

    #[test]
    fn joins_pass_through_a_node_of_another_placement() {
        let weight = |name: &NodeName| (name.as_str() != "x").then_some(1);
        let groups = Group::form(OriginId(0), &"c".into(), &parents("ax bx xc"), weight, 2);
        assert_eq!(
            groups,
            [Group {
                origin: OriginId(0),
                head: "c".into(),
                parents: parents("ac bc")
            }]
        );
    }

    #[test]
    fn a_hop_leads_down_only_toward_a_member_below() {
        let group = Group {
            origin: OriginId(0),
            head: "e".into(),
            parents: parents("ac bc ce de"),
        };
        let hop = |from: &str, to: &str| {
            group
                .next_hop(&from.into(), &to.into())
                .map(ToString::to_string)
        };
        let hops = [
            hop("e", "a"),
            hop("c", "b"),
            hop("a", "b"),
            hop("c", "d"),
            hop("c", "c"),
        ];
        assert_eq!(
            hops.map(Option::unwrap_or_default),
            ["c", "b", "c", "e", ""]
        );
    }

    #[test]
    fn the_root_moves_only_to_a_node_that_is_clearly_nearer() {
        let [a, b] = ["a", "b"].map(NodeName::from);
        let root = |of_a, of_b| {
            nearest(&[(&a, of_a), (&b, of_b)], Some(&b))
                .unwrap()
                .as_str()
        };
        let roots = [
            root(None, None),
            root(Some(900.0), None),
            root(Some(71.0), Some(100.0)),
            root(Some(69.0), Some(100.0)),
        ];
        assert_eq!(roots, ["b", "a", "b", "a"]);
    }
}
