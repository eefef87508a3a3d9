//! DASH manifests (ISO/IEC 23009-1): segment lists, templates and timelines. A live template with
//! no timeline yields no segments, since only the clock tells which exist.

use std::time::Duration;

use roxmltree::{Document, Node, ParsingOptions};
use url::Url;

use super::manifest::{ManifestBuilder, SegmentRef};
use crate::http_cache::range::{Span, parse_range};

const MAX_XML_NODES: u32 = 200_000;
const MAX_REPRESENTATIONS: usize = 1000;
const MAX_EXPANDED_LENGTH: usize = 4096;
const MAX_PADDING: usize = 32;

/// A `Representation` element. It inherits from its adaptation set, its period and the manifest.
#[derive(Clone, Copy)]
struct Representation<'a, 'b>(Node<'a, 'b>);

/// Consecutive segments of equal duration, as in an `S` element. Times are in timescale units.
struct SegmentRun {
    /// `None` if it starts where the previous run ends.
    start: Option<u64>,
    duration: u64,
    /// `None` if it repeats until the next run or the end of the period.
    count: Option<u64>,
}

impl SegmentRun {
    fn parse(element: Node) -> Option<Self> {
        let number = |name| element.attribute(name)?.parse::<u64>().ok();
        let count = if element.has_attribute("r") {
            number("r").and_then(|repeats| repeats.checked_add(1))
        } else {
            Some(1)
        };
        Some(Self {
            start: number("t"),
            duration: number("d")?,
            count,
        })
    }
}

fn children<'a, 'b>(node: Node<'a, 'b>, name: &'static str) -> impl Iterator<Item = Node<'a, 'b>> {
    node.children()
        .filter(move |child| child.tag_name().name() == name)
}

fn seconds(node: Node, name: &str) -> Option<f64> {
    let duration = iso8601::duration(node.attribute(name)?).ok()?;
    Some(Duration::from(duration).as_secs_f64())
}

fn span(node: Node, name: &str) -> Option<Span> {
    parse_range(format!("bytes={}", node.attribute(name)?).as_bytes())?
        .first()?
        .within(u64::MAX)
}

/// Adds the manifest's segments to `builder`. `None` if the text is not a DASH manifest.
pub(super) fn read(text: &str, builder: &mut ManifestBuilder) -> Option<()> {
    let options = ParsingOptions {
        nodes_limit: MAX_XML_NODES,
        ..ParsingOptions::default()
    };
    let document = Document::parse_with_options(text, options).ok()?;
    let root = document.root_element();
    if root.tag_name().name() != "MPD" {
        return None;
    }
    let is_live = root.attribute("type") == Some("dynamic");
    builder.manifest.is_live = is_live;
    let periods: Vec<_> = children(root, "Period").collect();
    let mut start = 0.0;
    let mut representations_left = MAX_REPRESENTATIONS;
    for (position, &period) in periods.iter().enumerate() {
        start = seconds(period, "start").unwrap_or(start);
        let end = match periods.get(position + 1) {
            Some(&next) => seconds(next, "start"),
            None => seconds(root, "mediaPresentationDuration"),
        };
        let length = seconds(period, "duration").or(end.map(|end| end - start));
        start += length.unwrap_or(0.0);
        // The length of a live period does not tell which segments exist yet.
        let available_seconds = if is_live { None } else { length };
        for element in
            children(period, "AdaptationSet").flat_map(|set| children(set, "Representation"))
        {
            if representations_left == 0 {
                builder.manifest.skipped += 1;
                continue;
            }
            representations_left -= 1;
            let track = Representation(element).track(available_seconds, builder);
            builder.manifest.tracks.extend(track);
        }
    }
    Some(())
}

impl<'a, 'b> Representation<'a, 'b> {
    /// The elements called `name` at this level and those above. The nearest comes first, since a
    /// lower level overrides a higher.
    fn inherited(self, name: &'static str) -> impl Iterator<Item = Node<'a, 'b>> {
        self.0
            .ancestors()
            .filter_map(move |level| children(level, name).next())
    }

    fn template_attribute(self, attribute: &str) -> Option<&'a str> {
        self.inherited("SegmentTemplate")
            .find_map(|template| template.attribute(attribute))
    }

    fn template_number(self, attribute: &str) -> Option<u64> {
        self.template_attribute(attribute)?.parse().ok()
    }

    /// The segments in playing order. `length` is the period's, in seconds.
    fn track(self, length: Option<f64>, builder: &mut ManifestBuilder) -> Option<Vec<SegmentRef>> {
        let references: Vec<_> = self
            .inherited("BaseURL")
            .filter_map(|base| base.text())
            .collect();
        let base = references
            .iter()
            .rev()
            .try_fold(builder.url.clone(), |base, reference| {
                base.join(reference.trim()).ok()
            })?;
        if let Some(media) = self.template_attribute("media") {
            return self.track_from_template(media, &base, length, builder);
        }
        let Some(list) = self.inherited("SegmentList").next() else {
            // One file, in which the player finds the segments by its index.
            if !references.is_empty() {
                builder.add_other(&base, "", None);
            }
            return None;
        };
        for init in children(list, "Initialization") {
            let reference = init.attribute("sourceURL").unwrap_or_default();
            builder.add_other(&base, reference, span(init, "range"));
        }
        let resolve = |segment: Node| {
            let reference = segment.attribute("media").unwrap_or_default();
            builder.resolve(&base, reference, span(segment, "mediaRange"))
        };
        Some(children(list, "SegmentURL").filter_map(resolve).collect())
    }

    fn track_from_template(
        self,
        media: &str,
        base: &Url,
        length: Option<f64>,
        builder: &mut ManifestBuilder,
    ) -> Option<Vec<SegmentRef>> {
        if let Some(init) = self.template_attribute("initialization") {
            builder.add_other(base, &self.expand(init, 0, 0)?, None);
        }
        let offset = self.template_number("presentationTimeOffset").unwrap_or(0);
        let timescale = self.template_number("timescale").unwrap_or(1) as f64;
        let period_end =
            length.map(|length| offset.saturating_add((length * timescale).round() as u64));
        let runs = self.runs(offset)?;

        let mut track = Vec::new();
        let mut number = self.template_number("startNumber").unwrap_or(1);
        let mut time = 0;
        for (position, run) in runs.iter().enumerate() {
            time = run.start.unwrap_or(time);
            let next_start = runs.get(position + 1).and_then(|next| next.start);
            let until = next_start.or(period_end).unwrap_or(0);
            let fitting = until.saturating_sub(time).div_ceil(run.duration.max(1));
            for _ in 0..run.count.unwrap_or(fitting) {
                if builder.is_full() {
                    builder.manifest.skipped += 1;
                    return Some(track);
                }
                track.extend(builder.resolve(base, &self.expand(media, number, time)?, None));
                number = number.checked_add(1)?;
                time = time.checked_add(run.duration)?;
            }
        }
        Some(track)
    }

    /// The runs of the template's timeline or, without a timeline, one run from `offset` on.
    fn runs(self, offset: u64) -> Option<Vec<SegmentRun>> {
        let timeline = self
            .inherited("SegmentTemplate")
            .find_map(|template| children(template, "SegmentTimeline").next());
        let runs = match timeline {
            Some(timeline) => children(timeline, "S")
                .filter_map(SegmentRun::parse)
                .collect(),
            None => vec![SegmentRun {
                start: Some(offset),
                duration: self.template_number("duration")?,
                count: None,
            }],
        };
        Some(runs)
    }

    /// Substitutes identifiers such as `$Number%03d$` in a template.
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
            if text.len() > MAX_EXPANDED_LENGTH {
                return None;
            }
        }
        Some(text)
    }
}

#[cfg(test)]
mod tests {
    use crate::http_cache::playlist::manifest::{MAX_SEGMENTS, Manifest, describe};
    use crate::http_cache::playlist::read;

    fn read_mpd(attributes: &str, set: &str) -> Manifest {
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
        let manifest = read_mpd(r#"mediaPresentationDuration="PT4.5S""#, NUMBERED);
        assert_eq!(describe(&manifest.others), "/a/m/9.mp4");
        assert_eq!(
            describe(&manifest.tracks[0]),
            "/a/m/hd/000.m4s /a/m/hd/001.m4s /a/m/hd/002.m4s"
        );
        let endless = read_mpd(r#"mediaPresentationDuration="P900D""#, NUMBERED);
        assert!(endless.tracks[0].len() < MAX_SEGMENTS && endless.skipped > 0);
        assert!(read_mpd(r#"type="dynamic""#, NUMBERED).tracks.is_empty());
    }

    #[test]
    fn a_timeline_repeats_and_runs_on() {
        let set = r#"<SegmentTemplate media="$Time$$$"><SegmentTimeline><S t="4" d="2" r="1"/><S d="3" r="-1"/>
            <S t="14" d="1"/></SegmentTimeline></SegmentTemplate><Representation/>"#;
        let manifest = read_mpd(r#"type="dynamic""#, set);
        assert_eq!(
            (&*describe(&manifest.tracks[0]), manifest.is_live),
            ("/a/m/4$ /a/m/6$ /a/m/8$ /a/m/11$ /a/m/14$", true)
        );
    }

    #[test]
    fn a_list_gives_ranges_and_a_bare_url_gives_its_file() {
        let set = r#"<Representation><BaseURL>v.mp4</BaseURL><SegmentList><Initialization range="0-9"/>
            <SegmentURL mediaRange="10-19"/><SegmentURL media="w.mp4"/></SegmentList></Representation>
            <Representation><BaseURL>x.mp4</BaseURL></Representation>"#;
        let manifest = read_mpd("", set);
        assert_eq!(describe(&manifest.others), "/a/m/v.mp4@0..10 /a/m/x.mp4");
        assert_eq!(
            describe(&manifest.tracks[0]),
            "/a/m/v.mp4@10..20 /a/m/w.mp4"
        );
    }
}
