//! `downey db copy`

use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Outcome, Product};
use downey_config::wording::joined;

#[derive(clap::Args)]
pub struct Copy {
    #[command(flatten)]
    folder: Folder,
    /// The databases, each with all that it is related to [default: the whole system]
    #[arg(value_name = "DBD")]
    dbds: Vec<Name>,
    /// Accumulate the changes since the last copy instead, which shortens a recovery
    #[arg(long, conflicts_with = "dbds")]
    changes: bool,
}

impl Copy {
    pub fn run(self, product: &Product) -> Outcome {
        let command = match (self.changes, &self.dbds[..]) {
            (true, _) => "GENJCL.CA".into(),
            (_, []) => "GENJCL.IC".into(),
            (_, names) => format!("GENJCL.IC DBD({})", joined(names, ",")),
        };
        super::dbrc::execute(&self.folder, product, &command)
    }
}
