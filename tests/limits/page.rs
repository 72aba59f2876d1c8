//! Keeps `docs/limits.md` in step with the settings.

use std::collections::BTreeSet;

use downey_config::Settings;
use downey_config::settings::Layers;

/// A setting whose key has one of these is a limit.
const SIGNS: [&str; 9] = [
    "limit",
    "timeout",
    "connections",
    "threads",
    "memory",
    "lifetime",
    ".keep",
    "backlog",
    "attempts",
];

#[test]
fn every_limit_is_listed_with_its_default() {
    let page =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/limits.md")).unwrap();
    let mut listed = BTreeSet::new();
    for row in page.lines() {
        let cells: Vec<_> = row.split(" | ").collect();
        let code = |at: usize| cells.get(at)?.strip_prefix('`')?.strip_suffix('`');
        let Some(key) = code(1) else { continue };
        let assignment =
            format!("{key}={}", code(2).unwrap_or_else(|| panic!("no default in {row}")));
        let settings = Layers::default().assignments(&[&assignment]).unwrap().settings().unwrap();
        assert!(settings == Settings::default(), "docs/limits.md: {assignment} is not the default");
        listed.insert(key);
    }
    let layers = Layers::default();
    let limits = layers.defaults().filter(|(key, default)| {
        !default.is_boolean() && SIGNS.iter().any(|sign| key.contains(sign))
    });
    let missing: Vec<_> = limits.filter(|(key, _)| !listed.contains(key)).collect();
    assert!(missing.is_empty(), "add these to docs/limits.md: {missing:?}");
}
