//! `downey init`
//!
//! Invariant: a folder that `init` has not finished holds a mark, which every command refuses. The
//! mark is on disk before anything else is written, and goes only when all the rest is.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use downey_cobol::PROGRAMS_FOLDER;
use downey_config::Settings;
use downey_config::settings::Layers;
use downey_regions::batch::{BatchError, run_offline};
use downey_runtime::{Env, plex};

use crate::cli::folder::{DEFS_FOLDER, Folder, SETTINGS_FILE, UNFINISHED_MARK};
use crate::cli::process::{self, StopRequest};
use crate::cli::{Failure, Outcome, Product, Sample, output};
use crate::{Abend, Ims};

const REMOVAL_TRIES: usize = 5;
/// Where in the data folder a sample is loaded, on its way into a plex.
const STAGING_FOLDER: &str = "sample";

#[derive(clap::Args)]
pub struct Init {
    #[command(flatten)]
    folder: Folder,
    /// The sample to write and load: bank, phonebook or wholesale
    #[arg(long, value_name = "NAME")]
    sample: Option<String>,
    /// The size of the sample's data; the bank has 100,000 accounts for each, the phonebook 10 entries, and wholesale a warehouse [default: 1]
    #[arg(long, value_name = "N", requires = "sample", value_parser = clap::value_parser!(u32).range(1..))]
    scale: Option<u32>,
}

impl Init {
    pub fn run(self, product: &Product) -> Outcome {
        process::trace("warn")?;
        let sample = self.sample.map(|name| product.sample(&name)).transpose()?;
        let stop = StopRequest::listen(|| ())?;
        create(&self.folder, sample.map(|sample| (sample, self.scale.unwrap_or(1))), &stop)?;
        let path = self.folder.path.display();
        output::line(match sample {
            Some(Sample { name, programs: [_, ..], .. }) => {
                format!("Wrote the {name} sample to {path}. `downey build {path}` compiles it.")
            }
            Some(sample) => format!("Wrote the {} sample to {path}.", sample.name),
            None => format!("Wrote an empty system to {path}. Its source goes in {DEFS_FOLDER}/."),
        })
    }
}

/// Writes the folder, with a sample at a scale. After a failure it takes back what it wrote.
pub fn create(folder: &Folder, sample: Option<(&Sample, u32)>, stop: &StopRequest) -> Outcome {
    folder.require_finished()?;
    let mut entries =
        vec![folder.path.join(SETTINGS_FILE), folder.path.join(DEFS_FOLDER), folder.data()];
    let has_programs = sample.is_some_and(|(sample, _)| !sample.programs.is_empty());
    entries.extend(has_programs.then(|| folder.path.join(PROGRAMS_FOLDER)));
    if let Some(taken) = entries.iter().find(|entry| is_taken(entry)) {
        return Err(Failure::new(format_args!(
            "{} is there already, and `init` overwrites nothing. Name a new folder.",
            taken.display()
        )));
    }
    let given = Layers::default().assignments(&["system.id=IMS1"])?;
    let given = given.assignments(&folder.assignments)?;
    // A variable of this one run must not hide a mistake in the file.
    given.settings()?;
    let settings = folder.settings()?;

    let is_new = !folder.path.exists();
    fs::create_dir_all(&folder.path).map_err(Failure::writing(&folder.path))?;
    let found_empty: Vec<_> = entries.iter().filter(|entry| entry.exists()).collect();
    let mark = set_mark(folder, &entries)?;
    let made = fill(folder, &given, &settings, sample, stop);
    if made.is_ok() || entries.iter().all(|entry| take_back(entry, found_empty.contains(&entry))) {
        fs::remove_file(&mark)
            .and_then(|()| sync(&folder.path))
            .map_err(Failure::writing(&mark))?;
    }
    if made.is_err() && is_new {
        let _ = fs::remove_dir(&folder.path);
    }
    made
}

/// Fails if another `init` has set it first.
fn set_mark(folder: &Folder, entries: &[PathBuf]) -> Outcome<PathBuf> {
    let mark = folder.path.join(UNFINISHED_MARK);
    let list: String = entries.iter().map(|entry| format!("{}\n", entry.display())).collect();
    fs::File::create_new(&mark)
        .and_then(|mut file| file.write_all(list.as_bytes()))
        .and_then(|()| sync(&folder.path))
        .map_err(Failure::writing(&mark))?;
    Ok(mark)
}

fn fill(
    folder: &Folder,
    given: &Layers,
    settings: &Settings,
    sample: Option<(&Sample, u32)>,
    stop: &StopRequest,
) -> Outcome {
    let env = Env::real();
    let write = |path: PathBuf, text: &str| {
        env.disk().replace(&path, text.as_bytes()).map_err(Failure::writing(&path))
    };
    let heading = "# The settings of this system. Any that is left out has its default.\n";
    let (file, text) = (folder.path.join(SETTINGS_FILE), heading.to_owned() + &given.to_toml());
    if settings.plex.is_on() {
        // The URL may hold a password.
        let private = env.disk().open_private(&file);
        let written = private.and_then(|it| it.write_at(0, text.as_bytes()).and(it.sync()));
        written.map_err(Failure::writing(&file))?;
    } else {
        write(file, &text)?;
    }
    let defs = folder.path.join(DEFS_FOLDER);
    fs::create_dir_all(&defs).map_err(Failure::writing(&defs))?;
    let Some((sample, scale)) = sample else {
        return Ok(());
    };
    for (name, text) in sample.defs {
        write(defs.join(name), text)?;
    }
    let programs = folder.path.join(PROGRAMS_FOLDER);
    for (name, text) in sample.programs {
        fs::create_dir_all(&programs).map_err(Failure::writing(&programs))?;
        write(programs.join(name), text)?;
    }

    let _spinner = process::spinner(format!("Loading the {} at scale {scale}", sample.name));
    if !settings.plex.is_on() {
        return load(&folder.data(), settings, (sample, scale), stop);
    }
    // A move leaves a plex whole, or marked so that no member uses it and the next move clears it.
    let (staging, mut single) = (folder.data().join(STAGING_FOLDER), settings.clone());
    single.plex.url.clear();
    single.log.second.clear();
    load(&staging, &single, (sample, scale), stop)?;
    single.plex = settings.plex.clone();
    plex::enter(&env, &staging, &single)?;
    take_back(&staging, false);
    Ok(())
}

fn load(
    data: &Path,
    settings: &Settings,
    (sample, scale): (&Sample, u32),
    stop: &StopRequest,
) -> Outcome {
    let load = async |ims: &mut Ims| {
        tokio::select! {
            loaded = (sample.load)(ims, scale) => loaded,
            () = stop.made() => Err(Abend::new("a signal interrupted it")),
        }
    };
    let (env, definitions) = (Env::real(), sample.definitions());
    process::block_on(async {
        match run_offline(&env, settings, data, &definitions, sample.load_psb, load).await {
            Err(BatchError::Abend(abend)) => {
                Err(Failure::new(format_args!("the sample was not loaded: {abend}")))
            }
            outcome => Ok(outcome?),
        }
    })
}

/// Whether anything but an empty folder is there.
fn is_taken(path: &Path) -> bool {
    match fs::read_dir(path) {
        Ok(mut entries) => entries.next().is_some(),
        Err(_) => path.symlink_metadata().is_ok(),
    }
}

/// Says whether all that was written is gone. A folder that was found empty may be a link or a
/// mount point, and stays.
fn take_back(path: &Path, was_found_empty: bool) -> bool {
    let remove = |path: &Path| drop(fs::remove_file(path).or_else(|_| fs::remove_dir_all(path)));
    // A thread of the store that is still closing may add a file while its folder is being emptied.
    (0..REMOVAL_TRIES).any(|_| {
        match fs::read_dir(path) {
            Ok(entries) if was_found_empty => entries.flatten().for_each(|it| remove(&it.path())),
            _ => remove(path),
        }
        !is_taken(path)
    })
}

fn sync(folder: &Path) -> std::io::Result<()> {
    fs::File::open(folder)?.sync_all()
}
