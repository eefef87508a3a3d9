//! `s3-fifo`, from "FIFO Queues Are All You Need for Cache Eviction". New entries wait in a small
//! queue; those that are used twice there, or come back soon after leaving it, join the main one.

use super::ghost::Ghost;
use super::policy::{EntryId, Policy, Provenance, Standing};
use super::queues::Queues;

const SMALL: usize = 0;
const MAIN: usize = 1;
const HITS_TO_PROMOTE: u8 = 2;
const MAX_HITS: u8 = 3;

/// The S3-FIFO policy: a small queue, a main queue and a ghost queue.
pub struct S3Fifo {
    /// An entry's state is its count of hits.
    queues: Queues<u8, 2>,
    ghost: Ghost,
    main_limit: u64,
}

impl S3Fifo {
    pub fn new(capacity: u64) -> Self {
        let main_limit = capacity - capacity / 10;
        Self {
            queues: Queues::default(),
            ghost: Ghost::new(main_limit),
            main_limit,
        }
    }

    fn evict_from_small(&mut self) -> Option<EntryId> {
        loop {
            let handle = self.queues.oldest(SMALL)?;
            if std::mem::take(self.queues.state_mut(handle)) < HITS_TO_PROMOTE {
                let entry = self.queues.take(handle);
                self.ghost.remember(entry.id, entry.weight());
                return Some(entry.id);
            }
            self.queues.requeue(handle, MAIN);
        }
    }

    fn evict_from_main(&mut self) -> Option<EntryId> {
        loop {
            let handle = self.queues.oldest(MAIN)?;
            match self.queues.state_mut(handle) {
                0 => return Some(self.queues.take(handle).id),
                hits => *hits -= 1,
            }
            self.queues.requeue(handle, MAIN);
        }
    }
}

impl Policy for S3Fifo {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        let queue = if self.ghost.forget(id) { MAIN } else { SMALL };
        self.queues.push(queue, id, weight, 0);
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(handle) = self.queues.find(id) else {
            return false;
        };
        let hits = self.queues.state_mut(handle);
        *hits = MAX_HITS.min(*hits + 1);
        true
    }

    fn remove(&mut self, id: EntryId) {
        self.queues.remove(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        if self.queues.weight(MAIN) > self.main_limit {
            return self.evict_from_main();
        }
        self.evict_from_small().or_else(|| self.evict_from_main())
    }

    fn standing(&self, id: EntryId) -> Option<Standing> {
        let entry = self.queues.get(id)?;
        Some(Standing {
            weight: entry.weight(),
            count: entry.state + 1,
            is_hot: entry.queue() == MAIN,
        })
    }

    fn restore(&mut self, id: EntryId, standing: Standing) {
        let queue = if standing.is_hot { MAIN } else { SMALL };
        let hits = standing.count.saturating_sub(1).min(MAX_HITS);
        self.ghost.forget(id);
        self.queues.push(queue, id, standing.weight, hits);
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (self.queues.weight(MAIN), self.queues.weight(SMALL))
    }
}
