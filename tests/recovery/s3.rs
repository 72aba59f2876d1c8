//! Copies and archives in a real S3-compatible server: SeaweedFS, on loopback.

use std::net::TcpListener;
use std::process::Command;

use serde_json::json;

use super::{bank, books, deposit, lose, said};
use crate::harness::{self, Connection, Folder, Process, Server, assert_has, wait_until};

const KEY: &str = "test-key";
const SECRET: &str = "test-secret";

struct Service {
    process: Process,
    address: String,
    _folder: Folder,
}

impl Service {
    fn start() -> Self {
        let folder = Folder::empty();
        let credentials = [json!({ "accessKey": KEY, "secretKey": SECRET })];
        let actions = ["Admin", "Read", "Write", "List"];
        let identity = json!({ "name": "test", "credentials": credentials, "actions": actions });
        folder.write("s3.json", json!({ "identities": [identity] }).to_string());
        let ports = [(); 8].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let ports = ports.map(|it| it.local_addr().unwrap().port());
        let mut weed = Command::new("weed");
        weed.current_dir(folder.path()).args([
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
        ]);
        weed.args(["-s3", "-s3.config=s3.json", "-s3.port.iceberg=0", "-master.telemetry=false"]);
        weed.args(["-master.volumeSizeLimitMB=64", "-volume.max=50", "-volume.minFreeSpace=0"]);
        for (part, ports) in ["master", "volume", "filer", "s3"].iter().zip(ports.chunks(2)) {
            weed.args([
                format!("-{part}.port={}", ports[0]),
                format!("-{part}.port.grpc={}", ports[1]),
            ]);
        }
        let mut process = Process::spawn(&mut weed);
        let [filer, address] = [4, 6].map(|at| format!("127.0.0.1:{}", ports[at]));
        wait_until("SeaweedFS", || {
            assert!(process.is_running(), "it has ended");
            let make_bucket =
                |mut it: Connection| it.request("POST", "/buckets/backup/", &[], "").ok();
            Connection::open(&address).is_ok()
                && Connection::open(&filer)
                    .ok()
                    .and_then(make_bucket)
                    .is_some_and(|it| it.status < 300)
        });
        Self { process, address, _folder: folder }
    }
}

fn signed(folder: &Folder, subcommand: &str, args: &[&str]) -> Command {
    let mut command = folder.command(subcommand, args);
    command.env("AWS_ACCESS_KEY_ID", KEY).env("AWS_SECRET_ACCESS_KEY", SECRET);
    command.env_remove("AWS_SESSION_TOKEN");
    command
}

/// Settings that lead to `service`, under `prefix`.
fn places(service: &Service, prefix: &str) -> String {
    format!(
        "[recovery]\ncopies = \"s3://backup/{prefix}/copies\"\narchives = \"s3://backup/{prefix}/log\"\n\
         s3_endpoint = \"http://{}\"\nswitch_interval = \"1s\"\n",
        service.address
    )
}

#[test]
fn a_new_machine_recovers_from_the_bucket_alone() {
    let mut service = Service::start();
    let folder = bank(&places(&service, "bank"));
    let run = |subcommand, args: &[&str]| harness::run(&mut signed(&folder, subcommand, args), "");
    let serve =
        || Server::start(&mut signed(&folder, "serve", &["--free-ports"]), &folder.join("data"));
    let copy_with = |change: fn(&mut Command) -> &mut Command| {
        harness::run(change(&mut signed(&folder, "db copy", &[])), "")
    };
    copy_with(|it| it.env_remove("AWS_ACCESS_KEY_ID")).fails_with("RCV010");
    copy_with(|it| it.env("AWS_SECRET_ACCESS_KEY", "wrong")).fails_with("403");

    let mut server = serve();
    for _ in 0..3 {
        deposit(&server, 1, 4);
        assert_has(&run("db copy", &[]).succeeds(), "s3://backup/bank/copies/");
    }
    assert_has(&said(&server.command("LIST.DB DBD(ACCTDB)")), "COPIES=2");
    deposit(&server, 2, 8);
    // With no command, the last deposits reach the bucket by themselves.
    let mut attempt = 0;
    wait_until("the archives to arrive", || {
        attempt += 1;
        let data = folder.join(&format!("elsewhere{attempt}")).display().to_string();
        let local =
            ["--data", &data, "--set", "recovery.archives=", "--set", "recovery.copies=copies"];
        run("db recover", &["--data", &data]).status == Some(0)
            && folder.serve(&local).audit() == books(20)
    });
    server.kill();
    lose(&folder.join("data"));
    run("db recover", &[]).succeeds();
    assert_has(&run("db verify", &[]).succeeds(), "the copies: 2 sound");
    let server = serve();
    assert_eq!(server.audit(), books(20));

    a_large_copy_goes_in_parts(&service);
    objects_are_encrypted_in_place(&service);

    service.process.kill();
    run("db copy", &[]).fails_with("RCV011");
    deposit(&server, 1, 1);
}

fn objects_are_encrypted_in_place(service: &Service) {
    let folder = bank(&places(service, "secret"));
    let run = |subcommand, args: &[&str]| harness::run(&mut signed(&folder, subcommand, args), "");
    run("db copy", &[]).succeeds();
    folder.set_key();
    run("key apply", &[]).succeeds();
    run("dbrc", &["GENJCL.ARCHIVE"]).succeeds();
    lose(&folder.join("data"));
    run("db recover", &["--set", "encryption.key_file="]).fails_with("STO016");
    assert_has(&run("db recover", &[]).succeeds(), "restore the copy");
    run("db verify", &[]).succeeds();
}

fn a_large_copy_goes_in_parts(service: &Service) {
    let dbd = " DBD NAME=BIG,ACCESS=HDAM\n SEGM NAME=BLOB,BYTES=30000\n \
               FIELD NAME=(K,SEQ,U),START=1,BYTES=8\n DBDGEN\n END\n";
    let folder = Folder::with_defs(&[("BIG", dbd)]);
    folder.write("downey.toml", places(service, "big"));
    let mut random = fastrand::Rng::with_seed(1);
    let line = |key| {
        let noise: String = (0..29_992).map(|_| random.alphanumeric()).collect();
        format!(
            "{}\n",
            json!({ "segment": "BLOB", "fields": { "K": format!("{key:08}"), "@9": noise } })
        )
    };
    let lines: String = (0..320).map(line).collect();
    harness::run(&mut folder.command("db load", &["BIG", "-"]), &lines).succeeds();
    let copied = harness::run(&mut signed(&folder, "db copy", &[]), "").succeeds();
    let bytes = copied.rsplit_once('(').unwrap().1.split(' ').next().unwrap();
    assert!(bytes.parse::<u64>().unwrap() > 9 << 20, "{copied}");
    lose(&folder.join("data"));
    harness::run(&mut signed(&folder, "db recover", &[]), "").succeeds();
    assert!(folder.run("db unload", &["BIG", "-"]).succeeds() == lines);
}
