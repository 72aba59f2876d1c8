//! Inflicts each loss of the runbook, and runs the commands that the page gives for it.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::{SETTINGS, deposit, files, flip, lose, lose_store, now};
use crate::harness::{self, Folder, Server, wait_until};

const PAGE: &str = include_str!("../../docs/runbook.md");
const PREPARATION: &str = "Before any loss";

/// The lines of the code blocks in `language` under `heading`.
fn code(heading: &str, language: &str) -> Vec<&'static str> {
    let section = PAGE.split("\n## ").find(|section| section.lines().next() == Some(heading));
    let blocks = section.expect(heading).split("```").skip(1).step_by(2);
    let blocks = blocks.filter(|block| block.lines().next() == Some(language));
    blocks.flat_map(|block| block.lines().skip(1)).collect()
}

struct Drill {
    folder: Folder,
    server: Server,
    /// When the first ten of the fifteen deposits had been made.
    time: String,
}

impl Drill {
    fn new() -> Self {
        let folder = Folder::bank();
        let settings = code(PREPARATION, "toml").join("\n").replace("/mnt/", "");
        let settings = settings.replace("[log]", SETTINGS);
        folder.write("downey.toml", settings);
        let server = folder.serve(&[]);
        let mut drill = Self { folder, server, time: String::new() };
        drill.follow(PREPARATION);
        deposit(&drill.server, 1, 10);
        drill.server.command("GENJCL.ARCHIVE");
        drill.time = now();
        deposit(&drill.server, 1, 5);
        drill
    }

    fn follow(&mut self, heading: &str) {
        let binaries = Path::new(env!("CARGO_BIN_EXE_downey")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        assert!(!code(heading, "sh").is_empty(), "{heading}");
        for line in code(heading, "sh") {
            if line.starts_with("downey serve $DIR") {
                self.server = self.folder.serve(&[]);
                continue;
            }
            let mut shell = Command::new("sh");
            shell.args(["-c", line]).env_clear().env("PATH", &path);
            shell.env("DIR", self.folder.path()).env("TIME", &self.time);
            harness::run(shell.env("SCRATCH", self.folder.join("rehearsal")), "").succeeds();
        }
    }

    fn lose(&mut self, paths: &[&str]) {
        self.server.kill();
        paths.iter().for_each(|path| lose(&self.folder.join(path)));
    }

    /// Makes a pair, and loses the active and then its successor, each with its disks.
    fn lose_a_pair(&mut self) {
        let alone = self.folder.read("downey.toml");
        let with_witness = |name| {
            let witness = self.folder.join(name);
            format!("{alone}\n[xrf]\ntimeout = \"10m\"\nwitness = \"file:{}\"\n", witness.display())
        };
        let (old, new) = (with_witness("old"), with_witness("new"));
        self.server.terminate().succeeds();
        self.folder.write("downey.toml", old);
        self.server = self.folder.serve(&[]);
        let data = self.folder.join("partner");
        let partner =
            self.folder.serve(&["--data", data.to_str().unwrap(), "--set", "log.second="]);
        let has = |key: &str, value: Value| partner.status().is_some_and(|now| now[key] == value);
        wait_until("protection", || has("protected", true.into()));
        self.folder.run("db copy", &[]).succeeds();
        deposit(&self.server, 1, 2);
        self.lose(&["data", "second"]);
        wait_until("a takeover", || has("role", "active".into()));
        self.server = partner;
        deposit(&self.server, 1, 3);
        self.server.command("GENJCL.ARCHIVE");
        self.lose(&["partner"]);
        self.folder.write("downey.toml", new);
    }
}

/// Each loss: its heading, how it is inflicted, and the audit after the commands.
macro_rules! drills {
    ($($name:ident: $heading:literal, $inflict:expr, $audit:literal;)*) => {
        $(#[test]
        fn $name() {
            let (mut drill, inflict): (_, fn(&mut Drill)) = (Drill::new(), $inflict);
            inflict(&mut drill);
            drill.follow($heading);
            assert_eq!(drill.server.transact("AUDIT"), $audit);
            drill.server.terminate().succeeds();
            drill.folder.run("db verify", &[]).succeeds();
        })*

        #[test]
        fn every_loss_of_the_page_has_a_drill() {
            let headings: Vec<_> = PAGE.lines().filter_map(|line| line.strip_prefix("## ")).collect();
            assert_eq!(headings, [PREPARATION, $($heading),*]);
        }
    };
}

drills! {
    crash: "The process or the power failed", |drill| drill.lose(&[]), "OK 15 15 15 15 15";
    store: "The store is lost or damaged", |drill| {
        drill.lose(&[]);
        lose_store(&drill.folder);
    }, "OK 15 15 15 15 15";
    half: "One half of the log is lost or damaged",
        |drill| drill.lose(&["data/log"]), "OK 15 15 15 15 15";
    data: "The data folder is lost", |drill| drill.lose(&["data"]), "OK 15 15 15 15 15";
    machine: "The machine is lost", |drill| {
        drill.server.command("GENJCL.ARCHIVE");
        drill.lose(&["data", "second"]);
    }, "OK 15 15 15 15 15";
    pair: "Both members of a pair are lost", Drill::lose_a_pair, "OK 20 20 20 20 20";
    database: "Bad work has spoilt one database", |_| {}, "OK 10 15 15 15 15";
    everything: "Bad work has spread", |drill| drill.lose(&[]), "OK 10 10 10 10 10";
    copy: "A copy or an archive is damaged", |drill| {
        flip(&files(&drill.folder.join("backup/copies"))[0]);
    }, "OK 15 15 15 15 15";
    recon: "A RECON file is lost or damaged",
        |drill| lose(&drill.folder.join("data/recon")), "OK 15 15 15 15 15";
    space: "A disk is filling", |_| {}, "OK 15 15 15 15 15";
}
