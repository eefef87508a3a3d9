//! DASH manifests.

use crate::http_cache::playlist::builder::MAX_SEGMENTS;
use crate::http_cache::playlist::manifest::SkipReason::*;
use crate::http_cache::playlist::testing::{context, describe, files, skips};
use crate::http_cache::playlist::{Context, Manifest, Purpose, Unreadable, read};
use crate::http_cache::testing::at;

const TRACK: &str = r#"<Representation id="v" bandwidth="255"/>"#;
const NUMBERED: &str = r#"<SegmentTemplate media="$Number$" duration="2"/>"#;
/// The tests' time zero.
const LIVE: &str = r#"type="dynamic" availabilityStartTime="2023-11-14T23:13:20+01:00""#;

fn read_for(purpose: Purpose, attributes: &str, content: &str) -> Manifest {
    let text =
        format!(r#"<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" {attributes}>{content}</MPD>"#);
    let context = Context {
        purpose,
        now: at(101),
        ..context()
    };
    read(text.as_bytes(), &context).unwrap()
}

fn lasting(length: &str, content: &str) -> Manifest {
    let attributes = format!(r#"mediaPresentationDuration="{length}""#);
    read_for(Purpose::Fetch, &attributes, content)
}

/// A period with one representation, under `information`.
fn period(attributes: &str, information: &str) -> String {
    format!("<Period {attributes}><AdaptationSet>{information}{TRACK}</AdaptationSet></Period>")
}

fn timeline(attributes: &str, entries: &str) -> String {
    let timeline = format!("<SegmentTimeline>{entries}</SegmentTimeline>");
    period(
        "",
        &format!("<SegmentTemplate {attributes}>{timeline}</SegmentTemplate>"),
    )
}

fn template(attributes: &str) -> String {
    period("", &format!("<SegmentTemplate {attributes}/>"))
}

#[track_caller]
fn expect_files(length: &str, content: &str, expected: &str) {
    let manifest = lasting(length, content);
    assert_eq!((&*files(&manifest), skips(&manifest)), (expected, vec![]));
}

#[test]
fn numbers_run_from_the_start_number_to_the_end_of_the_period_or_the_end_number() {
    let numbered = |more: &str| template(&format!(r#"media="$Number$" duration="2" {more}"#));
    expect_files("PT4.5S", &numbered(""), "1 2 3");
    expect_files("PT4S", &numbered(r#"startNumber="0""#), "0 1");
    expect_files("PT1H", &numbered(r#"startNumber="5" endNumber="6""#), "5 6");
    expect_files("", &numbered(r#"endNumber="2""#), "1 2");
    expect_files("PT4S", &numbered(r#"presentationTimeOffset="90""#), "1 2");
    expect_files("PT4S", &template(r#"media="$Number$""#), "1");
}

#[test]
fn a_rounded_length_invents_no_segment() {
    let audio = template(r#"media="$Number$" timescale="48000" duration="96256""#);
    expect_files("PT4.011S", &audio, "1 2");
    expect_files("P0Y0M0DT0H0M4.010667S", &audio, "1 2");
    expect_files("PT4.032S", &audio, "1 2 3");
    let tenths = template(r#"media="$Number$" timescale="10" duration="1""#);
    expect_files("PT0.30000000000000004S", &tenths, "1 2 3");
}

#[test]
fn identifiers_take_format_tags() {
    expect_files(
        "PT2S",
        &template(
            r#"media="$RepresentationID$-$Number%03d$-$Number%x$-$Time%02u$$$" duration="2.0"
               startNumber="10" presentationTimeOffset="7" initialization="$Bandwidth%04X$""#,
        ),
        "00FF v-010-a-07$",
    );
}

#[test]
fn a_timeline_repeats_jumps_and_is_clipped_to_its_period() {
    let timed = |entries| timeline(r#"media="$Time$""#, entries);
    let open = r#"<S t="4" d="2" r="1"/><S d="3" r="-1"/><S t="14" d="1" r="-2"/>"#;
    expect_files("PT16S", &timed(open), "4 6 8 11 14 15");
    expect_files("PT5S", &timed(r#"<S d="2" r="99"/><S d="2"/>"#), "0 2 4");
    let both = r#"media="$Number$@$Time$" presentationTimeOffset="5""#;
    let early = r#"<S t="0" d="2" r="3"/><S n="9" d="2" r="5"/>"#;
    expect_files("PT6S", &timeline(both, early), "3@4 4@6 9@8 10@10");
    let split = timeline(r#"media="$Number$.$SubNumber$""#, r#"<S d="2" k="2"/>"#);
    expect_files("PT2S", &split, "1.1 1.2");
}

#[test]
fn each_period_has_its_own_length() {
    let named = |name: &str, attributes| {
        period(attributes, &format!("<BaseURL>{name}/</BaseURL>{NUMBERED}"))
    };
    let periods = [
        named("p", r#"duration="PT4S""#),
        named("q", ""),
        named("empty", r#"start="PT6S""#),
        named("r", r#"start="PT6S" duration="PT2S""#),
        named("s", r#"start="PT10S""#),
    ];
    expect_files("PT14S", &periods.concat(), "p/1 p/2 q/1 r/1 s/1 s/2");
    expect_files("PT4S", &named("cut", r#"start="PT1H""#), "cut/1 cut/2");
}

#[test]
fn attributes_and_children_are_inherited_one_by_one() {
    expect_files(
        "PT4S",
        r#"<Period><SegmentTemplate timescale="10" media="$RepresentationID$$Number$">
             <Initialization sourceURL="init"/><RepresentationIndex sourceURL="index"/>
             <SegmentTimeline><S d="20" r="1"/></SegmentTimeline></SegmentTemplate>
           <AdaptationSet><SegmentTemplate startNumber="5"/>
             <Representation id="v"><SubRepresentation level="0" bandwidth="1"/></Representation>
             <Representation id="w"><SegmentTemplate initialization="own" index="x$Number$" endNumber="5"/>
             </Representation></AdaptationSet></Period>"#,
        "init index own index x5 v5 v6 w5",
    );
    expect_files(
        "PT4S",
        r#"<Period><AdaptationSet><SegmentList><Initialization range="0-9"/><SegmentURL media="s"/></SegmentList>
             <Representation><BaseURL>v</BaseURL><SegmentList><SegmentURL mediaRange="10-19"/></SegmentList></Representation>
             <Representation><BaseURL>w</BaseURL><SegmentList duration="2"/></Representation>
           </AdaptationSet></Period>"#,
        "v@0..10 w@0..10 v@10..20 s",
    );
}

#[test]
fn a_single_file_comes_with_the_place_of_its_index() {
    let manifest = lasting(
        "PT4S",
        r#"<Period><AdaptationSet><SegmentBase indexRange="10-19"><Initialization range="0-9"/></SegmentBase>
             <Representation><BaseURL> v.mp4 </BaseURL></Representation>
             <Representation><BaseURL>w.mp4</BaseURL><SegmentBase><Initialization sourceURL="i"/>
               <RepresentationIndex range="5-6"/></SegmentBase></Representation></AdaptationSet>
           <AdaptationSet><Representation><BaseURL>en.vtt</BaseURL></Representation></AdaptationSet></Period>"#,
    );
    assert_eq!(files(&manifest), "v.mp4 i w.mp4 en.vtt");
    assert_eq!(describe(&manifest.indexes), "/a/v.mp4@10..20 /a/w.mp4@5..7");
}

fn with_bases(urls: &str) -> String {
    let element = |url| format!("<BaseURL>{url}</BaseURL>");
    urls.split(' ').map(element).collect()
}

#[test]
fn of_several_base_urls_the_one_nearest_to_this_node_is_fetched() {
    for (urls, expected) in [
        ("//other/x/ //peer/y/ //here/z/", "/z/1"),
        ("//other/x/ //peer/y/", "/y/1"),
        ("//one/x/ //two/y/", "/x/1"),
        ("//other/x/ m/", "m/1"),
    ] {
        let bases = with_bases(urls);
        expect_files(
            "PT2S",
            &format!("{bases}{}", period("", NUMBERED)),
            expected,
        );
        expect_files("PT2S", &period("", &format!("{bases}{NUMBERED}")), expected);
    }
    let inner = period("", &format!("{}{NUMBERED}", with_bases("p/ q/")));
    let nested = with_bases("//one/x/ //here/y/") + &inner;
    expect_files("PT2S", &nested, "/y/p/1");
}

#[test]
fn look_ahead_learns_each_distinct_path() {
    let content =
        with_bases("//one/x/ //two/x/ //peer/y/") + &period(r#"duration="PT4S""#, NUMBERED);
    let manifest = read_for(Purpose::LookAhead, "", &content);
    assert_eq!(files(&manifest), "/y/1 /y/2 /x/1 /x/2");
    assert_eq!(Vec::from_iter(manifest.authorities), ["one", "peer", "two"]);
}

#[test]
fn ads_and_remote_elements_are_named_as_skipped() {
    let ad = |urls| period(r#"duration="PT2S""#, &(with_bases(urls) + NUMBERED));
    let periods = [
        period(r#"duration="PT2S""#, NUMBERED),
        ad("//ads/"),
        ad("//ads-1/ //ads-2/"),
        r#"<Period xlink:href="http://ads/p?a=1&b=2"/>"#.to_owned(),
        r#"<Period xlink:href="urn:mpeg:dash:resolve-to-zero:2013"/>"#.to_owned(),
    ];
    let manifest = lasting("PT8S", &periods.concat());
    assert_eq!(files(&manifest), "1");
    assert_eq!(
        skips(&manifest),
        [
            ("http://ads/1", ForeignHost),
            ("http://ads-1/1", ForeignHost),
            ("http://ads/p?a=1&b=2", RemoteElement),
        ]
    );
}

#[test]
fn a_representation_that_cannot_be_listed_is_named() {
    for (length, content, reason) in [
        ("", period("", NUMBERED), UnknownLength),
        ("PT2S", period("", ""), NoSegments),
        ("PT2S", template(r#"media="$Odd$""#), InvalidTemplate),
        (
            "PT2S",
            template(r#"media="$Number$" duration="0""#),
            InvalidTiming,
        ),
        ("PT2S", timeline(r#"media="$Time$""#, "<S/>"), InvalidTiming),
        (
            "PT2S",
            timeline(r#"media="$Time$""#, r#"<S t="9" d="1"/>"#),
            NoSegments,
        ),
        ("P900D", period("", NUMBERED), OverLimit),
    ] {
        let manifest = lasting(length, &content);
        assert_eq!(skips(&manifest), [("Representation \"v\"", reason)]);
    }
}

#[test]
fn a_doctype_is_accepted_unless_it_declares_entities() {
    let parse = |doctype: &str| {
        let content = period(r#"duration="PT2S""#, NUMBERED);
        let base = "<BaseURL><![CDATA[m&n/]]></BaseURL>";
        let text = format!("\n<?xml version=\"1.0\"?>{doctype}<MPD>{base}{content}</MPD>");
        read(text.as_bytes(), &context())
    };
    assert_eq!(
        files(&parse("<!DOCTYPE MPD SYSTEM 'a.dtd'>").unwrap()),
        "m&n/1"
    );
    let entities = parse("<!DOCTYPE MPD [<!ENTITY a 'b'>]>");
    assert!(matches!(entities, Err(Unreadable::BadXml(_))));
}

#[test]
fn a_live_track_lists_the_segments_that_exist_now() {
    let attributes = format!(r#"{LIVE} timeShiftBufferDepth="PT6S""#);
    let now = |content: &str| files(&read_for(Purpose::Fetch, &attributes, content));
    assert_eq!(now(&period("", NUMBERED)), "48 49 50");
    assert_eq!(now(&period(r#"start="PT96S""#, NUMBERED)), "1 2");
    assert_eq!(now(&period(r#"start="PT100S""#, NUMBERED)), "");
    assert_eq!(now(&period(r#"duration="PT98S""#, NUMBERED)), "48 49");
    let entries = r#"<S t="90" d="6"/><S d="2" r="-1"/>"#;
    assert_eq!(now(&timeline(r#"media="$Time$""#, entries)), "90 96 98");
    let unanchored = read_for(Purpose::Fetch, r#"type="dynamic""#, &period("", NUMBERED));
    assert_eq!(unanchored.skips[0].reason, UnknownLength);
}

#[test]
fn a_live_template_gives_each_successor_and_when_it_exists() {
    let after = |attributes: &str, digits| {
        let information =
            format!(r#"<SegmentTemplate timescale="10" duration="40" {attributes}/>"#);
        let content = period(r#"start="PT10S""#, &information);
        let manifest = read_for(Purpose::LookAhead, LIVE, &content);
        let template = &manifest.live_templates[0];
        let (next, available) = template.segment(template.index_of(digits)? + 1)?;
        Some((next.target, available))
    };
    let padded = r#"media="$Number%03d$.m4s" startNumber="5" endNumber="9""#;
    assert_eq!(after(padded, "005"), Some(("/a/006.m4s".into(), at(18))));
    for other in ["5", "004", "009", "+05"] {
        assert_eq!(after(padded, other), None);
    }
    let timed = r#"media="$Time$" presentationTimeOffset="7" availabilityTimeOffset="3""#;
    assert_eq!(after(timed, "47"), Some(("/a/87".into(), at(19))));
    assert_eq!(after(timed, "48"), None);
    let chunked = r#"media="$Number$" availabilityTimeOffset="INF""#;
    assert_eq!(after(chunked, "1"), Some(("/a/2".into(), at(14))));
}

#[test]
fn huge_manifests_take_bounded_work() {
    let many_periods = period(r#"duration="PT2S""#, NUMBERED).repeat(20_000);
    assert_eq!(lasting("P1D", &many_periods).tracks.len(), 20_000);

    let entries = r#"<S d="1"/>"#.repeat(100_000);
    let tracks = TRACK.repeat(50_000);
    let shared = timeline(r#"media="$Time$""#, &entries).replace(TRACK, &tracks);
    for length in ["PT1S", "P9D"] {
        let manifest = lasting(length, &shared);
        assert!(manifest.tracks.iter().map(Vec::len).sum::<usize>() <= MAX_SEGMENTS);
        assert_eq!(manifest.skips[0].reason, OverLimit);
    }
    let long_base = with_bases(&"x".repeat(8000));
    let inheriting = period("", &(with_bases("?").repeat(100_000) + NUMBERED));
    assert_eq!(
        lasting("PT2S", &(long_base + &inheriting)).skips[0].reason,
        OverLimit
    );
    let deep = "<a>".repeat(100_000) + &"</a>".repeat(100_000);
    let _ = read(format!("<MPD>{deep}</MPD>").as_bytes(), &context());
}
