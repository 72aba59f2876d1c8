//! `downey completions` and `downey man`, which are made from the command line's definition.

use std::fs;
use std::path::{Path, PathBuf};

use clap_complete::Shell;

use crate::cli::{Failure, Outcome, Product, grammar, output};

#[derive(clap::Args)]
pub struct Completions {
    /// The shell that will read the script
    shell: Shell,
}

impl Completions {
    pub fn run(self, product: &Product) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut grammar(product), binary_name(), &mut script);
        output::line(String::from_utf8_lossy(&script).trim_end())
    }
}

#[derive(clap::Args)]
pub struct Man {
    /// Where the pages go, such as ~/.local/share/man/man1
    folder: PathBuf,
}

impl Man {
    pub fn run(self, product: &Product) -> Outcome {
        let folder = &self.folder;
        let name = binary_name();
        let mut grammar =
            grammar(product).bin_name(&name).display_name(&name).disable_help_subcommand(true);
        grammar.build();
        fs::create_dir_all(folder)
            .and_then(|()| write_pages(&grammar, folder))
            .map_err(Failure::writing(folder))?;
        output::line(format_args!(
            "Wrote {name}.1, and a page for each command, to {}.",
            folder.display()
        ))
    }
}

fn write_pages(command: &clap::Command, folder: &Path) -> std::io::Result<()> {
    let page = clap_mangen::Man::new(command.clone());
    page.source(concat!("Downey ", env!("CARGO_PKG_VERSION"))).generate_to(folder)?;
    let mut shown = command.get_subcommands().filter(|command| !command.is_hide_set());
    shown.try_for_each(|command| write_pages(command, folder))
}

/// An application's binary has a name of its own.
fn binary_name() -> String {
    let path = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    // A blank would be taken for the start of a subcommand.
    path.file_name().map_or("downey".into(), |name| name.to_string_lossy().replace(' ', "-"))
}
