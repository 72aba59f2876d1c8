//! Reads the manual's Markdown, as far as the tests need it.

use std::fs;

use crate::harness::files_under;

pub fn read(path: &str) -> String {
    fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

pub struct Page {
    pub path: String,
    /// The text outside the blocks.
    pub prose: String,
    pub blocks: Vec<Block>,
}

/// What stands between two fences.
pub struct Block {
    pub language: String,
    pub text: String,
    /// The last one before it.
    pub heading: String,
}

impl Page {
    /// The README, the pages, and the texts of `downey explain`.
    pub fn all() -> Vec<Self> {
        let files = [files_under("docs"), files_under("src/cli/commands/explain")].concat();
        let files = files.iter().filter(|file| file.ends_with(".md") || file.ends_with(".txt"));
        files.map(String::as_str).chain(["README.md"]).map(Self::at).collect()
    }

    pub fn at(path: &str) -> Self {
        let mut page = Self { path: path.into(), prose: String::new(), blocks: Vec::new() };
        let (mut heading, mut open) = (String::new(), None::<Block>);
        for line in read(path).lines() {
            match (line.trim_start().strip_prefix("```"), &mut open) {
                (Some(_), Some(_)) => page.blocks.extend(open.take()),
                (Some(info), None) => {
                    let language = info.split(',').next().unwrap().into();
                    open = Some(Block { language, text: String::new(), heading: heading.clone() });
                }
                (None, Some(block)) => block.text.extend([line, "\n"]),
                (None, None) => {
                    heading = title(line).map_or(heading, String::from);
                    page.prose.extend([line, "\n"]);
                }
            }
        }
        assert!(open.is_none(), "{path} ends within a block");
        page
    }

    /// What the prose has between backticks.
    pub fn spans(&self) -> Vec<String> {
        // Double backticks quote a text that has backticks, and is no command.
        let plain: String = self.prose.split("``").step_by(2).collect();
        let spans = plain.split('`').skip(1).step_by(2);
        spans.map(|span| span.replace('\n', " ").replace("\\|", "|")).collect()
    }

    /// The targets of its links and images.
    pub fn links(&self) -> Vec<String> {
        let outside_spans: String = self.prose.split('`').step_by(2).collect();
        let targets = outside_spans.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        targets.map(String::from).collect()
    }

    /// The anchors of its headings, as GitHub makes them.
    pub fn anchors(&self) -> Vec<String> {
        let anchor = |title: &str| {
            let kept = title.chars().filter(|&c| c.is_alphanumeric() || " -_".contains(c));
            kept.collect::<String>().to_lowercase().replace(' ', "-")
        };
        self.prose.lines().filter_map(title).map(anchor).collect()
    }
}

fn title(line: &str) -> Option<&str> {
    line.strip_prefix('#')?.trim_start_matches('#').strip_prefix(' ')
}

impl Block {
    /// The lines that a user gives a shell, each with the output that the block shows for it.
    pub fn shell_lines(&self) -> Vec<(String, String)> {
        let text = self.text.replace("\\\n", " ");
        let has_prompts = text.lines().any(|line| line.starts_with("$ "));
        let mut lines: Vec<(String, String)> = Vec::new();
        for line in text.lines() {
            match (line.strip_prefix("$ "), lines.last_mut()) {
                (Some(entered), _) => lines.push((entered.into(), String::new())),
                (None, Some((_, output))) if has_prompts => output.extend([line, "\n"]),
                _ if self.language == "sh" || line.starts_with("downey ") => {
                    lines.push((line.into(), String::new()));
                }
                _ => {}
            }
        }
        lines
    }
}

/// The words of each `downey` command in a line of shell, without redirections.
pub fn downey_commands(line: &str) -> Vec<Vec<String>> {
    let words = shlex::split(line).unwrap_or_default();
    let commands = words.split(|word| ["&&", "||", "|", "&", ";"].contains(&&**word));
    let arguments = |command: &[String]| {
        let command: Vec<_> = command.iter().map(String::as_str).collect();
        let command = command.split(|word| word.starts_with(['<', '>']) || *word == "2>").next()?;
        let prefix = |word: &&str| word.contains('=') || ["sudo", "-u"].contains(word);
        let rest = match &command[command.iter().take_while(|word| prefix(word)).count()..] {
            ["downey", "downey", rest @ ..] | ["downey", rest @ ..] => rest,
            ["cargo", "run", "--", rest @ ..] | ["cargo", "run", "--release", "--", rest @ ..] => {
                rest
            }
            _ => return None,
        };
        Some(rest.iter().map(|&word| word.to_owned()).collect())
    };
    commands.filter_map(arguments).collect()
}

/// Fails with all that `check` finds in any page. It must have looked at `least` things, so that a
/// change of the manual's style cannot leave it with nothing to do.
#[track_caller]
pub fn check_all(least: usize, check: impl Fn(&Page) -> Vec<Result<(), String>>) {
    let (mut count, mut faults) = (0, Vec::new());
    for page in Page::all() {
        let outcomes = check(&page);
        count += outcomes.len();
        let found = outcomes.into_iter().filter_map(Result::err);
        faults.extend(found.map(|fault| format!("{}: {fault}", page.path)));
    }
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
    assert!(count >= least, "only {count} were found to check");
}
