//! Bounds how many peers read one key from its home at once.

use foldhash::HashMap;

use super::rank::Rank;
use crate::config::NodeName;

/// Past this many transfers of a key, a home passes requests on to those who are reading it.
const MAX_FOLLOWERS: usize = 32;

/// What a home does with a request.
#[derive(Debug, PartialEq)]
pub enum Admission {
    Accept,
    /// The requester is to ask this node, which outranks it and is getting the object.
    PassOn(NodeName),
}

/// The peers that are reading each key from this node as its home.
#[derive(Default)]
pub struct Followers {
    by_key: HashMap<u64, Vec<(NodeName, Rank)>>,
    /// Spreads the requests that are passed on.
    turn: usize,
}

impl Followers {
    /// A requester that outranks every follower is always accepted, since it may ask none of them.
    /// Few do: about the logarithm of the number of requesters.
    pub fn admit(&mut self, key: u64, requester: &NodeName, rank: Rank) -> Admission {
        let followers = self.by_key.entry(key).or_default();
        // A node with many viewers of one film needs their many ranges from the node that has them.
        let is_known = followers.iter().any(|(name, _)| name == requester);
        if followers.len() >= MAX_FOLLOWERS && !is_known {
            let higher: Vec<_> = followers
                .iter()
                .filter(|(_, other)| *other > rank)
                .collect();
            if !higher.is_empty() {
                self.turn = self.turn.wrapping_add(1);
                return Admission::PassOn(higher[self.turn % higher.len()].0.clone());
            }
        }
        followers.push((requester.clone(), rank));
        Admission::Accept
    }

    /// Ends a transfer that was accepted.
    pub fn release(&mut self, key: u64, requester: &NodeName) {
        let Some(followers) = self.by_key.get_mut(&key) else {
            return;
        };
        if let Some(position) = followers.iter().position(|(name, _)| name == requester) {
            followers.swap_remove(position);
        }
        if followers.is_empty() {
            self.by_key.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::overlay::pool::Ranker;

    #[test]
    fn a_crowd_is_spread_over_followers_of_higher_rank() {
        let rank = |name: &NodeName| Ranker::new(name, 1).rank(7);
        let mut followers = Followers::default();
        let mut accepted = Vec::new();
        let mut passed_to = std::collections::BTreeSet::new();
        for number in 0..500 {
            let name = NodeName::from(&*number.to_string());
            match followers.admit(7, &name, rank(&name)) {
                Admission::Accept => accepted.push(name),
                Admission::PassOn(other) => {
                    assert!(accepted.contains(&other) && rank(&other) > rank(&name));
                    passed_to.insert(other);
                }
            }
        }
        assert!((MAX_FOLLOWERS..MAX_FOLLOWERS + 10).contains(&accepted.len()));
        assert!(passed_to.len() > MAX_FOLLOWERS / 2);
        for name in &accepted {
            followers.release(7, name);
        }
        assert!(followers.by_key.is_empty());
    }
}
