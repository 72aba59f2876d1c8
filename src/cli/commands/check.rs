//! `downey check`

use std::path::PathBuf;

use downey_config::{Depth, Reader};

use crate::cli::{Failure, Outcome, Product, output};

#[derive(clap::Args)]
pub struct Check {
    /// Files of source, folders of them, or system folders
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Check each member by itself, and not the references between them
    #[arg(long)]
    syntax_only: bool,
    /// Print the definitions and the problems as JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self, product: &Product) -> Outcome {
        let depth = if self.syntax_only { Depth::SyntaxOnly } else { Depth::Full };
        let report = self.paths.iter().fold(product.reader(), Reader::path).finish(depth);
        if self.json {
            output::line(report.to_json())?;
        } else {
            output::problems(&report)?;
            output::line(report.summary())?;
        }
        match depth {
            _ if report.has_errors() => Err(Failure::SILENT),
            Depth::Full => product.programs(&report.definitions).map(drop),
            Depth::SyntaxOnly => Ok(()),
        }
    }
}
