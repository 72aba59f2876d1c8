//! Any settings file, `--set` assignment, URL or workload is read, or refused.

use std::sync::LazyLock;

use downey_config::settings::Layers;

static DEFAULTS: LazyLock<Layers> = LazyLock::new(Layers::default);

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    downey_perf::Workload::fuzz(&text);
    downey_postgres::fuzz(&text);
    let _ = downey_regions::Http::new(&text);
    let lines = Vec::from_iter(text.lines());
    let layered = DEFAULTS.clone().toml("file", &text).or(DEFAULTS.clone().assignments(&lines));
    if let Ok(layers) = layered
        && layers.settings().is_ok()
    {
        // What is shown can be read again.
        DEFAULTS.clone().toml("shown", &layers.to_toml()).unwrap().settings().unwrap();
    }
}
