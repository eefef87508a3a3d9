//! DASH manifests (ISO/IEC 23009-1): segment lists, templates and timelines. A live template with no
//! timeline yields no segments, since only the clock tells which exist.

use std::time::Duration;

use roxmltree::{Document, Node, ParsingOptions};
use url::Url;

use super::{ManifestBuilder, SegmentRef};
use crate::http_cache::{Span, parse_range};

const MAX_NODES: u32 = 200_000;
const MAX_REPRESENTATIONS: usize = 1000;
const MAX_TEMPLATE: usize = 4096;
const MAX_PADDING: usize = 32;

/// A representation, then its adaptation set, period and manifest.
#[derive(Clone, Copy)]
struct Levels<'a, 'b>(Node<'a, 'b>);

fn children<'a, 'b>(node: Node<'a, 'b>, name: &'static str) -> impl Iterator<Item = Node<'a, 'b>> {
    node.children()
        .filter(move |child| child.tag_name().name() == name)
}

fn seconds(node: Node, name: &str) -> Option<f64> {
    Some(Duration::from(iso8601::duration(node.attribute(name)?).ok()?).as_secs_f64())
}

fn span(node: Node, name: &str) -> Option<Span> {
    parse_range(format!("bytes={}", node.attribute(name)?).as_bytes())?
        .first()?
        .within(u64::MAX)
}

pub(super) fn read(text: &str, reading: &mut ManifestBuilder) -> Option<()> {
    let options = ParsingOptions {
        nodes_limit: MAX_NODES,
        ..ParsingOptions::default()
    };
    let document = Document::parse_with_options(text, options).ok()?;
    let manifest = Some(document.root_element()).filter(|root| root.tag_name().name() == "MPD")?;
    reading.listing.is_live = manifest.attribute("type") == Some("dynamic");
    let (periods, mut start) = (children(manifest, "Period").collect::<Vec<_>>(), 0.0);
    let mut room = MAX_REPRESENTATIONS;
    for (position, &period) in periods.iter().enumerate() {
        start = seconds(period, "start").unwrap_or(start);
        let end = match periods.get(position + 1) {
            Some(&next) => seconds(next, "start"),
            None => seconds(manifest, "mediaPresentationDuration"),
        };
        let length = seconds(period, "duration").or(end.map(|end| end - start));
        start += length.unwrap_or(0.0);
        for representation in
            children(period, "AdaptationSet").flat_map(|set| children(set, "Representation"))
        {
            if room == 0 {
                reading.listing.skipped += 1;
                continue;
            }
            room -= 1;
            let track =
                Levels(representation).track(length.filter(|_| !reading.listing.is_live), reading);
            reading.listing.tracks.extend(track);
        }
    }
    Some(())
}

impl<'a, 'b> Levels<'a, 'b> {
    /// The nearest first, since a lower level overrides a higher.
    fn elements(self, name: &'static str) -> impl Iterator<Item = Node<'a, 'b>> {
        self.0
            .ancestors()
            .filter_map(move |level| children(level, name).next())
    }

    fn template(self, attribute: &str) -> Option<&'a str> {
        self.elements("SegmentTemplate")
            .find_map(|template| template.attribute(attribute))
    }

    fn number(self, attribute: &str) -> Option<u64> {
        self.template(attribute)?.parse().ok()
    }

    fn track(self, length: Option<f64>, reading: &mut ManifestBuilder) -> Option<Vec<SegmentRef>> {
        let references: Vec<_> = self
            .elements("BaseURL")
            .filter_map(|base| base.text())
            .collect();
        let base = references
            .iter()
            .rev()
            .try_fold(reading.url.clone(), |base, it| base.join(it.trim()).ok())?;
        if let Some(media) = self.template("media") {
            return self.templated(media, &base, length, reading);
        }
        let Some(list) = self.elements("SegmentList").next() else {
            // One file, in which the player finds the segments by its index.
            references
                .first()
                .inspect(|_| reading.add_other(&base, "", None));
            return None;
        };
        for first in children(list, "Initialization") {
            reading.add_other(
                &base,
                first.attribute("sourceURL").unwrap_or_default(),
                span(first, "range"),
            );
        }
        let segment = |it: Node| {
            reading.piece(
                &base,
                it.attribute("media").unwrap_or_default(),
                span(it, "mediaRange"),
            )
        };
        Some(children(list, "SegmentURL").filter_map(segment).collect())
    }

    fn templated(
        self,
        media: &str,
        base: &Url,
        length: Option<f64>,
        reading: &mut ManifestBuilder,
    ) -> Option<Vec<SegmentRef>> {
        if let Some(first) = self.template("initialization") {
            reading.add_other(base, &self.expand(first, 0, 0)?, None);
        }
        let offset = self.number("presentationTimeOffset").unwrap_or(0);
        let ticks = length
            .map(|length| (length * self.number("timescale").unwrap_or(1) as f64).round() as u64);
        let end = ticks.map(|ticks| offset.saturating_add(ticks));
        let timeline = self
            .elements("SegmentTemplate")
            .find_map(|it| children(it, "SegmentTimeline").next());
        // Each run's start, if it states one; its segments' duration; and their count, if it does not run on.
        let runs: Vec<(Option<u64>, u64, Option<u64>)> = match timeline {
            None => vec![(Some(offset), self.number("duration")?, None)],
            Some(timeline) => {
                let number = |run: Node, name| run.attribute(name)?.parse::<u64>().ok();
                let count = |run: Node| {
                    if run.has_attribute("r") {
                        number(run, "r")?.checked_add(1)
                    } else {
                        Some(1)
                    }
                };
                children(timeline, "S")
                    .filter_map(|run| Some((number(run, "t"), number(run, "d")?, count(run))))
                    .collect()
            }
        };
        let (mut track, mut number, mut time) =
            (Vec::new(), self.number("startNumber").unwrap_or(1), 0);
        for (position, &(start, duration, count)) in runs.iter().enumerate() {
            time = start.unwrap_or(time);
            let until = runs
                .get(position + 1)
                .and_then(|next| next.0)
                .or(end)
                .unwrap_or(0);
            for _ in 0..count.unwrap_or(until.saturating_sub(time).div_ceil(duration.max(1))) {
                if reading.is_full() {
                    reading.listing.skipped += 1;
                    return Some(track);
                }
                track.extend(reading.piece(base, &self.expand(media, number, time)?, None));
                (number, time) = (number.checked_add(1)?, time.checked_add(duration)?);
            }
        }
        Some(track)
    }

    fn expand(self, template: &str, number: u64, time: u64) -> Option<String> {
        let mut text = String::new();
        for (position, part) in template.split('$').enumerate() {
            let (name, format) = part.split_once('%').unwrap_or((part, "0d"));
            let width = format
                .strip_suffix('d')
                .and_then(|width| width.parse::<usize>().ok())
                .unwrap_or(0)
                .min(MAX_PADDING);
            match name {
                _ if position % 2 == 0 => text += part,
                "" => text += "$",
                "RepresentationID" => text += self.0.attribute("id")?,
                "Bandwidth" => text += &format!("{:0>width$}", self.0.attribute("bandwidth")?),
                "Number" => text += &format!("{number:0width$}"),
                "Time" => text += &format!("{time:0width$}"),
                _ => return None,
            }
            (text.len() <= MAX_TEMPLATE).then_some(())?;
        }
        Some(text)
    }
}

#[cfg(test)]
mod tests {
    use crate::http_cache::playlist::{MAX_PIECES, Manifest, read, shown};

    fn manifest(attributes: &str, set: &str) -> Manifest {
        let text = format!(
            r#"<?xml version="1.0"?><MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}><BaseURL>m/</BaseURL>
               <Period><AdaptationSet>{set}</AdaptationSet></Period></MPD>"#
        );
        read(text.as_bytes(), "cdn", "/a/film.mpd").unwrap()
    }

    const NUMBERED: &str = r#"<SegmentTemplate media="$RepresentationID$/$Number%03d$.m4s" initialization="$Bandwidth$.mp4"
        timescale="10" duration="20"/><Representation id="hd" bandwidth="9"><SegmentTemplate startNumber="0"/></Representation>"#;

    #[test]
    fn a_numbered_template_runs_for_the_whole_period_and_no_further_than_the_limit() {
        let listing = manifest(r#"mediaPresentationDuration="PT4.5S""#, NUMBERED);
        assert_eq!(shown(&listing.others), "/a/m/9.mp4");
        assert_eq!(
            shown(&listing.tracks[0]),
            "/a/m/hd/000.m4s /a/m/hd/001.m4s /a/m/hd/002.m4s"
        );
        let endless = manifest(r#"mediaPresentationDuration="P900D""#, NUMBERED);
        assert!(endless.tracks[0].len() < MAX_PIECES && endless.skipped > 0);
        assert!(manifest(r#"type="dynamic""#, NUMBERED).tracks.is_empty());
    }

    #[test]
    fn a_timeline_repeats_and_runs_on() {
        let set = r#"<SegmentTemplate media="$Time$$$"><SegmentTimeline><S t="4" d="2" r="1"/><S d="3" r="-1"/>
            <S t="14" d="1"/></SegmentTimeline></SegmentTemplate><Representation/>"#;
        let listing = manifest(r#"type="dynamic""#, set);
        assert_eq!(
            (&*shown(&listing.tracks[0]), listing.is_live),
            ("/a/m/4$ /a/m/6$ /a/m/8$ /a/m/11$ /a/m/14$", true)
        );
    }

    #[test]
    fn a_list_gives_ranges_and_a_bare_url_gives_its_file() {
        let set = r#"<Representation><BaseURL>v.mp4</BaseURL><SegmentList><Initialization range="0-9"/>
            <SegmentURL mediaRange="10-19"/><SegmentURL media="w.mp4"/></SegmentList></Representation>
            <Representation><BaseURL>x.mp4</BaseURL></Representation>"#;
        let listing = manifest("", set);
        assert_eq!(shown(&listing.others), "/a/m/v.mp4@0..10 /a/m/x.mp4");
        assert_eq!(shown(&listing.tracks[0]), "/a/m/v.mp4@10..20 /a/m/w.mp4");
    }
}
