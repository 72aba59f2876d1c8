//! A small authority, for tests and trials.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use rcgen::ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};
use rustls::pki_types::ServerName;

use crate::TlsError;
use crate::files::Pem;

const AUTHORITY_NAME: &str = "Downey test authority";

/// A certificate and its key, as the text of PEM files.
pub struct Issued {
    /// The certificate.
    pub certificate: String,
    /// The private key.
    pub key: String,
}

/// Whom a certificate is for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// A system or a gateway, which serves under these names and addresses, and calls others.
    System(&'a [String]),
    /// A client, which no system takes for a partner.
    Client,
}

/// Issues certificates.
pub struct Authority(Issuer<'static, KeyPair>);

impl From<rcgen::Error> for TlsError {
    fn from(cause: rcgen::Error) -> Self {
        Self(format!("no certificate can be made: {cause}"))
    }
}

impl Authority {
    /// A new authority, with its own certificate.
    pub fn found(validity: Range<SystemTime>) -> Result<(Self, Issued), TlsError> {
        let mut terms = terms(AUTHORITY_NAME, &[], validity)?;
        terms.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        terms.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let issued = Issued::new(terms.self_signed(&key)?.der(), &key);
        Ok((Self(Issuer::new(terms, key)), issued))
    }

    /// The authority that [`Authority::found`] made, from the file with its key.
    pub fn open(key: &Path) -> Result<Self, TlsError> {
        let (file, now) = (Pem::read("key", key)?, SystemTime::now());
        let key = KeyPair::try_from(&file.key()?).map_err(|_| {
            file.fault("was not made by `downey certificates`. Use another folder.")
        })?;
        Ok(Self(Issuer::new(terms(AUTHORITY_NAME, &[], now..now)?, key)))
    }

    /// A certificate for a new key.
    pub fn issue(
        &self,
        name: &str,
        purpose: Purpose<'_>,
        validity: Range<SystemTime>,
    ) -> Result<Issued, TlsError> {
        let (hosts, uses) = match purpose {
            Purpose::System(hosts) => (hosts, vec![ServerAuth, ClientAuth]),
            Purpose::Client => (&[][..], vec![ClientAuth]),
        };
        let mut terms = terms(name, hosts, validity)?;
        (terms.is_ca, terms.extended_key_usages) = (IsCa::ExplicitNoCa, uses);
        terms.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        terms.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        Ok(Issued::new(terms.signed_by(&key, &self.0)?.der(), &key))
    }
}

fn terms(
    name: &str,
    hosts: &[String],
    validity: Range<SystemTime>,
) -> Result<CertificateParams, TlsError> {
    let is_host =
        |host: &str| ServerName::try_from(host.strip_prefix("*.").unwrap_or(host)).is_ok();
    if let Some(host) = hosts.iter().find(|host| !is_host(host)) {
        return Err(TlsError(format!(
            "{host:?} is no host. Give a name or an address, and no port."
        )));
    }
    let date = |time: SystemTime| {
        let seconds = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
        rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(seconds)
    };
    let mut terms = CertificateParams::new(hosts)?;
    terms.distinguished_name = DistinguishedName::new();
    terms.distinguished_name.push(DnType::CommonName, name);
    (terms.not_before, terms.not_after) = (date(validity.start), date(validity.end));
    Ok(terms)
}

impl Issued {
    fn new(certificate: &[u8], key: &KeyPair) -> Self {
        let key = pem("PRIVATE KEY", &key.serialize_der());
        Self { certificate: pem("CERTIFICATE", certificate), key }
    }
}

fn pem(label: &str, bytes: &[u8]) -> String {
    let lines: String = bytes.chunks(48).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
    format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n")
}
