//! Receives a handoff: fetches the bytes from the node that offers them, under the same checks of
//! version and purges as any fetch from a peer. It never fetches from the origin.

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use http::HeaderMap;

use super::blocks::BlockRange;
use super::driver::PlacementDriver;
use crate::fetch::{Fetcher, PeerResponse, PeerTimeouts, UpstreamBody};
use crate::http_cache::{SliceIndex, WantedCopy};
use crate::overlay::FillSource;
use crate::plan::PeerHead;
use crate::store::{FillStep, Object, ObjectMeta, ObjectPin, Retention, SliceWriter};
use crate::telemetry::Source;
use crate::wire::{Handoff, HandoffResult};

impl PlacementDriver {
    /// Fetches and keeps the bytes that a peer offers, if the strategy accepts their block.
    pub async fn take_handoff(
        self: Arc<Self>,
        fetcher: Arc<Fetcher>,
        handoff: Handoff,
    ) -> HandoffResult {
        if !self.with_table(|table, now| table.strategy().accept(&handoff.info, now)) {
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
        self.with_table(|table, _| {
            table.report_size(handoff.info.block);
            if fetched.is_ok() && table.inventory().has(handoff.info.block) {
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
        // Even if every byte is already stored, the head is fetched: the sender's may be fresher.
        let has_all_bytes = stored
            .as_ref()
            .is_some_and(|stored| store.has_bytes(stored, &handoff.span));
        let span = if has_all_bytes {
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
                None,
                PeerTimeouts::FOR_STORED_BYTES,
                &store.purges,
                None,
            )
            .await?;

        let PeerResponse::Stored(response) = response else {
            bail!("it sent a response that cannot be stored");
        };
        let PeerHead {
            head,
            version,
            body_range,
            is_purged_here,
            ..
        } = *response;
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
            .find_or_insert(meta, &headers)
            .context("its copy is purged, or older than this node's")?;

        let slices = store.slicing.indices(&handoff.span);
        let is_missing = |&index: &SliceIndex| {
            object.slice(index).is_none() && !store.is_on_disk(&object, index)
        };
        let first_missing = (slices.start.0..slices.end.0)
            .map(SliceIndex)
            .find(is_missing)
            .unwrap_or(slices.end);
        self.keep_slices(handoff, &object, slices.start..first_missing);
        let mut guard = store.claim(&object, first_missing..slices.end);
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
            self.keep_slices(handoff, &object, index..index.plus(1));
            if let Some(disk) = &store.disk {
                disk.wait_for_queue(&object, bytes.len()).await;
            }
            self.save_to_disk();
        }
        ensure!(
            store.has_bytes(&object, &handoff.span),
            "some of its slices are being fetched, or were evicted"
        );
        Ok(())
    }

    /// The object that a handoff's bytes go into: the stored copy if it is of the same version, and
    /// otherwise a new one. Returns `None` if the handoff's copy is purged, or if the stored copy
    /// is another that the origin validated no earlier.
    fn find_or_insert(&self, meta: ObjectMeta, headers: &HeaderMap) -> Option<ObjectPin> {
        let _guard = self.insert_lock.lock();
        let store = &self.store;
        let validated_at = meta.head.freshness.validated_at;
        if let Some(stored) = store
            .get_in_memory(&meta.key, headers)
            .map(|stored| stored.pin())
        {
            let is_newer = validated_at > stored.head().freshness.validated_at;
            let is_same_version = stored.version == meta.version
                && stored.length() == meta.body_range.total
                && !stored.is_head_only;
            if is_same_version {
                let visibility = meta.head.freshness.visibility;
                if is_newer {
                    store.refresh(&stored, meta.head, meta.purge_seq);
                } else if stored.head().freshness.visibility.is_wider_than(visibility) {
                    store.restrict(&stored);
                }
                return Some(stored);
            }
            if !is_newer {
                return None;
            }
            if stored.version.has_strong_validator() && stored.version != meta.version {
                store.mark_replaced(&stored, validated_at);
            }
        }
        let object = store.create(meta);
        if !store.insert(&object, headers) {
            return None;
        }
        self.peers.announce(object.key.fingerprint());
        Some(object)
    }

    /// Keeps those of `slices` that are stored, as part of the handoff's block.
    fn keep_slices(
        self: &Arc<Self>,
        handoff: &Handoff,
        object: &Arc<Object>,
        slices: Range<SliceIndex>,
    ) {
        let range = BlockRange::of_handoff(handoff.info, handoff.span.clone());
        self.with_table(|table, now| {
            // The strategy decides again, since the block may have been evicted during the fetch.
            if table.strategy().accept(&handoff.info, now) {
                for index in slices.start.0..slices.end.0 {
                    table.keep(&range, object, SliceIndex(index));
                }
            }
        });
    }
}

/// Copies one slice from the sender's response body into the store.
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
