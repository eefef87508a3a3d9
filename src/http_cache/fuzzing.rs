//! Fuzzes what viewers, origins and operators send. Nothing may panic, select bytes outside the
//! object, or admit a URL outside a token's scope.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::forwarding::{
    ClientInfo, Identity, Sharing, remove_connection_options, wants_websocket,
};
use super::signing::{SigningKeys, Token, before_any_token};
use super::testing::at;
use super::*;
use crate::config::Validation;
use crate::fuzz::run;

const DATE: &str = "Tue, 14 Nov 2023 22:13:20 GMT";

/// Parses `Name: value` lines, keeping those that hyper would accept.
fn headers(text: &[u8]) -> HeaderMap {
    let header = |line| {
        let (name, value) = headers::split_once(line, b':')?;
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(value.trim_ascii()).ok()?,
        ))
    };
    text.split(|&byte| byte == b'\n')
        .filter_map(header)
        .collect()
}

fn target(text: &[u8]) -> Option<http::uri::PathAndQuery> {
    http::uri::PathAndQuery::try_from(text)
        .ok()
        .filter(|target| target.as_str().starts_with('/'))
}

#[test]
fn request_headers_and_ranges() {
    let response = format!(
        "ETag: \"1\"\nLast-Modified: {DATE}\nCache-Control: max-age=9\nVary: a, b, accept-encoding"
    );
    let head = testing::head(200, &response);
    let identity = Identity::new("node", 1, false).unwrap();
    let seeds = [
        "Range: bytes=0-9, 5-20, -7, 900-\nIf-Range: \"1\"\nIf-Match: W/\"2\", \"1\"".to_owned(),
        format!("Range: bytes=3-\nIf-Range: {DATE}\nIf-Modified-Since: {DATE}\nIf-None-Match: \"a\\\"b\""),
        "Cache-Control: max-age=\"5\", min-fresh=1, max-stale, stale-if-error=7\nA: x, \"y,z\"\nRange: bytes=-5".into(),
        "Connection: upgrade, b\nUpgrade: websocket\nX-Forwarded-For: 10.0.0.1, [::1]:80\nCDN-Loop: a; b=1".into(),
        "Accept-Encoding: GZIP, br;q=0.5\nAccept-Encoding: identity\nA: 1\nA: 2".into(),
    ];
    run(&seeds, |input| {
        let mut request = headers(input);
        for length in [Some(0), Some(1000), Some(u64::MAX - 1), None] {
            let spans = match select(&Method::GET, &request, &head, length) {
                RangeOutcome::Part(span) => vec![span],
                RangeOutcome::Parts(spans) => spans,
                RangeOutcome::Whole | RangeOutcome::Bodiless(_) => continue,
            };
            for (position, span) in spans.iter().enumerate() {
                assert!(
                    spans[..position]
                        .iter()
                        .all(|other| other.end <= span.start || span.end <= other.start)
                );
                let stated = parse_content_range(content_range(Some(span), length).as_bytes());
                assert_eq!(stated, Some((span.clone(), length)));
            }
        }
        let directives = RequestDirectives::of(&request);
        head.freshness.usability(&directives, at(10));
        head.freshness.allows_stale_if_error(&directives, at(10));
        let vary_key = head.vary_key.for_request(&request);
        assert!(vary_key.matches(&request) && vary_key.matches(&vary_key.minimal_request()));
        let client = ClientInfo::direct([10, 0, 0, 9].into(), wants_websocket(&request));
        let client = client.through_proxies(&["10.0.0.0/8".parse().unwrap()], &request);
        remove_connection_options(&mut request);
        let sent = identity.upstream_headers(&request, client, Sharing::Shared, 7);
        assert!(identity.has_forwarded(&sent) || request.contains_key("cdn-loop"));
        assert!(!sent.contains_key("connection") && !sent.contains_key("x-forwarded-host"));
        !request.is_empty()
    });
}

#[test]
fn response_headers_and_content_ranges() {
    let seeds = [
        format!("Date: {DATE}\nExpires: {DATE}\nLast-Modified: {DATE}\nAge: 5\nRetry-After: 3\nETag: \"a\""),
        "Cache-Control: s-maxage=5, stale-while-revalidate=1, stale-if-error=2, private=\"a\"\nVary: a, Cookie".into(),
        "CDN-Cache-Control: max-age=60, no-cache=?0\nSurrogate-Key: a b\nLocation: http://origin/base/a".into(),
        "Content-Range: bytes 10-19/100\nContent-Length: 10\nContent-Encoding: br\nConnection: a".into(),
    ];
    run(&seeds, |input| {
        let response = headers(input);
        let request = HeaderMap::new();
        let requested = 10..20;
        for status in [
            StatusCode::OK,
            StatusCode::PARTIAL_CONTENT,
            StatusCode::SERVICE_UNAVAILABLE,
        ] {
            if let Ok(BodyRange { span, total }) =
                BodyRange::of(status, &response, Some(&requested))
            {
                assert!(
                    span.start <= requested.start && total.is_none_or(|total| span.end <= total)
                );
            }
            no_cache_reason(&request, status, &response, &Lifetimes::default());
            is_transient_error(status, &response);
            let head = Head::new(
                status,
                &response,
                &request,
                super::Coverage::Whole,
                Timing {
                    requested: at(0),
                    received: at(1),
                },
                &Lifetimes::default(),
            );
            let copy = head.to_serialized(at(2)).to_head(at(2)).unwrap();
            let version = |head| Version::validated(head, Validation::Strict);
            assert_eq!(
                (head.headers(0), version(&head)),
                (copy.headers(0), version(&copy))
            );
            head.updated_by(&response);
            head.matches_not_modified(&response);
            purge::tags(&head).count();
        }
        let local = response.get("location").and_then(|url| {
            let names = super::OriginNames {
                scheme: "http",
                authority: "origin",
                base_path: "/base",
                configured_host: None,
                forwarded: Some(("tv:81", "https")),
            };
            names.target_in(url.to_str().ok()?, "/")
        });
        assert!(local.is_none_or(|target| target.starts_with('/') && !target.starts_with("//")));
        retry_after(&response, at(0)).is_some() || !response.is_empty()
    });
}

#[test]
fn languages_codings_and_expiring_links() {
    let response = headers(b"Vary: Accept-Language, Accept-Encoding\nContent-Language: de");
    let seeds = [
        "Accept-Language: de-CH, en ; q=0.80, *;q=1\nAccept-Encoding: gzip;q=0, br\nTarget: /e=1,2/a?sig=1",
    ];
    run(&seeds, |input| {
        let request = headers(input);
        let vary_key = super::VaryKey::new(&response, &request);
        assert!(vary_key.matches(&request));
        assert_eq!(
            super::VaryKey::new(&response, &vary_key.minimal_request()),
            vary_key
        );
        super::may_expire(&String::from_utf8_lossy(input));
        request.contains_key("accept-language")
    });
}

#[test]
fn signed_urls() {
    let keys = SigningKeys::new(["secret"].into_iter()).unwrap();
    let sign = |target, depth| keys.sign(target, depth, at(60)).unwrap();
    run(
        &[
            sign("/one/a%20b.mp4?v=1", None) + "&CMCD=bs",
            sign("/all/2/a.ts", Some(1)),
        ],
        |input| {
            let Some((token, rest)) =
                target(input).and_then(|target| Token::take_from(target.as_str()))
            else {
                return false;
            };
            assert!(!String::from_utf8_lossy(before_any_token(input)).contains("sctoken"));
            assert!(
                keys.check(Some(&token), &rest, at(0) + Duration::from_secs(60))
                    .is_err()
            );
            let is_admitted =
                !has_parent_segment(&rest) && keys.check(Some(&token), &rest, at(0)).is_ok();
            let path = purge::decoded(rest.split('?').next().unwrap());
            assert!(!is_admitted || *path == *b"/one/a b.mp4" || path.starts_with(b"/all/"));
            is_admitted
        },
    );
}

#[test]
fn targets_and_purges() {
    let mut router = Router::default();
    let key_policy = KeyPolicy::new("a", Vec::new(), vec!["utm_*".into()]);
    let paths = PathMatcher::new("/private/", &[".é".to_owned()], None);
    router.add(Some("*.example"), paths, ()).unwrap();
    let seeds = [
        r#"{"url": "https://tv.example:80//%70rivate/./a?utm_a=1&b"}"#,
        r#"{"prefix": "/a", "soft": true}"#,
    ];
    run(&seeds, |input| {
        let Ok(purge) = serde_json::from_slice::<Purge>(input) else {
            return false;
        };
        for text in purge.url.iter().chain(&purge.prefix) {
            let key = key_policy.key(None, text);
            assert_eq!(key_policy.key(None, key.target()), key);
            router.find(text, text);
            router.find("a.example", text);
            has_parent_segment(text);
            other_reading(text);
            without_final_slash(text);
            host_name(text);
        }
        purge.rule().is_ok()
    });
}

fn are_valid(segments: &[playlist::SegmentRef]) -> bool {
    segments
        .iter()
        .all(|segment| segment.span.as_ref().is_none_or(|span| !span.is_empty()))
}

#[test]
fn cmcd() {
    let seeds = [
        r#"CMCD-Request: bl=2,nor="..%2Fsd%2F2.ts",nrr="5-9""#,
        r#"CMCD-Request: nor=("2.ts" "3.ts";r="0-4" "//other/4.ts")"#,
        "/a/1.ts?x&CMCD=bs%2Cnor%3D%22..%252F2.ts%22%2Cnrr%3D%225-%22",
    ];
    run(&seeds, |input| {
        let hints = playlist::hinted_segments(
            &headers(input),
            "cdn",
            target(input)
                .as_ref()
                .map_or("/a/1.ts", |target| target.as_str()),
        );
        assert!(are_valid(&hints));
        !hints.is_empty()
    });
}

fn playlists(seeds: &[&str]) {
    run(seeds, |input| {
        [playlist::Purpose::Fetch, playlist::Purpose::LookAhead]
            .into_iter()
            .all(|purpose| {
                let context = playlist::Context {
                    purpose,
                    now: at(0),
                    ..playlist::Context::plain("cdn", "/a/list?q=1")
                };
                playlist::read(input, &context).is_ok_and(|manifest| check_manifest(&manifest))
            })
    });
}

/// Tells whether the manifest names anything but segments.
fn check_manifest(manifest: &playlist::Manifest) -> bool {
    let lists = [&manifest.others, &manifest.parts, &manifest.indexes];
    assert!(
        lists
            .into_iter()
            .chain(&manifest.tracks)
            .all(|list| are_valid(list))
    );
    assert!(manifest.skips.len() <= manifest.skipped);
    for template in &manifest.live_templates {
        for digits in ["0", "7", "18446744073709551615"] {
            template.segment(template.index_of(digits).unwrap_or(u64::MAX));
        }
    }
    !manifest.others.is_empty() || !manifest.playlists.is_empty()
}

#[test]
fn hls() {
    playlists(&[
        "#EXTM3U\n#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID=\"a\",NAME=\"en\",URI=\"../en.m3u8\"\n\
         #EXT-X-STREAM-INF:BANDWIDTH=1,RESOLUTION=2x3,FRAME-RATE=25\nhd/a.m3u8?v=1\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:5\n#EXT-X-MAP:URI=\"a.mp4\",BYTERANGE=\"10@0\"\n\
         #EXT-X-KEY:METHOD=AES-128,URI=\"k\"\n#EXT-X-PROGRAM-DATE-TIME:2026-05-01T12:00:00Z\n#EXTINF:2.5,\n\
         #EXT-X-BYTERANGE:20@10\na.mp4\n#EXTINF:2,\n#EXT-X-BYTERANGE:5\na.mp4\n#EXT-X-ENDLIST\n",
        "#EXTM3U\n#EXT-X-DEFINE:NAME=\"n\",VALUE=\"v\"\n#EXT-X-DEFINE:QUERYPARAM=\"q\"\n#EXT-X-DEFINE:IMPORT=\"i\"\n\
         #EXT-X-MAP:URI=\"{$n}/{$q}\"\n#EXT-X-SKIP:SKIPPED-SEGMENTS=3\n#EXT-X-GAP\n{$i}.ts\n\
         #EXT-X-PART:URI=\"p\",BYTERANGE=\"5@1\"\n#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"p\",BYTERANGE-START=6\n",
        "#EXTM3U\n#EXT-X-STREAM-INF:PATHWAY-ID=\"a\"\nv\n#EXT-X-STREAM-INF:PATHWAY-ID=\"b\"\nhttp://b:1/a/v\n",
    ]);
}

#[test]
fn dash() {
    playlists(&[
        r#"<MPD mediaPresentationDuration="P0Y0M0DT0H0M4.5S"><BaseURL>m/</BaseURL><Period start="PT0S"><AdaptationSet>
           <SegmentTemplate media="$RepresentationID$/$Number%03d$" initialization="$Bandwidth$" timescale="10"
           duration="20" startNumber="1"/><Representation id="a" bandwidth="9"/></AdaptationSet></Period></MPD>"#,
        r#"<MPD type="dynamic"><Period duration="P1W"><AdaptationSet><Representation><SegmentTemplate media="$Time$"
           initialization="i" presentationTimeOffset="2"><SegmentTimeline><S t="4" d="2" r="1"/><S d="3" r="-1"/>
           <S t="14" d="1"/></SegmentTimeline></SegmentTemplate></Representation></AdaptationSet></Period></MPD>"#,
        r#"<MPD><Period><AdaptationSet><Representation><BaseURL>v.mp4</BaseURL><SegmentList><Initialization range="0-9"/>
           <SegmentURL mediaRange="10-19"/></SegmentList></Representation></AdaptationSet></Period></MPD>"#,
        r#"<MPD type="dynamic" availabilityStartTime="2023-11-14T23:13:00.5+01:00" timeShiftBufferDepth="PT9S">
           <BaseURL availabilityTimeOffset="1.5">http://a/x/</BaseURL><BaseURL>http://b/y/</BaseURL><Period start="PT1S">
           <SegmentTemplate media="$Number%02d$" initialization="i" timescale="10" duration="20" endNumber="99"
           presentationTimeOffset="7"/><AdaptationSet><Representation/></AdaptationSet></Period></MPD>"#,
        r#"<!DOCTYPE MPD><MPD><Period x:href="p?a&b"/><Period><AdaptationSet><SegmentBase indexRange="5-9"/>
           <Representation><BaseURL><![CDATA[v.mp4]]></BaseURL></Representation></AdaptationSet></Period></MPD>"#,
    ]);
}
