//! A fuzzer for tests, on stable Rust. `make test` gives each parser a few thousand seeded mutations.
//! `make fuzz` has the compiler mark each branch that runs, and breeds from the inputs that reach a new one.

#![allow(unsafe_code)]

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
const MARKS: &[u8] = b"\0\t\n\r \"#$%&*+,-./:;<=>?@[\\]{}\x7f\x80\xc3\xff";

/// The address and the number of the compiler's flags, one for each branch.
static FLAGS: OnceLock<(usize, usize)> = OnceLock::new();

#[unsafe(no_mangle)]
extern "C" fn __sanitizer_cov_bool_flag_init(start: *mut u8, end: *mut u8) {
    FLAGS.get_or_init(|| (start.expose_provenance(), end.addr() - start.addr()));
}

fn branches_reached() -> usize {
    let Some(&(start, length)) = FLAGS.get() else {
        return 0;
    };
    // SAFETY: the flags are static, and `make fuzz` runs one test at a time.
    let flags =
        unsafe { std::slice::from_raw_parts(std::ptr::with_exposed_provenance(start), length) };
    memchr::memchr_iter(1, flags).count()
}

fn mutate(input: &mut Vec<u8>, corpus: &[Vec<u8>], chance: &mut StdRng) {
    let at = chance.random_range(0..=input.len());
    let stretch = at..input.len().min(at + (1 << chance.random_range(0..6)));
    let other = corpus.choose(chance).unwrap();
    let borrowed = other[chance.random_range(0..=other.len())..]
        .iter()
        .take(1 << chance.random_range(0..8))
        .copied();
    let digits = at
        + input[at..]
            .iter()
            .take_while(|byte| !byte.is_ascii_digit())
            .count();
    let number = digits
        ..digits
            + input[digits..]
                .iter()
                .take_while(|byte| byte.is_ascii_digit())
                .count();
    let (place, bytes): (_, Vec<u8>) = match chance.random_range(0..10) {
        0 => (at..stretch.end.min(at + 1), vec![chance.random()]),
        1 => (at..at, vec![*MARKS.choose(chance).unwrap()]),
        2 => (at..at, "é€".into()),
        3 => (stretch, Vec::new()),
        4 => (
            at..at,
            input[stretch].repeat(1 << chance.random_range(0..8)),
        ),
        5 => (at..at, borrowed.collect()),
        6 => (stretch, borrowed.collect()),
        _ => (
            number,
            NUMBERS
                .split(' ')
                .collect::<Vec<_>>()
                .choose(chance)
                .unwrap()
                .as_bytes()
                .into(),
        ),
    };
    input.splice(place, bytes);
    input.truncate(MAX_INPUT);
}

/// Fails with the input on which `parse` panics. `parse` tells whether it took the input for sound, as it
/// must each seed, so that a seed cannot fall behind its format.
pub fn run(seeds: &[impl AsRef<[u8]>], parse: impl Fn(&[u8]) -> bool) {
    let parse = |input: &[u8]| {
        catch_unwind(AssertUnwindSafe(|| parse(input)))
            .unwrap_or_else(|_| panic!("on b\"{}\"", input.escape_ascii()))
    };
    let mut corpus: Vec<Vec<u8>> = seeds.iter().map(|seed| seed.as_ref().into()).collect();
    corpus
        .iter()
        .for_each(|seed| assert!(parse(seed), "a seed is refused: {}", seed.escape_ascii()));
    let length = std::env::var("FUZZ_SECONDS")
        .ok()
        .map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
    let mut chance = StdRng::seed_from_u64(length.map_or(0, |_| rand::random()));
    let (began, mut rounds, mut sound, mut slowest) = (Instant::now(), 0, 0, Duration::ZERO);
    let mut reached = branches_reached();
    while length.map_or(rounds < ROUNDS, |length| began.elapsed() < length) {
        let mut input = corpus.choose(&mut chance).unwrap().clone();
        (0..1 << chance.random_range(0..3)).for_each(|_| mutate(&mut input, &corpus, &mut chance));
        let round = Instant::now();
        (rounds, sound) = (rounds + 1, sound + u64::from(parse(&input)));
        slowest = slowest.max(round.elapsed());
        let now_reached = branches_reached();
        if now_reached > std::mem::replace(&mut reached, now_reached) {
            corpus.push(input);
        }
    }
    let bred = corpus.len() - seeds.len();
    println!(
        "{rounds} inputs, {sound} sound, {bred} reached new branches; the slowest took {slowest:.0?}"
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
