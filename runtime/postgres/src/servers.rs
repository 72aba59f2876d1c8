//! The servers that `plex.url` names. No message here quotes a part that may be of its password.

use std::time::Duration;

use downey_config::Settings;
use downey_tls::Tls;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};

use crate::causes;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const DEFAULT_PORT: u16 = 5432;

/// One host of the list.
pub struct Server {
    pub config: Config,
    /// Where it is, for an operator.
    pub place: String,
}

/// The servers, and the TLS that each must speak.
pub fn read(settings: &Settings) -> Result<(Vec<Server>, Option<Tls>), String> {
    let unreadable = |cause: String| {
        format!(
            "PLX001 plex.url cannot be read: {cause}. Give it as \
             postgresql://USER:PASSWORD@HOST:PORT/DATABASE."
        )
    };
    let mut given = parse(settings.plex.url.trim()).map_err(unreadable)?;
    // TLS whose certificate is not checked would only look safe.
    let tls = match (&settings.plex.authority[..], given.get_ssl_mode()) {
        ("", SslMode::Require) => Some(Tls::trusting_machine()),
        ("", _) => None,
        (authority, _) => Some(Tls::trusting(authority)),
    };
    given.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
    given.application_name(format!("downey {}", settings.system.id));
    Ok((split(&given).map_err(|cause| unreadable(cause.into()))?, tls))
}

fn parse(url: &str) -> Result<Config, String> {
    let is_url = ["postgresql://", "postgres://"].iter().any(|scheme| url.starts_with(scheme));
    let is_word = |word: &str| word.bytes().all(|it| it.is_ascii_lowercase() || it == b'_');
    if is_url && url.matches('@').count() > 1 {
        return Err("it has more than one @, so write the others as %40".into());
    } else if !is_url && !url.split_once('=').is_some_and(|(key, _)| is_word(key.trim())) {
        return Err("it is neither a PostgreSQL URL nor KEY=VALUE pairs".into());
    }
    let url = url.replace("sslmode=verify-full", "sslmode=require");
    url.parse().map_err(|error| match causes(&error) {
        // In pairs, that may be the rest of a password that has a blank and no quotes.
        cause if !is_url && !cause.contains("invalid value") => {
            "it has an unknown key, or a blank in a value that has no quotes".into()
        }
        cause => cause,
    })
}

fn split(given: &Config) -> Result<Vec<Server>, &'static str> {
    let (hosts, addresses, ports) = (given.get_hosts(), given.get_hostaddrs(), given.get_ports());
    let count = hosts.len().max(addresses.len());
    if count == 0 {
        return Err("it names no host");
    } else if [hosts.len(), addresses.len()].iter().any(|it| ![0, count].contains(it))
        || ![0, 1, count].contains(&ports.len())
    {
        return Err("its lists of hosts, addresses and ports differ in length");
    }
    let server = |at: usize| {
        let mut config = without_hosts(given);
        let port = *ports.get(at).or(ports.first()).unwrap_or(&DEFAULT_PORT);
        config.port(port);
        if let Some(&address) = addresses.get(at) {
            config.hostaddr(address);
        }
        let name = match hosts.get(at) {
            Some(Host::Tcp(name)) => {
                config.host(name);
                name.clone()
            }
            Some(Host::Unix(folder)) => {
                config.host_path(folder);
                folder.display().to_string()
            }
            None => addresses[at].to_string(),
        };
        Server { config, place: format!("{name}:{port}") }
    };
    Ok((0..count).map(server).collect())
}

fn without_hosts(given: &Config) -> Config {
    let mut config = Config::new();
    config
        .target_session_attrs(TargetSessionAttrs::ReadWrite)
        .connect_timeout(*given.get_connect_timeout().unwrap_or(&CONNECT_TIMEOUT))
        .ssl_mode(given.get_ssl_mode())
        .ssl_negotiation(given.get_ssl_negotiation())
        .channel_binding(given.get_channel_binding())
        .keepalives(given.get_keepalives())
        .keepalives_idle(given.get_keepalives_idle());
    given.get_user().map(|it| config.user(it));
    given.get_password().map(|it| config.password(it));
    given.get_dbname().map(|it| config.dbname(it));
    given.get_options().map(|it| config.options(it));
    given.get_application_name().map(|it| config.application_name(it));
    given.get_tcp_user_timeout().map(|it| config.tcp_user_timeout(*it));
    given.get_keepalives_interval().map(|it| config.keepalives_interval(it));
    given.get_keepalives_retries().map(|it| config.keepalives_retries(it));
    config
}

#[cfg(test)]
mod tests {
    use super::*;

    fn servers(url: &str) -> Result<(Vec<Server>, Option<Tls>), String> {
        let mut settings = Settings::default();
        settings.plex.url = url.into();
        read(&settings)
    }

    #[test]
    fn each_host_gets_all_that_the_url_says() {
        let url = "postgres://bank:a%40b@db1,db2:6000/books?options=-cx%3Dy&sslmode=verify-full";
        let (servers, tls) = servers(url).unwrap();
        assert!(tls.is_some());
        assert!(servers.iter().map(|it| &it.place).eq(["db1:5432", "db2:6000"]));
        for Server { config, .. } in servers {
            let said = (config.get_user(), config.get_dbname(), config.get_options());
            assert_eq!(said, (Some("bank"), Some("books"), Some("-cx=y")));
            assert_eq!(config.get_password(), Some(&b"a@b"[..]));
            assert_eq!((config.get_hosts().len(), config.get_ssl_mode()), (1, SslMode::Require));
        }
    }

    #[test]
    fn a_refusal_has_its_cause_and_nothing_of_the_password() {
        for (url, cause) in [
            ("postgresql:/bank:hunter@db/bank?sslmode=require", "neither"),
            ("mysql://bank:hunter@db/bank", "neither"),
            ("postgresql://bank:my@hunter@db/bank", "%40"),
            ("host=db password=my hunter=2", "no quotes"),
            ("host=db password=hunter port=x", "`port`"),
            ("postgresql://bank:hunter@db/bank?colour=red", "`colour`"),
            ("postgresql://bank:hunter@/bank", "no host"),
            ("host=a,b,c port=1,2 password=hunter", "differ in length"),
        ] {
            let said = servers(url).err().unwrap();
            assert!(said.contains(cause) && !said.contains("hunter"), "{url}: {said}");
        }
    }
}
