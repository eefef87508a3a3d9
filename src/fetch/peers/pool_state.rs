//! This node's state under the `pool` placement.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::config::Detour;
use crate::overlay::NodeName;
use crate::overlay::pool::{Followers, KeyFeed, PeerKeys, Ranker, Savings};
use crate::wire::PoolStatus;

/// The state of a node with the `pool` placement.
pub struct Pool {
    pub(in crate::fetch) ranker: Ranker,
    pub(super) detour: Detour,
    pub savings: Mutex<Savings>,
    pub feed: Mutex<KeyFeed>,
    pub(in crate::fetch) followers: Mutex<Followers>,
    pub(super) known: Mutex<BTreeMap<NodeName, KnownPeer>>,
}

/// What one peer last said, and this node's copy of its summary.
#[derive(Default)]
pub(super) struct KnownPeer {
    pub status: PoolStatus,
    pub keys: PeerKeys,
    pub is_fetching_keys: bool,
}

impl Pool {
    pub fn new(name: &NodeName, capacity: u64, detour: Detour) -> Self {
        Self {
            ranker: Ranker::new(name, capacity),
            detour,
            savings: Mutex::default(),
            feed: Mutex::default(),
            followers: Mutex::default(),
            known: Mutex::default(),
        }
    }

    pub fn are_detours_suspended(&self) -> bool {
        self.savings.lock().suspends(self.detour)
    }

    pub(super) fn announce(&self, fingerprint: u64) {
        self.feed.lock().add(fingerprint);
    }

    pub(super) fn retain(&self, keeps: impl Fn(&NodeName) -> bool) {
        self.known.lock().retain(|name, _| keeps(name));
    }
}
