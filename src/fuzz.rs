//! A fuzzer for tests, on stable Rust. `make test` gives each parser a few thousand seeded
//! mutations. `make fuzz` adds coverage instrumentation, and keeps each input that reaches a new
//! branch for further mutation.

#![allow(unsafe_code)]

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

const ROUNDS: u64 = 3000;
const MAX_INPUT: usize = 4096;
const NUMBERS: &str = "0 1 -1 255 65536 2147483648 4294967295 4294967296 9007199254740992 9223372036854775807 \
    9223372036854775808 18446744073709551614 18446744073709551615 99999999999999999999999 0.5 1e308 -1e9 NaN inf";
const SPECIAL_BYTES: &[u8] = b"\0\t\n\r \"#$%&*+,-./:;<=>?@[\\]{}\x7f\x80\xc3\xff";

/// The address and length of the compiler's coverage flags, one byte for each branch.
static COVERAGE_FLAGS: OnceLock<(usize, usize)> = OnceLock::new();

#[unsafe(no_mangle)]
extern "C" fn __sanitizer_cov_bool_flag_init(start: *mut u8, end: *mut u8) {
    COVERAGE_FLAGS.get_or_init(|| (start.expose_provenance(), end.addr() - start.addr()));
}

fn branches_reached() -> usize {
    let Some(&(start, length)) = COVERAGE_FLAGS.get() else {
        return 0;
    };
    // SAFETY: the flags are static, and `make fuzz` runs one test at a time.
    let flags =
        unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(start), length) };
    memchr::memchr_iter(1, flags).count()
}

/// The first run of digits at or after `from`. It is empty if there is none.
fn next_number(input: &[u8], from: usize) -> Range<usize> {
    let skipped = input[from..]
        .iter()
        .take_while(|byte| !byte.is_ascii_digit());
    let start = from + skipped.count();
    let digits = input[start..]
        .iter()
        .take_while(|byte| byte.is_ascii_digit());
    start..start + digits.count()
}

/// Makes one random edit: replaces, inserts, deletes or repeats bytes, splices in part of another
/// input, or swaps a number for an extreme one.
fn mutate(input: &mut Vec<u8>, corpus: &[Vec<u8>], random: &mut StdRng) {
    let at = random.random_range(0..=input.len());
    let span = at..input.len().min(at + (1 << random.random_range(0..6)));
    let other = corpus.choose(random).unwrap();
    let borrowed = other[random.random_range(0..=other.len())..]
        .iter()
        .take(1 << random.random_range(0..8))
        .copied();
    let (replaced, bytes): (_, Vec<u8>) = match random.random_range(0..10) {
        0 => (at..span.end.min(at + 1), vec![random.random()]),
        1 => (at..at, vec![*SPECIAL_BYTES.choose(random).unwrap()]),
        2 => (at..at, "é€".into()),
        3 => (span, Vec::new()),
        4 => (at..at, input[span].repeat(1 << random.random_range(0..8))),
        5 => (at..at, borrowed.collect()),
        6 => (span, borrowed.collect()),
        _ => {
            let numbers: Vec<_> = NUMBERS.split(' ').collect();
            let number = numbers.choose(random).unwrap();
            (next_number(input, at), number.as_bytes().into())
        }
    };
    input.splice(replaced, bytes);
    input.truncate(MAX_INPUT);
}

/// Runs `parse` on mutations of `seeds`, and fails with the input on which it panics. `parse` tells
/// whether the input was valid. Every seed must be valid, so that a seed cannot silently go stale
/// when its format changes.
pub fn run(seeds: &[impl AsRef<[u8]>], parse: impl Fn(&[u8]) -> bool) {
    let parse = |input: &[u8]| {
        catch_unwind(AssertUnwindSafe(|| parse(input)))
            .unwrap_or_else(|_| panic!("on b\"{}\"", input.escape_ascii()))
    };
    let mut corpus: Vec<Vec<u8>> = seeds.iter().map(|seed| seed.as_ref().into()).collect();
    for seed in &corpus {
        assert!(parse(seed), "a seed is invalid: {}", seed.escape_ascii());
    }
    let time_limit = std::env::var("FUZZ_SECONDS")
        .ok()
        .map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
    let random_seed = if time_limit.is_some() {
        rand::random()
    } else {
        0
    };
    let mut random = StdRng::seed_from_u64(random_seed);
    let began = Instant::now();
    let mut rounds = 0;
    let mut valid = 0;
    let mut slowest = Duration::ZERO;
    let mut reached = branches_reached();
    while time_limit.map_or(rounds < ROUNDS, |limit| began.elapsed() < limit) {
        let mut input = corpus.choose(&mut random).unwrap().clone();
        let mutations = 1 << random.random_range(0..3);
        for _ in 0..mutations {
            mutate(&mut input, &corpus, &mut random);
        }
        let round_began = Instant::now();
        rounds += 1;
        valid += u64::from(parse(&input));
        slowest = slowest.max(round_began.elapsed());
        let now_reached = branches_reached();
        if now_reached > reached {
            corpus.push(input);
        }
        reached = now_reached;
    }
    let added = corpus.len() - seeds.len();
    println!(
        "{rounds} inputs, {valid} valid, {added} reached new branches; the slowest took {slowest:.0?}"
    );
}

#[test]
#[should_panic(expected = "on b\"")]
fn a_fault_is_found_and_its_input_shown() {
    run(&["1-2"], |input| {
        let numbers = input
            .split(|&byte| byte == b'-')
            .filter_map(|it| str::from_utf8(it).ok()?.parse::<u64>().ok());
        numbers
            .reduce(|sum, number| sum.checked_add(number).unwrap())
            .is_some()
    });
}
