//! An application's own binary has Downey's command line, but none of its samples.

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

fn stock(args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stock"));
    command.args(args).stdin(Stdio::null());
    command
}

fn new_path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{}", std::process::id()))
}

struct Server(Child, PathBuf);

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
        let _ = fs::remove_dir_all(&self.1);
    }
}

#[test]
fn it_serves_an_empty_folder() {
    let folder = new_path("served");
    fs::create_dir_all(&folder).unwrap();
    let server = Server(stock(&["serve", "--free-ports"]).arg(&folder).spawn().unwrap(), folder);
    let deadline = Instant::now() + Duration::from_secs(120);
    let endpoints = loop {
        match fs::read_to_string(server.1.join("data/endpoints.json")) {
            Ok(endpoints) => break endpoints,
            Err(error) => assert!(Instant::now() < deadline, "{error}"),
        }
        thread::sleep(Duration::from_millis(5));
    };
    let address = endpoints.split('"').skip_while(|&word| word != "http").nth(2).unwrap();
    let send = |text| {
        let Output { status, stdout, stderr } =
            stock(&["send", "--to", address, text]).output().unwrap();
        assert!(status.success(), "{}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    };
    send(r#"ADD {"sku":"TEA","stock":5}"#);
    assert_eq!(send(r#"TAKE {"sku":"TEA","count":3}"#), "{\"sku\":\"TEA\",\"stock\":2}\n");
}

#[test]
fn it_says_that_it_has_no_samples() {
    let folder = new_path("refused");
    for args in [&["demo", "--exit"][..], &["init", folder.to_str().unwrap(), "--sample", "bank"]] {
        let Output { status, stderr, .. } = stock(args).output().unwrap();
        assert_eq!(status.code(), Some(1));
        assert!(String::from_utf8(stderr).unwrap().contains("has no samples"));
    }
    assert!(!folder.exists());
    let help = String::from_utf8(stock(&["--help"]).output().unwrap().stdout).unwrap();
    assert!(help.contains("serve") && !help.contains("demo"), "{help}");
}
