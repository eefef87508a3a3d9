//! Checks each policy against a naive model of its rule, which searches one vector for everything.

use std::time::Duration;

use clap::ValueEnum;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::decaying_counts::DecayingCounts;
use super::policy::{EntryId, Provenance};
use crate::config::PolicyKind::{self, *};

const CAPACITY: u64 = 400;
const LIFETIME: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
struct Item {
    id: EntryId,
    weight: u64,
    provenance: Provenance,
    is_hot: bool,
    count: u64,
    deadline: Duration,
    next: u64,
    counted_at: u64,
}

struct Model {
    kind: PolicyKind,
    /// Oldest first.
    items: Vec<Item>,
    /// Evicted items, oldest first.
    ghosts: Vec<Item>,
    hand: Option<EntryId>,
    now: Duration,
    counts: DecayingCounts,
    hot_share: f64,
    clock: u64,
}

fn weight_of(items: &[Item], is_hot: bool) -> u64 {
    items
        .iter()
        .filter(|item| item.is_hot == is_hot)
        .map(|item| item.weight)
        .sum()
}

fn position(items: &[Item], id: EntryId) -> Option<usize> {
    items.iter().position(|item| item.id == id)
}

impl Model {
    fn oldest(&self, is_hot: bool) -> Option<usize> {
        self.items.iter().position(|item| item.is_hot == is_hot)
    }

    fn least<K: Ord>(&self, key: impl Fn(&Item) -> K) -> usize {
        (0..self.items.len())
            .min_by_key(|&at| key(&self.items[at]))
            .unwrap()
    }

    fn requeue(&mut self, at: usize, is_hot: bool, count: u64) {
        let item = self.items.remove(at);
        self.items.push(Item {
            is_hot,
            count,
            ..item
        });
    }

    fn add_ghost(&mut self, at: usize, limit: u64) {
        let item = self.items[at];
        if item.weight <= limit {
            self.ghosts.push(item);
        }
        while weight_of(&self.ghosts, item.is_hot) > limit {
            let oldest = self
                .ghosts
                .iter()
                .position(|ghost| ghost.is_hot == item.is_hot);
            self.ghosts.remove(oldest.unwrap());
        }
    }

    fn insert(&mut self, id: EntryId, weight: u64, provenance: Provenance, next: u64) {
        let ghost = position(&self.ghosts, id).map(|at| self.ghosts.remove(at));
        let step = ghost.map_or(0.0, |ghost| if ghost.is_hot { 4.0 } else { -4.0 }) * weight as f64
            / CAPACITY as f64;
        self.hot_share = (self.hot_share + step).clamp(0.0, 0.98);
        self.clock += weight;
        self.counts.advance(id, weight);
        self.counts.filter.add(id);
        self.items.push(Item {
            id,
            weight,
            provenance,
            is_hot: self.kind == S3Fifo && ghost.is_some(),
            count: u64::from(!matches!(self.kind, S3Fifo | Sieve)),
            deadline: self.now + LIFETIME,
            next,
            counted_at: self.clock,
        });
    }

    fn touch(&mut self, at: usize, next: u64) {
        let Item {
            id,
            weight,
            provenance,
            is_hot,
            count,
            counted_at,
            ..
        } = self.items[at];
        match self.kind {
            Fifo => {}
            Belady => self.items[at].next = next,
            Sieve => self.items[at].count = 1,
            S3Fifo => self.items[at].count = 3.min(count + 1),
            HcLru => {
                self.clock += weight;
                self.counts.advance(id, weight);
                if self.clock - counted_at > CAPACITY / 7 {
                    self.items[at].counted_at = self.clock;
                    self.counts.filter.add(id);
                }
                self.requeue(at, is_hot, 0);
            }
            HcLruClassic if !is_hot && count >= 3 && weight <= CAPACITY / 2 => {
                while weight_of(&self.items, true) + weight > CAPACITY / 2 {
                    self.requeue(self.least(|item| (!item.is_hot, item.count)), false, 3);
                }
                self.requeue(position(&self.items, id).unwrap(), true, 0);
            }
            HcLruClassic | Lru | Lfu => self.requeue(at, is_hot, count + 1),
            RpCrp | EqCrp | LfuTtl => {
                let number = |is: &dyn Fn(&Item) -> bool| {
                    self.items.iter().filter(|item| is(item)).count() as f64
                };
                let share = number(&|item| item.provenance.producer == provenance.producer)
                    / number(&|_| true);
                let terms = [
                    2.0 * (1.0 + share),
                    2.0 * f64::from(provenance.hops),
                    number(&|item| item.count <= count + 1),
                ];
                let used: &[f64] = match self.kind {
                    RpCrp => &terms,
                    EqCrp => &terms[..2],
                    _ => &[2.0],
                };
                self.items[at].deadline = self.now
                    + Duration::from_secs_f64(used.iter().sum::<f64>() / used.len() as f64);
                self.requeue(at, false, count + 1);
            }
        }
    }

    fn victim(&mut self) -> usize {
        match self.kind {
            Fifo | Lru => 0,
            Belady => self.least(|item| (u64::MAX - item.next, item.id)),
            HcLruClassic | Lfu | RpCrp | EqCrp | LfuTtl => {
                self.least(|item| (item.is_hot, item.count))
            }
            Sieve => loop {
                let at = self
                    .hand
                    .and_then(|id| position(&self.items, id))
                    .unwrap_or(0);
                self.hand = self.items.get(at + 1).map(|item| item.id);
                if std::mem::take(&mut self.items[at].count) == 0 {
                    break at;
                }
            },
            S3Fifo => self.s3_fifo_victim(),
            HcLru => {
                let at = self.hc_lru_victim();
                self.add_ghost(at, CAPACITY / 20);
                at
            }
        }
    }

    fn s3_fifo_victim(&mut self) -> usize {
        let from_small = weight_of(&self.items, true) <= CAPACITY / 10 * 9;
        while from_small && let Some(at) = self.oldest(false) {
            if self.items[at].count < 2 {
                self.add_ghost(at, CAPACITY / 10 * 9);
                return at;
            }
            self.requeue(at, true, 0);
        }
        loop {
            let at = self.oldest(true).unwrap();
            match self.items[at].count {
                0 => return at,
                count => self.requeue(at, true, count - 1),
            }
        }
    }

    fn hc_lru_victim(&mut self) -> usize {
        let hot = weight_of(&self.items, true);
        let limit = (self.hot_share * (hot + weight_of(&self.items, false)) as f64) as u64;
        let cold = match self.oldest(false) {
            Some(cold) if hot <= limit => cold,
            _ => return self.oldest(true).unwrap(),
        };
        let challenger = self.items[cold].id;
        let count = self.counts.filter.count(challenger);
        if count >= 2 && hot + self.items[cold].weight <= limit {
            self.requeue(cold, true, 0);
            return self.hc_lru_victim();
        }
        let defender = match self.oldest(true) {
            Some(at) if count >= 3 => self.items[at].id,
            _ => return cold,
        };
        let defender_count = self.counts.filter.count(defender);
        if count == defender_count {
            self.counts.watch(challenger, defender);
        }
        let (winner, loser) = if count > defender_count {
            (challenger, defender)
        } else {
            (defender, challenger)
        };
        self.requeue(position(&self.items, winner).unwrap(), true, 0);
        position(&self.items, loser).unwrap()
    }

    fn remove(&mut self, at: usize) -> EntryId {
        if self.hand == Some(self.items[at].id) {
            self.hand = self.items.get(at + 1).map(|item| item.id);
        }
        self.items.remove(at).id
    }
}

fn compare(kind: PolicyKind, seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let ids: Vec<_> = (0..150).map(|_| EntryId(random.random())).collect();
    let mut model = Model {
        kind,
        items: Vec::new(),
        ghosts: Vec::new(),
        hand: None,
        now: Duration::ZERO,
        counts: DecayingCounts::new(CAPACITY),
        hot_share: 0.8,
        clock: 0,
    };
    let mut policy = kind.build(CAPACITY, LIFETIME);
    let mut evictions = 0;
    for step in 0..4000 {
        let context = format!("{kind:?}, seed {seed}, step {step}");
        model.now += Duration::from_nanos(random.random_range(0..40_000_000));
        let mut expired: Vec<_> = std::iter::from_fn(|| policy.expire(model.now)).collect();
        let due = model
            .items
            .extract_if(.., |item| kind.expires() && item.deadline <= model.now);
        let mut due: Vec<_> = due.map(|item| item.id).collect();
        expired.sort();
        due.sort();
        assert_eq!(expired, due, "{context}");

        let id = ids[(random.random::<f64>().powi(3) * 150.0) as usize];
        let next = random.random_range(0..1000);
        let at = position(&model.items, id);
        policy.set_next_reference(next);
        if random.random_ratio(1, 30) {
            policy.remove(id);
            if let Some(at) = at {
                model.remove(at);
            }
        } else if policy.touch(id) {
            model.touch(at.expect(&context), next);
        } else {
            assert_eq!(at, None, "{context}");
            let weight = if random.random_ratio(1, 100) {
                CAPACITY * 3 / 4
            } else {
                random.random_range(1..20)
            };
            while policy.weight() + weight > CAPACITY {
                let victim = model.victim();
                assert_eq!(policy.evict(), Some(model.remove(victim)), "{context}");
                evictions += 1;
            }
            let provenance = Provenance {
                producer: id.0 % 3,
                hops: random.random_range(1..5),
                ..Provenance::default()
            };
            policy.insert(id, weight, provenance);
            model.insert(id, weight, provenance, next);
        }
        assert_eq!(
            policy.hot_and_cold(),
            (
                weight_of(&model.items, true),
                weight_of(&model.items, false)
            ),
            "{context}"
        );
    }
    assert!(evictions > 100, "{kind:?}: {evictions}");
    assert_eq!(
        std::iter::from_fn(|| policy.evict()).count(),
        model.items.len(),
        "{kind:?}"
    );
}

#[test]
fn every_policy_matches_its_model() {
    for &kind in PolicyKind::value_variants() {
        for seed in 0..5 {
            compare(kind, seed);
        }
    }
}
