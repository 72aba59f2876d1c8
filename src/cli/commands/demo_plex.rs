//! `downey demo --plex`: three members and a gateway as processes of their own, and a kill under load.
//!
//! The plex lives in a schema that the demo makes, so it neither reads nor changes anything else.

use std::path::Path;

use downey_postgres::schema::Schema;
use downey_runtime::{Env, plex};
use downey_wire::http::{Client, Role, Status};

use super::demo;
use super::part::{self, Part};
use crate::cli::folder::Folder;
use crate::cli::process::{self, StopRequest};
use crate::cli::{Failure, Outcome, output};

const MEMBERS: [&str; 3] = ["IMS1", "IMS2", "IMS3"];
/// Every transaction updates the one branch, so more clients would only wait longer.
const CLIENTS: usize = 12;

/// Runs the demo on the bank that `load_bank` puts in `folder`. With `exit` it ends after the audit.
pub fn run(
    (folder, url): (&Folder, &str),
    exit: bool,
    stop: &StopRequest,
    load_bank: impl FnOnce() -> Outcome,
) -> Outcome {
    let mut settings = folder.settings()?;
    settings.plex.url = url.into();
    let create = async { Schema::create(&settings, "downey_demo").await.map_err(Failure::new) };
    let schema = process::block_on(create)?;
    let shown = load_bank().and_then(|()| {
        let spinner = process::spinner("Moving the bank into the plex".into());
        plex::enter(&Env::real(), &folder.data(), schema.settings())?;
        drop(spinner);
        let name = schema.name();
        output::line(format_args!(
            "Moved        into the new schema {name}, which goes at the end"
        ))?;
        process::block_on(show(&folder.path, &schema.settings().plex.url, exit, stop))
    });
    let removed = process::block_on(async { schema.remove().await.map_err(Failure::new) });
    if let (Err(_), Err(left)) = (&shown, &removed) {
        output::note(left);
    }
    shown.and(removed)
}

fn is_active(status: &Status) -> bool {
    status.role == Role::Active
}

/// Starts a member, and gives it with its HTTP address.
async fn start(id: &'static str, folder: &Path, url: &str) -> Outcome<(Part, String)> {
    let args = ["serve", ".", "--data", id, "--set", &format!("system.id={id}")];
    // Other users of the machine can read arguments, and the URL may hold a password.
    let mut member = Part::start(id, folder, &args, &[("DOWNEY_PLEX_URL", url)])?;
    let http = member.ready(&folder.join(id).join("endpoints.json"), is_active).await?;
    output::line(format_args!("Member       {id}, process {}, on {http}", member.id()))?;
    Ok((member, http))
}

async fn show(folder: &Path, url: &str, exit: bool, stop: &StopRequest) -> Outcome {
    let (mut members, mut gateway) = (Vec::new(), None);
    let story = async {
        for id in MEMBERS {
            members.push(start(id, folder, url).await?);
        }
        let gateway =
            gateway.insert(Part::start("gateway", folder, &["gateway", &members[0].1], &[])?);
        let http = gateway.ready(&gateway.output.clone(), is_active).await?;
        let report = part::kill_under_load(members.remove(0).0, gateway, &http, CLIENTS).await?;
        output::line(format_args!(
            "Survivors    {}. The longest pause in the replies was {:.0} ms,\n             \
             with {} errors and {} lost connections",
            shares(&http).await?,
            report.longest_gap_ms,
            report.errors,
            report.lost_connections
        ))?;
        demo::audit(&http, &report).await?;
        if !exit {
            output::line("")?;
            members.push(start(MEMBERS[0], folder, url).await?);
            output::line(things_to_try(&http))?;
        }
        Ok::<_, Failure>(())
    };
    tokio::select! {
        biased;
        () = stop.made() => return Err(Failure::new("the demo was stopped before its end")),
        told = story => told?,
    }
    if !exit {
        stop.made().await;
    }
    Ok(())
}

/// How many messages each member has run.
async fn shares(http: &str) -> Outcome<String> {
    let reply = Client::connect(http).await?.command("QRY MEMBER SHOW(ALL)").await?;
    let each = reply.rows.iter().filter_map(|row| {
        Some(format!("{} ran {}", row.get("MbrName")?.as_str()?, row.get("Processed")?))
    });
    Ok(each.collect::<Vec<_>>().join(", "))
}

fn things_to_try(http: &str) -> String {
    let downey = demo::own_name();
    format!(
        "\nThe plex is still running, with IMS1 back. In another terminal, try:\n\n  \
         {downey} send --to {http} DEBCRED 7 1 1 100\n  \
         {downey} cmd --to {http} 'QRY MEMBER SHOW(ALL)'\n  \
         {downey} cmd --to {http} '/STOP VGRS ROUTE(IMS2)'\n  \
         {downey} load --to {http} --clients {CLIENTS} --duration 5s\n\n\
         The web console is at http://{http}/#members\n\
         Ctrl-C stops it, and removes its folder and its schema."
    )
}
