//! Sends handoffs, by which bytes change owners. The sender names the bytes, and the new owner
//! fetches them from it as from any peer; see `receive`.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::driver::PlacementDriver;
use super::held::HeldBlock;
use super::table::BlockTable;
use crate::http_cache::{SliceIndex, VaryKey};
use crate::overlay::NodeName;
use crate::overlay::placement::{Block, BlockInfo};
use crate::store::{Object, Retention};
use crate::support::spawn;
use crate::wire::{Handoff, HandoffResult, route};

const TIMEOUT: Duration = Duration::from_secs(20);
/// The most held blocks that are being moved to other nodes at once.
const MAX_MOVES: usize = 8;

impl PlacementDriver {
    /// Hands off a slice that has just arrived.
    pub(super) fn hand_off_slice(
        self: &Arc<Self>,
        table: &mut BlockTable,
        to: NodeName,
        info: BlockInfo,
        object: &Arc<Object>,
        index: SliceIndex,
    ) {
        let Ok(permit) = self.handoff_permits.clone().try_acquire_owned() else {
            table.inventory().directory.retract(&to, info.block);
            return;
        };
        let memory = &self.store.memory;
        memory.set_retention(object, index, Retention::Transferring);
        let driver = self.clone();
        let object = object.clone();
        spawn(async move {
            let slices = index..index.plus(1);
            let result = driver.send_handoff(&to, info, &object, slices).await;
            drop(permit);
            driver.with_table(|table, _| {
                if result == HandoffResult::Refused {
                    table.inventory().directory.retract(&to, info.block);
                }
                if !table.inventory().has(info.block) {
                    let memory = &driver.store.memory;
                    memory.set_retention(&object, index, Retention::Transient);
                }
            });
        });
    }

    /// Hands off all that this node holds of a block, and releases the block once the other node
    /// has stored it.
    pub(super) fn move_block(self: &Arc<Self>, table: &mut BlockTable, block: Block, to: NodeName) {
        if table.moving.len() >= MAX_MOVES || table.moving.contains(&block) {
            return;
        }
        let Some(held) = table.held.get(&block).cloned() else {
            return;
        };
        table.moving.insert(block);
        let driver = self.clone();
        spawn(async move {
            let has_moved = driver.send_block(&to, held).await;
            driver.with_table(|table, _| {
                table.moving.remove(&block);
                if has_moved {
                    driver.metrics.moves.inc();
                    table.strategy().set_size(block, 0);
                }
            });
        });
    }

    /// Sends a handoff for each run of slices in a block. Tells whether all were stored.
    async fn send_block(&self, to: &NodeName, block: HeldBlock) -> bool {
        for held in block.objects {
            let headers = held.vary_key.minimal_request();
            let Some(object) = self.store.get(&held.key, &headers).await else {
                return false;
            };
            // An object that cannot be handed off in parts must be complete.
            let can_send = block.info.is_portable
                || object
                    .length()
                    .is_some_and(|length| self.store.has_bytes(&object, &(0..length)));
            if !can_send {
                return false;
            }
            for run in held.runs() {
                if self.send_handoff(to, block.info, &object, run).await != HandoffResult::Stored {
                    return false;
                }
            }
        }
        true
    }

    async fn send_handoff(
        &self,
        to: &NodeName,
        info: BlockInfo,
        object: &Object,
        slices: Range<SliceIndex>,
    ) -> HandoffResult {
        let headers = VaryKey::headers_for_peers(&object.head().vary_key.minimal_request());
        let start = object.slicing.start(slices.start);
        let end = object.slicing.start(slices.end);
        let handoff = Handoff {
            from: self.peers.name.clone(),
            info,
            key: object.key.clone(),
            headers,
            version: object.version,
            span: start..end.min(object.length().unwrap_or(0)),
        };
        self.peers
            .call(to, route::HANDOFF, &handoff, TIMEOUT)
            .await
            .unwrap_or(HandoffResult::Refused)
    }
}
