//! Bytes change keepers as gifts: the giver names them, and the keeper fetches them from it as from any
//! peer, under the same checks of version and purges. A gift never makes a node ask the origin.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::HeaderMap;

use super::Placing;
use super::blocks::Spot;
use super::shelf::{Shelf, Stowed};
use crate::fetch::Fetcher;
use crate::fetch::feed::Feed;
use crate::fetch::peers::{Errand, Found};
use crate::overlay::placement::{Block, Parcel};
use crate::overlay::{Leg, NodeName};
use crate::semantics::Selector;
use crate::store::{Lease, Object, Particulars, SliceIndex, Step, Tenure, Writer};
use crate::telemetry::Source;
use crate::wire::{Gift, Receipt, WantedCopy, route};

const PATIENCE: Duration = Duration::from_secs(20);
const MAX_MOVES: usize = 8;

impl Placing {
    async fn send(&self, to: &NodeName, parcel: Parcel, object: &Object, slices: Range<SliceIndex>) -> Receipt {
        let (slicing, fields) = (object.slicing, Selector::fields_for_peers(&object.head().selector.least_request()));
        let span = slicing.start(slices.start)..slicing.start(slices.end).min(object.length().unwrap_or(0));
        let gift = Gift {
            from: self.peers.name.clone(),
            parcel,
            key: object.key.clone(),
            fields,
            version: object.version,
            span,
        };
        self.peers.call(to, route::GIFT, &gift, PATIENCE).await.unwrap_or(Receipt::Refused)
    }

    /// Gives away a slice that has just arrived.
    pub(super) fn give(
        self: &Arc<Self>,
        shelf: &mut Shelf,
        to: NodeName,
        parcel: Parcel,
        object: &Arc<Object>,
        index: SliceIndex,
    ) {
        let Ok(permit) = self.gifts.clone().try_acquire_owned() else {
            return shelf.holdings().directory.retract(&to, parcel.block);
        };
        self.store.memory.set_tenure(object, index, Tenure::Lent);
        let (placing, object) = (self.clone(), object.clone());
        tokio::spawn(async move {
            let receipt = placing.send(&to, parcel, &object, index..index.plus(1)).await;
            drop(permit);
            placing.work(|shelf, _| {
                if receipt == Receipt::Refused {
                    shelf.holdings().directory.retract(&to, parcel.block);
                }
                if !shelf.holdings().has(parcel.block) {
                    placing.store.memory.set_tenure(&object, index, Tenure::Passing);
                }
            });
        });
    }

    /// Gives away all that is here of a block, and lets go of it once the other node has it.
    pub(super) fn move_block(self: &Arc<Self>, shelf: &mut Shelf, block: Block, to: NodeName) {
        let stowed = shelf.stowed.get(&block).filter(|_| shelf.moving.len() < MAX_MOVES).cloned();
        let Some(stowed) = stowed.filter(|_| shelf.moving.insert(block)) else { return };
        let placing = self.clone();
        tokio::spawn(async move {
            let has_moved = placing.send_all(&to, stowed).await.is_some();
            placing.work(|shelf, _| {
                shelf.moving.remove(&block);
                if has_moved {
                    placing.metrics.moves.inc();
                    shelf.rule.placer().weigh(block, 0);
                }
            });
        });
    }

    async fn send_all(&self, to: &NodeName, Stowed { parcel, parts }: Stowed) -> Option<()> {
        for part in parts {
            let object = self.store.recall(&part.key, &part.selector.least_request()).await?;
            (parcel.is_portable || self.store.has_bytes(&object, &(0..object.length()?))).then_some(())?;
            for run in part.runs() {
                (self.send(to, parcel, &object, run).await == Receipt::Taken).then_some(())?;
            }
        }
        Some(())
    }

    /// The object that a gift's bytes go into. A copy that the origin confirmed later is not displaced.
    fn object_for(&self, particulars: Particulars, fields: &HeaderMap) -> Option<Lease> {
        let (_alone, store, checked) = (self.adopting.lock(), &self.store, particulars.head.freshness.checked);
        if let Some(held) = store.find(&particulars.key, fields).map(|held| held.lease()) {
            let is_newer = checked > held.head().freshness.checked;
            if (held.version, held.length(), held.is_head_only)
                == (particulars.version, particulars.extent.total, false)
            {
                if is_newer {
                    store.refresh(&held, particulars.head, particulars.stamp);
                } else if held.head().freshness.visibility.is_wider_than(particulars.head.freshness.visibility) {
                    store.restrict(&held);
                }
                return Some(held);
            }
            is_newer.then_some(())?;
            if held.version.is_validated() && held.version != particulars.version {
                store.mark_replaced(&held, checked);
            }
        }
        let object = store.create(particulars);
        store.list(&object, fields).then_some(())?;
        self.peers.announce(object.key.fingerprint());
        Some(object)
    }

    /// Keeps those of the slices that are here.
    fn stow(self: &Arc<Self>, gift: &Gift, object: &Arc<Object>, slices: Range<SliceIndex>) {
        let spot = Spot::given(gift.parcel, gift.span.clone());
        self.work(|shelf, now| {
            // Asked again, since the block may have been evicted meanwhile.
            if shelf.rule.placer().accept(&gift.parcel, now) {
                (slices.start.0..slices.end.0).for_each(|index| shelf.keep(&spot, object, SliceIndex(index)));
            }
        });
    }
}

impl Fetcher {
    pub async fn take_gift(self: Arc<Self>, gift: Gift) -> Receipt {
        let is_wanted =
            |placing: &&Arc<Placing>| placing.work(|shelf, now| shelf.rule.placer().accept(&gift.parcel, now));
        let Some(placing) = self.placing.as_ref().filter(is_wanted) else { return Receipt::Refused };
        let is_whole = self.fetch_gift(placing, &gift).await.is_some();
        placing.work(|shelf, _| {
            shelf.weigh(gift.parcel.block);
            if is_whole && shelf.holdings().has(gift.parcel.block) { Receipt::Taken } else { Receipt::Lacking }
        })
    }

    async fn fetch_gift(&self, placing: &Arc<Placing>, gift: &Gift) -> Option<()> {
        let (store, fields, slicing) = (&self.store, gift.fields.to_headers()?, self.store.slicing);
        let (stamp, asked) = (store.purges.stamp(), SystemTime::now());
        let held = store.recall(&gift.key, &fields).await.filter(|held| held.version == gift.version);
        // Even if every byte is here, the giver's head may be fresher.
        let is_here = held.as_ref().is_some_and(|held| store.has_bytes(held, &gift.span));
        let span = if is_here { 0..0 } else { slicing.aligned(&gift.span) };
        let errand = Errand::for_bytes_at_hand(self.want(&gift.key, &fields, span, WantedCopy::Of(gift.version)));
        let Found::Peer(supplied, mut feed) = placing.peers.pull(&gift.from, &errand).await? else { return None };
        let head = supplied.head.to_head(asked).filter(|head| head.selector.matches(&fields))?;
        let is_sound = supplied.version == gift.version && supplied.extent.total? >= gift.span.end;
        (is_sound && !store.purges.bars(&gift.key, &head)).then_some(())?;
        let (key, version, extent) = (gift.key.clone(), gift.version, supplied.extent);
        let object =
            placing.object_for(Particulars { key, head, version, extent, stamp, is_head_only: false }, &fields)?;

        let slices = slicing.indices(&gift.span);
        let is_lacking = |&index: &SliceIndex| object.slice(index).is_none() && !store.is_on_disk(&object, index);
        let first = (slices.start.0..slices.end.0).map(SliceIndex).find(is_lacking).unwrap_or(slices.end);
        placing.stow(gift, &object, slices.start..first);
        let mut claim = store.claim(&object, first..slices.end);
        claim.set_leg(Leg::Peer);
        claim.insist();
        while let Step::Write(mut writer) = claim.next_slice().await {
            if write_out(&mut feed, &mut writer).await.is_none() {
                writer.record_seen(false);
                return None;
            }
            let index = writer.index();
            placing.metrics.taken_bytes.inc_by(writer.finish(gift.parcel.origin.0, Tenure::Passing).len() as u64);
            placing.stow(gift, &object, index..index.plus(1));
            placing.save().await;
        }
        store.has_bytes(&object, &gift.span).then_some(())
    }
}

async fn write_out(feed: &mut Feed, writer: &mut Writer) -> Option<()> {
    while writer.room() > 0 {
        feed.rest().contains(&writer.position()).then_some(())?;
        writer.append(&feed.read(writer.position(), writer.room()).await.ok()??, Source::Peer).ok()?;
        writer.show();
    }
    Some(())
}
