//! What a `PICTURE` string says of an item's size and class.

use super::{MAX_RECORD_BYTES, Number};

const MAX_DIGITS: usize = 38;

#[derive(Clone, Copy)]
pub enum Picture {
    /// So many characters, edited or not.
    Text(usize),
    DoubleByte(usize),
    Numeric(Number),
}

pub fn parse(text: &str) -> Result<Picture, String> {
    let invalid = |why: &str| format!("PIC {text} {why}; correct the picture");
    let runs = runs(text).map_err(invalid)?;
    let count = |symbols: &str| -> usize {
        runs.iter().filter(|run| symbols.contains(run.0)).map(|run| run.1).sum()
    };
    let all: usize = runs.iter().map(|run| run.1).sum();
    if count("S") > usize::from(text.starts_with('S')) || count("V") > 1 {
        return Err(invalid("has an S or a V out of place"));
    }
    if count("9SVP") < all {
        return match (count("S"), count("NG")) {
            (0, 0) => Ok(Picture::Text(all - count("VP"))),
            (0, _) => Ok(Picture::DoubleByte(all)),
            _ => Err(invalid("has an S but is not a plain number")),
        };
    }
    let (digits, places) = (count("9"), count("P"));
    if digits == 0 || digits + places > MAX_DIGITS {
        return Err(invalid(&format!("needs 1 to {MAX_DIGITS} digits")));
    }
    let mut shape: Vec<char> = runs.iter().map(|run| run.0).filter(|&c| c != 'S').collect();
    shape.dedup();
    let decimals = runs.iter().skip_while(|run| run.0 != 'V').skip(1).map(|run| run.1);
    let scale = match shape[..] {
        _ if places == 0 => decimals.sum::<usize>() as i8,
        ['P', '9'] | ['V', 'P', '9'] => (digits + places) as i8,
        ['9', 'P'] | ['9', 'P', 'V'] => -(places as i8),
        _ => return Err(invalid("has a P out of place")),
    };
    Ok(Picture::Numeric(Number { digits: digits as u8, scale, signed: count("S") == 1 }))
}

/// Each symbol with the number of times that it stands.
fn runs(mut rest: &str) -> Result<Vec<(char, usize)>, &'static str> {
    let mut runs = Vec::new();
    while let Some(symbol) = rest.chars().next() {
        if matches!(rest, "CR" | "DB") {
            runs.push(('B', 2));
            break;
        }
        if !"AX9SVPNGZB0/,.+-*E$£€¥".contains(symbol) {
            return Err("has a symbol that COBOL lacks");
        }
        rest = &rest[symbol.len_utf8()..];
        let mut times = 1;
        if let Some(inner) = rest.strip_prefix('(') {
            let (number, after) = inner.split_once(')').ok_or("lacks a closing bracket")?;
            let number = number.parse().ok().filter(|n| (1..=MAX_RECORD_BYTES).contains(n));
            (times, rest) = (number.ok_or("has a count that is not from 1 to 16777216")?, after);
        }
        runs.push((symbol, times));
    }
    Ok(runs)
}
