//! Compiles a `programs/` folder into `programs/built/`.
//!
//! A module is built again when its digest changes. That covers its text after COPY or `#include`,
//! the compiler and the options. Each file is renamed into place, so a running system never meets
//! half of one, and a program that fails to compile keeps its last module.

pub(crate) mod stage;
mod tools;
pub(crate) mod translate;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};

use downey_config::Report;
use downey_config::settings::CobolSettings;
use stage::Stage;
use tools::{Remark, Tool};

use crate::manifest::{BUILT_FOLDER, Manifest, Module, SHIM_NAME, module_path};
use crate::source::{self, Kind, Member};

/// What a build did, by the names of the programs.
#[derive(Debug, Default)]
pub struct Built {
    /// Compiled now.
    pub compiled: Vec<String>,
    /// Not changed since the last build.
    pub unchanged: Vec<String>,
    /// With errors, which are in the report.
    pub failed: Vec<String>,
    /// Their source has gone.
    pub removed: Vec<String>,
    /// Their source has gone, but they are in use.
    pub kept: Vec<String>,
}

/// Builds what has changed in `folder`, and adds the problems in the source to `report`. A
/// module for which `is_in_use` holds outlives its source.
///
/// # Errors
/// If a compiler is missing, it is unclear which files to build, or the result cannot be written.
pub fn build(
    folder: &Path,
    settings: &CobolSettings,
    is_in_use: &dyn Fn(&str) -> bool,
    report: &mut Report,
) -> io::Result<Built> {
    let errors = report.errors;
    let members = source::read(folder, report);
    // Of two files of one name, the wrong one might go into a running system.
    if report.errors > errors {
        return Err(io::Error::other("nothing was built"));
    }
    let unfit = source::lint(&members, report);
    let built = std::path::absolute(folder.join(BUILT_FOLDER))?;
    fs::create_dir_all(&built)?;
    let lock = fs::File::create(built.join(".lock"))?;
    lock.lock()?;
    let mut manifest = Manifest::read(&built).unwrap_or_default();
    let builder = Builder::new(built, &members, settings)?;
    builder.shim(&mut manifest)?;

    let programs: Vec<_> = members.iter().filter(|member| member.is_program()).collect();
    let results = in_parallel(&programs, |member| {
        let (mut remarks, old) = (Vec::new(), manifest.modules.get(&member.name));
        let is_fit = !unfit.contains(&&*member.name);
        let module = is_fit.then(|| builder.module(member, old, &mut remarks)).transpose();
        module.map(|module| (module.flatten(), remarks))
    });
    let mut done = Built::default();
    for (member, result) in programs.iter().zip(results) {
        let (module, remarks) = result?;
        for Remark { severity, file, line, message } in remarks {
            let blamed = Stage::member(&members, &file);
            let place = (blamed.map_or(0, |_| line), "");
            let remedy = format!("found while compiling {}", member.name);
            blamed.unwrap_or(member).blame(report, severity, place, (&message, &remedy));
        }
        let list = match module {
            None => &mut done.failed,
            Some((module, is_new)) => {
                manifest.modules.insert(member.name.clone(), module);
                if is_new { &mut done.compiled } else { &mut done.unchanged }
            }
        };
        list.push(member.name.clone());
    }
    let gone = manifest.modules.keys().filter(|name| programs.iter().all(|it| it.name != **name));
    (done.kept, done.removed) = gone.cloned().partition(|name| is_in_use(name));
    manifest.modules.retain(|name, _| !done.removed.contains(name));
    manifest.write(&builder.built)?;
    done.removed.iter().for_each(|name| drop(fs::remove_file(module_path(&builder.built, name))));
    link_entries(&builder.built, &programs)?;
    Ok(done)
}

/// libcob looks for a called name as a file, so each further entry point is a link to its module.
fn link_entries(built: &Path, programs: &[&Member]) -> io::Result<()> {
    let mut wanted = BTreeMap::new();
    for member in programs {
        for entry in member.further_entries().into_iter().filter(|entry| entry != "DLITCBL") {
            let module = module_path(Path::new(""), &member.name);
            wanted.entry(module_path(built, &entry)).or_insert(module);
        }
    }
    for entry in fs::read_dir(built)? {
        let path = entry?.path();
        match fs::read_link(&path) {
            Ok(module) if wanted.get(&path) != Some(&module) => fs::remove_file(path)?,
            // It is the right link already, or a module, which has the better claim to its name.
            _ => drop(wanted.remove(&path)),
        }
    }
    wanted.into_iter().try_for_each(|(link, module)| std::os::unix::fs::symlink(module, link))
}

/// The results are in the order of `items`.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let worker = || {
        let places = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        places.map_while(|at| Some((at, work(items.get(at)?)))).collect::<Vec<_>>()
    };
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let count = std::thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..count).map(|_| scope.spawn(worker)).collect();
        workers.into_iter().flat_map(|it| it.join().expect("a build does not panic")).collect()
    });
    results.sort_by_key(|(at, _)| *at);
    results.into_iter().map(|(_, result)| result).collect()
}

fn digest(parts: &[&[u8]]) -> String {
    format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&parts.join(&0)))
}

/// `cobc` hands file names to a shell, and a program's name may hold a `$`.
fn plain_name(name: &str) -> String {
    format!("m{}", &digest(&[name.as_bytes()])[..16])
}

struct Builder<'b> {
    built: PathBuf,
    stage: Stage,
    settings: &'b CobolSettings,
    /// With the words that it must be told to free. None if nothing is in COBOL.
    cobol: Option<(Tool, BTreeSet<String>)>,
    c: Tool,
    header_folders: BTreeSet<PathBuf>,
}

/// A module that is ready to be made.
struct Plan<'t> {
    module: Module,
    /// None for a file that is only copied.
    tool: Option<&'t Tool>,
    arguments: Vec<OsString>,
}

impl<'b> Builder<'b> {
    fn new(built: PathBuf, members: &[Member], settings: &'b CobolSettings) -> io::Result<Self> {
        let mut cobol = None;
        if members.iter().any(|member| matches!(member.kind, Kind::Cobol | Kind::Module)) {
            let tool = Tool::cobol(&settings.options).map_err(io::Error::other)?;
            let words = tool.surplus_words()?;
            cobol = Some((tool, words));
        }
        let c = Tool::c(&settings.c_options).map_err(io::Error::other)?;
        let headers = members.iter().filter(|member| member.kind == Kind::Header);
        let folders = headers.filter_map(|header| header.path.parent()).map(std::path::absolute);
        let header_folders = folders.collect::<io::Result<_>>()?;
        Ok(Self { stage: Stage::new(&built, members)?, built, settings, cobol, c, header_folders })
    }

    fn shim(&self, manifest: &mut Manifest) -> io::Result<()> {
        let (tool, options) = match &self.cobol {
            Some((cobol, _)) => (cobol, ["-b", "-A", "-DWITH_COBOL", "-Q", "-ldl"].as_slice()),
            None => (&self.c, ["-shared", "-fPIC"].as_slice()),
        };
        let texts = [&*tool.identity, stage::SHIM, stage::HEADER, &stage::routines()];
        let digest = digest(&texts.map(str::as_bytes));
        if manifest.shim != digest || !module_path(&self.built, SHIM_NAME).exists() {
            let arguments =
                options.iter().chain(&["-O2", "-Iinclude", "shim.c"]).map(OsString::from);
            let mut remarks = Vec::new();
            if !self.install(SHIM_NAME, Some(tool), arguments.collect(), &mut remarks)? {
                let said: Vec<_> = remarks.into_iter().map(|remark| remark.message).collect();
                let cause = format!("the host's C code does not compile: {}", said.join("; "));
                return Err(io::Error::other(format!("{cause}. Downey needs GnuCOBOL 3.")));
            }
            manifest.shim = digest;
        }
        Ok(())
    }

    /// Gives the module, and whether it was made now; or none, with an error in `remarks`.
    fn module(
        &self,
        member: &Member,
        old: Option<&Module>,
        remarks: &mut Vec<Remark>,
    ) -> io::Result<Option<(Module, bool)>> {
        let plan = match (member.kind, &self.cobol) {
            (Kind::Cobol, Some((tool, words))) => self.plan_cobol(member, tool, words, remarks)?,
            (Kind::C, _) => self.plan_c(member, remarks)?,
            _ => Some(Self::plan_copy(member)?),
        };
        let Some(Plan { mut module, tool, arguments }) = plan else { return Ok(None) };
        if let Some(entry) = self.settings.entry(&member.name) {
            module.entry = tools::symbol(entry);
        }
        let is_current = old.is_some_and(|old| old.digest == module.digest)
            && module_path(&self.built, &member.name).exists();
        let is_there = is_current || self.install(&member.name, tool, arguments, remarks)?;
        let is_new = !is_current || old != Some(&module);
        Ok(is_there.then_some((module, is_new)))
    }

    fn plan_cobol<'t>(
        &self,
        member: &Member,
        tool: &'t Tool,
        surplus_words: &BTreeSet<String>,
        remarks: &mut Vec<Remark>,
    ) -> io::Result<Option<Plan<'t>>> {
        let arguments = ["-E".into(), "-Icopy".into(), Stage::place(member)];
        let Some(bytes) = tool.run(self.stage.path(), arguments, remarks)? else { return Ok(None) };
        let text: String = bytes.into_iter().map(char::from).collect();
        let translation = match translate::translate(&member.name, &text) {
            Ok(translation) => translation,
            Err((file, line, message)) => {
                remarks.push(Remark { file, line, ..Remark::error(message) });
                return Ok(None);
            }
        };
        let file = format!("{}.i", plain_name(&member.name));
        let bytes = stage::latin_1(&translation.text);
        fs::write(self.stage.path().join(&file), &bytes)?;
        let freed = translation.names.intersection(surplus_words);
        let mut arguments: Vec<_> = freed.map(|word| format!("-fnot-reserved={word}")).collect();
        arguments.extend(["-m", "-O2", "-fsource-location", &file].map(String::from));
        arguments.extend(self.settings.check_packed.then(|| "-fec=DATA-INCOMPATIBLE".into()));
        let digest = digest(&[tool.identity.as_bytes(), arguments.join(" ").as_bytes(), &bytes]);
        let module = Module { digest, entry: tools::symbol(&translation.entry), is_c: false };
        let arguments = arguments.into_iter().map(OsString::from).collect();
        Ok(Some(Plan { module, tool: Some(tool), arguments }))
    }

    fn plan_c(&self, member: &Member, remarks: &mut Vec<Remark>) -> io::Result<Option<Plan<'_>>> {
        let mut arguments = vec![std::path::absolute(&member.path)?.into(), "-Iinclude".into()];
        arguments
            .extend(self.header_folders.iter().flat_map(|it| ["-I".into(), OsString::from(it)]));
        let only_expand = arguments.iter().cloned().chain(["-E".into()]);
        let Some(bytes) = self.c.run(self.stage.path(), only_expand, remarks)? else {
            return Ok(None);
        };
        let options = ["-shared", "-fPIC", "-O2", "-Wl,--wrap=exit,-Bsymbolic", "-lm"];
        arguments.extend(options.map(OsString::from));
        let digest = digest(&[self.c.identity.as_bytes(), &bytes]);
        let module = Module { digest, entry: "main".into(), is_c: true };
        Ok(Some(Plan { module, tool: Some(&self.c), arguments }))
    }

    fn plan_copy(member: &Member) -> io::Result<Plan<'static>> {
        let bytes = fs::read(&member.path)?;
        let has_entry = bytes.windows(9).any(|it| it == b"\0DLITCBL\0");
        let entry = tools::symbol(if has_entry { "DLITCBL" } else { &member.name });
        let module = Module { digest: digest(&[&bytes]), entry, is_c: false };
        Ok(Plan { module, tool: None, arguments: vec![member.path.clone().into()] })
    }

    /// Makes the module `name`, and says whether that worked.
    fn install(
        &self,
        name: &str,
        tool: Option<&Tool>,
        mut arguments: Vec<OsString>,
        remarks: &mut Vec<Remark>,
    ) -> io::Result<bool> {
        let draft = format!("{}.so", plain_name(name));
        if let Some(tool) = tool {
            arguments.extend(["-o".into(), OsString::from(&draft)]);
            if tool.run(self.stage.path(), arguments, remarks)?.is_none() {
                return Ok(false);
            }
        } else {
            fs::copy(&arguments[0], self.stage.path().join(&draft))?;
        }
        let draft = self.stage.path().join(draft);
        fs::File::open(&draft)?.sync_all()?;
        fs::rename(draft, module_path(&self.built, name)).map(|()| true)
    }
}
