//! The files of one `Representation`. A `SubRepresentation` lies within them, and names none.

use std::ops::Range;
use std::time::Duration;

use roxmltree::Node;

use super::addressing::{Addressing, Initialization, Scheme};
use super::base_urls::Base;
use super::periods::Period;
use super::template::{Counter, Template};
use super::timeline::{Bounds, Entry, Run, runs};
use super::values::span;
use crate::http_cache::playlist::builder::ManifestBuilder;
use crate::http_cache::playlist::live_template::{LiveTemplate, Schedule, from_ticks, to_ticks};
use crate::http_cache::playlist::manifest::SkipReason;
use crate::http_cache::playlist::segment::SegmentRef;

/// Packagers round a period's length to milliseconds, so a remainder under this is not a segment.
const ROUNDING: Duration = Duration::from_millis(1);

/// A `Representation` element under one of its bases, with all that it inherits.
pub(super) struct Representation<'a> {
    pub(super) element: Node<'a, 'a>,
    pub(super) period: &'a Period<'a>,
    pub(super) addressing: &'a Addressing<'a>,
    pub(super) base: &'a Base,
}

impl Representation<'_> {
    /// Adds its files to `builder`. `Err` is the reason why some or all are left out.
    pub(super) fn read(&self, builder: &mut ManifestBuilder) -> Result<(), SkipReason> {
        match self.addressing.initialization {
            Some(Initialization::Template(text)) => {
                let reference = self.template(text)?.expand(0, 0, 0);
                builder.add_other(&self.base.url, &reference, None);
            }
            Some(Initialization::Element(element)) => self.add_source(element, builder)?,
            None => {}
        }
        if let Some(index) = self.addressing.representation_index {
            self.add_source(index, builder)?;
        }
        let mut track = Vec::new();
        let result = match (self.addressing.scheme, self.addressing.attribute("media")) {
            (Scheme::Template, Some(media)) => self.read_template(media, &mut track, builder),
            (Scheme::List, _) => self.read_list(&mut track, builder),
            _ => self.read_single_file(builder),
        };
        builder.manifest.tracks.push(track);
        result
    }

    fn template(&self, text: &str) -> Result<Template, SkipReason> {
        Template::parse(text, self.element).ok_or(SkipReason::InvalidTemplate)
    }

    /// Whether the base is a file, and not a folder or the manifest itself.
    fn base_is_file(&self, builder: &ManifestBuilder) -> bool {
        let url = &self.base.url;
        *url != builder.url && (!url.path().ends_with('/') || url.query().is_some())
    }

    /// Adds an `Initialization` or a `RepresentationIndex`.
    fn add_source(&self, element: Node, builder: &mut ManifestBuilder) -> Result<(), SkipReason> {
        let reference = match element.attribute("sourceURL") {
            Some(source) if self.addressing.scheme == Scheme::Template => {
                self.template(source)?.expand(0, 0, 0)
            }
            Some(source) => source.to_owned(),
            // A single file is added whole.
            None if self.addressing.scheme == Scheme::SingleFile => return Ok(()),
            None if self.base_is_file(builder) => String::new(),
            None => return Ok(()),
        };
        let range = element.attribute("range").and_then(span);
        builder.add_other(&self.base.url, &reference, range);
        Ok(())
    }

    fn read_single_file(&self, builder: &mut ManifestBuilder) -> Result<(), SkipReason> {
        if !self.base_is_file(builder) {
            return Err(SkipReason::NoSegments);
        }
        let Some(file) = builder.resolve(&self.base.url, "", None) else {
            return Ok(());
        };
        let index_range = match self.addressing.representation_index {
            Some(index) if index.has_attribute("sourceURL") => None,
            Some(index) if index.has_attribute("range") => index.attribute("range"),
            _ => self.addressing.attribute("indexRange"),
        };
        if let Some(range) = index_range.and_then(span) {
            builder.manifest.indexes.push(SegmentRef {
                span: Some(range),
                ..file.clone()
            });
        }
        builder.manifest.others.push(file);
        Ok(())
    }

    fn read_list(
        &self,
        track: &mut Vec<SegmentRef>,
        builder: &mut ManifestBuilder,
    ) -> Result<(), SkipReason> {
        if let Some(url) = self.addressing.remote_list {
            builder.skip(url, SkipReason::RemoteElement);
            return Ok(());
        }
        if self.addressing.segment_urls.is_empty() && !builder.manifest.is_live {
            return self.read_single_file(builder);
        }
        for segment in self.addressing.segment_urls.iter() {
            if builder.is_full() {
                return Err(SkipReason::OverLimit);
            }
            let reference = segment.attribute("media").unwrap_or_default();
            if reference.is_empty() && !self.base_is_file(builder) {
                return Err(SkipReason::InvalidUrl);
            }
            let range = segment.attribute("mediaRange").and_then(span);
            track.extend(builder.resolve(&self.base.url, reference, range));
            if let Some(index) = segment.attribute("index") {
                builder.add_other(&self.base.url, index, None);
            }
        }
        Ok(())
    }

    fn read_template(
        &self,
        media: &str,
        track: &mut Vec<SegmentRef>,
        builder: &mut ManifestBuilder,
    ) -> Result<(), SkipReason> {
        let media = self.template(media)?;
        if media.is_constant() || media.is_data() {
            builder.add_other(&self.base.url, &media.expand(0, 0, 0), None);
            return Ok(());
        }
        let mut index = match self.addressing.attribute("index") {
            Some(text) => Some(self.template(text)?),
            None => None,
        };
        if let Some(whole) = index.take_if(|index| index.is_constant()) {
            builder.add_other(&self.base.url, &whole.expand(0, 0, 0), None);
        }
        let is_live = builder.manifest.is_live;
        let runs = self.runs().ok_or(SkipReason::InvalidTiming)?;
        if runs.is_empty() && !is_live {
            return Err(SkipReason::NoSegments);
        }
        for run in runs {
            let positions = if is_live && run.is_open {
                if builder.is_for_look_ahead() && self.add_live_template(&media, run, builder) {
                    continue;
                }
                self.available(run, builder)
            } else {
                run.count.map(|count| 0..count)
            };
            for position in positions.ok_or(SkipReason::UnknownLength)? {
                let number = run.number.saturating_add(position);
                let time = run
                    .time
                    .saturating_add(position.saturating_mul(run.duration));
                for piece in 1..=run.pieces {
                    if builder.is_full() {
                        return Err(SkipReason::OverLimit);
                    }
                    let reference = media.expand(number, time, piece);
                    track.extend(builder.resolve(&self.base.url, &reference, None));
                }
                if let Some(index) = &index {
                    builder.add_other(&self.base.url, &index.expand(number, time, 1), None);
                }
            }
        }
        Ok(())
    }

    /// Not zero.
    fn timescale(&self) -> u64 {
        self.addressing.number("timescale").unwrap_or(1).max(1)
    }

    fn time_offset(&self) -> u64 {
        self.addressing
            .number("presentationTimeOffset")
            .unwrap_or(0)
    }

    fn runs(&self) -> Option<Vec<Run>> {
        let period_start = self.time_offset();
        let period_end = self.period.length.map(|length| {
            let last_tick = to_ticks(length.saturating_sub(ROUNDING), self.timescale());
            let ticks = last_tick.saturating_add(u64::from(!length.is_zero()));
            period_start.saturating_add(ticks)
        });
        let bounds = Bounds {
            start_number: self.addressing.number("startNumber").unwrap_or(1),
            end_number: self.addressing.number("endNumber"),
            period_start,
            period_end,
        };
        if let Some(timeline) = &self.addressing.timeline {
            return runs(timeline, &bounds);
        }
        // With neither a timeline nor a duration, there is one segment (§5.3.9.2.1).
        let mut entry = Entry {
            time: Some(period_start),
            number: None,
            duration: 1,
            count: Some(1),
            pieces: 1,
        };
        if self.addressing.attribute("duration").is_some() {
            entry.duration = self.addressing.number("duration").filter(|&it| it > 0)?;
            entry.count = None;
        }
        runs(&[Some(entry)], &bounds)
    }

    fn schedule(&self, run: Run) -> Option<Schedule> {
        let timescale = self.timescale();
        let own_offset = self.addressing.attribute("availabilityTimeOffset");
        let own_offset = own_offset.and_then(|text| text.trim().parse().ok());
        let seconds = self.base.availability_offset + own_offset.unwrap_or(0.0);
        // Even if the offset is infinite, no segment is requested before it begins.
        let longest = from_ticks(run.duration, timescale);
        let offset = Duration::try_from_secs_f64(seconds.max(0.0)).unwrap_or(longest);
        let start = self
            .period
            .live_start?
            .checked_add(from_ticks(run.time, timescale))?
            .checked_sub(from_ticks(self.time_offset(), timescale))?
            .checked_sub(offset.min(longest))?;
        Some(Schedule {
            start,
            duration: run.duration,
            timescale,
        })
    }

    /// The positions in a live run of the segments that exist now.
    fn available(&self, run: Run, builder: &ManifestBuilder) -> Option<Range<u64>> {
        let schedule = self.schedule(run)?;
        let now = builder.context.now;
        let appeared = schedule.count_at(now);
        let expired = match now.checked_sub(self.period.window) {
            Some(oldest) => schedule.count_at(oldest).min(appeared.saturating_sub(1)),
            None => 0,
        };
        Some(expired..appeared.min(run.count.unwrap_or(u64::MAX)))
    }

    /// Adds a live run as a [`LiveTemplate`]. False if its URLs are not of that form.
    fn add_live_template(&self, media: &Template, run: Run, builder: &mut ManifestBuilder) -> bool {
        let Some((reference, counter, width)) = media.as_pattern() else {
            return false;
        };
        let (first_value, step) = match counter {
            Counter::Number => (run.number, 1),
            Counter::Time => (run.time, run.duration),
            Counter::SubNumber => return false,
        };
        let Some(pattern) = builder.resolve(&self.base.url, &reference, None) else {
            return false;
        };
        if pattern.target.matches(LiveTemplate::PLACEHOLDER).count() != 1 {
            return false;
        }
        builder.manifest.live_templates.push(LiveTemplate {
            pattern,
            width,
            first_value,
            step,
            count: run.count,
            schedule: self.schedule(run),
        });
        true
    }
}
