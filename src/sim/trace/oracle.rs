//! oracleGeneral: records of a time, an id, a size and the position of the id's next request.

use std::io::BufRead;
use std::time::Duration;

use anyhow::{Context, Result};

use super::record::{Record, Sink};
use crate::sim::request::numbered;

pub fn read(mut input: impl BufRead, sink: &mut Sink) -> Result<()> {
    for number in 1u64.. {
        if input.fill_buf()?.is_empty() {
            break;
        }
        let mut bytes = [0; 24];
        input
            .read_exact(&mut bytes)
            .with_context(|| format!("record {number} is cut short; each has 24 bytes"))?;
        let field = |start: usize, end: usize| {
            bytes[start..end]
                .iter()
                .rfold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };

        sink(Record {
            time: Some(Duration::from_secs(field(0, 4))),
            size: Some(field(12, 16)),
            // The format writes −1 for "never again", which reads as the furthest position.
            next: Some(field(16, 24)),
            ..Record::new(numbered(field(4, 12)))
        })?;
    }
    Ok(())
}
