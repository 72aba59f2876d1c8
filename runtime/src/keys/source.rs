//! Reads keys from a file or a command, and writes key files.
//!
//! Each line is a key, as `downey-key-1:` and 64 hex digits, or the digits alone; a `#` begins a
//! comment. No error repeats a line or the command, either of which may hold a secret.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use downey_config::Settings;
use parking_lot::Mutex;

use super::{KEY_BYTES, KeyError, KeyId, Keys, Secret, random};

const PREFIX: &str = "downey-key-1:";
const MAX_BYTES: u64 = 64 << 10;
const LONGEST_COMMAND: Duration = Duration::from_secs(60);
const HEADING: &str = "# Downey's keys for encryption at rest. The last one is used for new data.\n\
                       # Data cannot be read without its key, so keep a copy of this file.\n";

impl Keys {
    /// The keys that `settings` name. A process asks each source once, so all its parts agree.
    pub fn of(settings: &Settings) -> Result<Self, KeyError> {
        static KNOWN: Mutex<BTreeMap<(String, String), Keys>> = Mutex::new(BTreeMap::new());

        if !settings.encryption.is_on() {
            return Ok(Self::default());
        }
        let (file, command) = (&settings.encryption.key_file, &settings.encryption.key_command);
        let (mut known, source) = (KNOWN.lock(), (file.clone(), command.clone()));
        if let Some(keys) = known.get(&source) {
            return Ok(keys.clone());
        }
        let keys = match file.is_empty() {
            true => run(command).and_then(|it| parse(&it)).map_err(from("encryption.key_command")),
            false => read(file.as_ref()).and_then(|it| parse(&it)).map_err(from(file)),
        }?;
        known.insert(source, keys.clone());
        Ok(keys)
    }
}

fn from(source: &str) -> impl FnOnce(io::Error) -> KeyError {
    move |cause| KeyError(format!("STO015 the keys cannot be taken from {source}: {cause}"))
}

fn read_within_limit(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match input.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 {
        0..=MAX_BYTES => Ok(bytes),
        _ => Err(io::Error::other("it has more than 64 KiB")),
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let about = file.metadata()?;
    // A group may read it, as with a secret that is mounted into a container.
    if about.is_file() && about.permissions().mode() & 0o027 != 0 {
        return Err(io::Error::other("others may read or change it. Run `chmod 600` on it"));
    }
    read_within_limit(file)
}

fn run(command: &str) -> io::Result<Vec<u8>> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", command]).stdin(Stdio::null()).stdout(Stdio::piped());
    let (mut child, deadline) = (shell.spawn()?, Instant::now() + LONGEST_COMMAND);
    let (output, (sender, printed)) = (child.stdout.take().expect("it is piped"), mpsc::channel());
    std::thread::Builder::new().spawn(move || sender.send(read_within_limit(output)))?;
    let too_slow = || io::Error::other("it did not end within a minute");
    let mut finish = || {
        let bytes = printed.recv_timeout(LONGEST_COMMAND).map_err(|_| too_slow())??;
        loop {
            match child.try_wait()? {
                Some(status) if status.success() => return Ok(bytes),
                Some(status) => return Err(io::Error::other(format!("it ended with {status}"))),
                None if Instant::now() > deadline => return Err(too_slow()),
                None => std::thread::sleep(Duration::from_millis(1)),
            }
        }
    };
    finish().inspect_err(|_| drop(child.kill().and_then(|()| child.wait())))
}

fn parse(bytes: &[u8]) -> io::Result<Keys> {
    let text = std::str::from_utf8(bytes).map_err(|_| io::Error::other("it is not UTF-8 text"))?;
    let mut secrets = Vec::new();
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let line = line.split('#').next().unwrap_or_default().trim().to_ascii_lowercase();
        if !line.is_empty() {
            let key = from_hex(line.strip_prefix(PREFIX).unwrap_or(&line)).ok_or_else(|| {
                io::Error::other(format!("line {number} is not `{PREFIX}` and 64 hex digits"))
            })?;
            secrets.push(Secret::new(&key));
        }
    }
    match secrets.is_empty() {
        true => Err(io::Error::other("it has no key. `downey key new` makes one")),
        false => Ok(Keys(Some(secrets.into()))),
    }
}

fn from_hex(text: &str) -> Option<[u8; KEY_BYTES]> {
    let digits: Vec<_> = text.chars().map(|it| it.to_digit(16)).collect::<Option<_>>()?;
    let (pairs, []) = digits.as_chunks::<2>() else { return None };
    Vec::from_iter(pairs.iter().map(|[high, low]| (high << 4 | low) as u8)).try_into().ok()
}

/// Makes a file with one new key, unless something has that name.
pub fn new_key_file(path: &Path) -> io::Result<KeyId> {
    write_with_new_key(path, HEADING.as_bytes())
}

/// Adds a new key to a key file. Whenever this is cut short, the earlier keys are still there.
pub fn add_key(path: &Path) -> io::Result<KeyId> {
    let path = fs::canonicalize(path)?;
    let (earlier, draft) = (read(&path)?, path.with_added_extension("new"));
    parse(&earlier)?;
    // The draft also keeps out a second writer, whose key would replace this one.
    let id = write_with_new_key(&draft, &earlier).map_err(|cause| {
        io::Error::other(format!("its draft {} cannot be made: {cause}", draft.display()))
    })?;
    if read(&path)? != earlier {
        fs::remove_file(&draft)?;
        return Err(io::Error::other("it was changed meanwhile"));
    }
    fs::rename(&draft, &path)?;
    sync_name(&path).map(|()| id)
}

fn write_with_new_key(path: &Path, earlier: &[u8]) -> io::Result<KeyId> {
    let key = random::<KEY_BYTES>();
    let (id, digits) = (Secret::new(&key).id, key.map(|byte| format!("{byte:02x}")).concat());
    let line_end = if earlier.ends_with(b"\n") { "" } else { "\n" };
    let line = format!("{line_end}{PREFIX}{digits} # {id}\n");
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    let written = file.write_all(&[earlier, line.as_bytes()].concat());
    written.and_then(|()| file.sync_all()).inspect_err(|_| drop(fs::remove_file(path)))?;
    sync_name(path).map(|()| id)
}

fn sync_name(file: &Path) -> io::Result<()> {
    File::open(std::path::absolute(file)?.with_file_name("."))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_read_as_people_save_them() {
        let (first, second) = ("01".repeat(32), "Ab".repeat(32));
        let text = format!("\u{feff}# old\r\n\t{first} # one\r\n\r\nDOWNEY-KEY-1:{second}");
        assert!(parse(text.as_bytes()).unwrap().ids() == Keys::for_test(&[1, 0xAB]).ids());
    }

    #[test]
    fn a_bad_line_is_named_and_not_repeated() {
        for bad in
            ["01".repeat(31), "01".repeat(32) + "0", "downey-key-2:".to_owned() + &"01".repeat(32)]
        {
            let refusal = parse(format!("\n{bad}").as_bytes()).err().unwrap().to_string();
            assert!(refusal.starts_with("line 2 ") && !refusal.contains("0101"), "{refusal}");
        }
    }
}
