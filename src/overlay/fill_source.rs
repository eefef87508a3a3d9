//! Where a fill reads from, and the rule that keeps fills from waiting on each other in a circle.

/// Where a fill gets its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FillSource {
    /// The fill's query is under way. A query waits for no fill, so this state ends by a deadline.
    Undecided,
    Peer,
    /// This state is final: such a fill never switches to a peer.
    Origin,
}

impl FillSource {
    /// Whether a peer may wait on the fill. Only fills that wait on no peer qualify, so no fill can
    /// come to wait on itself, whatever the nodes believe about the tree.
    pub fn may_be_followed(self) -> bool {
        self == Self::Origin
    }
}
