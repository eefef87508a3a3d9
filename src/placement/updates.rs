//! Drives the strategy with the real clock, and sends and receives its directory updates.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::driver::PlacementDriver;
use crate::overlay::NodeName;
use crate::overlay::placement::DirectoryUpdate;
use crate::support::spawn;
use crate::wire::route;

/// The longest that the loop idles, and so about the longest that a read stays in its buffer.
const TICK: Duration = Duration::from_millis(50);
/// How often the strategy's timers run, held blocks are swept, and routine changes (references and
/// free space) are sent.
const ROUTINE_INTERVAL: Duration = Duration::from_millis(200);
/// Changes are batched for this long, which bounds the rate of directory updates.
const BATCH_DELAY: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_secs(2);
/// The pause before the next update to a peer that did not respond.
const RETRY_DELAY: Duration = Duration::from_millis(500);

impl PlacementDriver {
    /// Runs the placement's background work. Never returns.
    pub async fn run(self: Arc<Self>) {
        let mut last_routine = Instant::now();
        if self.store.disk.is_some() {
            spawn(self.clone().save_periodically());
        }
        loop {
            let _ = timeout(TICK, self.updates_pending.notified()).await;
            let is_routine = last_routine.elapsed() >= ROUTINE_INTERVAL;
            let ejected = self.peers.links.ejected();
            let updates = self.with_table(|table, now| {
                table.inventory().directory.set_unreachable(&ejected);
                if is_routine {
                    last_routine = Instant::now();
                    table.strategy().tick(now);
                    table.sweep(now);
                }
                table.inventory().directory.take_updates(is_routine)
            });
            for (to, update) in updates {
                spawn(self.clone().send_update(to, update));
            }
            sleep(BATCH_DELAY).await;
        }
    }

    async fn save_periodically(self: Arc<Self>) {
        loop {
            self.save_to_disk();
            sleep(TICK).await;
        }
    }

    async fn send_update(self: Arc<Self>, to: NodeName, update: DirectoryUpdate) {
        self.metrics.notices.inc();
        let response = self
            .peers
            .call::<bool>(&to, route::DIRECTORY_UPDATE, &update, TIMEOUT)
            .await;
        match response {
            Some(true) => {}
            // The peer has restarted, or does not yet have the epoch that makes this node its peer.
            Some(false) => sleep(TICK).await,
            None => sleep(RETRY_DELAY).await,
        }
        let is_in_sequence = response == Some(true);
        self.with_table(|table, _| {
            let directory = &mut table.inventory().directory;
            directory.handle_send_result(&to, is_in_sequence);
        });
    }

    /// Applies a peer's directory update. Tells whether it was in sequence.
    pub fn handle_update(self: &Arc<Self>, update: &DirectoryUpdate) -> bool {
        self.with_table(|table, _| table.strategy().handle_update(update))
    }
}
