//! `downey load`

use clap::error::ErrorKind;
use downey_perf::{LoadArgs, LoadError, Report};

use crate::cli::{Failure, Outcome, output, process};

pub fn run(args: &LoadArgs) -> Outcome {
    process::raise_open_file_limit();
    let report = match downey_perf::run(args) {
        Err(LoadError::Setting(problem)) => {
            let text = format!("{problem}\n\nFor more information, try '--help'.\n");
            clap::Error::raw(ErrorKind::ValueValidation, text).exit()
        }
        outcome => outcome?,
    };
    if args.json {
        output::line(serde_json::to_string(&report)?)?;
    } else {
        output::line(&report)?;
    }
    require_clean(&report)
}

pub fn require_clean(report: &Report) -> Outcome {
    match report.errors {
        _ if report.is_clean() => Ok(()),
        0 => Err(Failure::new("no request was answered within the run; give it more time")),
        errors => Err(Failure::new(format_args!("{errors} of the requests failed"))),
    }
}
