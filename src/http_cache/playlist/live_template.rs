//! A live DASH track whose segments no manifest lists: a new one appears each time that a segment's
//! duration passes (ISO/IEC 23009-1 §5.3.9.5.3).

use std::time::{Duration, SystemTime};

use super::segment::SegmentRef;

const NANOS_PER_SECOND: u128 = 1_000_000_000;

/// When each of a series of equally long segments can be fetched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Schedule {
    /// When the first segment begins, less the `availabilityTimeOffset`.
    pub(super) start: SystemTime,
    /// In units of the timescale. Neither is zero.
    pub(super) duration: u64,
    pub(super) timescale: u64,
}

/// The whole units of `timescale` in `time`.
pub(super) fn to_ticks(time: Duration, timescale: u64) -> u64 {
    let ticks = time.as_nanos().saturating_mul(timescale.into()) / NANOS_PER_SECOND;
    ticks.try_into().unwrap_or(u64::MAX)
}

/// The length of `ticks`, rounded up. `timescale` is not zero.
pub(super) fn from_ticks(ticks: u64, timescale: u64) -> Duration {
    let nanos = (u128::from(ticks % timescale) * NANOS_PER_SECOND).div_ceil(timescale.into());
    Duration::from_secs(ticks / timescale).saturating_add(Duration::from_nanos(nanos as u64))
}

impl Schedule {
    fn available_at(&self, index: u64) -> Option<SystemTime> {
        let ticks = index.checked_add(1)?.checked_mul(self.duration)?;
        self.start.checked_add(from_ticks(ticks, self.timescale))
    }

    /// How many segments have appeared by `time`.
    pub(super) fn count_at(&self, time: SystemTime) -> u64 {
        let age = time.duration_since(self.start).unwrap_or_default();
        to_ticks(age, self.timescale) / self.duration
    }
}

/// A series of targets that differ in one decimal value: the segment's number, or its time.
#[derive(Clone, Debug, PartialEq)]
pub struct LiveTemplate {
    /// Its target has [`Self::PLACEHOLDER`] once, in place of the value.
    pub pattern: SegmentRef,
    /// The value is padded with zeros to this many digits.
    pub(super) width: usize,
    pub(super) first_value: u64,
    /// Not zero.
    pub(super) step: u64,
    /// `None` if the series has no end yet.
    pub(super) count: Option<u64>,
    /// `None` if the manifest has no `availabilityStartTime`.
    pub(super) schedule: Option<Schedule>,
}

impl LiveTemplate {
    /// Letters only, so that resolving a URL and making a cache key leave it as it is.
    pub const PLACEHOLDER: &str = "SpancastSegmentValue";

    /// The position in the series of the segment that has these digits for its value.
    pub fn index_of(&self, digits: &str) -> Option<u64> {
        let value: u64 = digits.parse().ok()?;
        let distance = value.checked_sub(self.first_value)?;
        let index = distance / self.step;
        if distance % self.step != 0 || !self.has(index) || self.digits(value) != digits {
            return None;
        }
        Some(index)
    }

    /// The segment at a position, and the time from which it exists. `None` past the end.
    pub fn segment(&self, index: u64) -> Option<(SegmentRef, SystemTime)> {
        if !self.has(index) {
            return None;
        }
        let value = self
            .first_value
            .checked_add(index.checked_mul(self.step)?)?;
        let available = match &self.schedule {
            Some(schedule) => schedule.available_at(index)?,
            None => SystemTime::UNIX_EPOCH,
        };
        let mut segment = self.pattern.clone();
        segment.target = segment
            .target
            .replace(Self::PLACEHOLDER, &self.digits(value));
        Some((segment, available))
    }

    fn has(&self, index: u64) -> bool {
        self.count.is_none_or(|count| index < count)
    }

    fn digits(&self, value: u64) -> String {
        format!("{value:0width$}", width = self.width)
    }
}
