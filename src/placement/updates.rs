//! Drives the placer with the real clock, and carries its notices.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::driver::PlacementDriver;
use crate::overlay::NodeName;
use crate::overlay::placement::DirectoryUpdate;
use crate::wire::route;

/// The longest that a hit goes unnoticed.
const TICK: Duration = Duration::from_millis(50);
const ROUTINE: Duration = Duration::from_millis(200);
/// Changes are gathered for this long, which bounds the rate of notices.
const GATHER: Duration = Duration::from_millis(5);
const TIMEOUT: Duration = Duration::from_secs(2);

impl PlacementDriver {
    /// Runs for ever.
    pub async fn run(self: Arc<Self>) {
        let (mut last_routine, saver) = (Instant::now(), self.clone());
        tokio::spawn(async move {
            while saver.store.disk.is_some() {
                saver.save().await;
                sleep(TICK).await;
            }
        });
        loop {
            let _ = timeout(TICK, self.has_news.notified()).await;
            let (is_routine, absent) = (
                last_routine.elapsed() >= ROUTINE,
                self.peers.links.ejected(),
            );
            let notices = self.work(|shelf, now| {
                shelf.inventory().directory.set_unreachable(&absent);
                if is_routine {
                    last_routine = Instant::now();
                    shelf.rule.strategy().tick(now);
                    shelf.audit(now);
                }
                shelf.inventory().directory.take_updates(is_routine)
            });
            notices
                .into_iter()
                .for_each(|(to, notice)| drop(tokio::spawn(self.clone().tell(to, notice))));
            sleep(GATHER).await;
        }
    }

    async fn tell(self: Arc<Self>, to: NodeName, notice: DirectoryUpdate) {
        self.metrics.notices.inc();
        let answer = self
            .peers
            .call::<bool>(&to, route::DIRECTORY_UPDATE, &notice, TIMEOUT)
            .await;
        match answer {
            Some(true) => {}
            // It has restarted, or has yet to take the epoch that makes it a peer.
            Some(false) => sleep(TICK).await,
            None => sleep(TIMEOUT / 4).await,
        }
        self.work(|shelf, _| {
            shelf
                .inventory()
                .directory
                .handle_send_result(&to, answer == Some(true))
        });
    }

    /// Tells whether the notice was in step.
    pub fn handle_update(self: &Arc<Self>, notice: &DirectoryUpdate) -> bool {
        self.work(|shelf, _| shelf.rule.strategy().handle_update(notice))
    }
}
