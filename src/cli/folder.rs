//! A system folder, as the commands that take `DIR` see it.

use std::net::SocketAddr;
use std::path::PathBuf;

use downey_config::settings::Layers;
use downey_config::{Definitions, Depth, Reader, Report, Settings};
use downey_regions::Programs;

use super::cache::Cache;
use super::{Failure, Outcome, Product, output};

pub const SETTINGS_FILE: &str = "downey.toml";
pub const DEFS_FOLDER: &str = "defs";
/// Is there from the first step of `init` to its last.
pub const UNFINISHED_MARK: &str = "init-unfinished";

#[derive(clap::Args)]
pub struct Folder {
    /// The system folder
    #[arg(value_name = "DIR")]
    pub path: PathBuf,
    /// The data folder [default: DIR/data]
    #[arg(long, value_name = "PATH")]
    pub data: Option<PathBuf>,
    /// A setting, such as regions.count=4; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    pub assignments: Vec<String>,
}

impl Folder {
    pub fn data(&self) -> PathBuf {
        self.data.clone().unwrap_or_else(|| self.path.join("data"))
    }

    pub fn settings(&self) -> Outcome<Settings> {
        let layers = self.standing_layers()?.assignments(&self.assignments)?;
        Ok(layers.settings()?.with_places_in(&self.path))
    }

    /// The settings, with any free port for each listener that `--set` does not give.
    pub fn settings_with_free_ports(&self) -> Outcome<Settings> {
        let layers = self.standing_layers()?;
        let listeners = layers.defaults().filter(|(key, _)| key.starts_with("listen."));
        let free: Vec<_> = listeners
            .filter_map(|(key, default)| {
                let address: SocketAddr = default.as_str()?.parse().ok()?;
                Some(format!("{key}={}", SocketAddr::new(address.ip(), 0)))
            })
            .collect();
        let layers = layers.assignments(&free)?.assignments(&self.assignments)?;
        Ok(layers.settings()?.with_places_in(&self.path))
    }

    /// The binary's own programs, and those of the hosts that run in child processes.
    pub fn programs(
        &self,
        product: &Product,
        definitions: &Definitions,
        settings: &Settings,
    ) -> Outcome<Programs> {
        let mut programs = product.programs(definitions)?;
        super::hosting::add(&mut programs, &self.path, definitions, settings)?;
        Ok(programs)
    }

    fn standing_layers(&self) -> Outcome<Layers> {
        let variables = std::env::vars_os()
            .map(|(name, value)| (name.to_string_lossy().into(), value.to_string_lossy().into()));
        Ok(Layers::default().file(&self.path.join(SETTINGS_FILE))?.variables(variables)?)
    }

    /// What the source in `defs/` and the application define. Errors go to standard error. Warnings
    /// alone are only counted there, since source from a mainframe has pages of them.
    pub fn definitions(&self, product: &Product) -> Outcome<Definitions> {
        let report = self.read_source(product, |reader| reader.finish(Depth::Full))?;
        if !report.problems.is_empty() {
            let (summary, path) = (report.summary(), self.path.display());
            output::note(format_args!("{summary}. `downey check {path}` shows each."));
        }
        Ok(report.definitions)
    }

    /// As [`Folder::definitions`], with each warning in full, and by way of `cache`.
    pub fn definitions_to_serve(
        &self,
        product: &Product,
        cache: &mut Cache,
    ) -> Outcome<Definitions> {
        let report = self.read_source(product, |reader| cache.finish(reader))?;
        output::note_problems(&report);
        Ok(report.definitions)
    }

    fn read_source(
        &self,
        product: &Product,
        finish: impl FnOnce(Reader) -> Report,
    ) -> Outcome<Report> {
        self.require_system(product)?;
        let (reader, defs) = (product.reader(), self.path.join(DEFS_FOLDER));
        let reader = if defs.symlink_metadata().is_ok() { reader.path(defs) } else { reader };
        let report = finish(reader);
        if report.has_errors() {
            output::note_problems(&report);
            return Err(Failure::new(format_args!(
                "the definitions are refused, and nothing was changed ({})",
                report.summary()
            )));
        }
        Ok(report)
    }

    /// As [`Folder::definitions`], after the online changes and commands that the data folder has
    /// stored. It is for a system that is not running.
    pub fn definitions_in_force(&self, product: &Product) -> Outcome<Definitions> {
        let (read, settings) = (self.definitions(product)?, self.settings()?);
        let (env, data) = (downey_runtime::Env::real(), self.data());
        let in_force = downey_regions::batch::definitions_in_force(&env, &settings, &data, read);
        super::process::block_on(async { Ok(in_force.await?) })
    }

    pub fn require_finished(&self) -> Outcome {
        if !self.path.join(UNFINISHED_MARK).exists() {
            return Ok(());
        }
        Err(Failure::new(format_args!(
            "`init` has not finished making {}. If it was interrupted, remove the file \
             {UNFINISHED_MARK} and what it lists, and run `init` again.",
            self.path.display()
        )))
    }

    pub fn require_system(&self, product: &Product) -> Outcome {
        let path = self.path.display();
        if !self.path.is_dir() {
            let remedy =
                format_args!("Name a system folder, or make one with `downey init {path}`.");
            return Err(Failure::new(format_args!("there is no folder {path}. {remedy}")));
        }
        self.require_finished()?;
        // An application's binary is a system in itself.
        let is_system = product.samples.is_empty()
            || [DEFS_FOLDER, SETTINGS_FILE].iter().any(|entry| self.path.join(entry).exists());
        if !is_system {
            return Err(Failure::new(format_args!(
                "{path} is not a system folder: it has neither {DEFS_FOLDER}/ nor \
                 {SETTINGS_FILE}. Make one with `downey init {path}`."
            )));
        }
        Ok(())
    }
}
