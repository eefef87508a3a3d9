//! The placers of numbered nodes, whose notices arrive at once.

use std::time::Duration;

use crate::overlay::NodeName;
use crate::overlay::placement::{Block, Chore, Group, Holdings, OriginId, Parcel, Placer};

pub struct Fellows<P> {
    pub placers: Vec<P>,
    pub names: Vec<NodeName>,
}

/// What settling has cost.
pub enum Cost {
    /// Of one hop.
    Move,
    Release {
        at: usize,
        origin: OriginId,
    },
}

pub fn number_of(name: &NodeName) -> usize {
    name.as_str().bytes().fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
}

pub fn name_of(number: usize) -> NodeName {
    number.to_string().as_str().into()
}

impl<P: Placer> Fellows<P> {
    /// Every block weighs 1.
    pub fn new(count: usize, capacity: u64, groups: &[Group], make: impl Fn(Holdings) -> P) -> Self {
        let names: Vec<_> = (0..count).map(name_of).collect();
        let join = |name: &NodeName| {
            let mut placer = make(Holdings::new(name.clone(), capacity));
            placer.adopt(names.clone(), groups.iter().filter(|group| group.has(name)).cloned().collect());
            placer
        };
        let mut fellows = Self { placers: names.iter().map(join).collect(), names };
        (0..count).for_each(|node| drop(fellows.tell(node)));
        fellows
    }

    pub fn give(&mut self, keeper: usize, parcel: &Parcel, now: Duration) {
        if self.placers[keeper].accept(parcel, now) {
            self.placers[keeper].weigh(parcel.block, 1);
        }
    }

    /// Does a node's chores and delivers its notices, and then those that come of them.
    pub fn settle(
        &mut self,
        node: usize,
        now: Duration,
        parcel_of: impl Fn(Block) -> Parcel,
        mut pay: impl FnMut(Cost),
    ) {
        let mut unsettled = vec![node];
        while let Some(node) = unsettled.pop() {
            for chore in std::mem::take(&mut self.placers[node].holdings().chores) {
                match chore {
                    Chore::Release(block) => pay(Cost::Release { at: node, origin: parcel_of(block).origin }),
                    Chore::Move(block, to) => {
                        let (to, parcel) = (number_of(&to), &parcel_of(block));
                        self.give(to, parcel, now);
                        self.placers[node].weigh(block, 0);
                        pay(Cost::Move);
                        unsettled.extend([to, node]);
                    }
                }
            }
            unsettled.extend(self.tell(node));
        }
    }

    /// Returns the nodes that now have something to do.
    fn tell(&mut self, node: usize) -> Vec<usize> {
        let mut stirred = Vec::new();
        for (name, notice) in self.placers[node].holdings().directory.notices(true) {
            let hearer = &mut self.placers[number_of(&name)];
            let (is_in_step, holdings) = (hearer.hear(&notice), hearer.holdings());
            stirred.extend((!holdings.chores.is_empty() || holdings.directory.has_news()).then(|| number_of(&name)));
            self.placers[node].holdings().directory.answered(&name, is_in_step);
        }
        stirred
    }
}
