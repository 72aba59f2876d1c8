//! Failures of TLS, in words that say what to do. "It" is the other end.

use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription as Alert, CertificateError as Flaw, Error};

/// Whether one end would not have the other, so that no request was read.
pub fn is_refusal(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<crate::TlsError>())
}

pub(crate) fn refusal(cause: impl Into<String>) -> io::Error {
    crate::TlsError(cause.into()).into()
}

/// Rewords a failure of a handshake. Any other error stays as it is.
pub fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()).and_then(cause) {
        Some(cause) => refusal(cause),
        None => error,
    }
}

/// As [`explain`], for a client that knows that its handshake had not ended.
pub(crate) fn explain_handshake(error: io::Error) -> io::Error {
    match (error.kind(), error.get_ref().and_then(|inner| inner.downcast_ref())) {
        (_, Some(Error::InvalidMessage(_))) => {
            refusal("it does not speak TLS. Set tls.certificate there, or connect without TLS.")
        }
        (ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset, _) => io::Error::new(
            ErrorKind::ConnectionReset,
            "it hung up during the TLS handshake; it may not speak TLS, or be at its limit",
        ),
        _ => explain(error),
    }
}

fn cause(error: &Error) -> Option<String> {
    Some(match error {
        Error::InvalidCertificate(flaw) => format!("its certificate {}", describe(flaw)),
        Error::NoCertificatesPresented => "it showed no certificate, and needs one.".into(),
        Error::AlertReceived(Alert::CertificateRequired) => {
            "it takes only clients with a certificate. Give one, with its key.".into()
        }
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "it does not trust the authority that issued our certificate. Name that authority there.".into()
        }
        Error::AlertReceived(Alert::CertificateExpired) => {
            "by its clock our certificate has expired, or is not yet valid. Renew it.".into()
        }
        Error::AlertReceived(
            Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateUnknown
            | Alert::AccessDenied,
        ) => "it refuses our certificate. Check the names in that, and what it is meant for.".into(),
        Error::PeerIncompatible(_)
        | Error::AlertReceived(Alert::ProtocolVersion | Alert::HandshakeFailure) => {
            format!("no terms could be agreed ({error}). Both ends need TLS 1.2 or 1.3, with ECDHE.")
        }
        _ => return None,
    })
}

fn describe(flaw: &Flaw) -> String {
    let date = |time: &UnixTime| {
        humantime::format_rfc3339_seconds(
            SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs()),
        )
    };
    match flaw {
        Flaw::UnknownIssuer | Flaw::BadSignature => "is not from a trusted authority. Name the \
            issuer's certificate in tls.authority, or after --tls-authority."
            .into(),
        Flaw::ExpiredContext { not_after, .. } => {
            format!("expired at {}. Renew it.", date(not_after))
        }
        Flaw::NotValidYetContext { not_before, .. } => {
            format!("is not valid before {}. Check both clocks.", date(not_before))
        }
        Flaw::NotValidForNameContext { expected, presented } => {
            let names = presented.iter().take(8).map(|name| {
                let name = name.split_once('(').map_or(&**name, |it| it.1).trim_matches(['"', ')']);
                name.escape_debug().take(100).collect::<String>()
            });
            format!(
                "is not for {}, but for [{}]. Use one of those names, or have it issued again.",
                expected.to_str(),
                names.collect::<Vec<_>>().join(", ")
            )
        }
        Flaw::InvalidPurpose | Flaw::InvalidPurposeContext { .. } => "is meant for another use. A \
            client's needs clientAuth, and a system's needs serverAuth as well."
            .into(),
        Flaw::Other(other) => match other.0.downcast_ref::<crate::TlsError>() {
            Some(ours) => ours.to_string(),
            None => format!("cannot be used ({other}). An authority's own will not do."),
        },
        _ => format!("cannot be used: {flaw}."),
    }
}
