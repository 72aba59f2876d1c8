//! Whatever the manual names exists, and whatever it shows being typed is understood.

use std::collections::BTreeSet;
use std::path::Path;

use clap::error::{ContextKind, ErrorKind};
use downey_config::settings::Layers;
use regex_lite::Regex;

use super::pages::{Page, check_all, downey_commands, read};
use crate::harness::files_under;

#[test]
fn every_link_leads_somewhere() {
    check_all(300, |page| {
        let folder = Path::new(&page.path).parent().unwrap();
        let check = |link: &String| {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let file = if file.is_empty() { page.path.clone().into() } else { folder.join(file) };
            if !Path::new(env!("CARGO_MANIFEST_DIR")).join(&file).exists() {
                return Err(format!("the link to {link} leads to no file"));
            }
            let has_anchor = || Page::at(file.to_str().unwrap()).anchors().contains(&anchor.into());
            (anchor.is_empty() || has_anchor()).then_some(()).ok_or(format!("{link} is no heading"))
        };
        page.links().iter().filter(|link| !link.contains("://")).map(check).collect()
    });
}

#[test]
fn every_source_file_that_is_named_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let source =
        Regex::new(r"^(actors|config|examples|regions|runtime|src|tests)/[\w/.]+$").unwrap();
    // These are the reader's own.
    let is_ours = |span: &&String| source.is_match(span) && !span.starts_with("src/main.rs");
    check_all(20, |page| {
        let check = |span: &String| {
            root.join(span).exists().then_some(()).ok_or(format!("there is no {span}"))
        };
        page.spans().iter().filter(is_ours).map(check).collect()
    });
}

/// Prose may name a command without all that it needs; a block must give it whole.
fn parses(grammar: &clap::Command, words: &[String], must_be_whole: bool) -> Result<(), String> {
    let arguments = ["downey"].into_iter().chain(words.iter().map(String::as_str));
    let Err(error) = grammar.clone().try_get_matches_from(arguments) else { return Ok(()) };
    let value = error.get(ContextKind::InvalidValue).map(ToString::to_string).unwrap_or_default();
    let is_placeholder = value.contains('$') || value.starts_with(char::is_uppercase);
    let is_fit = match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion => true,
        ErrorKind::InvalidValue | ErrorKind::ValueValidation => {
            is_placeholder || value.is_empty() && !must_be_whole
        }
        ErrorKind::MissingRequiredArgument
        | ErrorKind::MissingSubcommand
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => !must_be_whole,
        _ => false,
    };
    let complaint = error.to_string().lines().take(2).collect::<String>();
    is_fit.then_some(()).ok_or(format!("downey {}: {complaint}", words.join(" ")))
}

/// The forms of a synopsis such as `log print|verify DIR [--json]`, one for each alternative.
fn forms_of(synopsis: &str) -> Vec<String> {
    let text = synopsis.replace(['[', ']'], "").replace("...", "");
    let Some(choice) = text.split(' ').find(|word| word.len() > 1 && word.contains('|')) else {
        return vec![text];
    };
    choice.split('|').flat_map(|one| forms_of(&text.replacen(choice, one, 1))).collect()
}

#[test]
fn every_command_line_parses() {
    let grammar = downey::command_line();
    check_all(200, |page| {
        let lines = page.blocks.iter().flat_map(|block| block.shell_lines());
        let whole = lines.flat_map(|(line, _)| downey_commands(&line));
        let mut outcomes: Vec<_> = whole.map(|words| parses(&grammar, &words, true)).collect();
        for span in page.spans() {
            let is_bare = span.split_once(' ').is_some_and(|(first, rest)| {
                grammar.find_subcommand(first).is_some() && !rest.starts_with('=')
            });
            let line = if is_bare { format!("downey {span}") } else { span };
            let named = forms_of(&line).into_iter().flat_map(|form| downey_commands(&form));
            outcomes.extend(named.map(|words| parses(&grammar, &words, false)));
        }
        outcomes
    });
}

fn options_of(command: &clap::Command) -> Vec<String> {
    let own = command.get_arguments().filter_map(|argument| argument.get_long().map(String::from));
    own.chain(command.get_subcommands().flat_map(options_of)).collect()
}

#[test]
fn every_option_exists() {
    const PAGES_OF_OTHER_TOOLS: [&str; 2] = ["docs/performance.md", "docs/simulation.md"];
    const OF_OTHER_TOOLS: &[&str] =
        &["binary", "cacert", "cpu", "help", "no-default-features", "release", "small"];
    let options = options_of(&downey::command_line());
    check_all(80, |page| {
        let spans = page.spans();
        let spans = spans.iter().filter(|_| !PAGES_OF_OTHER_TOOLS.contains(&&*page.path));
        let named = spans.filter_map(|span| span.strip_prefix("--")?.split([' ', '=']).next());
        let check = |name: &str| {
            let exists = options.contains(&name.into()) || OF_OTHER_TOOLS.contains(&name);
            exists
                .then_some(())
                .ok_or(format!("no command takes --{name}; another tool's goes in OF_OTHER_TOOLS"))
        };
        named.map(check).collect()
    });
}

#[test]
fn every_setting_exists() {
    const FILE_ENDINGS: [&str; 8] = ["cache", "json", "md", "pem", "rs", "sh", "toml", "txt"];
    const OTHER_FILES: [&str; 4] = ["[[request]]", "[dependencies]", "[package]", "[features]"];
    let layers = Layers::default();
    let keys: BTreeSet<_> = layers.defaults().map(|(key, _)| key).collect();
    let sections: BTreeSet<_> = keys.iter().filter_map(|key| key.split('.').next()).collect();
    let mention = Regex::new(r"(?:^|--set '?)([a-z]+)\.([a-z0-9_]+)").unwrap();
    check_all(400, |page| {
        let mut outcomes = Vec::new();
        for text in page.spans().iter().chain(page.blocks.iter().map(|block| &block.text)) {
            for found in mention.captures_iter(text) {
                let key = format!("{}.{}", &found[1], &found[2]);
                let is_setting = sections.contains(&found[1]) && !FILE_ENDINGS.contains(&&found[2]);
                if is_setting || keys.contains(&*key) || found[0].starts_with("--set") {
                    let fault = format!("there is no setting {key}");
                    outcomes.push(keys.contains(&*key).then_some(()).ok_or(fault));
                }
            }
        }
        for block in page.blocks.iter().filter(|block| block.language == "toml") {
            if !OTHER_FILES.iter().any(|table| block.text.contains(table)) {
                let read = Layers::default().toml(&block.heading, &block.text);
                outcomes.push(read.map(drop).map_err(|error| error.to_string()));
            }
        }
        outcomes
    });
}

/// Prose may name a command by its first words, name one that Downey lacks, and put a word in
/// small letters for a value.
fn is_understood(command: &str, must_be_whole: bool) -> Result<(), String> {
    let Some((word, complaint)) = downey_actors::console::mistake_in(command) else {
        return Ok(());
    };
    let is_named =
        word.is_empty() || word.contains(char::is_lowercase) || complaint.contains("CMD002");
    (is_named && !must_be_whole).then_some(()).ok_or(format!("{command}: {complaint}"))
}

#[test]
fn every_operator_command_parses() {
    const FIELDS: [&str; 2] = ["/SX", "/CK"];
    let type_2 =
        "QRY|QUERY|UPD|UPDATE|CRE|CREATE|DEL|DELETE|EXP|EXPORT|IMP|IMPORT|INITIATE|TERMINATE";
    let command =
        Regex::new(&format!(r"^(/[A-Z]{{3,}}( |$)|({type_2}) [A-Z]{{2,}}( |$))")).unwrap();
    // A synopsis has brackets, bars or dots.
    let is_command = |text: &str| {
        command.is_match(text)
            && !text.contains(['[', '|'])
            && !text.contains("..")
            && !FIELDS.contains(&text)
    };
    check_all(500, |page| {
        let mut whole = Vec::new();
        for block in &page.blocks {
            let joined = block.text.replace(" +\n", " ").replace("\n    ", " ");
            whole.extend(joined.lines().map(|line| line.trim_start_matches("> ").to_owned()));
            for words in block.shell_lines().iter().flat_map(|(line, _)| downey_commands(line)) {
                let start = (1..words.len()).find(|&at| is_command(&words[at..].join(" ")));
                let given = words[start.unwrap_or(words.len())..].iter();
                let given: Vec<_> =
                    given.take_while(|word| !word.starts_with("--")).cloned().collect();
                whole.push(given.join(" "));
            }
        }
        let spans = page.spans();
        let all =
            whole.iter().map(|text| (text, true)).chain(spans.iter().map(|text| (text, false)));
        all.filter(|(text, _)| is_command(text))
            .map(|(text, whole)| is_understood(text, whole))
            .collect()
    });
}

#[test]
fn every_code_is_one_that_is_explained() {
    let listing = crate::harness::downey(&["explain"]).succeeds();
    let code = Regex::new(r"\b(?:([A-Z]{3})\d{3}|(DFS)\d{4}|(U)\d{4})[AEIW]?\b").unwrap();
    // A descriptor's name, and a message that the manual says is not given.
    let others = ["DFS3270", "DFS2291"];
    check_all(150, |page| {
        let words = page.prose.split(|c: char| !c.is_ascii_alphanumeric());
        let words =
            words.filter(|word| word.ends_with(|c: char| c.is_ascii_digit() || c.is_uppercase()));
        let stems = words
            .filter(|word| code.is_match(word))
            .map(|it| it.trim_end_matches(char::is_alphabetic));
        let is_ours = |stem: &&str| {
            let family = stem.trim_end_matches(char::is_numeric);
            listing.contains(&format!("\n  {family}0")) && !others.contains(stem)
        };
        let check = |stem: &str| {
            let is_listed = listing.contains(&format!("\n  {stem}"));
            is_listed.then_some(()).ok_or(format!("`downey explain` has no {stem}"))
        };
        stems.filter(is_ours).map(check).collect()
    });
}

#[test]
fn every_piece_of_rust_is_compiled() {
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    let files = ["examples", "src", "tests/manual"].map(files_under).concat();
    let files = files.iter().filter(|file| file.contains(".rs"));
    let source: String = files.map(|file| squeezed(&read(file))).collect();
    check_all(20, |page| {
        let blocks = page.blocks.iter().filter(|block| block.language == "rust");
        let check = |piece: &str| {
            let fault = format!("put this in an example, or in tests/manual/quoted.rs:\n{piece}");
            source.contains(&squeezed(piece)).then_some(()).ok_or(fault)
        };
        blocks.flat_map(|block| block.text.split("\n\n")).map(check).collect()
    });
}
