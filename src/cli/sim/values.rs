//! Parsers for the values of flags that several subcommands have.

use crate::config::size;
use crate::sim::Capacity;

pub fn parse_capacity(text: &str) -> Result<Capacity, String> {
    let text = text.trim();
    let has_no_unit = text.ends_with(|last: char| last.is_ascii_digit());
    let capacity = if has_no_unit {
        text.parse().ok().map(Capacity::Objects)
    } else {
        size(text).ok().map(Capacity::Bytes)
    };
    capacity
        .filter(|capacity| (1..=1 << 60).contains(&capacity.amount()))
        .ok_or_else(|| {
            "expected a number of objects such as 5000, or a size such as 4GiB".to_owned()
        })
}

pub fn parse_rate(text: &str) -> Result<f64, String> {
    let rate = text
        .trim()
        .parse()
        .ok()
        .filter(|rate| (0.001..=1e6).contains(rate));
    rate.ok_or_else(|| "expected requests a second, from 0.001 to 1000000".to_owned())
}
