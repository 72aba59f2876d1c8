//! `downey explain`, and that it has exactly the codes that the source gives.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use regex_lite::Regex;

use crate::harness::{assert_has, downey, files_under};

const FOLDER: &str = "src/cli/commands/explain";
/// Folders and files that are no part of what users run.
const NOT_THE_PRODUCT: [&str; 6] = ["tests", "tests.rs", "examples", "fuzz", "perf", "simulation"];
/// Words that only look like codes.
const NOT_CODES: [&str; 3] = ["AES256", "SHA256", "DFS3270"];
/// Downey's own codes that several files give, each with the one meaning of its entry.
const SHARED: &str = "CMD001 CMD005 CMD020 MSC002 MSC008 NET002 PLX001 RCV001 RCV005 RCV015 RCV020 \
                      STO001 STO002 STO012 TLS001 XRF010 XRF021";

/// Each code, without its letter of severity, and the files that give it.
type Codes = BTreeMap<String, BTreeSet<String>>;

fn without_severity(code: &str) -> String {
    let stem = code.strip_suffix(['A', 'E', 'I', 'W']);
    stem.filter(|stem| stem.ends_with(|c: char| c.is_ascii_digit())).unwrap_or(code).into()
}

fn is_own(code: &str) -> bool {
    code.len() == 6 && !code.starts_with("DFS") && code[3..].parse::<u16>().is_ok()
}

fn codes_of_the_source() -> Codes {
    let [tests, comment, word, problem, refusal, status, constant] = [
        r"#\[cfg\(test\)\]\s*mod \w+ \{",
        r"(?m)^\s*//.*",
        r"^(?:[A-Z]{3}\d{3}|(?:DFS|DSP|CSL|CQS|HWS)[A-Z]?\d{3,4}[AEIW]?|U\d{4}|S0C\d)$",
        r#"(?:StatusCode::\w+,|\bcode:)\s*"([A-Z_]{3,})""#,
        r#"=> "([A-Z_]{3,})""#,
        r#"(?m)^    ([A-Z][A-Z0-9]) ""#,
        r"(?:///.*\n\s*)?(?:pub\S* )?const \w+: u16 = (\d+);",
    ]
    .map(|pattern| Regex::new(pattern).unwrap());
    let mut codes = Codes::new();
    for file in files_under("") {
        let is_source = file.ends_with(".rs") || file.ends_with(".c");
        if !is_source || file.split('/').any(|part| NOT_THE_PRODUCT.contains(&part)) {
            continue;
        }
        let whole = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(&file)).unwrap();
        let commented = match whole.contains("#[cfg(test)]") {
            true => tests.split(&whole).next().unwrap(),
            false => &whole,
        };
        let lines =
            commented.lines().filter(|line| !line.contains("//") || !comment.is_match(line));
        let text = lines.collect::<Vec<_>>().join("\n");
        let mut note = |code: &str| {
            codes.entry(without_severity(code)).or_default().insert(file.clone());
        };

        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let words =
            words.filter(|it| it.starts_with(char::is_uppercase) && it.contains(char::is_numeric));
        words.filter(|it| word.is_match(it) && !NOT_CODES.contains(it)).for_each(&mut note);
        for (sign, pattern) in [
            ("StatusCode::", &problem),
            ("Problem {", &problem),
            ("enum Refusal", &refusal),
            ("statuses! {", &status),
        ] {
            if text.contains(sign) {
                pattern.captures_iter(&text).for_each(|found| note(&found[1]));
            }
        }
        // An abend code is a constant in a module `code`, or one whose name or comment says so.
        if text.contains(": u16 = ") {
            let module = commented.split_once("mod code {").and_then(|it| it.1.split_once("\n}"));
            for found in constant.captures_iter(commented) {
                let is_in_module = module.is_some_and(|(module, _)| module.contains(&found[0]));
                if is_in_module || found[0].to_lowercase().contains("abend") {
                    note(&format!("U{:0>4}", &found[1]));
                }
            }
        }
    }
    codes
}

/// The codes that `downey explain` lists.
fn listed() -> Vec<String> {
    let listing = downey(&["explain"]).succeeds();
    let rows = listing.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    rows.map(String::from).collect()
}

fn file_for(code: &str) -> &'static str {
    match code {
        _ if code.len() == 2 => "statuses.txt, without the first line's text",
        _ if is_own(code) => "own.txt",
        _ if !code.contains(char::is_numeric) => "problems.txt",
        _ if code.starts_with(['U', 'S']) => "abends.txt",
        _ => "ims.txt",
    }
}

#[test]
fn each_code_of_the_source_has_one_explanation() {
    let (given, mut explained, mut faults) = (codes_of_the_source(), BTreeSet::new(), Vec::new());
    for code in listed() {
        if !explained.insert(without_severity(&code)) {
            faults.push(format!("{code} has two entries in {FOLDER}. Give one another number."));
        } else if !given.contains_key(&without_severity(&code)) {
            faults.push(format!("Nothing gives {code}. Remove its entry from {FOLDER}."));
        }
    }
    for (code, files) in &given {
        if !explained.contains(code) {
            faults.push(format!(
                "{code}, in {files:?}, has no explanation. Add this to {FOLDER}/{}, between blank \
                 lines:\n\n{code} What happened, in one line.\nMore about it, if need be.\nDo: What \
                 to do about it.",
                file_for(code)
            ));
        } else if is_own(code) && files.len() > 1 && !SHARED.contains(code) {
            let mut numbers = (1..).map(|number| format!("{}{number:03}", &code[..3]));
            let free = numbers.find(|free| free > code && !given.contains_key(free)).unwrap();
            faults.push(format!(
                "{code} is given in each of {files:?}. If its entry fits them all, add it to SHARED \
                 in {}. If not, give the other meaning a code of its own, such as {free}.",
                file!()
            ));
        }
    }
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n\n"));
}

#[test]
fn each_entry_has_a_remedy_and_each_group_a_page() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for file in files_under(FOLDER).iter().filter(|file| file.ends_with(".txt")) {
        for paragraph in fs::read_to_string(root.join(file)).unwrap().split("\n\n") {
            match paragraph.strip_prefix("# ").and_then(|heading| heading.rsplit_once(": ")) {
                Some((_, page)) => assert!(root.join(page).is_file(), "{file}: there is no {page}"),
                None => assert!(
                    paragraph.matches("\nDo: ").count() == 1,
                    "{file}: an entry needs one line that starts with \"Do: \":\n{paragraph}"
                ),
            }
        }
    }
}

#[test]
fn an_explanation_says_what_happened_and_what_to_do() {
    assert_eq!(
        downey(&["explain", "STO004"]).succeeds(),
        "STO004: The log does not reach the store's checkpoint.\n\n\
         Its files were lost or damaged. Nothing was changed.\n\n\
         What to do: Put them back, or run `downey db recover DIR`.\n\n\
         In the manual: docs/storage.md\n"
    );
    assert_has(&downey(&["explain", "gb"]).succeeds(), "GB: The end of the database was reached.");
}

#[test]
fn a_code_may_be_spelt_in_many_ways() {
    for (code, spellings) in [
        ("DFS555I", &["dfs555", "DFS555I", "Dfs0555i", "\u{feff}DFS555\r\n"][..]),
        ("DFS064", &["DFS64", "DFS064I"]),
        ("STO003", &["sto3", "STO003:"]),
        ("U0777", &["u777", "0777"]),
        ("QUEUE_FULL", &["queue-full", "\"QUEUE_FULL\""]),
        ("S0C7", &["s0c7"]),
        ("A1", &["a1"]),
    ] {
        for spelling in spellings {
            let text = downey(&["explain", spelling]).succeeds();
            assert!(text.starts_with(&format!("{code}: ")), "{spelling:?} gave {text}");
        }
    }
}

#[test]
fn an_unknown_code_gets_the_nearest() {
    downey(&["explain", "ST0003"]).fails_with("Did you mean STO003?");
    downey(&["explain", "queue_ful"]).fails_with("Did you mean QUEUE_FULL?");
    downey(&["explain", "DFS066"]).fails_with("Did you mean DFS064 or DFS065");
    for strange in ["", "é", "9é", "\u{1b}[2J", "99999999999999999999", &"x".repeat(100_000)] {
        let complaint = downey(&["explain", strange]).exits_with(1).stderr;
        assert_has(&complaint, "`downey explain` lists all.");
        assert!(!complaint.contains('\u{1b}') && complaint.len() < 300, "{complaint}");
    }
}
