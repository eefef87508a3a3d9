//! The two halves of one rule: after a purge has been answered with 200, no node that has joined the
//! cluster serves the old bytes.
//!
//! A manager cannot tell a node that is dead from one that is cut off and still serving. So its
//! [`Roster`] keeps a node that falls silent, and purges name that node as pending. It forgets the
//! node after an hour, by when the node's own [`Contact`] has made it stop serving from its cache.
//!
//! A node cannot tell a manager that is down from one that it is cut off from either, and the first
//! must not stop it. So it goes on for as long as most of its cluster has lost the manager too. The
//! roster, for its part, forgets no node while enough are silent to make up such a majority.

mod contact;
mod roster;
#[cfg(test)]
mod simulation;

pub use contact::{Contact, ContactReport, Loss};
pub use roster::{KnownNode, Roster, Unconfirmed};
