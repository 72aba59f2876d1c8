//! `downey demo --takeover`: a pair and a gateway as processes of their own, and a kill under load.

use std::path::Path;

use downey_wire::http::{Client, Status};

use super::demo;
use super::part::{self, Part};
use crate::cli::{Outcome, output};

const CLIENTS: usize = 64;

/// Runs the demo on the bank that is loaded in `folder`.
pub async fn show(folder: &Path) -> Outcome {
    let system = |id: &'static str, data: &str| {
        let setting = format!("system.id={id}");
        let paired = "xrf.witness=file:witness";
        Part::start(
            id,
            folder,
            &["serve", ".", "--data", data, "--set", &setting, "--set", paired],
            &[],
        )
    };
    let is_active = |status: &Status| status.role == downey_wire::http::Role::Active;
    let first_endpoints = folder.join("data/endpoints.json");
    let mut first = system("IMS1", "data")?;
    let http = first.ready(&first_endpoints, is_active).await?;
    output::line(format_args!("Active       IMS1, process {}, on {http}", first.id()))?;

    let mut second = system("IMS2", "data2")?;
    second.ready(&first_endpoints, |status| status.protected).await?;
    output::line(format_args!(
        "Alternate    IMS2, process {}, began with an empty folder and has caught up",
        second.id()
    ))?;

    let mut gateway =
        Part::start("gateway", folder, &["gateway", "--witness", "file:witness"], &[])?;
    let http = gateway.ready(&gateway.output.clone(), is_active).await?;
    let report = part::kill_under_load(first, &gateway, &http, CLIENTS).await?;
    let active = Client::connect(&http).await?.status().await?.id;
    output::line(format_args!(
        "Takeover     {active} is the active. The longest pause in the replies was {:.0} ms,\n             \
         with {} errors and {} lost connections",
        report.longest_gap_ms, report.errors, report.lost_connections
    ))?;
    demo::audit(&http, &report).await
}
