//! Drives the placer with the real clock, and carries its notices.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::Placing;
use crate::overlay::NodeName;
use crate::overlay::placement::Notice;
use crate::wire::route;

/// The longest that a hit goes unnoticed.
const TICK: Duration = Duration::from_millis(50);
const ROUTINE: Duration = Duration::from_millis(200);
/// Changes are gathered for this long, which bounds the rate of notices.
const GATHER: Duration = Duration::from_millis(5);
const PATIENCE: Duration = Duration::from_secs(2);

impl Placing {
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
            let (is_routine, absent) = (last_routine.elapsed() >= ROUTINE, self.peers.links.avoided());
            let notices = self.work(|shelf, now| {
                shelf.holdings().directory.set_absent(&absent);
                if is_routine {
                    last_routine = Instant::now();
                    shelf.rule.placer().tick(now);
                    shelf.audit(now);
                }
                shelf.holdings().directory.notices(is_routine)
            });
            notices.into_iter().for_each(|(to, notice)| drop(tokio::spawn(self.clone().tell(to, notice))));
            sleep(GATHER).await;
        }
    }

    async fn tell(self: Arc<Self>, to: NodeName, notice: Notice) {
        self.metrics.notices.inc();
        let answer = self.peers.call::<bool>(&to, route::NOTICE, &notice, PATIENCE).await;
        match answer {
            Some(true) => {}
            // It has restarted, or has yet to take the epoch that makes it a fellow.
            Some(false) => sleep(TICK).await,
            None => sleep(PATIENCE / 4).await,
        }
        self.work(|shelf, _| shelf.holdings().directory.answered(&to, answer == Some(true)));
    }

    /// Tells whether the notice was in step.
    pub fn hear(self: &Arc<Self>, notice: &Notice) -> bool {
        self.work(|shelf, _| shelf.rule.placer().hear(notice))
    }
}
