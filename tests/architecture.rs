//! Keeps `docs/architecture.md` in step with the source.

use std::fs;
use std::path::Path;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(ROOT).join(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

#[test]
fn every_crate_is_listed_and_every_path_exists() {
    let (page, manifest) = (read("docs/architecture.md"), read("Cargo.toml"));
    let members = manifest.split_once("members = [").unwrap().1.split_once(']').unwrap().0;
    for member in members.split('"').skip(1).step_by(2) {
        assert!(page.contains(&format!("`{member}/`")), "the page lacks the crate in {member}");
    }
    let is_path =
        |text: &&str| !text.contains(' ') && (text.ends_with('/') || text.ends_with(".rs"));
    for path in page.lines().flat_map(|line| line.split('`').skip(1).step_by(2)).filter(is_path) {
        assert!(Path::new(ROOT).join(path).exists(), "there is no {path}");
    }
}

#[test]
fn each_step_of_a_message_names_a_function_of_its_file() {
    let page = read("docs/architecture.md");
    let steps = page.split_once("| Step | File | Function |").unwrap().1.lines().skip(2);
    let steps: Vec<_> = steps.take_while(|line| line.starts_with('|')).collect();
    assert!(!steps.is_empty());
    for step in steps {
        let quoted: Vec<_> = step.split('`').collect();
        let (file, function) = (quoted[1], quoted[3]);
        let source = read(file);
        let is_there = ["(", "<"].iter().any(|it| source.contains(&format!("fn {function}{it}")));
        assert!(is_there, "{file} has no function {function}");
    }
}
