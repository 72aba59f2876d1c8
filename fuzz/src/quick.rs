//! Runs a target on its seeds and on mutations of them, which are the same each time.
//!
//! `FUZZ_SECONDS` has it go on to further mutations for that long.

use std::panic::catch_unwind;
use std::path::Path;
use std::time::Instant;

use fastrand::Rng;

const AWKWARD: [&[u8]; 10] = [
    b"\0",
    b"\xFF",
    b"\xFF\xFF\xFF\x7F",
    b"\n",
    b"'",
    b"(",
    b"0",
    b"99999999999999999999",
    "é".as_bytes(),
    "\u{2028}".as_bytes(),
];

pub fn seeds(name: &str) -> Vec<Vec<u8>> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name);
    let mut files = Vec::from_iter(folder.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    files.sort();
    files.iter().map(|file| std::fs::read(file).unwrap()).collect()
}

pub fn run(name: &str, target: fn(&[u8]), mutations: u64) {
    let seconds = std::env::var("FUZZ_SECONDS").map_or(0, |it| it.parse().expect("FUZZ_SECONDS"));
    let (seeds, began) = (seeds(name), Instant::now());
    let numbers = (0..).take_while(|&it| it < mutations || began.elapsed().as_secs() < seconds);
    let mutated = numbers.map(|number| mutation(&seeds, &mut Rng::with_seed(number)));
    for input in seeds.iter().cloned().chain(mutated) {
        assert!(catch_unwind(|| target(&input)).is_ok(), "the input: {}", input.escape_ascii());
    }
}

fn mutation(seeds: &[Vec<u8>], rng: &mut Rng) -> Vec<u8> {
    let mut input = rng.choice(seeds).unwrap().clone();
    for _ in 0..rng.usize(1..4) {
        let start = rng.usize(..=input.len());
        let end = (start + rng.usize(..8)).min(input.len());
        let other = rng.choice(seeds).unwrap();
        let borrowed = other.iter().copied().skip(rng.usize(..other.len())).take(rng.usize(..40));
        let replacement = match rng.u8(..4) {
            0 => Vec::new(),
            1 => (start..end).map(|_| rng.u8(..)).collect(),
            2 => rng.choice(AWKWARD).unwrap().into(),
            _ => borrowed.collect(),
        };
        input.splice(start..end, replacement);
    }
    input
}
