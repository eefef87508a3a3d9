//! Keeps this node's summary true, and its neighbours told of what lies on this side of each link.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::Peers;
use crate::overlay::{Epoch, NodeName, SUMMARY_LIFETIME, Summary, pause_after_summary};
use crate::store::Store;
use crate::wire::{SummaryMessage, route};

const TIMEOUT: Duration = Duration::from_secs(5);

impl Peers {
    /// Notes that this node now holds a key.
    pub(in crate::fetch) fn announce(&self, fingerprint: u64) {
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
        let (mut told, mut rebuilt) = (BTreeMap::new(), None::<Instant>);
        loop {
            self.tick();
            if rebuilt.is_none_or(|rebuilt| rebuilt.elapsed() > SUMMARY_LIFETIME) {
                self.rebuild(store.clone()).await;
                rebuilt = Some(Instant::now());
            }
            let sent = if self.summaries_changed.swap(false, Relaxed) {
                self.tell(&mut told).await
            } else {
                0
            };
            tokio::time::sleep(pause_after_summary(sent)).await;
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
            // Keys that arrived during the scan.
            self.announced
                .lock()
                .drain(..)
                .for_each(|key| summary.insert(key));
            search.summaries.own = summary;
            self.summaries_changed.store(true, Relaxed);
        }
    }

    /// Sends each neighbour its summary if that has changed. Returns the size of the largest sent.
    async fn tell(&self, told: &mut BTreeMap<NodeName, (Epoch, Summary)>) -> usize {
        let chart = self.view();
        told.retain(|_, (epoch, _)| *epoch == chart.epoch);
        let news = chart
            .table
            .neighbours()
            .filter_map(|name| Some((name, self.search.lock().summary_for(name)?)));
        let sends = news
            .filter(|(name, news)| told.get(*name) != Some(news))
            .map(|(name, (epoch, summary))| async move {
                let message = SummaryMessage {
                    from: self.name.clone(),
                    epoch,
                    summary,
                };
                self.call::<()>(name, route::SUMMARY, &message, TIMEOUT)
                    .await?;
                Some((name.clone(), (epoch, message.summary)))
            });
        let outcomes = join_all(sends.collect::<Vec<_>>()).await;
        self.summaries_changed
            .fetch_or(outcomes.iter().any(Option::is_none), Relaxed);
        let largest = outcomes
            .iter()
            .flatten()
            .map(|(_, (_, summary))| summary.bytes())
            .max();
        told.extend(outcomes.into_iter().flatten());
        largest.unwrap_or(0)
    }
}
