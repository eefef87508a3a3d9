//! The search on a simulated clock, with seeded loss, delay, reordering, partitions and mixed epochs.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const WAIT: u64 = 250;
const KEY: u64 = 0x1234_5678_9abc_def0;

#[derive(Clone, Copy, Default)]
struct Faults {
    loss: f64,
    duplication: f64,
    most_delay: u64,
    /// Nodes below this number cannot reach the others.
    partition: usize,
    mixed_epochs: bool,
}

enum Event {
    Ask(usize),
    Deliver(usize, usize, Message<()>),
    /// The first node asks the second for the bytes.
    Fetch(usize, usize),
}

struct World {
    random: StdRng,
    faults: Faults,
    names: Vec<NodeName>,
    nodes: Vec<Search<()>>,
    holders: Vec<usize>,
    spread: QueryMode,
    events: BTreeMap<(u64, u64), Event>,
    now: u64,
    messages: usize,
    asked: BTreeMap<QueryId, u64>,
    legs: BTreeMap<usize, FillSource>,
    excluded: BTreeMap<usize, Vec<NodeName>>,
    /// Who streams from whom.
    follows: BTreeMap<usize, usize>,
    finished_at: Vec<u64>,
}

impl World {
    fn new(seed: u64, size: usize, faults: Faults) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let names: Vec<NodeName> = (0..size)
            .map(|number| number.to_string().as_str().into())
            .collect();
        let trees = [1, 2].map(|_| {
            let mut network = Network::default();
            for (a, b) in (0..size).flat_map(|a| (0..a).map(move |b| (a, b))) {
                network.add(
                    &names[a],
                    &names[b],
                    Measurement {
                        rtt_ms: random.random_range(1.0..50.0),
                        hops: None,
                    },
                );
            }
            Tree::spanning(&network, DEFAULT_ALPHA).tables()
        });
        let node = |name: &NodeName| {
            let (mut search, tree) = (
                Search::new(name.clone()),
                usize::from(faults.mixed_epochs && random.random()),
            );
            search.install_table(Epoch(tree as u64 + 1), &trees[tree][name]);
            search
        };
        let nodes = names.iter().map(node).collect();
        let (holders, events, asked, legs, excluded, follows, finished_at) = Default::default();
        let (spread, now, messages) = (QueryMode::Summaries, 0, 0);
        Self {
            random,
            faults,
            names,
            nodes,
            holders,
            spread,
            events,
            now,
            messages,
            asked,
            legs,
            excluded,
            follows,
            finished_at,
        }
    }

    fn number(name: &NodeName) -> usize {
        name.as_str().parse().unwrap()
    }

    fn exchange_summaries(&mut self) {
        let size = self.names.len();
        self.holders
            .iter()
            .for_each(|&holder| self.nodes[holder].summaries.own.insert(KEY));
        for (from, to) in (0..size.pow(3)).map(|n| (n / size % size, n % size)) {
            if let Some((epoch, summary)) = self.nodes[from].summary_for(&self.names[to]) {
                self.nodes[to]
                    .summaries
                    .handle_summary(self.names[from].clone(), epoch, summary);
            }
        }
    }

    fn schedule(&mut self, most_delay: u64, event: Event) {
        let at = self.now + 1 + self.random.random_range(0..=most_delay);
        self.events.insert((at, self.random.random()), event);
    }

    fn act(&mut self, node: usize, actions: Vec<SearchAction<()>>) {
        for action in actions {
            match action {
                SearchAction::Send { to, message } => {
                    self.messages += 1;
                    let (
                        to,
                        Faults {
                            loss,
                            duplication,
                            most_delay,
                            partition,
                            ..
                        },
                    ) = (Self::number(&to), self.faults);
                    let arrives =
                        (node < partition) == (to < partition) && !self.random.random_bool(loss);
                    for _ in 0..usize::from(arrives)
                        * (1 + usize::from(self.random.random_bool(duplication)))
                    {
                        self.schedule(most_delay, Event::Deliver(node, to, message.clone()));
                    }
                }
                SearchAction::Finish { id, outcome } => {
                    let asked = self.asked.remove(&id).expect("a query ends once");
                    assert!(self.now <= asked + WAIT, "a query outlived its deadline");
                    self.finished_at.push(self.now - asked);
                    let (QueryOutcome::Offered(source)
                    | QueryOutcome::Redirected(super::coordinator::Redirect {
                        node: source,
                        ..
                    })) = outcome
                    else {
                        self.legs.insert(node, FillSource::Origin);
                        continue;
                    };
                    self.legs.insert(node, FillSource::Peer);
                    self.schedule(
                        self.faults.most_delay,
                        Event::Fetch(node, Self::number(&source)),
                    );
                }
            }
        }
    }

    fn can_supply(&self, node: usize) -> bool {
        self.holders.contains(&node)
            || self
                .legs
                .get(&node)
                .is_some_and(|fill_source| fill_source.may_be_followed())
    }

    fn handle(&mut self, event: Event) {
        let now = Duration::from_millis(self.now);
        match event {
            Event::Ask(node) => {
                // Under mixed epochs, nodes also disagree on who the coordinator is.
                let known = self
                    .names
                    .iter()
                    .filter(|_| !self.faults.mixed_epochs || self.random.random_bool(0.7));
                let coordinator = coordinator_among(known, KEY)
                    .unwrap_or(&self.names[node])
                    .clone();
                let excluded = self.excluded.get(&node).cloned().unwrap_or_default();
                let subject = QueryTarget {
                    key: KEY,
                    span: 0..100,
                    within_ms: None,
                    excluded,
                };
                let (id, wait) = (QueryId(self.random.random()), Duration::from_millis(WAIT));
                self.asked.insert(id, self.now);
                self.legs.insert(node, FillSource::Undecided);
                let question = QueryParams {
                    id,
                    target: subject,
                    request: (),
                    mode: Some(self.spread),
                    coordinator,
                    timeout: wait,
                };
                let actions = self.nodes[node].start_query(question, now);
                self.act(node, actions);
            }
            Event::Deliver(from, to, message) => {
                let holds = self.can_supply(to);
                let actions = self.nodes[to].receive(self.names[from].clone(), message, holds, now);
                self.act(to, actions);
            }
            Event::Fetch(node, source) if self.can_supply(source) => {
                drop(self.follows.insert(node, source))
            }
            Event::Fetch(_, source) if self.legs.get(&source) == Some(&FillSource::Undecided) => {
                self.schedule(0, event)
            }
            Event::Fetch(node, source) => {
                let excluded = self.excluded.entry(node).or_default();
                excluded.push(self.names[source].clone());
                if excluded.len() < 3 {
                    self.handle(Event::Ask(node))
                } else {
                    self.legs.insert(node, FillSource::Origin);
                }
            }
        }
    }

    /// Runs until all is quiet, and returns the number of nodes that went to the origin.
    fn run(&mut self, askers: impl IntoIterator<Item = usize>) -> usize {
        askers
            .into_iter()
            .for_each(|asker| self.schedule(5, Event::Ask(asker)));
        while !self.events.is_empty() || !self.nodes.iter().all(Search::is_idle) {
            self.now += 1;
            assert!(self.now < 20_000, "the cluster never fell quiet");
            while let Some(due) = self
                .events
                .first_entry()
                .filter(|due| due.key().0 <= self.now)
            {
                let event = due.remove();
                self.handle(event);
            }
            for node in 0..self.nodes.len() {
                let actions = self.nodes[node].tick(Duration::from_millis(self.now));
                self.act(node, actions);
            }
        }
        assert!(self.asked.is_empty(), "a query never ended");
        self.legs
            .values()
            .filter(|&&fill_source| fill_source == FillSource::Origin)
            .count()
    }
}

const FAIR: Faults = Faults {
    loss: 0.0,
    duplication: 0.0,
    most_delay: 5,
    partition: 0,
    mixed_epochs: false,
};

#[test]
fn in_any_faults_every_query_ends_nothing_loops_and_no_fill_waits_on_itself() {
    for seed in 0..300 {
        let mut random = StdRng::seed_from_u64(seed);
        let size = random.random_range(2..12);
        let faults = Faults {
            loss: random.random_range(0.0..0.4),
            duplication: random.random_range(0.0..0.2),
            most_delay: random.random_range(0..300),
            partition: random.random_range(0..size),
            mixed_epochs: random.random(),
        };
        let mut world = World::new(seed, size, faults);
        world.holders = (0..size).filter(|_| random.random_bool(0.1)).collect();
        let askers: Vec<_> = (0..size)
            .filter(|node| !world.holders.contains(node))
            .collect();
        world.run(askers.clone());
        assert!(
            world.messages <= world.finished_at.len() * size * 10,
            "seed {seed}: {} messages",
            world.messages
        );
        for asker in askers {
            let source = world.follows.get(&asker).copied().unwrap_or(asker);
            assert!(
                !world.follows.contains_key(&source),
                "seed {seed}: a chain of fills"
            );
            assert!(
                world.can_supply(source),
                "seed {seed}: {asker} was left without a source"
            );
        }
    }
}

#[test]
fn a_premiere_sends_one_node_to_the_origin() {
    for seed in 0..50 {
        let mut world = World::new(seed, 9, FAIR);
        if seed % 2 == 0 {
            world.exchange_summaries();
        }
        assert_eq!(world.run(0..9), 1, "seed {seed}");
        assert!(
            world.finished_at.iter().all(|&took| took < WAIT),
            "declines end a miss early"
        );
    }
}

#[test]
fn summaries_find_what_a_flood_finds_with_fewer_messages() {
    let messages = |spread, holders: &[usize]| {
        let mut world = World::new(3, 40, FAIR);
        (world.spread, world.holders) = (spread, holders.to_vec());
        world.exchange_summaries();
        assert_eq!(world.run([0]), usize::from(holders.is_empty()));
        world.messages
    };
    assert_eq!(
        (
            messages(QueryMode::Flood, &[]),
            messages(QueryMode::Summaries, &[])
        ),
        (2 * 39 + 2, 2)
    );
    assert!(messages(QueryMode::Summaries, &[17]) * 3 < messages(QueryMode::Flood, &[17]));
}

#[test]
fn a_silent_cluster_costs_one_deadline() {
    let mut world = World::new(1, 5, Faults { loss: 1.0, ..FAIR });
    assert_eq!(world.run([2]), 1);
    assert_eq!(world.finished_at, [WAIT]);
}

#[test]
fn a_popular_key_costs_few_messages_and_a_stale_claim_does_not_hide_a_holder() {
    for seed in 0..10 {
        let mut world = World::new(
            seed,
            40,
            Faults {
                most_delay: 0,
                ..FAIR
            },
        );
        world.holders = (1..40).step_by(3).collect();
        world.exchange_summaries();
        assert_eq!(world.run([0]), 0);
        assert!(
            world.messages < 20,
            "seed {seed}: {} messages",
            world.messages
        );
        world.holders = vec![37];
        assert_eq!(world.run([3]), 0, "seed {seed}");
        assert_eq!(world.follows[&3], 37, "seed {seed}");
    }
}
