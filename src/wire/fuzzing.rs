//! What arrives on a peer port, fuzzed.

use bytes::Bytes;

use super::*;
use crate::fuzz::run;
use crate::http_cache::testing::{at, head, rule};
use crate::http_cache::{BodyRange, Cursor, PurgeLog, RequestDirectives, Version};

fn supplied() -> PeerResponseHead {
    let head = head(
        200,
        "ETag: \"1\"\nCache-Control: max-age=5, stale-if-error=9\nVary: a",
    )
    .to_portable(at(1));
    PeerResponseHead {
        head,
        version: Version::Single([7; 16]),
        body_range: BodyRange::whole(Some(9)),
    }
}

#[test]
fn frames_read_alike_in_any_pieces() {
    let keys = Keys::new(&[]);
    let frames = [
        Frame::Idle,
        Frame::Head(supplied().into()),
        Frame::Data("abc".into()),
        Frame::Complete,
        Frame::End,
    ];
    let read = |input: &[u8], piece| {
        let (mut reader, mut story) = (FrameReader::new(keys.clone(), 7), Vec::new());
        for chunk in input.chunks(piece) {
            reader.feed(Bytes::copy_from_slice(chunk));
            while let Some(frame) = reader.read().ok()? {
                story.extend(if let Frame::Data(bytes) = frame {
                    bytes.into()
                } else {
                    format!("{frame:?}").into_bytes()
                });
            }
        }
        Some(story)
    };
    run(
        &[frames
            .map(|frame| frame.encode(&keys, 7))
            .as_flattened()
            .concat()],
        |input| {
            let story = read(input, usize::MAX);
            assert_eq!(story, read(input, 3));
            story.is_some()
        },
    );
}

#[test]
fn only_the_seal_that_was_made_is_admitted() {
    let keys = Keys::new(&[]);
    let gate = Verifier::new(keys.clone());
    let seal = keys.seal(route::PING, &gate.ticket(), 5, b"{}");
    run(&[seal], |input| {
        let admitted = gate.admit(route::PING, &String::from_utf8_lossy(input));
        assert!(
            admitted
                .as_ref()
                .ok()
                .is_none_or(|it| it.nonce == 5 && it.covers(b"{}"))
        );
        admitted.is_ok()
    });
}

#[test]
fn supplied_heads() {
    run(&[serde_json::to_vec(&supplied()).unwrap()], |input| {
        let head = serde_json::from_slice(input)
            .ok()
            .and_then(|it: PeerResponseHead| it.head.to_head(at(5)));
        let patient = RequestDirectives::of(&crate::http_cache::testing::headers(
            "Cache-Control: min-fresh=1, max-stale",
        ));
        head.inspect(|head| {
            let _ = (
                head.freshness.usability(&patient, at(9)),
                head.freshness.allows_stale_if_error(&patient, at(9)),
            );
            assert_eq!(
                head.to_portable(at(5))
                    .to_head(at(5))
                    .map(|copy| copy.headers(0)),
                Some(head.headers(0))
            );
        })
        .is_some()
    });
}

#[test]
fn purges_from_a_peer() {
    let mut log = PurgeLog::at(Cursor::initial(1));
    [r#"{"tag": "a"}"#, r#"{"prefix": "/b"}"#]
        .into_iter()
        .for_each(|purge| log.push(rule(purge)));
    let pong = Pong {
        instance: 1,
        purges: Some(log.end()),
        missed: Some(log.tail(None)),
    };
    run(&[serde_json::to_vec(&pong).unwrap()], |input| {
        let Ok(Pong {
            purges,
            missed: Some(tail),
            ..
        }) = serde_json::from_slice(input)
        else {
            return false;
        };
        assert!(log.contains(log.tail(purges).after));
        let (mut follower, mut book) = (
            PurgeLog::at(tail.after),
            crate::http_cache::PurgeList::default(),
        );
        for &rule in &tail.rules {
            follower.push(rule);
            book.add(crate::http_cache::PurgeSeq(follower.end().sequence), rule);
        }
        let _ = (
            log.continuity(&tail),
            follower.continuity(&log.tail(None)),
            purges.map(|cursor| log.has_reached(cursor)),
        );
        true
    });
}
