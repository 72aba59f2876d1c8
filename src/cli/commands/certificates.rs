//! `downey certificates`

use std::fs::{DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use downey_tls::{Authority, Issued, Purpose};

use crate::cli::{Failure, Outcome, output};

const AUTHORITY: &str = "authority";
const LOCAL_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];
const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_DAYS: u32 = 3650;
/// A certificate starts this long ago, for machines whose clocks are behind.
const BACKDATING: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
pub struct Certificates {
    /// Where the files go. An authority that is already there is used again
    #[arg(value_name = "FOLDER")]
    folder: PathBuf,
    /// Writes NAME.pem and NAME.key, in place of any that exist [default: system, or client]
    #[arg(long, value_parser = name)]
    name: Option<String>,
    /// The names and addresses by which others reach the system
    #[arg(long = "host", value_name = "HOST,...", value_delimiter = ',', default_values = LOCAL_HOSTS)]
    hosts: Vec<String>,
    /// Make a client's certificate, which cannot stand for a system
    #[arg(long, conflicts_with = "hosts")]
    client: bool,
    /// How long the certificate lasts
    #[arg(long, value_name = "N", default_value_t = 365)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(AUTHORITY_DAYS)))]
    days: u32,
}

impl Certificates {
    pub fn run(self) -> Outcome {
        let lasting = |days| SystemTime::now() - BACKDATING..SystemTime::now() + DAY * days;
        let (authority_file, authority_key) = self.files(AUTHORITY);
        let (authority, founded) = match (authority_file.exists(), authority_key.exists()) {
            (false, _) => Authority::found(lasting(AUTHORITY_DAYS)).map(|it| (it.0, Some(it.1)))?,
            (true, true) => (Authority::open(&authority_key)?, None),
            (true, false) => {
                return Err(Failure::new(format_args!(
                    "{} has no {AUTHORITY}.key beside it. Run this where that is, or name an empty \
                     folder for a new authority.",
                    authority_file.display()
                )));
            }
        };
        let (default_name, purpose) = match self.client {
            true => ("client", Purpose::Client),
            false => ("system", Purpose::System(&self.hosts)),
        };
        let name = self.name.as_deref().unwrap_or(default_name);
        let issued = authority.issue(name, purpose, lasting(self.days))?;
        let made = DirBuilder::new().recursive(true).mode(0o700).create(&self.folder);
        made.map_err(Failure::writing(&self.folder))?;
        founded.iter().try_for_each(|own| self.store(AUTHORITY, own))?;
        self.store(name, &issued)?;

        let (certificate, key) = self.files(name);
        let [certificate, key, authority] = [certificate, key, authority_file].map(|file| {
            serde_json::json!(std::path::absolute(&file).unwrap_or(file).to_string_lossy())
        });
        output::line(match self.client {
            true => format!(
                "--tls-authority {authority} --tls-certificate {certificate} --tls-key {key}"
            ),
            false => format!(
                "\n[tls]\ncertificate = {certificate}\nkey = {key}\nauthority = {authority}"
            ),
        })
    }

    fn files(&self, name: &str) -> (PathBuf, PathBuf) {
        (self.folder.join(format!("{name}.pem")), self.folder.join(format!("{name}.key")))
    }

    fn store(&self, name: &str, issued: &Issued) -> Outcome {
        let (certificate, key) = self.files(name);
        self.replace(&key, &issued.key, 0o600).map_err(Failure::writing(&key))?;
        self.replace(&certificate, &issued.certificate, 0o644)
            .map_err(Failure::writing(&certificate))?;
        output::note(format_args!("Wrote {} and {}.", certificate.display(), key.display()));
        Ok(())
    }

    /// A running system never sees a part of the file.
    fn replace(&self, path: &Path, text: &str, mode: u32) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        file.write_all(text.as_bytes())?;
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        Ok(file.persist(path).map(drop)?)
    }
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    match text.len() {
        1..=64 if is_plain && !text.eq_ignore_ascii_case(AUTHORITY) => Ok(text.into()),
        _ => Err("give up to 64 letters, digits, dots and dashes, other than `authority`"),
    }
}
