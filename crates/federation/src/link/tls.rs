//! How far a server's certificate is checked, by `sslmode`.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use tokio_rustls::rustls::crypto::{self, WebPkiSupportedAlgorithms};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::{
    ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use super::address::{Address, SslMode, in_home};

#[derive(Debug)]
struct Verifier {
    /// With `None`, any certificate will do.
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

#[allow(
    deprecated,
    reason = "the other provider needs a C toolchain with CMake"
)]
pub(super) fn connector(address: &Address) -> io::Result<TlsConnector> {
    let provider = crypto::ring::default_provider();
    let verifier = Verifier {
        roots: roots(address)?,
        checks_name: address.ssl_mode == SslMode::VerifyFull,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?;
    let builder = builder
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let config = match (&address.certificate, &address.key) {
        (Some(chain), Some(key)) => {
            let key = PrivateKeyDer::from_pem_file(key).map_err(|error| unreadable(key, error))?;
            builder
                .with_client_auth_cert(certificates(chain)?, key)
                .map_err(io::Error::other)?
        }
        (None, None) => builder.with_no_client_auth(),
        _ => return Err(io::Error::other("sslcert and sslkey go together")),
    };
    Ok(Arc::new(config).into())
}

fn unreadable(path: &Path, error: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot read {}: {error}", path.display()))
}

fn certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|error| unreadable(path, error))
}

fn roots(address: &Address) -> io::Result<Option<Vec<CertificateDer<'static>>>> {
    match (
        address
            .root_certificate
            .clone()
            .or_else(|| in_home(".postgresql/root.crt")),
        address.ssl_mode,
    ) {
        (Some(path), SslMode::VerifyFull) if path == Path::new("system") => {
            Ok(Some(rustls_native_certs::load_native_certs().certs))
        }
        (Some(path), _) if path == Path::new("system") => Err(io::Error::other(
            "sslrootcert=system needs sslmode=verify-full",
        )),
        (Some(path), mode) if mode >= SslMode::Require => certificates(&path).map(Some),
        (None, SslMode::VerifyCa | SslMode::VerifyFull) => Err(io::Error::other(
            "this sslmode needs sslrootcert, which names a file or is \"system\"",
        )),
        _ => Ok(None),
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        between: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(roots) = &self.roots {
            let parsed = ParsedCertificate::try_from(own)?;
            // Many servers have a self-signed certificate, which is no chain's valid end.
            if roots.iter().all(|root| root[..] != own[..]) {
                let mut store = RootCertStore::empty();
                store.add_parsable_certificates(roots.iter().cloned());
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &store,
                    between,
                    now,
                    self.algorithms.all,
                )?;
            }
            if self.checks_name {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
