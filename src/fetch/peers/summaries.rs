//! Keeps this node's summary current, and sends each neighbour a summary of this side of their link.
//! A cluster that is all `pool` has no use for these.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::state::Peers;
use crate::overlay::{Epoch, NodeName, SUMMARY_LIFETIME, Summary, pause_after_summary};
use crate::store::Store;
use crate::wire::{SummaryMessage, route};

const TIMEOUT: Duration = Duration::from_secs(5);

/// The last summary that each neighbour has acknowledged.
type Sent = BTreeMap<NodeName, (Epoch, Summary)>;

impl Peers {
    /// Notes that this node now holds a key.
    pub fn announce(&self, fingerprint: u64) {
        if let Some(pool) = &self.pool {
            pool.announce(fingerprint);
        }
        if !self.view().has_tree_search() {
            return;
        }
        let mut search = self.search.lock();
        if search.summaries.announce(fingerprint) {
            self.summaries_changed.store(true, Relaxed);
        }
        self.announced.lock().push(fingerprint);
    }

    pub fn handle_summary(
        &self,
        SummaryMessage {
            from,
            epoch,
            summary,
        }: SummaryMessage,
    ) {
        self.search
            .lock()
            .summaries
            .handle_summary(from, epoch, summary);
        self.summaries_changed.store(true, Relaxed);
    }

    /// Runs for ever.
    pub async fn share_summaries(self: Arc<Self>, store: Arc<Store>) {
        let mut sent = Sent::new();
        let mut rebuilt: Option<Instant> = None;
        loop {
            self.tick();
            if !self.view().has_tree_search() {
                rebuilt = None;
                sleep(pause_after_summary(0)).await;
                continue;
            }
            if rebuilt.is_none_or(|rebuilt| rebuilt.elapsed() > SUMMARY_LIFETIME) {
                self.rebuild(store.clone()).await;
                rebuilt = Some(Instant::now());
            }
            let mut largest = 0;
            if self.summaries_changed.swap(false, Relaxed) {
                largest = self.send_summaries(&mut sent).await;
            }
            sleep(pause_after_summary(largest)).await;
        }
    }

    async fn rebuild(&self, store: Arc<Store>) {
        let nodes = self.view().others.len() + 1;
        *self.announced.lock() = Vec::new();
        let built = tokio::task::spawn_blocking(move || {
            Summary::of(store.fingerprints().into_iter(), nodes)
        });
        if let Ok(mut summary) = built.await {
            let mut search = self.search.lock();
            // These keys arrived during the scan.
            for key in self.announced.lock().drain(..) {
                summary.insert(key);
            }
            search.summaries.own = summary;
            self.summaries_changed.store(true, Relaxed);
        }
    }

    /// Sends each neighbour its summary if that has changed. Returns the size of the largest sent.
    async fn send_summaries(&self, sent: &mut Sent) -> usize {
        let view = self.view();
        sent.retain(|_, (epoch, _)| *epoch == view.epoch);
        let mut sends = Vec::new();
        for name in view.table.neighbours() {
            let Some(current) = self.search.lock().summary_for(name) else {
                continue;
            };
            if sent.get(name) == Some(&current) {
                continue;
            }
            let (epoch, summary) = current;
            let message = SummaryMessage {
                from: self.name.clone(),
                epoch,
                summary,
            };
            sends.push(async move {
                self.call::<()>(name, route::SUMMARY, &message, TIMEOUT)
                    .await?;
                Some((name.clone(), message))
            });
        }
        let mut largest = 0;
        for outcome in join_all(sends).await {
            let Some((name, message)) = outcome else {
                self.summaries_changed.store(true, Relaxed);
                continue;
            };
            largest = largest.max(message.summary.bytes());
            sent.insert(name, (message.epoch, message.summary));
        }
        largest
    }
}
