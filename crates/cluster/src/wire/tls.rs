//! TLS 1.3 with a key that follows from the secret, so that no certificates need handing out.

use std::io;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{self, CryptoProvider};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use tokio_rustls::rustls::server::AlwaysResolvesServerRawPublicKeys;
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, ServerConfig, SignatureScheme,
    version::TLS13,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Secret;

/// What stands before the seed of an Ed25519 key in PKCS #8 (RFC 8410).
const KEY_PREFIX: [u8; 16] = [
    0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20,
];

#[allow(
    deprecated,
    reason = "the other provider needs a C toolchain with CMake"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(crypto::ring::default_provider())
}

fn key_of(secret: &Secret) -> Result<CertifiedKey, Error> {
    let encoded =
        PrivatePkcs8KeyDer::from([&KEY_PREFIX, secret.sign("tls key", &[]).as_ref()].concat());
    let key = provider().key_provider.load_private_key(encoded.into())?;
    let public = key
        .public_key()
        .ok_or(Error::NoCertificatesPresented)?
        .to_vec();
    Ok(CertifiedKey::new(vec![public.into()], key))
}

pub(super) fn acceptor(secret: &Secret) -> io::Result<TlsAcceptor> {
    let key =
        AlwaysResolvesServerRawPublicKeys::new(Arc::new(key_of(secret).map_err(io::Error::other)?));
    let builder = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(io::Error::other)?;
    Ok(Arc::new(
        builder
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(key)),
    )
    .into())
}

pub(super) fn connector(secret: &Secret) -> io::Result<TlsConnector> {
    let verifier = Arc::new(SameKey(key_of(secret).map_err(io::Error::other)?.cert));
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .map_err(io::Error::other)?;
    Ok(Arc::new(
        builder
            .dangerous()
            .with_custom_certificate_verifier(verifier)
            .with_no_client_auth(),
    )
    .into())
}

/// Accepts the one public key.
#[derive(Debug)]
struct SameKey(Vec<CertificateDer<'static>>);

impl ServerCertVerifier for SameKey {
    fn verify_server_cert(
        &self,
        key: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.0.iter().any(|own| own[..] == key[..]) {
            true => Ok(ServerCertVerified::assertion()),
            false => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(Error::General("nodes speak only TLS 1.3".to_owned()))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        key: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature_with_raw_key(
            message,
            &SubjectPublicKeyInfoDer::from(&key[..]),
            signed,
            &provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn shakes_hands(caller: &str, called: &str) -> bool {
        let (near, far) = tokio::io::duplex(1 << 16);
        let calling = connector(&Secret::new(caller).unwrap())
            .unwrap()
            .connect("node".try_into().unwrap(), near);
        let accepting = acceptor(&Secret::new(called).unwrap()).unwrap().accept(far);
        tokio::try_join!(calling, accepting).is_ok()
    }

    #[tokio::test]
    async fn only_a_node_with_the_same_secret_is_trusted() {
        let secret = "a secret that is long enough";
        assert!(shakes_hands(secret, secret).await);
        assert!(!shakes_hands(secret, "another secret that is long enough").await);
    }
}
