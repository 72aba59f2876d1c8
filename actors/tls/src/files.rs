//! Certificates and keys in PEM files, which may be replaced at any time.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use humantime::format_rfc3339_seconds;
use parking_lot::Mutex;
use rustls::RootCertStore;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use yasna::{ASN1Result, BERReader, Tag};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Why a certificate or a key cannot be used. It names the file, and never quotes it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(pub(crate) String);

impl From<TlsError> for io::Error {
    fn from(error: TlsError) -> Self {
        Self::new(io::ErrorKind::PermissionDenied, error)
    }
}

/// Where one end of a connection keeps what it needs.
#[derive(Debug, Clone, Default)]
pub struct Files {
    /// Its certificate, followed by any intermediate ones, and the private key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The certificates of the authorities that it trusts.
    pub authority: Option<PathBuf>,
}

impl Files {
    /// Checks the files as they are now, and says when each that has certificates expires.
    pub fn expiries(&self) -> Result<Vec<(PathBuf, SystemTime)>, TlsError> {
        let (contents, mut expiries) = (self.read()?, Vec::new());
        contents.identity()?;
        if let Some((chain, _)) = &contents.identity {
            expiries.extend(chain.ends()?.min().map(|end| (chain.path.clone(), end)));
        }
        if let Some(authority) = &contents.authority {
            expiries.extend(authority.ends()?.max().map(|end| (authority.path.clone(), end)));
        }
        Ok(expiries)
    }

    fn read(&self) -> Result<Contents, TlsError> {
        let both = |(chain, key): &(PathBuf, PathBuf)| {
            Ok::<_, TlsError>((Pem::read("certificate", chain)?, Pem::read("key", key)?))
        };
        Ok(Contents {
            identity: self.identity.as_ref().map(both).transpose()?,
            authority: self.authority.as_ref().map(|it| Pem::read("authority", it)).transpose()?,
        })
    }
}

/// What the [`Files`] held at one time.
#[derive(PartialEq)]
pub(crate) struct Contents {
    identity: Option<(Pem, Pem)>,
    pub authority: Option<Pem>,
}

impl Contents {
    /// The certificate with its key, if the two belong together and are valid now.
    pub fn identity(&self) -> Result<Option<Arc<SingleCertAndKey>>, TlsError> {
        let Some((chain, key)) = &self.identity else { return Ok(None) };
        let certificates = chain.certificates()?;
        for (start, end) in certificates.iter().filter_map(|it| validity(it).ok()) {
            if SystemTime::now() > end {
                return Err(
                    chain.fault(format!("expired at {}. Renew it.", format_rfc3339_seconds(end)))
                );
            } else if SystemTime::now() < start {
                let start = format_rfc3339_seconds(start);
                return Err(chain.fault(format!("is not valid before {start}. Check the clock.")));
            }
        }
        match CertifiedKey::from_der(certificates, key.key()?, &crate::provider()) {
            Ok(identity) => Ok(Some(Arc::new(identity.into()))),
            Err(rustls::Error::InconsistentKeys(_)) => Err(key.fault(format!(
                "does not belong to the first certificate in {}. Name the key that it was issued \
                 for, and put it before any intermediate ones.",
                chain.path.display()
            ))),
            Err(rustls::Error::InvalidCertificate(cause)) => {
                Err(chain.fault(format!("cannot be used ({cause}). Have one of X.509 v3 issued.")))
            }
            Err(_) => Err(key.fault(
                "is damaged, or of a kind that is not supported. Use ECDSA P-256 or P-384, \
                 Ed25519, or RSA of 2048 to 4096 bits.",
            )),
        }
    }

    /// The authorities, of which there may be none.
    pub fn roots(&self) -> Result<RootCertStore, TlsError> {
        let mut roots = RootCertStore::empty();
        if let Some(authority) = &self.authority {
            for certificate in authority.certificates()? {
                roots.add(certificate).map_err(|_| authority.damaged())?;
            }
        }
        Ok(roots)
    }
}

#[derive(PartialEq)]
pub(crate) struct Pem {
    role: &'static str,
    path: PathBuf,
    text: Vec<u8>,
}

impl Pem {
    pub fn read(role: &'static str, path: &Path) -> Result<Self, TlsError> {
        let read = || {
            // Opening a pipe would wait for ever.
            if !fs::metadata(path)?.is_file() {
                return Err(io::Error::other("it is not a file"));
            }
            let mut text = Vec::new();
            File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut text)?;
            if text.len() as u64 > MAX_FILE_BYTES {
                return Err(io::Error::other("it is over 1 MiB"));
            }
            let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
            let lines: Vec<_> = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
            Ok(lines.join(&b'\n'))
        };
        let file = Self { role, path: path.into(), text: Vec::new() };
        match read() {
            Ok(text) => Ok(Self { text, ..file }),
            Err(error) => Err(file.fault(format!("cannot be read: {error}. Check its name."))),
        }
    }

    pub fn fault(&self, problem: impl std::fmt::Display) -> TlsError {
        TlsError(format!("the TLS {} {} {problem}", self.role, self.path.display()))
    }

    fn damaged(&self) -> TlsError {
        self.fault("is damaged. Copy it again.")
    }

    /// One or more.
    pub fn certificates(&self) -> Result<Vec<CertificateDer<'static>>, TlsError> {
        match CertificateDer::pem_slice_iter(&self.text).collect::<Result<Vec<_>, _>>() {
            Ok(all) if all.is_empty() => Err(self.fault(
                "holds no certificate. Name a PEM file, which has a line BEGIN CERTIFICATE.",
            )),
            Ok(all) if all.iter().all(|it| validity(it).is_ok()) => Ok(all),
            _ => Err(self.damaged()),
        }
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>, TlsError> {
        let has = |words: &str| self.text.windows(words.len()).any(|it| it == words.as_bytes());
        if has("ENCRYPTED PRIVATE KEY") || has(",ENCRYPTED") {
            return Err(self.fault("has a passphrase. Take that off with `openssl pkey`."));
        } else if !has("PRIVATE KEY-----") {
            return Err(self.fault(
                "holds no private key. Name a PEM file, which has a line BEGIN PRIVATE KEY.",
            ));
        }
        PrivateKeyDer::from_pem_slice(&self.text).map_err(|_| self.damaged())
    }

    fn ends(&self) -> Result<impl Iterator<Item = SystemTime>, TlsError> {
        Ok(self.certificates()?.into_iter().filter_map(|it| Some(validity(&it).ok()?.1)))
    }
}

/// When a certificate starts and ends. RFC 5280, section 4.1, has its layout.
fn validity(certificate: &[u8]) -> ASN1Result<(SystemTime, SystemTime)> {
    fn time(field: BERReader<'_, '_>) -> ASN1Result<SystemTime> {
        let seconds = match field.lookahead_tag()? == yasna::tags::TAG_UTCTIME {
            true => field.read_utctime()?.datetime().unix_timestamp(),
            false => field.read_generalized_time()?.datetime().unix_timestamp(),
        };
        Ok(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.max(0).unsigned_abs()))
    }
    fn field(sequence: &[u8], index: usize) -> ASN1Result<Vec<u8>> {
        let fields = yasna::parse_der(sequence, |all| all.collect_sequence_of(|it| it.read_der()))?;
        let is_version = |field: &Vec<u8>| {
            yasna::parse_der(field, |it| it.read_tagged_der())
                .is_ok_and(|it| it.tag() == Tag::context(0))
        };
        let found = fields.into_iter().skip_while(is_version).nth(index);
        found.ok_or(yasna::ASN1Error::new(yasna::ASN1ErrorKind::Invalid))
    }
    // The serial number, the algorithm and the issuer come first.
    yasna::parse_der(&field(&field(certificate, 0)?, 3)?, |validity| {
        validity.read_sequence(|times| Ok((time(times.next())?, time(times.next())?)))
    })
}

/// What was built from some [`Files`], and is built again when they have changed.
pub(crate) struct Renewable<T> {
    pub files: Files,
    state: Mutex<State<T>>,
}

struct State<T> {
    in_force: Option<(Contents, Arc<T>)>,
    reported: Option<TlsError>,
}

impl<T> Renewable<T> {
    pub fn new(files: Files) -> Self {
        Self { files, state: Mutex::new(State { in_force: None, reported: None }) }
    }

    /// Reads the files. While they are unfit, as between the renewal of a certificate and of its
    /// key, the last that were fit stay in force.
    pub fn current(
        &self,
        build: impl FnOnce(&Contents) -> Result<T, TlsError>,
    ) -> Result<Arc<T>, TlsError> {
        let State { in_force, reported } = &mut *self.state.lock();
        let outcome = self.files.read().and_then(|contents| {
            if let Some((_, built)) = in_force.as_ref().filter(|(known, _)| *known == contents) {
                return Ok(built.clone());
            }
            let built = Arc::new(build(&contents)?);
            *in_force = Some((contents, built.clone()));
            Ok(built)
        });
        let before = std::mem::replace(reported, outcome.as_ref().err().cloned());
        match (outcome, in_force) {
            (Err(error), Some((_, earlier))) => {
                if before != *reported {
                    tracing::warn!("TLS002 {error} Until then the earlier files stay in force.");
                }
                Ok(earlier.clone())
            }
            (outcome, _) => outcome,
        }
    }
}
