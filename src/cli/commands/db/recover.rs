//! `downey db recover`

use std::path::PathBuf;
use std::sync::Arc;

use downey_config::wording::joined;
use downey_recovery::{Librarian, Offline, SystemRecovery, parse_time, recover_system, shown};
use downey_runtime::{Core, Env, Timestamp};

use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, Product, output, process};

#[derive(clap::Args)]
pub struct Recover {
    #[command(flatten)]
    folder: Folder,
    /// The databases, each with all that it is related to; the rest may keep running [default: the
    /// whole system, which must be stopped]
    #[arg(value_name = "DBD")]
    dbds: Vec<Name>,
    /// Leave out all that was committed after this time, such as 2026-03-01T14:30:00Z
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    to: Option<Timestamp>,
    /// Show the plan, and change nothing
    #[arg(long)]
    plan: bool,
    /// Rehearse: recover the whole system into this new data folder, and leave the real one alone
    #[arg(long, value_name = "PATH", conflicts_with_all = ["dbds", "plan"])]
    into: Option<PathBuf>,
    /// Allow a time that an earlier recovery left out, which takes that recovery back
    #[arg(long, requires = "to")]
    reapply: bool,
    /// Which system's copies to use, if their place has several
    #[arg(long, value_name = "HEX", value_parser = origin, conflicts_with = "dbds")]
    origin: Option<u64>,
    /// Allow a data folder that is one of a pair, which it then no longer is
    #[arg(long, conflicts_with = "dbds")]
    leave_pair: bool,
}

fn origin(text: &str) -> Result<u64, &'static str> {
    u64::from_str_radix(text, 16).map_err(|_| "give the 16 hex digits that begin a copy's name")
}

impl Recover {
    pub fn run(self, product: &Product) -> Outcome {
        if self.dbds.is_empty() {
            return self.recover_system(product);
        }
        let mut command = format!("GENJCL.RECOV DBD({})", joined(&self.dbds, ","));
        command.extend(self.to.map(|time| format!(" RCVTIME({})", shown(time))));
        command.extend(self.reapply.then_some(" REAPPLY"));
        command.extend(self.plan.then_some(" PLAN"));
        super::dbrc::execute(&self.folder, product, &command)
    }

    fn recover_system(self, product: &Product) -> Outcome {
        let Self { folder, to, plan: plan_only, into, reapply, origin, leave_pair, .. } = self;
        let (definitions, settings) = (folder.definitions(product)?, folder.settings()?);
        let options = SystemRecovery { to, reapply, plan_only, into, origin, leave_pair };
        let spinner = process::spinner("recovering".into());
        // A closed pipe must not stop a recovery.
        let mut show = |line: String| drop(spinner.suspend(|| output::line(line)));
        let recovered =
            recover_system(&Env::real(), &settings, &folder.data(), &options, &mut show)?;
        let Some(data) = recovered else { return Ok(()) };
        if let Some(scratch) = &options.into {
            let second = if settings.log.second.is_empty() { "" } else { " --set log.second=" };
            let (system, scratch) = (folder.path.display(), scratch.display());
            show(format!("Check it with `downey db verify {system} --data {scratch}{second}`."));
            return Ok(());
        }
        process::block_on(async {
            let core = Core::recover(&data, &settings)?;
            let (settings, dbds) = (Arc::new(settings), definitions.dbds.clone());
            let librarian = Librarian::new(core.store(), settings, dbds, Arc::new(Offline))?;
            if let Err(error) = core.run_while(librarian.settle()).await.map_err(Failure::new)? {
                output::note(format_args!(
                    "The next start will bring the RECON up to date: {error}"
                ));
            }
            Ok(())
        })
    }
}
