//! Two judgements of a certificate that rustls does not make by itself.

use std::path::PathBuf;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, OtherError, RootCertStore,
    SignatureScheme,
};

use crate::TlsError;

/// The proof that the other end has its certificate's key, which both traits ask for.
macro_rules! check_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, certificate, signature, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

fn flaw(words: String) -> Error {
    CertificateError::Other(OtherError(Arc::new(TlsError(words)))).into()
}

/// Takes a caller only if it is a system. A caller gets the whole log, so a user's certificate from
/// the same authority must not do.
#[derive(Debug)]
pub(crate) struct SystemsOnly {
    pub clients: Arc<dyn ClientCertVerifier>,
    pub roots: Arc<RootCertStore>,
    /// Its certificate must be for one of these, if there are any.
    pub names: Vec<ServerName<'static>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ClientCertVerifier for SystemsOnly {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.clients.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.clients.verify_client_cert(certificate, intermediates, now)?;
        let (parsed, all) = (ParsedCertificate::try_from(certificate)?, self.algorithms.all);
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, all)?;
        let is_named = self.names.iter().any(|name| verify_server_name(&parsed, name).is_ok());
        if is_named || self.names.is_empty() {
            return Ok(verified);
        }
        Err(flaw("is for none of the names in tls.peers. Add one, if it belongs here.".into()))
    }

    check_signatures!();
}

/// Takes a server only if it has the very certificate that the client has read from its folder.
#[derive(Debug)]
pub(crate) struct Exactly {
    pub certificate: CertificateDer<'static>,
    pub file: PathBuf,
    pub algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Exactly {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if *certificate == self.certificate {
            return Ok(ServerCertVerified::assertion());
        }
        let file = self.file.display();
        Err(flaw(format!("is not the one in {file}. If that is new, `downey doctor` says why.")))
    }

    check_signatures!();
}
