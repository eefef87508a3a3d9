//! Keeps each disk's replica of the purge journal up to date, and the tombstones bounded.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, sleep, timeout};

use super::cache::DiskCache;
use super::tier::DiskTier;

const SAVE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the other replicas are waited for, once one has been saved.
const LAGGARD_TIMEOUT: Duration = Duration::from_millis(500);
const MIN_SAVE_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// The longest that a period of [`Shared`](super::shared::Shared) lasts.
const PERIOD: Duration = Duration::from_secs(10);
/// One tombstone is kept for each so many bytes of memory, of which it takes about a twentieth.
const MEMORY_FOR_A_TOMBSTONE: u64 = 2048;
const TOMBSTONES: (u64, u64) = (4096, 1 << 20);

/// Brings one replica up to date. A disk that hangs holds up only one of its threads.
async fn save_replica(cache: Arc<DiskCache>) -> io::Result<()> {
    let mut replica = cache.journal.clone().lock_owned().await;
    let purges = cache.shared.purges.clone();
    if purges.is_saved_in(&replica) {
        return Ok(());
    }
    let files = cache.files.clone();
    let save = move || match purges.update_for(&replica) {
        Some((update, known)) => replica.save(update, known, || files.evict_one()),
        None => Ok(()),
    };
    let saved = cache.device.run(save).await?;
    if let Err(cause) = &saved {
        // Its replica would vouch for what has been purged.
        *cache.files.fatal_error.lock() = Some(anyhow::anyhow!(
            "its purge journal cannot be saved: {cause}"
        ));
    }
    saved
}

impl DiskTier {
    /// Makes every purge and tombstone so far survive a crash, on at least one disk.
    pub async fn save_journal(&self) -> io::Result<()> {
        let mut saves: FuturesUnordered<_> = self.online().map(save_replica).collect();
        let mut result = Err(io::Error::other("no disk is online"));
        while result.is_err()
            && let Some(saved) = timeout(SAVE_TIMEOUT, saves.next()).await?
        {
            result = saved;
        }
        let _ = timeout(LAGGARD_TIMEOUT, saves.count()).await;
        result
    }

    /// Never returns.
    pub async fn maintain(self: Arc<Self>) {
        let mut period_began = Instant::now();
        loop {
            let _ = timeout(RETRY_INTERVAL, self.shared.journal_changed.notified()).await;
            let _ = timeout(SAVE_TIMEOUT, self.drop_old_tombstones()).await;
            // A replica has logged its own failure, and is tried again in the next round.
            let _ = self.save_journal().await;
            if period_began.elapsed() >= PERIOD {
                period_began = Instant::now();
                self.shared.end_period();
            }
            sleep(MIN_SAVE_INTERVAL).await;
        }
    }

    /// Drops the oldest tombstones beyond the limit, once every disk that is online has deleted
    /// what they cover.
    async fn drop_old_tombstones(&self) {
        const BATCH: usize = 4096;
        let purges = &self.shared.purges;
        let limit =
            (self.shared.memory.limit() / MEMORY_FOR_A_TOMBSTONE).clamp(TOMBSTONES.0, TOMBSTONES.1);
        loop {
            let oldest: Vec<_> = {
                let tombstones = purges.tombstones();
                let excess = tombstones.len().saturating_sub(limit as usize);
                tombstones.iter().take(excess.min(BATCH)).collect()
            };
            let Some(&(last, _)) = oldest.last() else {
                return;
            };
            for cache in self.online() {
                let oldest = oldest.clone();
                let device = cache.device.clone();
                let sweep = move || {
                    let has_failed = oldest
                        .iter()
                        .any(|(_, tombstone)| cache.sweep(tombstone.fingerprint).is_err());
                    !has_failed
                        && cache.files.fatal_error.lock().is_none()
                        && !cache.is_closed.load(Relaxed)
                };
                if !device.run(sweep).await.unwrap_or(false) {
                    return;
                }
            }
            purges.drop_tombstones(last);
        }
    }
}
