//! Lays `downey.toml`, `DOWNEY_*` variables and `--set` over the defaults.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use config::{Config, File, FileFormat, Source, Value, ValueKind};

use super::Settings;
use crate::wording::slips;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// These choose what is traced and who a client is, and are no settings.
const OTHER_VARIABLES: [&str; 5] =
    ["DOWNEY_TRACE", "DOWNEY_USER", "DOWNEY_PASSWORD", "DOWNEY_TOKEN", "DOWNEY_CREDENTIALS"];

/// Why the settings could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum SettingsError {
    #[error("{origin}: there is no setting {key}. Did you mean {nearest}?")]
    Unknown { origin: String, key: String, nearest: String },
    #[error("{origin}: {key} cannot be {value:?} ({cause}). Its default is {default}.")]
    Value { origin: String, key: String, value: String, cause: String, default: String },
    #[error("the setting {key} is out of range: it takes {takes}.")]
    Range { key: &'static str, takes: &'static str },
    #[error("--set {0}: write KEY=VALUE, such as --set regions.count=4.")]
    Assignment(String),
    #[error("{origin} cannot be read: {cause}")]
    File { origin: String, cause: String },
}

/// Settings from several sources; each layer overrides those before it.
#[derive(Debug, Clone)]
pub struct Layers {
    defaults: BTreeMap<String, serde_json::Value>,
    given: BTreeMap<String, Value>,
}

impl Default for Layers {
    fn default() -> Self {
        let tables: BTreeMap<String, BTreeMap<String, serde_json::Value>> =
            serde_json::to_value(Settings::default())
                .and_then(serde_json::from_value)
                .expect("the settings are tables of values");
        let defaults = tables.into_iter().flat_map(|(table, values)| {
            values.into_iter().map(move |(key, value)| (format!("{table}.{key}"), value))
        });
        Self { defaults: defaults.collect(), given: BTreeMap::new() }
    }
}

impl Layers {
    /// Every key, in order, with its default as JSON.
    pub fn defaults(&self) -> impl Iterator<Item = (&str, &serde_json::Value)> {
        self.defaults.iter().map(|(key, value)| (key.as_str(), value))
    }

    /// Adds a TOML file. A file that does not exist adds nothing.
    pub fn file(self, path: &Path) -> Result<Self, SettingsError> {
        let origin = path.display().to_string();
        let unreadable = |cause: String| SettingsError::File { origin: origin.clone(), cause };
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
        match read {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(self),
            Err(error) => Err(unreadable(error.to_string())),
            Ok(length) if length as u64 > MAX_FILE_BYTES => {
                Err(unreadable("it is over 1 MiB, so it cannot be a settings file".into()))
            }
            Ok(_) => match String::from_utf8(bytes) {
                Ok(text) => self.toml(&origin, &text),
                Err(_) => Err(unreadable("it is not UTF-8 text; save it as UTF-8".into())),
            },
        }
    }

    /// Adds TOML text; `origin` names it in errors.
    pub fn toml(mut self, origin: &str, text: &str) -> Result<Self, SettingsError> {
        let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
        let tables = File::from_str(text, FileFormat::Toml).collect().map_err(|error| {
            SettingsError::File {
                origin: origin.into(),
                cause: without_passwords(&error.to_string()),
            }
        })?;
        let mut unvisited: BTreeMap<String, Value> = tables.into_iter().collect();
        while let Some((key, value)) = unvisited.pop_first() {
            match value.kind {
                ValueKind::Table(table) => unvisited.extend(
                    table.into_iter().map(|(inner, value)| (format!("{key}.{inner}"), value)),
                ),
                _ => self.set(origin, &key, value)?,
            }
        }
        Ok(self)
    }

    /// Adds the variables that start with `DOWNEY_`: `DOWNEY_LISTEN_HTTP` sets `listen.http`.
    pub fn variables(
        mut self,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, SettingsError> {
        for (name, text) in
            variables.into_iter().filter(|(name, _)| !OTHER_VARIABLES.contains(&&**name))
        {
            if let Some(key) = name.strip_prefix("DOWNEY_") {
                self.set(&name, &key.replacen('_', ".", 1), text.into())?;
            }
        }
        Ok(self)
    }

    /// Adds `KEY=VALUE` assignments.
    pub fn assignments(mut self, assignments: &[impl AsRef<str>]) -> Result<Self, SettingsError> {
        for assignment in assignments.iter().map(AsRef::as_ref) {
            let (key, text) = assignment
                .split_once('=')
                .ok_or_else(|| SettingsError::Assignment(assignment.into()))?;
            self.set("--set", key.trim(), text.trim().into())?;
        }
        Ok(self)
    }

    /// The settings that result.
    pub fn settings(&self) -> Result<Settings, SettingsError> {
        let settings = deserialize(self.given.iter()).expect("each value was checked when given");
        match settings.out_of_range() {
            Some((key, takes)) => Err(SettingsError::Range { key, takes }),
            None => Ok(settings),
        }
    }

    /// What the layers give, as the text of a TOML file.
    pub fn to_toml(&self) -> String {
        let mut text = String::new();
        let mut current_table = "";
        for (key, value) in &self.given {
            let (table, name) = key.split_once('.').unwrap_or_default();
            if std::mem::replace(&mut current_table, table) != table {
                text += &format!("\n[{table}]\n");
            }
            let name = match name.strip_prefix("partners.") {
                Some(partner) if !partner.chars().all(|it| it.is_ascii_alphanumeric()) => {
                    format!("partners.{}", toml_of(&partner.into()))
                }
                _ => name.into(),
            };
            let value: serde_json::Value = value.clone().try_deserialize().unwrap_or_default();
            match value.as_str() {
                Some(word)
                    if self.defaults.get(key).is_some_and(|it| !it.is_string())
                        && is_bare_word(word) =>
                {
                    text += &format!("{name} = {word}\n");
                }
                _ => text += &format!("{name} = {}\n", toml_of(&value)),
            }
        }
        text
    }

    fn set(&mut self, origin: &str, key: &str, mut value: Value) -> Result<(), SettingsError> {
        let key = key.to_ascii_lowercase().replacen("msc.partners_", "msc.partners.", 1);
        let is_partner = key.starts_with("msc.partners.");
        if let (true, ValueKind::Array(addresses)) = (is_partner, &value.kind) {
            value = addresses.iter().map(Value::to_string).collect::<Vec<_>>().join(",").into();
        }
        let Some(default) = self.defaults.get(if is_partner { "msc.partners" } else { &key })
        else {
            let nearest = self.nearest(&key);
            return Err(SettingsError::Unknown { origin: origin.into(), key, nearest });
        };
        if let (true, ValueKind::String(list)) = (default.is_array(), &value.kind) {
            let items = list.trim_matches(['[', ']']).split(',');
            let items = items.map(|item| item.trim().trim_matches('"'));
            value = items.filter(|item| !item.is_empty()).collect::<Vec<_>>().into();
        }
        if let Err(error) = deserialize([(&key, &value)].into_iter()) {
            let cause = error.to_string();
            let cause = cause.split(" for key").next().unwrap_or_default().into();
            let (origin, value, default) = (origin.into(), value.to_string(), default.to_string());
            return Err(SettingsError::Value { origin, key, value, cause, default });
        }
        self.given.insert(key, value);
        Ok(())
    }

    fn nearest(&self, key: &str) -> String {
        let key: String = key.chars().take(100).collect();
        let distance = |known: &&String| {
            let name = known.split_once('.').unwrap_or_default().1;
            slips(known, &key).min(slips(name, &key) + 1)
        };
        self.defaults.keys().min_by_key(distance).cloned().unwrap_or_default()
    }
}

/// An error of syntax quotes its line, which may have a URL.
fn without_passwords(text: &str) -> String {
    let hidden = |line: &str| {
        let (start, rest) = line.split_once("://")?;
        let (secret, end) = rest.rsplit_once('@')?;
        Some(format!("{start}://{}@{end}", "*".repeat(secret.chars().count())))
    };
    text.split_inclusive('\n').map(|line| hidden(line).unwrap_or(line.into())).collect()
}

/// JSON's strings are TOML's, but for one character.
fn toml_of(value: &serde_json::Value) -> String {
    value.to_string().replace('\u{7F}', r"\u007F")
}

/// Whether TOML takes `word` without quotes.
fn is_bare_word(word: &str) -> bool {
    matches!(word, "true" | "false") || word.parse::<u64>().is_ok_and(|n| n.to_string() == word)
}

fn deserialize<'a>(
    given: impl Iterator<Item = (&'a String, &'a Value)>,
) -> Result<Settings, config::ConfigError> {
    // A partner's name may have characters that the library's paths cannot.
    let (mut config, mut partners) = (Config::builder(), config::Map::new());
    for (key, value) in given {
        match key.strip_prefix("msc.partners.") {
            Some(name) => _ = partners.insert(name.to_owned(), value.clone()),
            None => config = config.set_override(key, value.clone())?,
        }
    }
    if !partners.is_empty() {
        config = config.set_override("msc.partners", partners)?;
    }
    config.build()?.try_deserialize()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(assignment: &str) -> Result<Settings, String> {
        let layers = Layers::default().assignments(&[assignment]);
        layers.and_then(|layers| layers.settings()).map_err(|error| error.to_string())
    }

    #[test]
    fn later_layers_win() {
        let file = "[regions]\ncount = 1\npseudo_wfi = true\n[messages]\nabend_limit = 1";
        let variables = [("DOWNEY_REGIONS_COUNT", "2"), ("DOWNEY_MESSAGES_ABEND_LIMIT", "2")];
        let layers = Layers::default().toml("file", file).unwrap();
        let layers = layers.variables(variables.map(|(a, b)| (a.into(), b.into()))).unwrap();
        let settings = layers.assignments(&["regions.count=3"]).unwrap().settings().unwrap();
        assert!(settings.regions.pseudo_wfi);
        assert_eq!((settings.messages.abend_limit, settings.regions.count), (2, 3));
    }

    #[test]
    fn a_partner_may_have_any_valid_name() {
        let given = ["msc.partners.A$#@=east:1", "msc.partners.WEST=west:1"];
        let layers = Layers::default().assignments(&given).unwrap();
        let again = Layers::default().toml("file", &layers.to_toml()).unwrap();
        for partners in [layers, again].map(|it| it.settings().unwrap().msc.partners) {
            assert_eq!(Vec::from_iter(partners.keys().map(|it| it.as_str())), ["A$#@", "WEST"]);
        }
        assert!(set("msc.partners.A-B=east:1").unwrap_err().contains("msc.partners.a-b"));
    }

    #[test]
    fn an_unknown_key_names_the_nearest() {
        assert!(set("listen.htp=x").unwrap_err().ends_with("Did you mean listen.http?"));
        assert!(set("cache_size=1").unwrap_err().ends_with("Did you mean store.cache_size?"));
    }

    #[test]
    fn a_bad_value_names_its_key() {
        for bad in ["listen.http=80", "regions.count=-1", "regions.count=1000", "system.id=A B"] {
            let key = bad.split('=').next().unwrap();
            assert!(set(bad).unwrap_err().contains(key), "{bad}");
        }
    }

    #[test]
    fn a_line_that_cannot_be_read_is_shown_without_its_password() {
        let unquoted = "[plex]\nurl = postgresql://bank:hunter2@db1/bank\n";
        let said = Layers::default().toml("file", unquoted).unwrap_err().to_string();
        assert!(said.contains("@db1/bank") && !said.contains("hunter2"), "{said}");
    }

    #[test]
    fn files_as_people_save_them_read_alike() {
        let messy = "\u{feff}[Store]\r\n\tCACHE_SIZE = \"2 MiB\"\r\n\u{1a}";
        let settings = Layers::default().toml("file", messy).unwrap().settings().unwrap();
        assert_eq!(settings, set("store.cache_size=2MiB").unwrap());
    }

    #[test]
    fn written_layers_read_back() {
        let given =
            ["regions.classes=3,1", "regions.count=2", "system.id=7", "log.group_pause=1ms"];
        let every_character = String::from_iter(('\0'..'\u{100}').chain(['\u{2028}', '\u{FEFF}']));
        let folder = format!("recovery.copies=a{every_character}z");
        let layers = Layers::default().assignments(&[&given[..], &[&folder]].concat()).unwrap();
        let again = Layers::default().toml("file", &layers.to_toml()).unwrap();
        assert_eq!(again.settings().unwrap(), layers.settings().unwrap());
        assert_eq!(layers.settings().unwrap().regions.classes, [3, 1]);
    }
}
