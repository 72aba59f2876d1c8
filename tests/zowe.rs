//! The Operations REST routes, driven by the Zowe CLI and its IMS plug-in.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::harness::{Finished, Folder, assert_has, run};

#[test]
fn zowe_queries_stops_and_starts() {
    let modules = std::env::var("ZOWE_MODULES").expect(
        "ZOWE_MODULES must name a node_modules with Zowe's CLI and IMS plug-in; see .ci/run",
    );
    let (modules, folder) = (Path::new(&modules), Folder::bank());
    let server =
        folder.serve(&["--set", "regions.count=2", "--set", "console.region_members=NIGHT=7"]);
    let home = folder.join("zowe");
    std::fs::create_dir_all(home.join("plugins")).unwrap();
    // As `zowe plugins install` leaves it, which would ask a registry.
    let scope = home.join("plugins/installed/lib/node_modules/@zowe");
    std::fs::create_dir_all(&scope).unwrap();
    let plugin = modules.join("@zowe/ims-for-zowe-cli");
    std::os::unix::fs::symlink(&plugin, scope.join("ims-for-zowe-cli")).unwrap();
    let listing = serde_json::json!({
        "@zowe/ims-for-zowe-cli": { "package": plugin, "registry": "", "version": "3.0.1" }
    });
    std::fs::write(home.join("plugins/plugins.json"), listing.to_string()).unwrap();

    let (host, port) = server.address("http").rsplit_once(':').unwrap();
    let zowe = |words: &str| -> Finished {
        let mut zowe = Command::new(modules.join(".bin/zowe"));
        zowe.env("ZOWE_CLI_HOME", &home).current_dir(&home).arg("ims").args(words.split(' '));
        zowe.args(["--host", host, "--port", port, "--protocol", "http", "--plex", "PLEX1"]);
        zowe.args(["--user", "ann", "--password", "unused", "--ich", host, "--icp", "9999"]);
        run(&mut zowe, "")
    };
    let column = |query: &str, column: &str| -> Value {
        server.command(query)["rows"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it[column].clone())
            .collect()
    };

    zowe("stop transaction DEBCRED --attributes Q SCHD").succeeds();
    assert_eq!(column("QRY TRAN NAME(DEBCRED)", "LclStat")[0], "STOQ,STOSCHD,BAL");
    let table = zowe("query transaction DEB*").succeeds();
    ["DEBCRED", "IMS1", "STOQ,STOSCHD", "SNGL"].iter().for_each(|part| assert_has(&table, part));
    zowe("start transaction DEBCRED --attributes Q SCHD").succeeds();
    assert_eq!(server.transact("DEBCRED 1 1 1 5"), "OK 5");
    assert_has(&zowe("stop transaction NOSUCH").exits_with(1).stderr, "not found");

    zowe("update transaction BALANCE --limit-count 77").succeeds();
    assert_eq!(column("QRY TRAN NAME(BALANCE) SHOW(LCT)", "LLCT")[0], 77);

    zowe("update program AUDIT --lock ON").succeeds();
    assert_has(&zowe("query program AUDIT").succeeds(), "LOCK");

    zowe("start region NIGHT").succeeds();
    assert_has(&zowe("query region").succeeds(), "NIGHT");
    zowe("stop region --job-name NIGHT").succeeds();
    crate::harness::wait_until("the region to end", || {
        column("/DIS A", "RegId") == serde_json::json!([1, 2])
    });
    assert_eq!(column("QRY AUDIT USER(ann)", "Source")[0], "REST 127.0.0.1");
}
