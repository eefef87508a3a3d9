//! Eviction policies, one per file, behind the [`Policy`] trait. They do no I/O and read no clock:
//! they see ids, weights and the time that the caller passes in, never the cached bytes.

mod belady;
mod by_worth;
mod counting_filter;
mod decaying_counts;
mod fifo;
mod ghost;
mod hc_lru;
mod hc_lru_classic;
mod id_table;
mod kind;
mod lfu;
mod lru;
#[cfg(test)]
mod models;
mod policy;
mod queues;
mod ranking;
mod rp_crp;
mod s3_fifo;
mod sieve;

pub use self::by_worth::ByWorth;
pub use self::id_table::{HasId, IdTable};
pub use self::policy::{EntryId, Policy, Provenance, Standing, Worth};
pub use self::queues::Queues;
pub use self::ranking::Ranking;
pub use crate::config::PolicyKind;
