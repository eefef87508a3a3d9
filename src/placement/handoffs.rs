//! Bytes change owners as handoffs: the giver names them, and the owner fetches them from it as from any
//! peer, under the same checks of version and purges. A handoff never makes a node ask the origin.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::driver::PlacementDriver;
use super::table::{BlockTable, HeldBlock};
use crate::http_cache::{SliceIndex, VaryKey};
use crate::overlay::NodeName;
use crate::overlay::placement::{Block, BlockInfo};
use crate::store::{Object, Retention};
use crate::wire::{Handoff, HandoffResult, route};

const TIMEOUT: Duration = Duration::from_secs(20);
const MAX_MOVES: usize = 8;

impl PlacementDriver {
    async fn send(
        &self,
        to: &NodeName,
        info: BlockInfo,
        object: &Object,
        slices: Range<SliceIndex>,
    ) -> HandoffResult {
        let (slicing, headers) = (
            object.slicing,
            VaryKey::headers_for_peers(&object.head().vary_key.minimal_request()),
        );
        let span = slicing.start(slices.start)
            ..slicing.start(slices.end).min(object.length().unwrap_or(0));
        let handoff = Handoff {
            from: self.peers.name.clone(),
            info,
            key: object.key.clone(),
            headers,
            version: object.version,
            span,
        };
        self.peers
            .call(to, route::HANDOFF, &handoff, TIMEOUT)
            .await
            .unwrap_or(HandoffResult::Refused)
    }

    /// Gives away a slice that has just arrived.
    pub(super) fn give(
        self: &Arc<Self>,
        shelf: &mut BlockTable,
        to: NodeName,
        info: BlockInfo,
        object: &Arc<Object>,
        index: SliceIndex,
    ) {
        let Ok(permit) = self.handoffs.clone().try_acquire_owned() else {
            return shelf.inventory().directory.retract(&to, info.block);
        };
        self.store
            .memory
            .set_retention(object, index, Retention::Transferring);
        let (placement, object) = (self.clone(), object.clone());
        tokio::spawn(async move {
            let receipt = placement
                .send(&to, info, &object, index..index.plus(1))
                .await;
            drop(permit);
            placement.work(|shelf, _| {
                if receipt == HandoffResult::Refused {
                    shelf.inventory().directory.retract(&to, info.block);
                }
                if !shelf.inventory().has(info.block) {
                    placement
                        .store
                        .memory
                        .set_retention(&object, index, Retention::Transient);
                }
            });
        });
    }

    /// Gives away all that is here of a block, and lets go of it once the other node has it.
    pub(super) fn move_block(self: &Arc<Self>, shelf: &mut BlockTable, block: Block, to: NodeName) {
        let stowed = shelf
            .stowed
            .get(&block)
            .filter(|_| shelf.moving.len() < MAX_MOVES)
            .cloned();
        let Some(stowed) = stowed.filter(|_| shelf.moving.insert(block)) else {
            return;
        };
        let placement = self.clone();
        tokio::spawn(async move {
            let has_moved = placement.send_all(&to, stowed).await.is_some();
            placement.work(|shelf, _| {
                shelf.moving.remove(&block);
                if has_moved {
                    placement.metrics.moves.inc();
                    shelf.rule.strategy().set_size(block, 0);
                }
            });
        });
    }

    async fn send_all(&self, to: &NodeName, HeldBlock { info, parts }: HeldBlock) -> Option<()> {
        for part in parts {
            let object = self
                .store
                .get(&part.key, &part.vary_key.minimal_request())
                .await?;
            (info.is_portable || self.store.has_bytes(&object, &(0..object.length()?)))
                .then_some(())?;
            for run in part.runs() {
                (self.send(to, info, &object, run).await == HandoffResult::Stored).then_some(())?;
            }
        }
        Some(())
    }
}
