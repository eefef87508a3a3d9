//! Takes a handoff: fetches the bytes from the node that offers them, under the same checks of version
//! and purges as any fetch from a peer. It never fetches from the origin.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use http::HeaderMap;

use super::blocks::BlockRange;
use super::driver::PlacementDriver;
use crate::fetch::{Fetcher, PeerTimeouts, UpstreamBody};
use crate::http_cache::{SliceIndex, WantedCopy};
use crate::overlay::FillSource;
use crate::plan::PeerHead;
use crate::store::{FillStep, Object, ObjectMeta, ObjectPin, Retention, SliceWriter};
use crate::telemetry::Source;
use crate::wire::{Handoff, HandoffResult};

impl PlacementDriver {
    pub async fn take_handoff(
        self: Arc<Self>,
        fetcher: Arc<Fetcher>,
        handoff: Handoff,
    ) -> HandoffResult {
        if !self.work(|shelf, now| shelf.rule.strategy().accept(&handoff.info, now)) {
            return HandoffResult::Refused;
        }
        let fetched = self.fetch_handoff(&fetcher, &handoff).await;
        if let Err(cause) = &fetched {
            tracing::debug!(
                "cannot take {} from peer {}: {cause:#}",
                handoff.key,
                handoff.from
            );
        }
        self.work(|shelf, _| {
            shelf.weigh(handoff.info.block);
            if fetched.is_ok() && shelf.inventory().has(handoff.info.block) {
                HandoffResult::Stored
            } else {
                HandoffResult::Incomplete
            }
        })
    }

    async fn fetch_handoff(self: &Arc<Self>, fetcher: &Fetcher, handoff: &Handoff) -> Result<()> {
        let store = &self.store;
        let headers = handoff
            .headers
            .to_headers()
            .context("its headers are not valid")?;
        let purge_seq = store.purges.purge_seq();
        let stored = store
            .get(&handoff.key, &headers)
            .await
            .filter(|stored| stored.version == handoff.version);
        // Even if every byte is here, the sender's head may be fresher.
        let is_here = stored
            .as_ref()
            .is_some_and(|stored| store.has_bytes(stored, &handoff.span));
        let span = if is_here {
            0..0
        } else {
            store.slicing.aligned(&handoff.span)
        };
        let request = fetcher.object_request(
            &handoff.key,
            &headers,
            span,
            WantedCopy::Of(handoff.version),
        );
        let (response, body) = self
            .peers
            .fetch(
                &handoff.from,
                request,
                PeerTimeouts::FOR_STORED_BYTES,
                &store.purges,
                None,
            )
            .await?;

        let PeerHead {
            head,
            version,
            body_range,
            is_purged_here,
            ..
        } = response;
        ensure!(head.vary_key.matches(&headers), "it sent another variant");
        let is_long_enough = body_range
            .total
            .is_some_and(|length| length >= handoff.span.end);
        ensure!(
            version == handoff.version && is_long_enough,
            "it sent another version"
        );
        ensure!(!is_purged_here, "its copy was purged on this node");
        let mut body = UpstreamBody::from_peer(body, body_range.span.clone());
        let meta = ObjectMeta {
            key: handoff.key.clone(),
            head,
            version,
            body_range,
            purge_seq,
            is_head_only: false,
        };
        let object = self
            .object_for(meta, &headers)
            .context("its copy is purged, or older than this node's")?;

        let slices = store.slicing.indices(&handoff.span);
        let is_missing = |&index: &SliceIndex| {
            object.slice(index).is_none() && !store.is_on_disk(&object, index)
        };
        let first = (slices.start.0..slices.end.0)
            .map(SliceIndex)
            .find(is_missing)
            .unwrap_or(slices.end);
        self.stow(handoff, &object, slices.start..first);
        let mut guard = store.claim(&object, first..slices.end);
        guard.set_fill_source(FillSource::Peer);
        guard.run_to_end();
        while let FillStep::Write(mut writer) = guard.next_slice().await {
            if let Err(cause) = write_slice(&mut body, &mut writer).await {
                writer.record_digest(false);
                return Err(cause);
            }
            let index = writer.index();
            let bytes = writer.finish(handoff.info.origin.0, Retention::Transient);
            self.metrics.taken_bytes.inc_by(bytes.len() as u64);
            self.stow(handoff, &object, index..index.plus(1));
            self.save().await;
        }
        ensure!(
            store.has_bytes(&object, &handoff.span),
            "some of its slices are being fetched, or were evicted"
        );
        Ok(())
    }

    /// The object that a handoff's bytes go into. A copy that the origin confirmed later is not displaced.
    fn object_for(&self, meta: ObjectMeta, headers: &HeaderMap) -> Option<ObjectPin> {
        let (_alone, store, checked) = (
            self.adopting.lock(),
            &self.store,
            meta.head.freshness.validated_at,
        );
        if let Some(held) = store
            .get_in_memory(&meta.key, headers)
            .map(|held| held.pin())
        {
            let is_newer = checked > held.head().freshness.validated_at;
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

async fn write_slice(body: &mut UpstreamBody, writer: &mut SliceWriter) -> Result<()> {
    while writer.remaining() > 0 {
        ensure!(
            body.rest().contains(&writer.position()),
            "it sent another range"
        );
        let bytes = body
            .read(writer.position(), writer.remaining())
            .await?
            .context("its body ended early")?;
        writer.append(&bytes, Source::Peer)?;
        writer.publish();
    }
    Ok(())
}
