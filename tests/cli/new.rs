//! The workspace compiles and tests the source that `new` writes, as `examples/stock`.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::harness::{Finished, Folder, assert_has, command, run};

const CLONE: &str = env!("CARGO_MANIFEST_DIR");

fn new(parent: &Folder, args: &[&str]) -> Finished {
    run(command(&["new"]).args(args).current_dir(parent.path()), "")
}

#[test]
fn its_crate_resolves_to_the_source_of_this_binary() {
    let parent = Folder::empty();
    parent.write("Cargo.toml", "[workspace]\n");
    assert_has(&new(&parent, &["my-shop"]).succeeds(), "cargo test");
    let tested = fs::read_to_string(format!("{CLONE}/examples/stock/src/main.rs")).unwrap();
    assert_eq!(parent.read("my-shop/src/main.rs"), tested);
    assert_has(&parent.read("my-shop/Cargo.toml"), "[profile.release.package]\n");

    let mut tree = Command::new(env!("CARGO"));
    tree.args(["tree", "--offline", "--depth=1"]).current_dir(parent.join("my-shop"));
    let tree = run(&mut tree, "").succeeds();
    let clone = fs::canonicalize(CLONE).unwrap();
    assert_has(&tree, &format!("downey v{} ({})", env!("CARGO_PKG_VERSION"), clone.display()));
    assert_has(&tree, "mimalloc v");
}

#[test]
fn a_repository_or_a_clone_can_be_named() {
    let parent = Folder::empty();
    new(&parent, &["a", "--git", "file:///srv/downey", "--rev", "v1"]).succeeds();
    assert_has(&parent.read("a/Cargo.toml"), r#"{ git = "file:///srv/downey", rev = "v1" }"#);

    parent.write("the \"clone\"/Cargo.toml", "[package]\r\nname = \"downey\"\r\n");
    parent.write("b/.git/HEAD", "");
    new(&parent, &["b/", "--path", "the \"clone\""]).succeeds();
    assert_has(&parent.read("b/Cargo.toml"), r#"/the \"clone\"" }"#);
}

#[test]
fn an_installed_binary_names_the_commit_that_it_was_built_from() {
    // A link spares a copy of the binary, and needs the same file system.
    let root = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let binary = root.path().join("bin/downey");
    fs::create_dir(root.path().join("bin")).unwrap();
    fs::hard_link(env!("CARGO_BIN_EXE_downey"), &binary).unwrap();
    let key = format!("downey {} (git+file:///srv/downey?tag=v1#0a1b)", env!("CARGO_PKG_VERSION"));
    let list = json!({ "installs": { key: { "bins": ["downey"] } } });
    fs::write(root.path().join(".crates2.json"), list.to_string()).unwrap();

    let parent = Folder::empty();
    run(Command::new(binary).arg("new").arg(parent.join("shop")), "").succeeds();
    assert_has(&parent.read("shop/Cargo.toml"), r#"{ git = "file:///srv/downey", rev = "0a1b" }"#);
}

#[test]
fn a_refusal_writes_nothing() {
    let parent = Folder::empty();
    parent.write("taken/notes", "mine");
    for (args, reason) in [
        (&["taken"][..], "overwrites nothing"),
        (&["taken/notes"], "overwrites nothing"),
        (&["my shop"], "cannot name a crate"),
        (&["9lives"], "cannot name a crate"),
        (&["downey"], "Choose another"),
        (&["shop", "--path", "taken"], "is not a clone of Downey"),
        (&["shop", "--git", "git@example.org:downey"], "has no scheme"),
    ] {
        new(&parent, args).fails_with(reason);
    }
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 1);
    assert_eq!(parent.read("taken/notes"), "mine");
}
