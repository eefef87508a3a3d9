//! The papers' experiments, rerun on our code.

mod rp_crp;
mod scrp;

use anyhow::Result;

use super::Chart;
use super::request::numbered;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Paper {
    /// The tree, its tables and HC_LRU
    Scrp,
    /// Eviction by real-time popularity
    RpCrp,
}

/// How much of an experiment to run. What is `None` is left to the experiment.
#[derive(Clone, Copy)]
pub struct Extent {
    pub seed: u64,
    pub runs: Option<u32>,
    pub seconds: Option<u32>,
}

impl Extent {
    fn seed_of(self, run: usize) -> u64 {
        numbered(self.seed).0 ^ run as u64
    }
}

pub struct Findings {
    pub text: String,
    pub charts: Vec<Chart>,
}

impl Paper {
    /// `advance` is told how many runs have ended, and of how many.
    pub fn rerun(self, extent: Extent, advance: &(dyn Fn(usize, usize) + Sync)) -> Result<Findings> {
        match self {
            Self::Scrp => scrp::rerun(extent, advance),
            Self::RpCrp => Ok(rp_crp::rerun(extent, advance)),
        }
    }
}
