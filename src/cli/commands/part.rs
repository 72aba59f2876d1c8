//! What the demos of failure share: processes to kill, and the load that they are under.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use downey_perf::{Length, Load, Report, Target, Workload};
use downey_runtime::Env;
use downey_wire::http::{Client, Endpoints, Status};
use tokio::time::{Instant, sleep};

use super::{demo, load};
use crate::cli::{Failure, Outcome, output};

const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(5);
/// From the start of the load.
const UNTIL_KILL: Duration = Duration::from_millis(2500);
/// A slow machine is no error.
const PATIENCE: Duration = Duration::from_secs(120);

/// A process of this binary, which is killed when this is dropped.
pub struct Part {
    name: &'static str,
    child: Child,
    /// Where its standard output goes; its standard error lies beside it.
    pub output: PathBuf,
}

impl Part {
    pub fn start(
        name: &'static str,
        folder: &Path,
        args: &[&str],
        variables: &[(&str, &str)],
    ) -> Outcome<Self> {
        let output = folder.join(name).with_extension("out");
        let mut command = Command::new(std::env::current_exe()?);
        command.current_dir(folder).args(args).arg("--free-ports").stdin(Stdio::null());
        command.envs(variables.iter().copied());
        command.stdout(File::create(&output)?).stderr(File::create(output.with_extension("log"))?);
        Ok(Self { name, child: command.spawn()?, output })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Waits until the HTTP address in `file` gives a status that `is_ready`.
    pub async fn ready(&mut self, file: &Path, is_ready: fn(&Status) -> bool) -> Outcome<String> {
        let probe = async || {
            let endpoints: Endpoints = serde_json::from_slice(&fs::read(file).ok()?).ok()?;
            let http = endpoints.http?;
            is_ready(&Client::connect(&http).await.ok()?.status().await.ok()?).then_some(http)
        };
        let deadline = Instant::now() + PATIENCE;
        while self.child.try_wait()?.is_none() && Instant::now() < deadline {
            if let Some(http) = probe().await {
                return Ok(http);
            }
            sleep(Duration::from_millis(20)).await;
        }
        let log = fs::read_to_string(self.output.with_extension("log")).unwrap_or_default();
        Err(Failure::new(format_args!("{} did not become ready. It said:\n{log}", self.name)))
    }
}

impl Drop for Part {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn drive(http: &str, clients: usize) -> Outcome<Report> {
    let load = Load {
        clients,
        warm_up: WARM_UP,
        length: Length::Time(MEASURED),
        timeout: PATIENCE,
        progress: false,
        ..Load::new(Target::discover(http)?, Workload::debit_credit(demo::SCALE))
    };
    Ok(load.run()?)
}

/// Drives the gateway at `http`, kills `victim` meanwhile, and requires that no request failed.
pub async fn kill_under_load(
    victim: Part,
    gateway: &Part,
    http: &str,
    clients: usize,
) -> Outcome<Report> {
    output::line(format_args!(
        "Gateway      process {}, on {http}, for {clients} clients that never retry or reconnect",
        gateway.id()
    ))?;
    let (env, address, name) = (Env::real(), http.to_owned(), victim.name);
    let kill = async {
        sleep(UNTIL_KILL).await;
        drop(victim);
        output::line(format_args!("Killed       {name}, with SIGKILL, under load"))
    };
    let (report, killed) = tokio::join!(env.off_thread(move || drive(&address, clients)), kill);
    let report = killed.and(report)?;
    output::line(&report)?;
    load::require_clean(&report)?;
    Ok(report)
}
