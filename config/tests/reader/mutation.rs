//! No source makes the reader panic, and whatever it accepts is sound.

use downey_config::{Depth, Reader, Source, read_sources};
use fastrand::Rng;

use super::problems::DECKS;
use super::{LIBRARY, messages};

const SEEDS: u64 = 1000;

fn mutate(random: &mut Rng, deck: &str) -> Vec<u8> {
    const PIECES: [&str; 18] = [
        "(",
        ")",
        ",",
        "'",
        "=",
        " ",
        "\t",
        "\n",
        "\r",
        "é",
        "漢",
        "\u{301}",
        "0",
        "99999999999",
        "()",
        "((,),(,))",
        "\n//\n",
        "\x1A",
    ];
    let words: Vec<_> = deck.split(|character: char| !character.is_alphanumeric()).collect();
    let mut lines: Vec<Vec<u8>> = deck.lines().map(Vec::from).collect();
    for _ in 0..random.usize(1..5) {
        let (here, there) = (random.usize(..lines.len()), random.usize(..lines.len()));
        let line = &mut lines[here];
        let start = random.usize(..=line.len());
        let end = line.len().min(start + random.usize(..6));
        let word = words[random.usize(..words.len())];
        match random.u8(..9) {
            0 | 1 => drop(line.splice(start..end, PIECES[random.usize(..PIECES.len())].bytes())),
            2 => drop(line.splice(start..end, word.bytes())),
            3 => line.insert(start, random.u8(..)),
            4 => line.truncate(start),
            5 => line.resize(72, *random.choice(b"X(',").unwrap()),
            6 => line.clear(),
            7 => lines.swap(here, there),
            _ => lines.insert(here, lines[there].clone()),
        }
    }
    lines.join(&b'\n')
}

#[test]
fn mutated_decks_are_reported_or_sound() {
    let mut accepted = 0;
    for seed in 0..SEEDS {
        let mut random = Rng::with_seed(seed);
        let deck = if random.bool() { LIBRARY } else { DECKS[random.usize(..DECKS.len())].1 };
        let source = Source::new(format!("seed {seed}"), mutate(&mut random, deck));
        let depth = if seed % 8 == 0 { Depth::SyntaxOnly } else { Depth::Full };
        let report = read_sources(&[source], depth);
        for problem in &report.problems {
            assert!(problem.source.get(problem.marked.clone()).is_some(), "{problem:?}");
            assert!(!problem.remedy.is_empty(), "{problem:?}");
        }
        let rendered = report.render(false);
        assert!(!rendered.contains(|c: char| c.is_control() && c != '\n'), "{rendered}");

        // Declarations get no benefit of the doubt, so this finds an error that was silenced.
        if depth == Depth::Full && !report.has_errors() {
            let again = Reader::new().declared(report.definitions.clone()).finish(depth);
            assert!(!again.has_errors(), "seed {seed}: {:#?}", messages(&again));
            assert_eq!(again.definitions, report.definitions, "seed {seed}");
            accepted += 1;
        }
    }
    assert!(accepted > SEEDS / 50, "only {accepted} mutants were valid");
}
