//! The lists of `[effects]`, whose entries are `NAME=VALUE`.

use super::EffectSettings;
use crate::Name;

impl EffectSettings {
    /// Each destination of `http`, with its URL.
    pub fn http_destinations(&self) -> impl Iterator<Item = (Name, &str)> {
        self.http.iter().filter_map(|entry| named(entry))
    }

    /// The descriptors that `outputs` gives for `name`.
    pub fn output(&self, name: Name) -> Option<&str> {
        let mut outputs = self.outputs.iter().filter_map(|entry| named(entry));
        outputs.rfind(|(found, _)| *found == name).map(|(_, descriptors)| descriptors)
    }

    /// Whether each value is in range, with its key and what that takes.
    pub(super) fn checks(&self) -> [(bool, &'static str, &'static str); 5] {
        let urls = self.http_destinations().filter_map(|(_, url)| split_http_url(url));
        let outputs = self.outputs.iter().all(|entry| named(entry).is_some());
        let http = "entries such as PAY=https://HOST:PORT/PATH, with no user or query";
        [
            (urls.count() == self.http.len(), "effects.http", http),
            ((1..=1024).contains(&self.concurrency), "effects.concurrency", "1 to 1024"),
            (self.backlog > 0, "effects.backlog", "1 or more"),
            (self.timers > 0, "effects.timers", "1 or more"),
            (outputs, "effects.outputs", "entries such as REPORT=CLASS(A)"),
        ]
    }
}

pub(super) fn named(entry: &str) -> Option<(Name, &str)> {
    let (name, value) = entry.split_once('=')?;
    Some((name.trim().parse().ok()?, value.trim()))
}

/// The `HOST[:PORT]` and the path of an `http://` or `https://` URL that has no user, query or fragment.
pub fn split_http_url(url: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let port = host.rsplit_once(':').filter(|_| !host.ends_with(']'));
    let is_valid = ["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known))
        && rest.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#@".contains(&byte))
        && !host.is_empty()
        && port.is_none_or(|(name, port)| !name.is_empty() && port.parse::<u16>().is_ok());
    is_valid.then_some((host, path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_http_urls_are_taken() {
        assert_eq!(split_http_url("HTTP://pay.test:81/v1/"), Some(("pay.test:81", "/v1/")));
        assert_eq!(split_http_url("https://[::1]"), Some(("[::1]", "")));
        for bad in ["ftp://a", "a:80", "http://", "http://a:x", "http://u@a", "http://a/b c"] {
            assert_eq!(split_http_url(bad), None, "{bad}");
        }
    }
}
