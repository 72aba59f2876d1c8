//! System folders that last as long as a test.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use super::{Finished, Server, command, run};

/// Small log files are quicker to make, and tests then cross from one to the next.
const SETTINGS: &str = "[log]\nfile_size = \"256 KiB\"\n";

pub struct Folder(TempDir);

impl Folder {
    /// How many accounts [`Folder::bank`] has.
    pub const ACCOUNTS: u32 = 100;

    /// With nothing in it.
    pub fn empty() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A system with these files in `defs/`, as names and their text.
    pub fn with_defs(defs: &[(&str, &str)]) -> Self {
        let folder = Self::empty();
        folder.write("downey.toml", SETTINGS);
        for (name, text) in defs {
            folder.write(&format!("defs/{name}"), text);
        }
        folder
    }

    /// The bank sample's definitions, with no data.
    pub fn unloaded_bank() -> Self {
        let folder = Self::with_defs(&[]);
        let defs = Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/bank/defs");
        for file in fs::read_dir(defs).unwrap().map(Result::unwrap) {
            let name = format!("defs/{}", file.file_name().display());
            folder.write(&name, fs::read(file.path()).unwrap());
        }
        folder
    }

    /// The bank sample, cut down to 1 branch, 10 tellers and 100 accounts.
    pub fn bank() -> Self {
        let folder = Self::unloaded_bank();
        let roots = [
            ("BRANCHES", "BRANCH   ", 1),
            ("TELLERS", "TELLER   ", 10),
            ("ACCOUNTS", "ACCOUNT  ", Self::ACCOUNTS),
        ];
        let mut calls = String::new();
        for (pcb, ssa, count) in roots {
            for id in 1..=count {
                let bytes = [&id.to_be_bytes()[..], &[0, 0, 0, 0, 0, 0, 0, 0x0C], &[b' '; 88]];
                let data: String = bytes.concat().into_iter().map(char::from).collect();
                let call = json!({ "call": "ISRT", "pcb": pcb, "ssas": [ssa], "data": data });
                calls += &format!("{call}\n");
            }
        }
        let replies = folder.dli("BANK", &calls).succeeds();
        assert!(replies.lines().all(|reply| reply.contains(r#""status":"  ""#)), "{replies}");
        folder
    }

    /// The bank sample as `init` makes it, which `load` needs. It takes some seconds.
    pub fn whole_bank() -> Self {
        let folder = Self::empty();
        folder.run("init", &["--sample", "bank"]).succeeds();
        folder
    }

    pub fn path(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file, and any folders above it.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let file = self.join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.join(name)).unwrap()
    }

    /// Makes the key file `keys`, and sets it.
    pub fn set_key(&self) {
        super::downey(&["key", "new", self.join("keys").to_str().unwrap()]).succeeds();
        let settings = self.read("downey.toml") + "\n[encryption]\nkey_file = \"keys\"\n";
        self.write("downey.toml", settings);
    }

    /// The files at or under `name` that hold `text`.
    pub fn files_with(&self, name: &str, text: &str) -> Vec<String> {
        match fs::read_dir(self.join(name)) {
            Ok(entries) => entries
                .map(|entry| Path::new(name).join(entry.unwrap().file_name()))
                .flat_map(|path| self.files_with(path.to_str().unwrap(), text))
                .collect(),
            Err(_) => {
                let bytes = fs::read(self.join(name)).unwrap();
                Vec::from_iter(String::from_utf8_lossy(&bytes).contains(text).then(|| name.into()))
            }
        }
    }

    /// `downey SUBCOMMAND DIR ARGS`, where the subcommand may be several words.
    pub fn command(&self, subcommand: &str, args: &[&str]) -> Command {
        let mut command = command(&subcommand.split(' ').collect::<Vec<_>>());
        command.arg(self.path()).args(args);
        command
    }

    /// Runs [`Folder::command`] to its end.
    #[track_caller]
    pub fn run(&self, subcommand: &str, args: &[&str]) -> Finished {
        run(&mut self.command(subcommand, args), "")
    }

    #[track_caller]
    pub fn dli(&self, psb: &str, calls: &str) -> Finished {
        run(&mut self.command("dli", &["--psb", psb]), calls)
    }

    /// Starts `downey serve` on free ports, with more arguments, and waits until it is up.
    #[track_caller]
    pub fn serve(&self, args: &[&str]) -> Server {
        let given = args.iter().skip_while(|&&arg| arg != "--data").nth(1);
        let data = given.map_or(self.join("data"), PathBuf::from);
        Server::start(self.command("serve", args).arg("--free-ports"), &data)
    }
}
