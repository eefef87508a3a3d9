//! Bytes change owners as handoffs: the giver names them, and the owner fetches them from it as from any
//! peer, under the same checks of version and purges. A handoff never makes a node ask the origin.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::HeaderMap;

use super::PlacementDriver;
use super::blocks::BlockRange;
use super::table::{BlockTable, HeldBlock};
use crate::fetch::Fetcher;
use crate::fetch::feed::UpstreamBody;
use crate::fetch::peers::{PeerFetchOptions, PeerFetchResult};
use crate::http_cache::{SliceIndex, VaryKey, WantedCopy};
use crate::overlay::placement::{Block, BlockInfo};
use crate::overlay::{FillSource, NodeName};
use crate::store::{Object, ObjectMeta, ObjectPin, Retention, SliceWriter, Step};
use crate::telemetry::Source;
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
            VaryKey::headers_for_peers(&object.head().vary_key.least_request()),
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
                .get(&part.key, &part.vary_key.least_request())
                .await?;
            (info.is_portable || self.store.has_bytes(&object, &(0..object.length()?)))
                .then_some(())?;
            for run in part.runs() {
                (self.send(to, info, &object, run).await == HandoffResult::Taken).then_some(())?;
            }
        }
        Some(())
    }

    /// The object that a handoff's bytes go into. A copy that the origin confirmed later is not displaced.
    fn object_for(&self, meta: ObjectMeta, headers: &HeaderMap) -> Option<ObjectPin> {
        let (_alone, store, checked) = (
            self.adopting.lock(),
            &self.store,
            meta.head.freshness.checked,
        );
        if let Some(held) = store
            .get_in_memory(&meta.key, headers)
            .map(|held| held.pin())
        {
            let is_newer = checked > held.head().freshness.checked;
            if (held.version, held.length(), held.is_head_only)
                == (meta.version, meta.body_range.total, false)
            {
                if is_newer {
                    store.refresh(&held, meta.head, meta.purge_seq);
                } else if held
                    .head()
                    .freshness
                    .visibility
                    .is_wider_than(meta.head.freshness.visibility)
                {
                    store.restrict(&held);
                }
                return Some(held);
            }
            is_newer.then_some(())?;
            if held.version.is_validated() && held.version != meta.version {
                store.mark_replaced(&held, checked);
            }
        }
        let object = store.create(meta);
        store.insert(&object, headers).then_some(())?;
        self.peers.announce(object.key.fingerprint());
        Some(object)
    }

    /// Keeps those of the slices that are here.
    fn stow(self: &Arc<Self>, handoff: &Handoff, object: &Arc<Object>, slices: Range<SliceIndex>) {
        let block_range = BlockRange::given(handoff.info, handoff.span.clone());
        self.work(|shelf, now| {
            // Asked again, since the block may have been evicted meanwhile.
            if shelf.rule.strategy().accept(&handoff.info, now) {
                (slices.start.0..slices.end.0)
                    .for_each(|index| shelf.keep(&block_range, object, SliceIndex(index)));
            }
        });
    }
}

impl Fetcher {
    pub async fn take_handoff(self: Arc<Self>, handoff: Handoff) -> HandoffResult {
        let is_wanted = |placement: &&Arc<PlacementDriver>| {
            placement.work(|shelf, now| shelf.rule.strategy().accept(&handoff.info, now))
        };
        let Some(placement) = self.placement.as_ref().filter(is_wanted) else {
            return HandoffResult::Refused;
        };
        let is_whole = self.fetch_handoff(placement, &handoff).await.is_some();
        placement.work(|shelf, _| {
            shelf.weigh(handoff.info.block);
            if is_whole && shelf.inventory().has(handoff.info.block) {
                HandoffResult::Taken
            } else {
                HandoffResult::Lacking
            }
        })
    }

    async fn fetch_handoff(
        &self,
        placement: &Arc<PlacementDriver>,
        handoff: &Handoff,
    ) -> Option<()> {
        let (store, headers, slicing) = (
            &self.store,
            handoff.headers.to_headers()?,
            self.store.slicing,
        );
        let (purge_seq, asked) = (store.purges.purge_seq(), SystemTime::now());
        let held = store
            .get(&handoff.key, &headers)
            .await
            .filter(|held| held.version == handoff.version);
        // Even if every byte is here, the giver's head may be fresher.
        let is_here = held
            .as_ref()
            .is_some_and(|held| store.has_bytes(held, &handoff.span));
        let span = if is_here {
            0..0
        } else {
            slicing.aligned(&handoff.span)
        };
        let options = PeerFetchOptions::for_bytes_at_hand(self.want(
            &handoff.key,
            &headers,
            span,
            WantedCopy::Of(handoff.version),
        ));
        let PeerFetchResult::Peer(supplied, mut feed) =
            placement.peers.pull(&handoff.from, &options).await?
        else {
            return None;
        };
        let head = supplied
            .head
            .to_head(asked)
            .filter(|head| head.vary_key.matches(&headers))?;
        let is_sound =
            supplied.version == handoff.version && supplied.body_range.total? >= handoff.span.end;
        (is_sound && !store.purges.rejects_peer_copy(&handoff.key, &head)).then_some(())?;
        let (key, version, body_range) =
            (handoff.key.clone(), handoff.version, supplied.body_range);
        let object = placement.object_for(
            ObjectMeta {
                key,
                head,
                version,
                body_range,
                purge_seq,
                is_head_only: false,
            },
            &headers,
        )?;

        let slices = slicing.indices(&handoff.span);
        let is_lacking = |&index: &SliceIndex| {
            object.slice(index).is_none() && !store.is_on_disk(&object, index)
        };
        let first = (slices.start.0..slices.end.0)
            .map(SliceIndex)
            .find(is_lacking)
            .unwrap_or(slices.end);
        placement.stow(handoff, &object, slices.start..first);
        let mut claim = store.claim(&object, first..slices.end);
        claim.set_fill_source(FillSource::Peer);
        claim.run_to_end();
        while let Step::Write(mut writer) = claim.next_slice().await {
            if write_out(&mut feed, &mut writer).await.is_none() {
                writer.record_digest(false);
                return None;
            }
            let index = writer.index();
            placement.metrics.taken_bytes.inc_by(
                writer
                    .finish(handoff.info.origin.0, Retention::Transient)
                    .len() as u64,
            );
            placement.stow(handoff, &object, index..index.plus(1));
            placement.save().await;
        }
        store.has_bytes(&object, &handoff.span).then_some(())
    }
}

async fn write_out(feed: &mut UpstreamBody, writer: &mut SliceWriter) -> Option<()> {
    while writer.remaining() > 0 {
        feed.rest().contains(&writer.position()).then_some(())?;
        writer
            .append(
                &feed
                    .read(writer.position(), writer.remaining())
                    .await
                    .ok()??,
                Source::Peer,
            )
            .ok()?;
        writer.publish();
    }
    Some(())
}
