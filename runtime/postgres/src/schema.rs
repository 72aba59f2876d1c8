//! A new schema for a plex that is not to stay, so that it touches nothing else in its database.

use downey_config::Settings;
use downey_runtime::Env;
use downey_runtime::plex::Purpose;
use tokio_postgres::{Client, Config};

use crate::{Postgres, causes};

/// A schema that this process has made.
pub struct Schema {
    name: String,
    settings: Settings,
}

fn parse(url: &str) -> Option<Config> {
    url.replace("sslmode=verify-full", "sslmode=require").parse().ok()
}

/// A connection that makes no table, as a member's would.
async fn connect(settings: &Settings) -> Result<Client, String> {
    let engine = Postgres::new(settings)?;
    let (_, client, _) = engine.find(Purpose::Commits).await.map_err(|why| why.to_string())?;
    Ok(client)
}

/// `url`, which is a URL or `key=value` pairs, with `schema` as its whole search path.
fn with_search_path(url: &str, schema: &str) -> String {
    let earlier = parse(url).and_then(|it| it.get_options().map(String::from));
    let options = format!("{} -c search_path={schema}", earlier.unwrap_or_default());
    let options = options.trim_start();
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return format!("{url} options='{}'", options.replace('\\', r"\\").replace('\'', r"\'"));
    }
    let encoded: String = options.bytes().map(|byte| format!("%{byte:02X}")).collect();
    let url = url.trim_end_matches(['?', '&']);
    let has_query = url.rsplit('@').next().is_some_and(|rest| rest.contains('?'));
    format!("{url}{}options={encoded}", if has_query { '&' } else { '?' })
}

impl Schema {
    /// Makes one in the database that `settings` name. Its name starts with `prefix`.
    pub async fn create(settings: &Settings, prefix: &str) -> Result<Self, String> {
        let client = connect(settings).await?;
        let name = format!("{prefix}_{:08x}", Env::real().random() as u32);
        client.batch_execute(&format!("CREATE SCHEMA {name}")).await.map_err(|error| {
            let remedy = "Name a database in which the user has the privilege CREATE.";
            format!("the schema {name} cannot be made: {}. {remedy}", causes(&error))
        })?;
        let mut schema = Self { name, settings: settings.clone() };
        schema.settings.plex.url = with_search_path(settings.plex.url.trim(), &schema.name);
        let current = async {
            let client = connect(&schema.settings).await.ok()?;
            let row = client.query_one("SELECT current_schema()::text", &[]).await.ok()?;
            row.try_get::<_, String>(0).ok()
        };
        if current.await.as_ref() != Some(&schema.name) {
            let _ = client.batch_execute(&format!("DROP SCHEMA {}", schema.name)).await;
            return Err("the engine does not heed a search path. Connect without a pooler.".into());
        }
        Ok(schema)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The settings of a plex in it.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Drops it, with all that is in it.
    pub async fn remove(self) -> Result<(), String> {
        let statement = format!("DROP SCHEMA {} CASCADE", self.name);
        let remove = async {
            let client = connect(&self.settings).await?;
            client.batch_execute(&statement).await.map_err(|error| causes(&error))
        };
        remove.await.map_err(|why| format!("a schema is left, which {statement} removes: {why}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_path_comes_last_in_every_form_of_url() {
        for (url, options) in [
            ("postgresql://u:a?b@h/d", "-c search_path=s"),
            ("postgres://u@h/d?", "-c search_path=s"),
            ("postgresql://u@h/d?options=-csearch_path%3Dx", "-csearch_path=x -c search_path=s"),
            (r"host=h dbname=d options='-ca=\'b'", "-ca='b -c search_path=s"),
        ] {
            let config: Config = with_search_path(url, "s").parse().unwrap();
            assert_eq!((config.get_options(), config.get_dbname()), (Some(options), Some("d")));
        }
    }
}
