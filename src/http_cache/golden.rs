//! Helpers for the tests of the golden samples (tests/golden), and the test of signed URLs.

use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::signing::{SigningKeys, Token};

/// Expects `sample` to be read as a `T`, and to be written again with every field that it had.
#[track_caller]
pub fn expect_round_trip<T: Serialize + DeserializeOwned>(sample: &str) {
    let read: T = serde_json::from_str(sample)
        .unwrap_or_else(|cause| panic!("cannot read {sample}: {cause}"));
    expect_fields(sample, &serde_json::to_string(&read).unwrap());
}

/// Expects a round trip of each entry in a journal, whose lines are a checksum, a space and JSON.
#[track_caller]
pub fn expect_journal_round_trip<T: Serialize + DeserializeOwned>(journal: &str) {
    assert!(!journal.is_empty());
    for line in journal.lines() {
        expect_round_trip::<T>(line.split_once(' ').unwrap().1);
    }
}

/// Expects the JSON `written` to have every field of `sample`, with the same value. It may have
/// more.
#[track_caller]
pub fn expect_fields(sample: &str, written: &str) {
    let is_kept = contains(
        &serde_json::from_str(written).unwrap(),
        &serde_json::from_str(sample).unwrap(),
    );
    assert!(
        is_kept,
        "a released format has changed\nreleased: {sample}\n     now: {written}"
    );
}

fn contains(written: &Value, sample: &Value) -> bool {
    match (written, sample) {
        (Value::Object(written), Value::Object(sample)) => sample.iter().all(|(name, value)| {
            written
                .get(name)
                .is_some_and(|found| contains(found, value))
        }),
        (Value::Array(written), Value::Array(sample)) => {
            written.len() == sample.len()
                && written
                    .iter()
                    .zip(sample)
                    .all(|(found, value)| contains(found, value))
        }
        // serde_json may change the last digit of a float as it reads one.
        (Value::Number(written), Value::Number(sample)) if written.is_f64() && sample.is_f64() => {
            let sample = sample.as_f64().unwrap();
            (written.as_f64().unwrap() - sample).abs() <= sample.abs() * 1e-14
        }
        _ => written == sample,
    }
}

#[test]
fn urls_are_signed_as_released() {
    let keys = SigningKeys::new(["a-released-signing-key"].into_iter()).unwrap();
    for url in include_str!("../../tests/golden/v1/signed-urls.txt").lines() {
        let (_, target) = Token::take_from(url).unwrap();
        let token: Vec<_> = url.split_once("sctoken=").unwrap().1.split('.').collect();
        let expiry = SystemTime::UNIX_EPOCH + Duration::from_secs(token[1].parse().unwrap());
        let depth = token[2].parse().ok();
        assert_eq!(keys.sign(&target, depth, expiry).unwrap(), url);
    }
}
