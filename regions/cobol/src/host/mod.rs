//! The child process that runs COBOL and C programs for a region.
//!
//! It serves one scheduling after another, of any program. It ends after a batch job, whose files
//! it has taken as its own, and after any fault, which may have damaged its storage.

mod calls;
mod commands;
pub(crate) mod dates;
mod environment;
mod files;
mod outbox;
mod schedule;
mod shim;
mod sql;
mod text;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::OnceLock;

use bincode::Encode;
use downey_channel::Channel;
use downey_config::Name;
use downey_regions::protocol::{self, Ending, Offer, Request, Run, Surroundings, VERSION, code};
use files::{Files, Layout};
use schedule::Schedule;
use shim::{Argument, LEAVE, Loaded};

use crate::manifest::{BUILT_FOLDER, Manifest, SHIM_NAME, module_path};
use crate::routines::{ROUTINES, Routine};

/// How a host is started.
pub struct HostOptions {
    /// The system's `programs/`.
    pub folder: PathBuf,
    /// Whether an I/O area that looks too short abends its program, in place of a warning.
    pub refuses_short_areas: bool,
}

/// A fault must be able to report itself, whatever was borrowed when it struck.
static CHANNEL: OnceLock<Channel> = OnceLock::new();

thread_local! {
    static RUNNING: RefCell<Option<Running>> = const { RefCell::new(None) };
}

/// The scheduling in hand.
struct Running {
    schedule: Schedule,
    parameters: String,
    files: Files,
    /// Why the program was left.
    ending: Option<Ending>,
}

/// Why a routine ends its program.
enum Stop {
    /// The region has ended the unit.
    Ended(Ending),
    /// A code and a reason, to which the program's name and place are added.
    Abend(u16, String),
}

/// Sends a request, and leaves the region's next frame in `frame`.
fn exchange(request: impl Encode, frame: &mut Vec<u8>) -> io::Result<()> {
    let channel = CHANNEL.get().expect("it is opened first");
    outbox::encode(request, frame);
    channel.send(frame)?;
    if channel.receive_blocking(frame).is_err() {
        // The server has gone, and with it the unit of work.
        end_process();
    }
    Ok(())
}

/// Exit handlers would run libcob's, on storage that may be damaged.
fn end_process() -> ! {
    shim::flush();
    let _ = rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL);
    std::process::abort()
}

/// Ends the scheduling, and this process.
fn leave_for_good(outcome: Result<(), Ending>) -> ! {
    let mut frame = Vec::new();
    shim::flush();
    outbox::encode(Request::Last(outcome.map_err(files::with_last_output)), &mut frame);
    CHANNEL.get().iter().for_each(|channel| drop(channel.send(&frame)));
    end_process()
}

/// Runs programs for the region that started this process, until it closes the channel.
pub fn host(options: &HostOptions) -> io::Result<()> {
    let channel = Channel::inherit()?;
    CHANNEL.get_or_init(|| channel);
    let built = std::path::absolute(options.folder.join(BUILT_FOLDER))?;
    let manifest = Manifest::read(&built)?;
    shim::set_variable("COB_LIBRARY_PATH", &built);
    files::leave_working_folder()?;
    let names = manifest.modules.keys().filter_map(|name| name.parse().ok());
    let offers: Vec<_> = names.map(|program| Offer { program, takes_json: false }).collect();
    let mut host =
        Host { built, manifest, options, loaded: BTreeMap::new(), kept: BTreeMap::new() };
    let mut frame = Vec::new();
    exchange((VERSION, offers), &mut frame)?;
    loop {
        let outcome = host.run(protocol::decode(&frame).map_err(io::Error::other)?)?;
        exchange(Request::End(outcome), &mut frame)?;
    }
}

struct Host<'o> {
    built: PathBuf,
    manifest: Manifest,
    options: &'o HostOptions,
    loaded: BTreeMap<Name, Rc<Loaded>>,
    /// Each program's PCBs, from its last scheduling.
    kept: BTreeMap<Name, Schedule>,
}

impl Host<'_> {
    fn run(&mut self, run: Run) -> io::Result<Result<(), Ending>> {
        let Run { program, outline, parameters } = run;
        let kept = self.kept.remove(&program).filter(|_| outline.is_none());
        let mut frame = Vec::new();
        exchange(Request::Surroundings { with_views: kept.is_none() }, &mut frame)?;
        let Surroundings { psb, views, listed, masks, job } =
            protocol::decode(&frame).map_err(io::Error::other)?;
        let refuses_short_areas = self.options.refuses_short_areas;
        let mut schedule =
            kept.unwrap_or_else(|| Schedule::new(program, psb, views, refuses_short_areas));
        let addresses = schedule.begin(listed, &masks);

        let is_job = job.is_some();
        let ready = Files::new(job).and_then(|files| Ok((files, self.load(program)?)));
        let (files, module) =
            ready.unwrap_or_else(|why| leave_for_good(Err(Ending::new(code::PROCESS, why))));
        RUNNING.set(Some(Running { schedule, parameters, files, ending: None }));
        let return_code = module.enter(&addresses);
        let Running { mut schedule, ending, .. } = RUNNING.take().expect("it was set above");
        let is_written = shim::flush();
        if is_job {
            let lost = "what it displayed cannot be written. Free some space for SYSOUT";
            let ending = ending.or_else(|| (!is_written).then(|| Ending::new(code::PROCESS, lost)));
            leave_for_good(ending.map_or_else(|| files::report(&mut schedule, return_code), Err));
        }
        self.kept.insert(program, schedule);
        Ok(ending.map_or(Ok(()), Err))
    }

    /// A C module is loaded for each scheduling, which is what gives it fresh storage.
    fn load(&mut self, program: Name) -> Result<Rc<Loaded>, String> {
        if let Some(loaded) = self.loaded.get(&program) {
            return Ok(loaded.clone());
        }
        let explain = |why| format!("{program} cannot be loaded: {why}. Run `downey build`");
        let module = self.manifest.modules.get(program.as_str());
        let module = module.ok_or_else(|| explain("it is not built".into()))?;
        shim::load(&module_path(&self.built, SHIM_NAME)).map_err(explain)?;
        let path = module_path(&self.built, program.as_str());
        let loaded = Rc::new(Loaded::new(&path, &module.entry, module.is_c).map_err(explain)?);
        if !module.is_c {
            self.loaded.insert(program, loaded.clone());
        }
        Ok(loaded)
    }
}

fn at_place(reason: &str) -> String {
    shim::place().map_or_else(|| reason.into(), |place| format!("{reason}, at {place}"))
}

fn call(routine: usize, arguments: &[Argument]) -> i32 {
    RUNNING.with_borrow_mut(|running| {
        let (Some(running), Some(&(routine, _))) = (running, ROUTINES.get(routine)) else {
            leave_for_good(Err(Ending::new(
                code::PROCESS,
                "a module made a call while it was loaded",
            )));
        };
        let outcome = match routine {
            Routine::CallByPcb | Routine::CallByAib | Routine::CallByEither => {
                calls::call(&mut running.schedule, routine, arguments)
            }
            Routine::ExecDli => commands::run(&mut running.schedule, arguments).map(|()| 0),
            Routine::Sql => sql::call(&mut running.schedule, arguments).map(|()| 0),
            _ => environment::call(routine, arguments, &running.parameters).map(|()| 0),
        };
        outcome.unwrap_or_else(|stop| {
            running.ending = Some(match stop {
                Stop::Ended(ending) => ending,
                Stop::Abend(code, reason) => {
                    Ending::new(code, at_place(&format!("{} {reason}", running.schedule.program)))
                }
            });
            LEAVE
        })
    })
}

fn fail(user_code: Option<u16>, reason: &str) {
    let hint = RUNNING.with(|it| it.try_borrow().ok()?.as_ref()?.files.hint(reason));
    let reason = at_place(reason) + &hint.unwrap_or_default();
    leave_for_good(Err(Ending::new(user_code.unwrap_or(code::PROCESS), reason)));
}

fn with_files<T>(work: impl FnOnce(&mut Files) -> Result<T, String>) -> Option<T> {
    let done = RUNNING.with_borrow_mut(|running| Some(work(&mut running.as_mut()?.files)))?;
    done.inspect_err(|why| fail(None, why)).ok()
}

fn open_file(name: &str, mode: i32, records: (Layout, usize)) -> bool {
    with_files(|files| files.open(name, mode, records)).unwrap_or(false)
}

fn close_file(name: &str) {
    with_files(|files| files.close(name));
}
