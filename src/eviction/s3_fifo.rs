//! `s3-fifo`, from "FIFO Queues Are All You Need for Cache Eviction". New entries wait in a small
//! queue; those that are used twice there, or come back soon after leaving it, join the main one.

use super::ghost::Ghost;
use super::queues::Queues;
use super::{EntryId, Policy, Provenance};

const SMALL: usize = 0;
const MAIN: usize = 1;
const HITS_TO_MOVE: u8 = 2;
const MAX_HITS: u8 = 3;

pub struct S3Fifo {
    /// The note counts hits.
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
            let place = self.queues.oldest(SMALL)?;
            if std::mem::take(self.queues.note(place)) < HITS_TO_MOVE {
                let entry = self.queues.take(place);
                self.ghost.remember(entry.id, entry.weight);
                return Some(entry.id);
            }
            self.queues.requeue(place, MAIN);
        }
    }

    fn evict_from_main(&mut self) -> Option<EntryId> {
        loop {
            let place = self.queues.oldest(MAIN)?;
            match self.queues.note(place) {
                0 => return Some(self.queues.take(place).id),
                hits => *hits -= 1,
            }
            self.queues.requeue(place, MAIN);
        }
    }
}

impl Policy for S3Fifo {
    fn insert(&mut self, id: EntryId, weight: u64, _: Provenance) {
        self.queues.push(
            if self.ghost.forget(id) { MAIN } else { SMALL },
            id,
            weight,
            0,
        );
    }

    fn touch(&mut self, id: EntryId) -> bool {
        let Some(place) = self.queues.find(id) else {
            return false;
        };
        let hits = self.queues.note(place);
        *hits = MAX_HITS.min(*hits + 1);
        true
    }

    fn remove(&mut self, id: EntryId) {
        self.queues.remove(id);
    }

    fn evict(&mut self) -> Option<EntryId> {
        let from_small = if self.queues.weight(MAIN) > self.main_limit {
            None
        } else {
            self.evict_from_small()
        };
        from_small.or_else(|| self.evict_from_main())
    }

    fn hot_and_cold(&self) -> (u64, u64) {
        (self.queues.weight(MAIN), self.queues.weight(SMALL))
    }
}
