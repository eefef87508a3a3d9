//! The `group`, `chain` and `budget` placements for simulated nodes. Directory updates and handoffs
//! take no time and no bandwidth, and the budget has no limit.

use std::time::Duration;

use super::block_state::{ORIGIN, Strategy, block_of};
use super::cluster::Cluster;
use crate::config::PlacementMode;
use crate::eviction::EntryId;
use crate::overlay::NodeName;
use crate::overlay::placement::{BlockAccess, BlockInfo, Decision, PlacementAction, SlotParams};
use crate::sim::Request;

/// How often routine directory updates are sent, as on the server.
const TICK: Duration = Duration::from_millis(200);
/// Shorter than the server's default, since a run covers only minutes.
const SLOT: Duration = Duration::from_secs(10);

impl Cluster<'_> {
    fn block_info(&self, request: &Request) -> BlockInfo {
        BlockInfo {
            block: block_of(request.id),
            size: self.rules.capacity.weight_of(request),
            blocks: 1,
            origin: ORIGIN,
            is_portable: true,
        }
    }

    /// Tells a node's strategy of a viewer's request.
    pub(super) fn record_access(&mut self, site: usize, request: &Request) {
        let info = self.block_info(request);
        if let Some(blocks) = &mut self.nodes[site].blocks {
            blocks
                .strategy()
                .record_access(&info, BlockAccess::WHOLE, self.events.now);
            if self.rules.placement == PlacementMode::Budget {
                self.requested.insert(request.id, *request);
            }
            self.apply_placement_actions(site);
        }
    }

    /// Lets a node's strategy decide about an object that has arrived. Tells whether the node keeps it.
    pub(super) fn place(&mut self, site: usize, request: &Request, is_from_origin: bool) -> bool {
        let info = self.block_info(request);
        let Some(blocks) = &mut self.nodes[site].blocks else {
            return false;
        };
        let decision = blocks
            .strategy()
            .place(&info, is_from_origin, self.events.now);
        match &decision {
            Decision::Keep => self.keep(site, request),
            Decision::HandOff(owner) => {
                if !self.hand_off(owner, request)
                    && let Some(blocks) = &mut self.nodes[site].blocks
                {
                    blocks
                        .strategy()
                        .inventory()
                        .directory
                        .retract(owner, info.block);
                }
            }
            Decision::Pass => {}
        }
        self.apply_placement_actions(site);
        decision == Decision::Keep
    }

    fn keep(&mut self, site: usize, request: &Request) {
        let info = self.block_info(request);
        let node = &mut self.nodes[site];
        node.announce(request.id);
        if let Some(blocks) = &mut node.blocks {
            blocks.kept.insert(request.id, *request);
            blocks.strategy().set_size(info.block, info.size);
        }
    }

    /// Tells whether the owner took the object.
    fn hand_off(&mut self, owner: &NodeName, request: &Request) -> bool {
        let site = self.overlay.site(owner);
        let info = self.block_info(request);
        let blocks = self.nodes[site].blocks.as_mut();
        let is_accepted =
            blocks.is_some_and(|blocks| blocks.strategy().accept(&info, self.events.now));
        if is_accepted {
            self.keep(site, request);
            self.apply_placement_actions(site);
        }
        is_accepted
    }

    fn apply_placement_actions(&mut self, site: usize) {
        while let Some(blocks) = &mut self.nodes[site].blocks
            && let Some(action) = blocks.strategy().inventory().actions.pop()
        {
            match action {
                PlacementAction::Release(block) if blocks.strategy().inventory().has(block) => {}
                PlacementAction::Release(block) => {
                    blocks.kept.remove(&EntryId(block.title));
                }
                PlacementAction::Move(block, to) => {
                    if let Some(request) = blocks.kept.get(&EntryId(block.title)).copied()
                        && self.hand_off(&to, &request)
                        && let Some(blocks) = &mut self.nodes[site].blocks
                    {
                        blocks.strategy().set_size(block, 0);
                    }
                }
            }
        }
    }

    /// Runs every strategy's timers and delivers its directory updates, if that is due.
    pub(super) fn tick_placements(&mut self) {
        let now = self.now();
        if !self.rules.placement.places_blocks() || now < self.placements_ticked_at + TICK {
            return;
        }
        let number = |time: Duration| time.as_nanos() / SLOT.as_nanos();
        let is_new_slot = number(now) > number(self.placements_ticked_at);
        self.placements_ticked_at = now;
        for site in 0..self.nodes.len() {
            if is_new_slot {
                self.begin_slot(site);
            }
            self.send_directory_updates(site);
            self.apply_placement_actions(site);
        }
    }

    /// Has a node look over its blocks and, under `budget`, fetch those that it now pins.
    fn begin_slot(&mut self, site: usize) {
        let now = self.now();
        let Some(blocks) = &mut self.nodes[site].blocks else {
            return;
        };
        if let Strategy::Budget(pinning) = &mut blocks.strategy {
            let params = SlotParams {
                queue: 0.0,
                v: 1.0,
                price: 0.0,
                slot_seconds: SLOT.as_secs_f64(),
            };
            // With one origin and no price, any gain above zero gives the same plan.
            pinning.plan(&params, |_| 1.0, now);
        }
        let mut held: Vec<_> = blocks.strategy().inventory().blocks().collect();
        held.sort_unstable();
        for &block in &held {
            blocks.strategy().review(block, now);
        }
        held.retain(|block| !blocks.kept.contains_key(&EntryId(block.title)));
        for block in held {
            match self.requested.get(&EntryId(block.title)).copied() {
                Some(request) if self.nodes[site].held.contains(&request.id) => {
                    self.keep(site, &request)
                }
                Some(request) => self.start_fill(site, request, None),
                None => {}
            }
        }
    }

    fn send_directory_updates(&mut self, site: usize) {
        let Some(mut blocks) = self.nodes[site].blocks.take() else {
            return;
        };
        blocks.strategy().tick(self.now());
        let directory = &mut blocks.strategy().inventory().directory;
        for (to, update) in directory.take_updates(true) {
            if let Some(recipient) = &mut self.nodes[self.overlay.site(&to)].blocks {
                directory.handle_send_result(&to, recipient.strategy().handle_update(&update));
            }
        }
        self.nodes[site].blocks = Some(blocks);
    }
}
