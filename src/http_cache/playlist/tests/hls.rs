//! HLS playlists.

use crate::http_cache::playlist::builder::MAX_SEGMENTS;
use crate::http_cache::playlist::manifest::SkipReason::*;
use crate::http_cache::playlist::testing::{context, describe, files, skips};
use crate::http_cache::playlist::{Context, Manifest, Purpose, Site, Variables, read};

fn read_in(lines: &str, context: &Context) -> Manifest {
    read(format!("#EXTM3U\n{lines}").as_bytes(), context).unwrap()
}

fn playlist(lines: &str) -> Manifest {
    read_in(lines, &context())
}

fn for_look_ahead(lines: &str) -> Manifest {
    let context = Context {
        purpose: Purpose::LookAhead,
        ..context()
    };
    read_in(lines, &context)
}

#[track_caller]
fn expect_files(lines: &str, expected: &str) {
    let manifest = playlist(lines);
    assert_eq!((&*files(&manifest), skips(&manifest)), (expected, vec![]));
}

#[test]
fn untidy_lines_neither_drop_nor_invent_segments() {
    for lines in [
        "#EXTINF:2,Part one, again\n1.ts\n#EXTINF:2,a=\"b,\n2.ts",
        "#EXTINF:2, \n1.ts \t\n  #EXTINF:2\n  2.ts  \n#EXT-X-ENDLIST ",
        "#EXTINF:2,\r1.ts\r#EXTINF:2,\r\n\r\n2.ts\r\n\0",
        "#EXTINF:2,\n# a comment\n#EXT-X-NEW:URI=\"no\"\n\n1.ts\n#EXTINF:soon,\n2.ts#t=1",
        "1.ts\n2.ts",
        "#EXT-X-KEY:METHOD=AES-128,URI=\"key\"\n1.ts\n#EXT-X-RENDITION-REPORT:URI=\"r\"\n2.ts",
        "#EXT-X-MAP:URI=\"data:video/mp4;base64,AA\"\n1.ts\nDATA:,x\n2.ts",
        "1.ts\n#EXTINF:2,\n#EXT-X-GAP\ngap.ts\n#EXT-X-PART:URI=\"part\"\n2.ts",
    ] {
        expect_files(lines, "1.ts 2.ts");
    }
    let marked = read("\u{feff}\r\n#EXTM3U \r\n1.ts".as_bytes(), &context());
    assert_eq!(files(&marked.unwrap()), "1.ts");
}

#[test]
fn a_multivariant_playlist_names_every_kind_of_playlist() {
    expect_files(
        r#"#EXT-X-MEDIA:TYPE=AUDIO,NAME="a, URI=b",FORCED=NO,ODD, URI = "../en.m3u8"
           #EXT-X-MEDIA:TYPE=CLOSED-CAPTIONS,INSTREAM-ID="CC1"
           #EXT-X-MEDIA:TYPE=SUBTITLES,X-URI="no",URI=subs.m3u8 ,NAME="en"
           #EXT-X-SESSION-DATA:DATA-ID="a",URI="lyrics.json"
           #EXT-X-SESSION-KEY:METHOD=AES-128,URI="key"
           #EXT-X-CONTENT-STEERING:SERVER-URI="http://manager/steering/hls"
           #EXT-X-STREAM-INF:RESOLUTION=big,CODECS="a,b"
           # a comment
           é.m3u8?v=1
           stray text
           #EXT-X-I-FRAME-STREAM-INF:URI="frames.m3u8"
           #EXT-X-IMAGE-STREAM-INF:URI="images.m3u8"#,
        "/en.m3u8 subs.m3u8 %C3%A9.m3u8?v=1 frames.m3u8 images.m3u8 lyrics.json",
    );
}

#[test]
fn a_range_follows_the_one_before_even_across_a_gap() {
    expect_files(
        "#EXT-X-MAP:URI=\"f\",BYTERANGE=\"10@0\"\n#EXT-X-BYTERANGE:20@10 \n#EXTINF:2,\nf\n\
         #EXT-X-GAP\n#EXT-X-BYTERANGE:5\nf\n#EXT-X-BYTERANGE:5\nf\n#EXT-X-MAP:URI=\"i\"\nhttps://cdn/a/g",
        "f@0..10 i f@10..30 f@35..40 g",
    );
}

#[test]
fn variables_come_from_values_imports_and_the_query() {
    let imports = Variables::from([("i".into(), "in".into()), ("other".into(), "x".into())]);
    let context = Context {
        target: "/a/list?x=1&q=c%2Fd",
        imports: &imports,
        ..context()
    };
    let manifest = read_in(
        r#"#EXT-X-DEFINE:NAME="n",VALUE="hd"
           #EXT-X-DEFINE:IMPORT="i"
           #EXT-X-DEFINE:QUERYPARAM="q"
           #EXT-X-DEFINE:QUERYPARAM="sctoken"
           #EXT-X-DEFINE:NAME="size",VALUE="9"
           #EXT-X-MAP:URI="{$n}/init",BYTERANGE="{$size}@0"
           {$n}/{$i}/{$q}.ts?sctoken={$sctoken}
           {$other}.ts"#,
        &context,
    );
    assert_eq!(files(&manifest), "hd/init@0..9 hd/in/c/d.ts");
    assert_eq!(skips(&manifest), [("{$other}.ts", UndefinedVariable)]);
    assert!(manifest.variables.is_empty() && !manifest.lacks_imports);
    assert!(playlist("#EXT-X-DEFINE:IMPORT=\"i\"").lacks_imports);

    let listing = playlist("#EXT-X-DEFINE:NAME=\"n\",VALUE=\"hd\"\n#EXT-X-STREAM-INF:\n{$n}.m3u8");
    assert_eq!(files(&listing), "hd.m3u8");
    assert_eq!(listing.variables["n"], "hd");
}

#[test]
fn a_playlist_is_live_unless_it_ends_or_is_on_demand() {
    assert!(playlist("#EXT-X-PLAYLIST-TYPE:EVENT\n1.ts").is_live);
    assert!(!playlist("#EXT-X-PLAYLIST-TYPE:VOD\n1.ts").is_live);
    assert!(!playlist("#EXT-X-ENDLIST\n1.ts").is_live);
}

#[test]
fn whatever_is_left_out_is_named() {
    let manifest = playlist(
        "#EXT-X-SKIP:SKIPPED-SEGMENTS=3\n//ads/1.ts\nftp://cdn/2.ts\n#EXT-X-BYTERANGE:0@5\n3.ts\n\
         #EXT-X-DATERANGE:X-ASSET-LIST=\"ads.json\"\n#EXT-X-DATERANGE:X-ASSET-URI=\"ad.m3u8\"\nhttp://peer/4.ts",
    );
    assert_eq!(files(&manifest), "ad.m3u8 /4.ts");
    assert_eq!(
        skips(&manifest),
        [
            ("#EXT-X-SKIP:SKIPPED-SEGMENTS=3", DeltaUpdate),
            ("http://ads/1.ts", ForeignHost),
            ("ftp://cdn/2.ts", InvalidUrl),
            ("http://cdn/a/3.ts", EmptyRange),
            ("ads.json", AssetList),
        ]
    );
    let foreign = for_look_ahead("//ads/1.ts");
    assert_eq!(foreign.tracks[0][0].site, Site::Foreign("ads".into()));
}

#[test]
fn hosts_that_list_the_same_variant_are_mirrors_and_another_pathway_is_not_needed() {
    let variants = |first: &str, second: &str| {
        format!(
            "#EXT-X-STREAM-INF:PATHWAY-ID=\"1\"\n{first}\n#EXT-X-STREAM-INF:PATHWAY-ID=\"2\"\n{second}"
        )
    };
    expect_files(&variants("//one/a/v", "//two/a/v"), "v v");
    expect_files(&variants("//other/x/v", "//peer/a/v"), "v");
    assert_eq!(playlist(&variants("//one/a/v", "//two/b/v")).skipped, 2);
}

#[test]
fn parts_and_the_hint_are_in_order_apart_from_the_segments() {
    let manifest = for_look_ahead(
        r#"#EXT-X-PART:URI="1.0"
           #EXT-X-PART:URI="1.1",GAP=YES
           #EXT-X-PART:URI="1.2"
           1
           #EXT-X-PART:URI="2",BYTERANGE="10@0"
           #EXT-X-PART:URI="2",BYTERANGE=5
           #EXT-X-PRELOAD-HINT:TYPE=MAP,URI="init"
           #EXT-X-PRELOAD-HINT:TYPE=PART,URI="2",BYTERANGE-START=15,BYTERANGE-LENGTH=4"#,
    );
    assert_eq!(files(&manifest), "1");
    assert_eq!(
        describe(&manifest.parts),
        "/a/1.0 /a/1.2 /a/2@0..10 /a/2@10..15 /a/2@15..19"
    );
    let open = for_look_ahead("#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"2\",BYTERANGE-START=15");
    assert_eq!(open.parts[0].span, Some(15..u64::MAX));
}

#[test]
fn a_huge_playlist_stops_at_the_limits_and_says_so() {
    let manifest = playlist(&"1.ts\n".repeat(10 * MAX_SEGMENTS));
    assert_eq!(manifest.tracks[0].len(), MAX_SEGMENTS);
    assert_eq!(manifest.skipped, 9 * MAX_SEGMENTS);
    assert_eq!(skips(&manifest), [("1.ts", OverLimit)]);

    let define = format!("#EXT-X-DEFINE:NAME=\"a\",VALUE=\"{}\"\n", "x".repeat(8000));
    for line in ["{$a}\n", "{$a}{$a}\n", "#EXT-X-STREAM-INF\n{$a}\n"] {
        let manifest = playlist(&format!("{define}{}", line.repeat(100_000)));
        assert!(files(&manifest).len() < 5 << 20 && manifest.skips.len() <= 101);
    }
}
