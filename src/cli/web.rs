//! The web console's files, which the binary carries.

use downey_actors::monitor::WebFiles;

macro_rules! carried {
    ($($name:literal,)*) => { &[$(($name, include_str!(concat!("../../web/", $name))),)*] };
}

pub const FILES: WebFiles = carried![
    "api.js",
    "chart.js",
    "console.css",
    "dom.js",
    "format.js",
    "health.js",
    "hierarchy.js",
    "icon.svg",
    "index.html",
    "live.js",
    "main.js",
    "network.js",
    "page-actors.js",
    "page-commands.js",
    "page-databases.js",
    "page-dead-letters.js",
    "page-members.js",
    "page-monitor.js",
    "page-network.js",
    "page-overview.js",
    "page-queues.js",
    "page-regions.js",
    "page-standby.js",
    "page-terminal.js",
    "pages.js",
    "sign-on.js",
    "widgets.js",
];
