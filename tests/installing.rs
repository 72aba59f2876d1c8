//! What an installation has beside the binary: completions, man pages and the Debian package.

use crate::harness::{Folder, assert_has, downey};

#[test]
fn each_command_has_completions_and_a_man_page() {
    for shell in ["bash", "zsh", "fish"] {
        assert_has(&downey(&["completions", shell]).succeeds(), "free-ports");
    }
    let folder = Folder::empty();
    folder.run("man", &[]).succeeds();
    assert_has(&folder.read("downey.1"), r"downey\-serve(1)");
    assert_has(&folder.read("downey-db-recover.1"), r"\-\-plan");
    assert!(!folder.join("downey-host.1").exists());
    let under_a_file = folder.join("downey.1/man1");
    downey(&["man", under_a_file.to_str().unwrap()]).fails_with("cannot be written");
}

#[cfg(feature = "outside-tests")]
#[test]
fn the_debian_package_works_away_from_the_source() {
    use std::process::Command;

    use crate::harness::run;

    let root = Folder::empty();
    let in_root = |program: &str, args: &[&str]| {
        let mut command = Command::new(program);
        command.args(args).current_dir(root.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
        run(&mut command, "").exits_with(0)
    };
    let build = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/debian/build");
    let package = in_root(build, &["--binary", env!("CARGO_BIN_EXE_downey"), "--out", "."]).stdout;
    assert_has(&in_root("dpkg-deb", &["--field", package.trim(), "Depends"]).stdout, "libc6");
    let _ = in_root("dpkg-deb", &["--extract", package.trim(), "."]);

    let binary = format!("{}/usr/bin/downey", root.path());
    assert_has(&in_root(&binary, &["demo", "--exit"]).stdout, "The books balance.");
    assert!(root.join("usr/share/man/man1/downey-serve.1.gz").is_file());

    let complete = "source usr/share/bash-completion/completions/downey
        COMP_WORDS=(downey db rec) COMP_CWORD=2; _downey downey rec db; echo ${COMPREPLY[@]}";
    assert_eq!(in_root("bash", &["-c", complete]).stdout, "recover\n");

    // A misspelt directive is only a warning, so require that there is none.
    let unit = root.read("lib/systemd/system/downey.service");
    root.write("downey.service", unit.replace("/usr/bin/downey", &binary));
    let verified = in_root("systemd-analyze", &["verify", "--man=no", "./downey.service"]);
    assert!(!verified.stderr.contains("downey.service"), "{}", verified.stderr);
}
