//! What a manager shows of its cluster: in `/v1/topology`, and to Prometheus.

use serde_json::{Value, json};

use super::leader_state::LeaderState;
use super::shared::Manager;

impl Manager {
    pub(super) fn topology(&self, leader: &LeaderState) -> Value {
        let published = leader.published();
        let members = self.members.lock();
        let unreachable = members.unreachable();
        let nodes = published.members.iter().map(|member| {
            let heartbeat = members
                .get(&member.name)
                .filter(|heartbeat| heartbeat.member == *member);
            let mut stats = heartbeat.map(|heartbeat| heartbeat.stats.clone());
            let others = unreachable.get(&member.name).map_or(&[][..], Vec::as_slice);
            if let Some(stats) = stats.as_mut().filter(|_| !others.is_empty()) {
                stats
                    .warnings
                    .push(members.describe_unreachable(&member.name, others));
            }
            json!({
                "name": member.name,
                "url": member.url,
                "placement": member.shown_placement(),
                "epoch": heartbeat.map(|heartbeat| heartbeat.progress.epoch).unwrap_or_default(),
                "phase": heartbeat.map(|heartbeat| heartbeat.phase),
                "connections": heartbeat.map(|heartbeat| heartbeat.connections),
                "links": heartbeat.map(|heartbeat| &heartbeat.links),
                "unreachable_from": others,
                "vitals": stats,
            })
        });
        let nodes: Vec<_> = nodes.collect();
        let mut topology = json!({
            "epoch": published.epoch,
            "nodes": nodes,
            "absent": self.describe_absent(),
            "tree": published.tree.links(),
            "tables": published.tree.tables(),
            "groups": published.groups.describe(),
            "budget": *leader.budget_status.lock(),
        });
        if let Some(clip) = &self.demo_clip {
            topology["demo"] = json!({"path": clip});
        }
        topology
    }

    pub(super) fn render_metrics(&self) -> String {
        let metrics = &self.metrics;
        let leader = self.leader();
        let published = leader
            .as_ref()
            .map(|leader| leader.published())
            .unwrap_or_default();
        let members = self.members.lock();
        metrics.leader.set(leader.is_some().into());
        metrics.nodes.set(members.heartbeats().count() as i64);
        let behind = members
            .heartbeats()
            .filter(|heartbeat| heartbeat.progress.epoch < published.epoch);
        metrics.nodes_behind.set(behind.count() as i64);
        metrics
            .nodes_unreachable
            .set(members.unreachable().len() as i64);
        let absent = leader.as_ref().map_or(0, |_| self.describe_absent().len());
        metrics.nodes_absent.set(absent as i64);
        metrics.epoch.set(published.epoch.0 as i64);
        let links = published.tree.links();
        let rtt_seconds = links.iter().fold(0.0, |sum, link| sum + link.rtt_ms / 1e3);
        metrics.tree_rtt.set(rtt_seconds);
        metrics.groups.set(published.groups.all.len() as i64);
        let budget_status = leader
            .and_then(|leader| leader.budget_status.lock().clone())
            .unwrap_or_default();
        metrics.budget.set(budget_status.limit.unwrap_or(0.0));
        metrics.spend.set(budget_status.spend);
        metrics.queue.set(budget_status.queue);
        metrics.v.set(budget_status.v);
        metrics.registry.render()
    }
}
