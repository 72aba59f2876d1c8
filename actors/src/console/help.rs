//! `HELP` and the manual's reference, both read off the table.

use std::fmt::Write;

use downey_wire::http::CommandReply;

use super::call::{Call, Outcome};
use super::csl::reach::Reach;
use super::grammar::{Command, SYNONYMS, canonical};
use super::mistake::Mistake;
use super::{parse, table};

pub(super) fn help(call: &Call) -> Outcome {
    let mut commands: Vec<&Command> = table::commands().collect();
    for (place, word) in call.names().iter().enumerate() {
        let (verb, subject) = (parse::verb_of(&word.text), canonical(&word.text));
        let fits =
            |command: &&Command| Some(command.verb()) == verb || command.subject() == subject;
        if !commands.iter().any(fits) {
            let mut subjects: Vec<_> = commands.iter().map(|command| command.subject()).collect();
            subjects.retain(|subject| !subject.is_empty());
            subjects.sort_unstable();
            subjects.dedup();
            let as_verb = parse::unknown_verb(word);
            let is_verb = place == 0 && (word.text.starts_with('/') || as_verb.is_lacking());
            let as_subject = match subjects[..] {
                [] => Mistake::unexpected(word, "the end of the command", &[]),
                _ => Mistake::not_among(word, &subjects),
            };
            return Err(if is_verb { as_verb } else { as_subject }.into());
        }
        commands.retain(fits);
    }
    let text = match call.names() {
        [] => overview(),
        _ => commands.into_iter().flat_map(details).collect(),
    };
    Ok(CommandReply { rc: 0, text, rows: Vec::new() })
}

fn overview() -> Vec<String> {
    let mut lines = Vec::new();
    for (title, commands) in table::SECTIONS {
        lines.push(title.to_string());
        lines.extend(commands.iter().map(|command| {
            let first_sentence = command.summary.split_inclusive(". ").next().unwrap_or_default();
            format!("  {:20} {}", command.name, first_sentence.trim_end())
        }));
    }
    lines.push("HELP with a verb or a keyword, such as HELP /STOP or HELP TRAN, says more.".into());
    lines
}

fn details(command: &Command) -> [String; 3] {
    [
        command.usage(),
        format!("    {}", description(command)),
        format!("    Example: {}", command.example),
    ]
}

fn description(command: &Command) -> String {
    let mut description = command.summary.to_string();
    for clause in command.clauses {
        if let Some(because) = clause.inert_because {
            let keywords = clause.keywords.replace('|', " or ");
            let _ = write!(description, " {keywords} has no effect: {because}.");
        }
    }
    if command.changes && command.on_alternate {
        description += " An alternate takes it too.";
    }
    description
}

/// Every command, in Markdown, as the manual lists them.
pub fn reference() -> String {
    let mut page = String::new();
    for (title, commands) in table::SECTIONS {
        let _ = writeln!(page, "### {title}\n\n| Command | Effect | Example |\n|---|---|---|");
        for command in *commands {
            let (usage, description) = (command.usage().replace('|', "\\|"), description(command));
            let _ = writeln!(page, "| `{usage}` | {description} | `{}` |", command.example);
        }
        page.push('\n');
    }
    let named = |wanted: fn(&Command) -> bool| {
        let commands = table::commands().filter(|command| wanted(command));
        commands.map(|command| format!("`{}`", command.name)).collect::<Vec<_>>().join(", ")
    };
    let _ = writeln!(
        page,
        "### Authority\n\nUnder `console.restrict_terminals`, any terminal may still enter: {}.\n\n\
         No program may issue a type-2 command, or: {}.\n",
        named(Command::is_for_any_terminal),
        named(|command| !command.is_type_2() && !command.is_for_programs()),
    );
    let _ = writeln!(
        page,
        "### In an IMSplex\n\nEach member that one of these is [routed](plex.md#commands) to runs it for itself: {}.\n",
        named(|command| command.reach() == Reach::Each),
    );
    page += "### Synonyms\n\n| Word | Also |\n|---|---|\n";
    for line in SYNONYMS {
        let _ = writeln!(page, "| `{}` | `{}` |", line[0], line[1..].join("`, `"));
    }
    page
}
