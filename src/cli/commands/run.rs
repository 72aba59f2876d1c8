//! `downey run`: a BMP if the system is up, and otherwise offline batch.

use std::path::{Path, PathBuf};
use std::time::Duration;

use downey_regions::batch::{BatchError, JOBS_PATH, JobReport, JobRequest, run_program_offline};
use downey_runtime::{DataFolder, Env, OpenError};
use downey_wire::http::Problem;

use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, Product, output, process, remote};

/// Return codes up to this one are warnings.
const HIGHEST_GOOD_CODE: u16 = 4;
const LONGEST_JOB: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(clap::Args)]
pub struct Run {
    #[command(flatten)]
    folder: Folder,
    /// The program, from this binary or from programs/
    program: Name,
    /// Its PSB [default: the one named as the program is]
    #[arg(long, value_name = "NAME")]
    psb: Option<Name>,
    /// IN=: the transaction code whose messages it gets
    #[arg(long = "in", value_name = "CODE")]
    input: Option<Name>,
    /// OUT=: the code or LTERM that gets what it inserts on the I/O PCB
    #[arg(long = "out", value_name = "NAME")]
    output: Option<Name>,
    /// Text for the program to read
    #[arg(long = "parm", value_name = "TEXT", default_value = "", allow_hyphen_values = true)]
    parameters: String,
    /// Fail unless the job resumes from this checkpoint, or from any with LAST
    #[arg(long, value_name = "ID")]
    restart: Option<String>,
    /// Start from the beginning, although an unfinished run left a checkpoint
    #[arg(long, conflicts_with = "restart")]
    fresh: bool,
    /// DFSSTAT: at the end, print the count of calls by PCB and function
    #[arg(long)]
    statistics: bool,
    /// The file for a DD name, such as a GSAM database's DD1 or DD2
    #[arg(long = "dd", value_name = "NAME=FILE", value_parser = parse_dd)]
    files: Vec<(Name, PathBuf)>,
    /// A DD name whose file a COBOL program is to read or write as lines of text
    #[arg(long = "text", value_name = "NAME", value_parser = parse_dd_name)]
    text_files: Vec<Name>,
}

fn parse_dd_name(text: &str) -> Result<Name, String> {
    text.to_ascii_uppercase().parse::<Name>().map_err(|error| error.to_string())
}

fn parse_dd(text: &str) -> Result<(Name, PathBuf), String> {
    let (name, file) = text.split_once('=').ok_or("write NAME=FILE")?;
    let name = parse_dd_name(name)?;
    // A running system has another working folder.
    Ok((name, std::path::absolute(file).map_err(|error| error.to_string())?))
}

impl Run {
    pub fn run(self, product: &Product) -> Outcome {
        process::trace("warn")?;
        let Self { folder, program, psb, input, output, parameters, restart, fresh, .. } = self;
        let job = JobRequest { statistics: self.statistics, ..JobRequest::new(program) };
        let mut request = JobRequest { psb, input, output, parameters, restart, fresh, ..job };
        for (name, file) in self.files {
            if request.files.insert(name, file).is_some() {
                return Err(Failure::new(format_args!("--dd gives {name} twice. Keep one.")));
            }
        }
        if let Some(name) = self.text_files.iter().find(|name| !request.files.contains_key(name)) {
            return Err(Failure::new(format_args!("--text {name} needs --dd {name}=FILE.")));
        }
        request.text_files = self.text_files.into_iter().collect();
        let (definitions, settings) = (folder.definitions(product)?, folder.settings()?);
        let programs = folder.programs(product, &definitions, &settings)?;
        let (data, env) = (folder.data(), Env::real());
        let report = process::block_on(async {
            if let Err(OpenError::InUse(_)) = DataFolder::open(&env, &data, &settings) {
                let has_files = !request.files.is_empty();
                let list =
                    has_files.then(|| request.leave_files(&data, env.random())).transpose()?;
                let report = submit(&data, &request).await;
                // It is there only if the system never read it.
                list.into_iter().for_each(|list| drop(std::fs::remove_file(list)));
                return report;
            }
            Ok(run_program_offline(&env, &settings, &data, &definitions, &programs, request)
                .await?)
        })?;
        report.lines.iter().try_for_each(output::line)?;
        let ending = format!("{program} ended with return code {}", report.return_code);
        match report.return_code {
            0 => {}
            1..=HIGHEST_GOOD_CODE => output::note(ending),
            _ => return Err(Failure::new(ending)),
        }
        Ok(())
    }
}

/// Has the process that holds the data folder run the job, if that is a system.
async fn submit(data: &Path, request: &JobRequest) -> Outcome<JobReport> {
    let Some(system) = remote::holder(data) else {
        return Err(BatchError::Open(OpenError::InUse(data.into())).into());
    };
    let mut client = system.connect().await?;
    client.timeout = LONGEST_JOB;
    let (headers, body) = ([("Content-Type", "application/json")], serde_json::to_vec(request)?);
    let response = client.request("POST", JOBS_PATH, &headers, &body).await?;
    if response.status != 200 {
        return Err(serde_json::from_slice::<Problem>(&response.body)?.into());
    }
    Ok(serde_json::from_slice(&response.body)?)
}
