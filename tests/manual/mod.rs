//! Keeps the manual in step with the product.

mod mentions;
mod pages;
mod quoted;
mod walks;

use std::collections::BTreeSet;
use std::fs;

use downey_config::Settings;
use downey_config::settings::Layers;
use pages::read as page;

use crate::harness::downey;

#[test]
fn every_setting_is_listed_with_its_default() {
    let page = page("docs/settings.md");
    let rows = page.lines().filter_map(|line| {
        let (key, rest) = line.strip_prefix("| `")?.split_once("` | `")?;
        Some((key, rest.split_once('`')?.0))
    });
    let mut listed = BTreeSet::new();
    for (key, default) in rows {
        let layers = Layers::default().toml("docs/settings.md", &format!("{key} = {default}"));
        let is_default = layers.unwrap().settings().unwrap() == Settings::default();
        assert!(is_default, "docs/settings.md: the default of {key} is not {default}");
        assert!(listed.insert(key), "docs/settings.md has {key} twice");
    }
    let layers = Layers::default();
    let missing: Vec<_> = layers.defaults().filter(|(key, _)| !listed.contains(key)).collect();
    assert!(missing.is_empty(), "add these to docs/settings.md: {missing:?}");
}

#[test]
fn every_command_is_listed() {
    let (help, page) = (downey(&["--help"]).succeeds(), page("docs/running.md"));
    let listing = help.split_once("Commands:\n").unwrap().1.lines();
    for name in
        listing.map_while(|line| line.split_whitespace().next()).filter(|&name| name != "help")
    {
        assert!(page.contains(&format!("| `{name}")), "add {name} to the table in docs/running.md");
    }
}

#[test]
fn the_readme_links_every_page() {
    let readme = page("README.md");
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let is_linked = !name.ends_with(".md") || readme.contains(&format!("(docs/{name})"));
        assert!(is_linked, "add docs/{name} to the table in README.md");
    }
}
