//! Any file of keys, credentials or certificates is read, or is refused and not repeated.
//!
//! The input is tried as it is, and as the DER of a certificate.

use std::fs;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use downey_runtime::keys::add_key;
use downey_tls::Files;
use downey_wire::credentials::Credentials;

/// What the secrets in the seeds are made of.
const SECRETS: [&str; 2] = ["5ec2e75ec2e7", "Sesame"];

fn is_discreet(said: impl ToString) {
    let said = said.to_string();
    assert!(!SECRETS.iter().any(|secret| said.contains(secret)), "{said}");
}

pub fn run(input: &[u8]) {
    let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    let files = Files {
        identity: Some((file.to_path_buf(), file.to_path_buf())),
        authority: Some(file.to_path_buf()),
    };
    let der = BASE64_STANDARD.encode(input);
    let pem = format!("-----BEGIN CERTIFICATE-----\n{der}\n-----END CERTIFICATE-----\n");
    for contents in [pem.as_bytes(), input] {
        fs::write(&file, contents).unwrap();
        files.expiries().err().into_iter().for_each(is_discreet);
    }
    match Credentials::find(None, Some(&*file)) {
        Ok(found) => assert!(!found.unwrap().secret().contains('\n')),
        Err(refusal) => is_discreet(refusal),
    }
    match add_key(&file) {
        // It has kept the earlier keys, and can be read again.
        Ok(_) => assert!(fs::read(&file).unwrap().starts_with(input) && add_key(&file).is_ok()),
        Err(refusal) => {
            is_discreet(refusal);
            assert_eq!(fs::read(&file).unwrap(), input);
        }
    }
}
