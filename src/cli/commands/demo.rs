//! `downey demo`: the bank sample, loaded, driven and audited in a scratch folder.

use std::path::Path;
use std::time::{Duration, Instant};

use downey_perf::{Length, Load, Report, Target, Workload};
use downey_regions::control::{ControlRegion, System, SystemError};
use downey_wire::http::Client;
use indicatif::HumanCount;

use super::{init, load, takeover};
use crate::cli::folder::Folder;
use crate::cli::process::{self, StopRequest};
use crate::cli::remote::DEFAULT_ADDRESS;
use crate::cli::{Failure, Outcome, Product, output, server};

pub const SCALE: u32 = 1;
const CLIENTS: usize = 256;
const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(3);
/// A slow machine is no error.
const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Demo {
    /// Take free ports, and stop after the audit
    #[arg(long)]
    exit: bool,
    /// Run a pair behind a gateway, kill the active under load, and stop after the audit
    #[arg(long)]
    takeover: bool,
    /// Run three members of an IMSplex in a new schema of this PostgreSQL database, and kill one
    /// under load
    #[cfg(feature = "postgres")]
    #[arg(long, value_name = "URL", conflicts_with = "takeover", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    plex: Option<String>,
}

impl Demo {
    pub fn run(self, product: &Product) -> Outcome {
        let bank = product.sample("bank")?;
        process::trace("warn")?;
        process::raise_open_file_limit();
        let scratch =
            tempfile::Builder::new().prefix("downey-demo-").tempdir().map_err(|cause| {
                Failure::new(format_args!("there is no scratch folder: {cause}. Set TMPDIR."))
            })?;
        let path = scratch.path().to_owned();
        // Or DOWNEY_PLEX_URL would have the bank loaded into that plex.
        let folder =
            Folder { path: path.clone(), data: None, assignments: vec!["plex.url=".into()] };
        let stop = StopRequest::listen(move || drop(std::fs::remove_dir_all(path)))?;

        output::line(format_args!("Downey runs the bank sample in {}.", folder.path.display()))?;
        if cfg!(debug_assertions) {
            output::line(
                "This is a debug build, which is many times slower than a release build.",
            )?;
        }
        let load_bank = || {
            let began = Instant::now();
            init::create(&folder, Some((bank, SCALE)), &stop)?;
            let seconds = began.elapsed().as_secs_f64();
            output::line(format_args!(
                "\nLoaded       1 branch, 10 tellers and 100,000 accounts, in {seconds:.1} s"
            ))
        };
        #[cfg(feature = "postgres")]
        if let Some(url) = &self.plex {
            return super::demo_plex::run((&folder, url), self.exit, &stop, load_bank);
        }
        describe_durability(&folder.path)?;
        load_bank()?;

        process::block_on(async {
            if self.takeover {
                return tokio::select! {
                    shown = takeover::show(&folder.path) => shown,
                    () = stop.made() => Err(Failure::new("the demo was stopped before its audit")),
                };
            }
            let control = self.open(product, &folder)?;
            let system = control.system();
            let mut serving = std::pin::pin!(server::run(control, &stop));
            let shown = tokio::select! {
                ended = &mut serving => {
                    ended?;
                    return Err(Failure::new("the demo was stopped before its audit"));
                }
                shown = self.show(&system, &folder) => shown,
            };
            if self.exit || shown.is_err() {
                system.shut_down();
            }
            serving.await.and(shown)
        })
    }

    fn open(&self, product: &Product, folder: &Folder) -> Outcome<ControlRegion> {
        let setup =
            |settings| server::setup(product, folder, folder.definitions(product)?, settings);
        if !self.exit {
            match ControlRegion::open(setup(folder.settings()?)?) {
                Err(SystemError::Listen { .. }) => {}
                opened => return Ok(opened?),
            }
        }
        Ok(ControlRegion::open(setup(folder.settings_with_free_ports()?)?)?)
    }

    async fn show(&self, system: &System, folder: &Folder) -> Outcome {
        let hub = system.hub().await.ok_or(Failure::SILENT)?;
        let (env, definitions) = (hub.env().clone(), hub.definitions.clone());
        drop(hub);
        let status = system.status();
        let (dbds, psbs, codes) =
            (definitions.dbds.len(), definitions.psbs.len(), definitions.transactions.len());
        output::line(format_args!(
            "Started      {}, from the source of {dbds} DBDs, {psbs} PSBs and {codes} transactions",
            status.id
        ))?;

        let http = status.endpoints.http.unwrap_or_default();
        let address = http.clone();
        let report = env.off_thread(move || drive(&address)).await?;
        output::line(&report)?;
        load::require_clean(&report)?;
        audit(&http, &report).await?;
        output::line(if self.exit { next_steps() } else { things_to_try(&http, folder) })
    }
}

fn describe_durability(scratch: &Path) -> Outcome {
    output::line(if is_in_memory(scratch) {
        "That folder is in memory, where a sync costs nothing. For true figures, set TMPDIR to a \
         folder on a disk."
    } else {
        "Each transaction updates three segments, inserts one, and is on disk before its reply."
    })
}

#[cfg(target_os = "linux")]
fn is_in_memory(folder: &Path) -> bool {
    const TMPFS_MAGIC: rustix::fs::FsWord = 0x0102_1994;
    rustix::fs::statfs(folder).is_ok_and(|filesystem| filesystem.f_type == TMPFS_MAGIC)
}

#[cfg(not(target_os = "linux"))]
fn is_in_memory(_: &Path) -> bool {
    false
}

fn drive(http: &str) -> Outcome<Report> {
    let load = Load {
        clients: CLIENTS,
        warm_up: WARM_UP,
        length: Length::Time(MEASURED),
        timeout: REPLY_TIMEOUT,
        ..Load::new(Target::discover(http)?, Workload::debit_credit(SCALE))
    };
    Ok(load.run()?)
}

pub async fn audit(http: &str, report: &Report) -> Outcome {
    let spinner = process::spinner("Auditing the books".into());
    let reply = Client::connect(http).await?.transact("AUDIT", None, true).await?;
    drop(spinner);
    let acknowledged = report.ok + report.warm_up_ok;
    let sum = balanced_sum(&reply.unwrap_or_default().segments.concat(), acknowledged)?;
    output::line(format_args!(
        "Audit        accounts, tellers, branches and history each sum to {sum}\n             \
         {} history segments, one for each reply, those of the warm-up included\n\n\
         The books balance.",
        HumanCount(acknowledged)
    ))
}

/// What every database sums to, if the reply to `AUDIT` agrees with itself and with the clients.
fn balanced_sum(reply: &str, acknowledged: u64) -> Outcome<String> {
    match reply.split_whitespace().collect::<Vec<_>>()[..] {
        ["OK", accounts, tellers, branches, history, count]
            if [tellers, branches, history] == [accounts; 3]
                && count.parse() == Ok(acknowledged) =>
        {
            Ok(accounts.into())
        }
        _ => Err(Failure::new(format_args!(
            "the books do not balance. AUDIT should give four equal sums and a count of \
             {acknowledged}, and gave: {reply}"
        ))),
    }
}

fn things_to_try(http: &str, folder: &Folder) -> String {
    let downey = own_name();
    let to = if http == DEFAULT_ADDRESS { String::new() } else { format!(" --to {http}") };
    let defs = shell_word(&folder.path.join("defs").to_string_lossy());
    format!(
        "\nThe system is still running. In another terminal, try:\n\n  \
         {downey} send{to} DEBCRED 7 1 1 100\n  \
         {downey} send{to} BALANCE 7\n  \
         {downey} cmd{to} '/DISPLAY TRAN ALL'\n  \
         {downey} load{to} --workload mixed --duration 5s\n  \
         curl http://{http}/v1/transactions -d '{{\"text\":\"BALANCE 7\"}}'\n  \
         ls {defs}\n\n\
         Ctrl-C stops it and removes its folder."
    )
}

fn next_steps() -> String {
    let downey = own_name();
    format!("\nFor a bank that stays:\n\n  {downey} init bank --sample bank\n  {downey} serve bank")
}

/// This binary, as a shell in any folder would find it.
pub fn own_name() -> String {
    let typed = std::env::args_os().next().unwrap_or("downey".into());
    let is_on_path = Path::new(&typed).components().count() == 1;
    let full = std::env::current_exe().ok().filter(|_| !is_on_path);
    shell_word(&full.unwrap_or(typed.into()).to_string_lossy())
}

fn shell_word(text: &str) -> String {
    if text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        text.into()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

#[cfg(test)]
mod tests {
    use super::balanced_sum;

    #[test]
    fn the_audit_notices_a_wrong_sum_or_count() {
        assert_eq!(balanced_sum("OK -5 -5 -5 -5 3", 3).unwrap(), "-5");
        for wrong in ["OK 4 5 5 5 3", "OK 5 5 5 4 3", "OK 5 5 5 5 2", "OK 5 5 5 5 4", "ERROR", ""] {
            assert!(balanced_sum(wrong, 3).is_err(), "{wrong}");
        }
    }
}
