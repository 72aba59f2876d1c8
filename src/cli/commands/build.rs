//! `downey build`

use downey_cobol::{Built, PROGRAMS_FOLDER};
use downey_config::Report;
use downey_wire::http::CommandReply;

use crate::cli::folder::Folder;
use crate::cli::remote::Holder;
use crate::cli::{Failure, Outcome, output, process, remote};

const REFRESH: &str = "UPD HOST START(REFRESH)";

#[derive(clap::Args)]
pub struct Build {
    #[command(flatten)]
    folder: Folder,
}

impl Build {
    pub fn run(self) -> Outcome {
        let system = remote::holder(&self.folder.data());
        // If the system does not answer, the refresh reports that.
        let defined = system.iter().filter_map(|system| enter(system, "QRY PGM").ok());
        let defined: Vec<_> = defined.flat_map(|reply| reply.rows).collect();
        let is_defined =
            |name: &str| defined.iter().any(|row| row.get("PgmName").is_some_and(|it| *it == name));
        let Built { compiled, unchanged, failed, removed, kept } =
            build(&self.folder, &is_defined)?;
        let lists = [("Compiled", &compiled), ("Removed", &removed)];
        for (what, names) in lists.into_iter().filter(|(_, names)| !names.is_empty()) {
            output::line(format_args!("{what} {}.", names.join(", ")))?;
        }
        if !unchanged.is_empty() {
            output::line(format_args!("Unchanged: {}.", unchanged.len()))?;
        }
        for name in kept {
            output::note(format_args!(
                "{name} has no source, and keeps its module while the running system defines it. \
                 DELETE PGM NAME({name}) lets it go."
            ));
        }
        // Also when nothing has changed, since the system may have missed an earlier build.
        if let Some(system) = system {
            refresh(&system)?;
            if !compiled.is_empty() || !removed.is_empty() {
                output::line("The running system now uses this build.")?;
            }
        }
        if failed.is_empty() {
            return Ok(());
        }
        let failed = failed.join(", ");
        Err(Failure::new(format_args!("not built, and left as they were: {failed}")))
    }
}

/// Compiles the folder's programs. Problems go to standard error.
fn build(folder: &Folder, is_in_use: &dyn Fn(&str) -> bool) -> Outcome<Built> {
    let (settings, mut report) = (folder.settings()?, Report::default());
    let (source, spinner) =
        (folder.path.join(PROGRAMS_FOLDER), process::spinner("Compiling".into()));
    let built = downey_cobol::build(&source, &settings.cobol, is_in_use, &mut report);
    drop(spinner);
    output::note_problems(&report);
    Ok(built?)
}

fn enter(system: &Holder, command: &str) -> Outcome<CommandReply> {
    let reply = process::block_on(async { Ok(system.connect().await?.command(command).await?) })?;
    if reply.rc == 0 { Ok(reply) } else { Err(Failure::new(reply.text.join("\n"))) }
}

/// Has the system use the modules as they are now.
fn refresh(system: &Holder) -> Outcome {
    let outcome = enter(system, "QRY HOST").and_then(|hosts| {
        let mut paths = hosts.rows.iter().filter_map(|row| row.get("Host")?.as_str());
        if paths.any(|path| path.ends_with(PROGRAMS_FOLDER)) {
            return enter(system, REFRESH).map(drop);
        }
        Err(Failure::new(format_args!("it started without {PROGRAMS_FOLDER}/. Restart it.")))
    });
    outcome.inspect_err(|_| output::note("The running system has not taken this build."))
}
