//! The papers' experiments, rerun on our code.

mod chain;
mod findings;
mod group;
mod procache;
mod rp_crp;
mod runs;
mod scrp;
mod sim_group;

use anyhow::Result;

pub use self::findings::Findings;
use self::runs::Progress;
pub use self::runs::RunOptions;

/// A paper whose experiment can be rerun.
#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Paper {
    /// The tree, its tables and HC_LRU
    Scrp,
    /// Eviction by real-time popularity
    RpCrp,
    /// Cooperative caching in groups
    Group,
    /// Chained prefixes, with patching
    Chain,
    /// Caching under a shared budget
    Procache,
}

impl Paper {
    pub fn rerun(self, options: RunOptions, progress: Progress) -> Result<Findings> {
        match self {
            Self::Scrp => scrp::rerun(options, progress),
            Self::RpCrp => Ok(rp_crp::rerun(options, progress)),
            Self::Group => Ok(group::rerun(options, progress)),
            Self::Chain => Ok(chain::rerun(options, progress)),
            Self::Procache => Ok(procache::rerun(options, progress)),
        }
    }
}
