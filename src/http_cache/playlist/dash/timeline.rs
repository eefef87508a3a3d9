//! Works out the numbers and times of a template's segments (§5.3.9.6). All times are in units of
//! the timescale.

use std::rc::Rc;

use roxmltree::Node;

use super::values::number;
use super::xml::children;

/// An `S` element: consecutive segments of equal duration.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// `None` where it follows on from the entry before.
    pub(super) time: Option<u64>,
    pub(super) number: Option<u64>,
    /// Not zero.
    pub(super) duration: u64,
    /// `None` if it repeats until the next entry or the end of the period.
    pub(super) count: Option<u64>,
    /// How many files each segment is split into, by `$SubNumber$`.
    pub(super) pieces: u64,
}

/// The entries of a `SegmentTimeline`, with `None` for one that is not valid.
pub(super) fn entries(timeline: Node) -> Rc<[Option<Entry>]> {
    let parse = |element: Node| {
        let attribute = |name| number(element.attribute(name)?);
        let count = match element.attribute("r") {
            Some(repeats) if repeats.trim().starts_with('-') => None,
            Some(repeats) => Some(number(repeats)?.checked_add(1)?),
            None => Some(1),
        };
        Some(Entry {
            time: attribute("t"),
            number: attribute("n"),
            duration: attribute("d").filter(|&duration| duration > 0)?,
            count,
            pieces: attribute("k").unwrap_or(1).max(1),
        })
    };
    children(timeline, "S").map(parse).collect()
}

/// What limits a track.
pub(super) struct Bounds {
    pub(super) start_number: u64,
    pub(super) end_number: Option<u64>,
    pub(super) period_start: u64,
    pub(super) period_end: Option<u64>,
}

/// Consecutive segments of equal duration that lie within their period.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub(super) number: u64,
    pub(super) time: u64,
    pub(super) duration: u64,
    /// `None` if nothing ends it.
    pub(super) count: Option<u64>,
    pub(super) pieces: u64,
    /// Whether it only says that segments go on, and not that they exist.
    pub(super) is_open: bool,
}

/// Gives each entry its number and time, and clips it. `None` if the timeline is not valid.
pub(super) fn runs(entries: &[Option<Entry>], bounds: &Bounds) -> Option<Vec<Run>> {
    let mut runs = Vec::new();
    let mut number = bounds.start_number;
    let mut time = 0;
    for (position, &entry) in entries.iter().enumerate() {
        let entry = entry?;
        let duration = entry.duration;
        time = entry.time.unwrap_or(time);
        number = entry.number.unwrap_or(number);
        let count_until = |end: u64| end.saturating_sub(time).div_ceil(duration);
        let next_time = entries.get(position + 1).and_then(|&next| next?.time);
        let stated = entry.count.or(next_time.map(count_until));
        let in_period = bounds.period_end.map(count_until);
        let numbered = bounds
            .end_number
            .map(|last| last.saturating_add(1).saturating_sub(number));
        let count = [stated, in_period, numbered].into_iter().flatten().min();
        let before_period = bounds.period_start.saturating_sub(time) / duration;
        if count.is_none_or(|count| count > before_period) {
            runs.push(Run {
                number: number.checked_add(before_period)?,
                time: time + before_period * duration,
                duration,
                count: count.map(|count| count - before_period),
                pieces: entry.pieces,
                is_open: stated.is_none(),
            });
        }
        let Some(stated) = stated else { break };
        number = number.saturating_add(stated);
        time = time.saturating_add(stated.saturating_mul(duration));
    }
    Some(runs)
}
