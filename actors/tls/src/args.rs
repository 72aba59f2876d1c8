//! The flags that every client command shares.

use std::path::PathBuf;

use crate::{Tls, TlsError};

/// Stands for `--tls-authority`. To a system it is the setting `tls.authority`.
const AUTHORITY_VARIABLE: &str = "DOWNEY_TLS_AUTHORITY";

// Not a doc comment, which clap would show for each command.
#[allow(missing_docs, reason = "see above")]
#[derive(clap::Args, Clone, Debug, Default)]
pub struct TlsArgs {
    /// Speak TLS, and trust the authorities that this machine does
    #[arg(long, help_heading = "TLS")]
    tls: bool,
    /// Speak TLS, and trust only the authorities in this PEM file [default: $DOWNEY_TLS_AUTHORITY]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    tls_authority: Option<PathBuf>,
    /// Speak TLS, and show this certificate if the system asks for one
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = "TLS")]
    tls_certificate: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "tls_certificate", help_heading = "TLS")]
    tls_key: Option<PathBuf>,
}

impl TlsArgs {
    /// The `HOST:PORT` of an address that may be written as a URL.
    pub fn bare(address: &str) -> &str {
        let rest = ["http://", "https://"].iter().find_map(|scheme| address.strip_prefix(scheme));
        rest.unwrap_or(address).trim_end_matches('/')
    }

    /// How to speak to `address`. `https://` asks for TLS, and `http://` overrides the variable.
    pub fn for_address(&self, address: &str) -> Result<Option<Tls>, TlsError> {
        let standing = std::env::var_os(AUTHORITY_VARIABLE);
        let standing = standing.filter(|it| !it.is_empty() && !address.starts_with("http://"));
        let is_asked =
            self.tls || self.tls_certificate.is_some() || address.starts_with("https://");
        let mut tls = match self.tls_authority.clone().or(standing.map(PathBuf::from)) {
            Some(authority) => Tls::trusting(authority),
            None if is_asked => Tls::trusting_machine(),
            None => return Ok(None),
        };
        if let (Some(certificate), Some(key)) = (&self.tls_certificate, &self.tls_key) {
            tls = tls.with_certificate(certificate, key);
        }
        tls.check().map(|()| Some(tls))
    }
}
