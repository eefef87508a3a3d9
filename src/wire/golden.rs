//! Holds the messages between processes to the golden samples in tests/golden/v1/wire.

use std::collections::{BTreeMap, BTreeSet};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::Value;

use super::auth::{AuthError, response_context};
use super::signed::{CHALLENGE_HEADER, SIGNATURE_HEADER};
use super::*;
use crate::config::{NodeName, Security, Validation};
use crate::http_cache::golden::{expect_fields, expect_round_trip};
use crate::http_cache::testing::at;
use crate::http_cache::{Key, Rule, Version};
use crate::overlay::placement::{DirectoryUpdate, SlotPlan};
use crate::overlay::{Summary, coordinator_among};

const EXCHANGES: &str = include_str!("../../tests/golden/v1/wire/exchanges.jsonl");
const CONSTRUCTED: &str = include_str!("../../tests/golden/v1/wire/constructed.jsonl");
const HASHES: &str = include_str!("../../tests/golden/v1/wire/hashes.json");
const HOP_DATAGRAM: &str = include_str!("../../tests/golden/v1/wire/hop-datagram");

/// A request and its response. A constructed one has no headers.
#[derive(Deserialize)]
struct Exchange {
    route: String,
    #[serde(default)]
    request_headers: BTreeMap<String, String>,
    request: String,
    status: u16,
    #[serde(default)]
    response_headers: BTreeMap<String, String>,
    response: Option<String>,
    /// The response to a fetch, in base64.
    frames: Option<String>,
}

/// What the released nodes computed.
#[derive(Deserialize)]
struct Hashes {
    nodes: Vec<NodeName>,
    /// A key's fingerprint, and its coordinator.
    #[serde(rename = "arbiters")]
    coordinators: Vec<(u64, NodeName)>,
    summary: BTreeMap<String, String>,
}

fn exchanges(lines: &str) -> Vec<Exchange> {
    lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn all_exchanges() -> impl Iterator<Item = Exchange> {
    exchanges(EXCHANGES)
        .into_iter()
        .chain(exchanges(CONSTRUCTED))
}

fn recorded_keys() -> Keys {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "a-cluster-secret").unwrap();
    let security = Security {
        cluster_secret_file: Some(file.path().to_owned()),
        ..Security::default()
    };
    Keys::new(&security.secrets().unwrap().cluster)
}

/// Expects a signature to be accepted but for its age, and to be reproduced exactly. Returns its
/// nonce.
fn expect_signature(route: &str, signature: &str, body: &str) -> u64 {
    let keys = recorded_keys();
    let parts: Vec<_> = signature.split(' ').collect();
    let nonce = parts[2].parse().unwrap();
    assert_eq!(
        keys.sign_request(route, parts[1], nonce, body.as_bytes()),
        signature
    );
    // The signature is checked before the challenge, which was another process's.
    assert_eq!(
        Verifier::new(keys).verify(route, signature).err(),
        Some(AuthError::Expired)
    );
    nonce
}

/// Splits a response to a fetch into its frames, each with its five-byte prefix.
fn split_frames(mut stream: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    while !stream.is_empty() {
        let length = u32::from_be_bytes(stream[1..5].try_into().unwrap()) as usize;
        frames.push(stream.split_off(..5 + length).unwrap());
    }
    frames
}

/// Every recorded frame, with the id of the fetch that it answers.
fn recorded_frames() -> Vec<(u64, Vec<u8>)> {
    let mut frames = Vec::new();
    for exchange in all_exchanges() {
        let Some(stream) = exchange.frames else {
            continue;
        };
        let fetch: Fetch = serde_json::from_str(&exchange.request).unwrap();
        let stream = BASE64_STANDARD.decode(stream).unwrap();
        frames.extend(
            split_frames(&stream)
                .into_iter()
                .map(|frame| (fetch.id, frame.to_vec())),
        );
    }
    frames
}

fn read_frame(fetch: u64, bytes: &[u8]) -> Frame {
    let mut reader = FrameReader::new(recorded_keys(), fetch);
    reader.feed(bytes.to_vec().into());
    reader.read().unwrap().unwrap()
}

#[test]
fn every_message_is_read_and_written_as_released() {
    type Check = fn(&str);
    let routes: [(&str, Check, Check); 13] = [
        (
            route::HEARTBEAT,
            expect_round_trip::<Heartbeat>,
            expect_round_trip::<Option<Update>>,
        ),
        (
            route::PURGE,
            expect_round_trip::<Rule>,
            expect_round_trip::<Purged>,
        ),
        (
            route::PURGE_AT_LEADER,
            expect_round_trip::<Rule>,
            expect_round_trip::<Purged>,
        ),
        (
            route::TOPOLOGY_AT_LEADER,
            expect_round_trip::<()>,
            expect_round_trip::<Value>,
        ),
        (
            route::UPDATE,
            expect_round_trip::<Update>,
            expect_round_trip::<Progress>,
        ),
        (
            route::PING,
            expect_round_trip::<Ping>,
            expect_round_trip::<Pong>,
        ),
        (
            route::SEARCH,
            expect_round_trip::<SearchMessage>,
            expect_round_trip::<()>,
        ),
        (
            route::SUMMARY,
            expect_round_trip::<SummaryMessage>,
            expect_round_trip::<()>,
        ),
        (route::FETCH, expect_round_trip::<Fetch>, |_| {
            panic!("a fetch is answered with frames")
        }),
        (
            route::PREFETCH,
            expect_round_trip::<Prefetch>,
            expect_round_trip::<Prefetched>,
        ),
        (
            route::DIRECTORY_UPDATE,
            expect_round_trip::<DirectoryUpdate>,
            expect_round_trip::<bool>,
        ),
        (
            route::HANDOFF,
            expect_round_trip::<Handoff>,
            expect_round_trip::<HandoffResult>,
        ),
        (
            route::SLOT,
            expect_round_trip::<Slot>,
            expect_round_trip::<SlotPlan>,
        ),
    ];
    let mut seen = BTreeSet::new();
    for exchange in all_exchanges().filter(|exchange| exchange.status == 200) {
        let known = routes.iter().find(|(path, ..)| *path == exchange.route);
        let (_, check_request, check_response) =
            known.unwrap_or_else(|| panic!("{} is gone", exchange.route));
        check_request(&exchange.request);
        if let Some(response) = &exchange.response {
            check_response(response);
        }
        seen.insert(exchange.route);
    }
    assert_eq!(seen.len(), routes.len());
}

#[test]
fn signatures_and_their_headers_are_as_released() {
    let keys = recorded_keys();
    for exchange in exchanges(EXCHANGES) {
        let nonce = expect_signature(
            &exchange.route,
            &exchange.request_headers[SIGNATURE_HEADER],
            &exchange.request,
        );
        let Some(response) = exchange.response else {
            continue;
        };
        assert!(exchange.response_headers.contains_key(CHALLENGE_HEADER));
        if exchange.status == 200 {
            let signature = &exchange.response_headers[SIGNATURE_HEADER];
            assert!(keys.verifies(&response_context(nonce), response.as_bytes(), signature));
            assert_eq!(
                keys.sign(&response_context(nonce), response.as_bytes()),
                *signature
            );
        }
    }
    let (signature, sender) = HOP_DATAGRAM.split_once('\n').unwrap();
    expect_signature(route::HOPS, signature, sender);
}

#[test]
fn frames_are_read_and_written_as_released() {
    let json_of = |head: &[u8]| {
        str::from_utf8(&head[5..])
            .unwrap()
            .split_once('\n')
            .unwrap()
            .1
            .to_owned()
    };
    let mut kinds = BTreeSet::new();
    for (fetch, recorded) in recorded_frames() {
        let frame = read_frame(fetch, &recorded);
        let kind = match frame {
            Frame::Head(_) => b'H',
            Frame::Data(_) => b'D',
            Frame::Idle => b'I',
            Frame::End => b'E',
            Frame::Complete => b'C',
            ref newer => panic!("the release sent {newer:?}"),
        };
        assert_eq!(kind, recorded[0]);
        kinds.insert(kind);
        let written = frame.encode(&recorded_keys(), fetch).concat();
        if kind == b'H' {
            assert!(matches!(read_frame(fetch, &written), Frame::Head(_)));
            expect_fields(&json_of(&recorded), &json_of(&written));
        } else {
            assert_eq!(written, recorded);
        }
    }
    assert_eq!(kinds.len(), 5);
}

#[test]
fn version_digests_are_as_released() {
    let mut versions = Vec::new();
    for (fetch, recorded) in recorded_frames() {
        if let Frame::Head(frame) = read_frame(fetch, &recorded)
            && frame.version.has_strong_validator()
        {
            let head = frame.head.to_head(at(0)).unwrap();
            assert_eq!(
                Version::validated(&head, Validation::Strict),
                Some(frame.version)
            );
            if !versions.contains(&frame.version) {
                versions.push(frame.version);
            }
        }
    }
    assert_eq!(
        versions.len(),
        3,
        "an ETag, one with a content coding, and a date"
    );
}

#[test]
fn fingerprints_coordinators_and_summaries_are_as_released() {
    let hashes: Hashes = serde_json::from_str(HASHES).unwrap();
    assert_eq!(hashes.coordinators.len(), 16);
    let mut targets: Vec<_> = (0..16)
        .map(|number| format!("/arbitrated-{number}"))
        .collect();
    targets.push("/first".to_owned());
    let fingerprints: Vec<_> = targets
        .iter()
        .map(|target| Key::plain(target).fingerprint())
        .collect();
    for (fingerprint, coordinator) in &hashes.coordinators {
        assert!(fingerprints.contains(fingerprint));
        assert_eq!(
            coordinator_among(hashes.nodes.iter(), *fingerprint),
            Some(coordinator)
        );
    }
    let held = [Key::plain(&hashes.summary["target"]).fingerprint()];
    assert_eq!(
        String::from(Summary::of(held.into_iter(), hashes.nodes.len())),
        hashes.summary["bits"]
    );
}
