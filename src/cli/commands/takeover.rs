//! `downey demo --takeover`: a pair and a gateway as processes of their own, and a kill under load.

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

const CLIENTS: usize = 64;
const WARM_UP: Duration = Duration::from_millis(500);
const BEFORE_KILL: Duration = Duration::from_secs(2);
const AFTER_KILL: Duration = Duration::from_secs(3);
/// A slow machine is no error.
const PATIENCE: Duration = Duration::from_secs(120);

/// A process of this binary, which is killed when this is dropped.
struct Part {
    name: &'static str,
    child: Child,
    /// Where its standard output goes; its standard error lies beside it.
    output: PathBuf,
}

impl Part {
    fn start(name: &'static str, folder: &Path, args: &[&str]) -> Outcome<Self> {
        let output = folder.join(name).with_extension("out");
        let mut command = Command::new(std::env::current_exe()?);
        command.current_dir(folder).args(args).arg("--free-ports").stdin(Stdio::null());
        command.stdout(File::create(&output)?).stderr(File::create(output.with_extension("log"))?);
        Ok(Self { name, child: command.spawn()?, output })
    }

    /// Waits until the HTTP address in `file` gives a status that `is_ready`.
    async fn ready(&mut self, file: &Path, is_ready: fn(&Status) -> bool) -> Outcome<String> {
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

/// Runs the demo on the bank that is loaded in `folder`.
pub async fn show(folder: &Path) -> Outcome {
    let system = |id: &'static str, data: &str| {
        let setting = format!("system.id={id}");
        let paired = "xrf.witness=file:witness";
        Part::start(id, folder, &["serve", ".", "--data", data, "--set", &setting, "--set", paired])
    };
    let is_active = |status: &Status| status.role == downey_wire::http::Role::Active;
    let first_endpoints = folder.join("data/endpoints.json");
    let mut first = system("IMS1", "data")?;
    let http = first.ready(&first_endpoints, is_active).await?;
    output::line(format_args!("Active       IMS1, process {}, on {http}", first.child.id()))?;

    let mut second = system("IMS2", "data2")?;
    second.ready(&first_endpoints, |status| status.protected).await?;
    output::line(format_args!(
        "Alternate    IMS2, process {}, began with an empty folder and has caught up",
        second.child.id()
    ))?;

    let mut gateway = Part::start("gateway", folder, &["gateway", "--witness", "file:witness"])?;
    let http = gateway.ready(&gateway.output.clone(), is_active).await?;
    output::line(format_args!(
        "Gateway      process {}, on {http}, for {CLIENTS} clients that never retry or reconnect",
        gateway.child.id()
    ))?;

    let (env, address) = (Env::real(), http.clone());
    let kill = async {
        sleep(WARM_UP + BEFORE_KILL).await;
        drop(first);
        output::line("Killed       IMS1, with SIGKILL, under load")
    };
    let (report, killed) = tokio::join!(env.off_thread(move || drive(&address)), kill);
    let report = killed.and(report)?;
    output::line(&report)?;
    load::require_clean(&report)?;
    let active = Client::connect(&http).await?.status().await?.id;
    output::line(format_args!(
        "Takeover     {active} is the active. The longest pause in the replies was {:.0} ms,\n             \
         with {} errors and {} lost connections",
        report.longest_gap_ms, report.errors, report.lost_connections
    ))?;
    demo::audit(&http, &report).await
}

fn drive(http: &str) -> Outcome<Report> {
    let load = Load {
        clients: CLIENTS,
        warm_up: WARM_UP,
        length: Length::Time(BEFORE_KILL + AFTER_KILL),
        timeout: PATIENCE,
        progress: false,
        ..Load::new(Target::discover(http)?, Workload::debit_credit(demo::SCALE))
    };
    Ok(load.run()?)
}
