//! What arrives on a peer port, fuzzed.

use bytes::Bytes;

use super::*;
use crate::fuzz::run;
use crate::http_cache::testing::{at, head, headers, rule};
use crate::http_cache::{
    BodyRange, Cursor, PurgeList, PurgeLog, PurgeSeq, RequestDirectives, Version,
};

fn peer_response_head() -> PeerResponseHead {
    let head = head(
        200,
        "ETag: \"1\"\nCache-Control: max-age=5, stale-if-error=9\nVary: a",
    )
    .to_serialized(at(1));
    PeerResponseHead {
        head,
        version: Version::Single([7; 16]),
        body_range: BodyRange::whole(Some(9)),
        home: None,
    }
}

#[test]
fn frames_read_alike_in_any_pieces() {
    let keys = Keys::new(&[]);
    let frames = [
        Frame::Idle,
        Frame::Head(peer_response_head().into()),
        Frame::Data("abc".into()),
        Frame::Declined(Some("a".into())),
        Frame::PrivateData("def".into()),
        Frame::Complete,
        Frame::End,
    ];
    let read = |input: &[u8], piece| {
        let mut reader = FrameReader::new(keys.clone(), 7);
        let mut transcript = Vec::new();
        for chunk in input.chunks(piece) {
            reader.feed(Bytes::copy_from_slice(chunk));
            while let Some(frame) = reader.read().ok()? {
                transcript.extend(if let Frame::Data(bytes) = frame {
                    bytes.into()
                } else {
                    format!("{frame:?}").into_bytes()
                });
            }
        }
        Some(transcript)
    };
    run(
        &[frames
            .map(|frame| frame.encode(&keys, 7))
            .as_flattened()
            .concat()],
        |input| {
            let transcript = read(input, usize::MAX);
            assert_eq!(transcript, read(input, 3));
            transcript.is_some()
        },
    );
}

#[test]
fn only_the_genuine_signature_is_accepted() {
    let keys = Keys::new(&[]);
    let verifier = Verifier::new(keys.clone());
    let signature = keys.sign_request(route::PING, &verifier.challenge(), 5, b"{}");
    run(&[signature], |input| {
        let verified = verifier.verify(route::PING, &String::from_utf8_lossy(input));
        if let Ok(verified) = &verified {
            assert!(verified.nonce == 5 && verified.covers(b"{}"));
        }
        verified.is_ok()
    });
}

#[test]
fn peer_response_heads() {
    run(
        &[serde_json::to_vec(&peer_response_head()).unwrap()],
        |input| {
            let head = serde_json::from_slice(input)
                .ok()
                .and_then(|it: PeerResponseHead| it.head.to_head(at(5)));
            let directives =
                RequestDirectives::of(&headers("Cache-Control: min-fresh=1, max-stale"));
            let Some(head) = head else {
                return false;
            };
            // These must not panic.
            let _ = head.freshness.usability(&directives, at(9));
            let _ = head.freshness.allows_stale_if_error(&directives, at(9));
            assert_eq!(
                head.to_serialized(at(5))
                    .to_head(at(5))
                    .map(|copy| copy.headers(0)),
                Some(head.headers(0))
            );
            true
        },
    );
}

#[test]
fn purges_from_a_peer() {
    let mut log = PurgeLog::at(Cursor::initial(1));
    log.push(rule(r#"{"tag": "a"}"#));
    log.push(rule(r#"{"prefix": "/b"}"#));
    let pong = Pong {
        instance: 1,
        purges: Some(log.end()),
        missed: Some(log.tail(None)),
        is_leaderless: false,
        pool: None,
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
        let mut follower = PurgeLog::at(tail.after);
        let mut list = PurgeList::default();
        for &rule in &tail.rules {
            follower.push(rule);
            list.add(PurgeSeq(follower.end().sequence), rule);
        }
        // These must not panic.
        let _ = log.continuity(&tail);
        let _ = follower.continuity(&log.tail(None));
        if let Some(cursor) = purges {
            let _ = log.has_reached(cursor);
        }
        true
    });
}
