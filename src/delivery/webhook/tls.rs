//! TLS for webhooks. The HTTP client's own does not let us judge a certificate.

use std::io::{self, Read, Write};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, StreamOwned};
use ureq::unversioned::transport::{
    Buffers, ConnectionDetails, Connector, Either, LazyBuffers, NextTimeout, Transport,
    TransportAdapter,
};

use super::Stored;
use crate::error::{Error, Result};
use crate::store::tls::{Trust, Verifier, provider};

#[derive(Debug)]
pub(super) struct Tls(Arc<ClientConfig>);

#[derive(Debug)]
pub(super) struct Encrypted {
    stream: Wire,
    buffers: LazyBuffers,
}

struct Wire(StreamOwned<ClientConnection, TransportAdapter>);

impl Tls {
    pub fn of(webhook: &Stored) -> Result<Self> {
        let trust = match &webhook.ca_pem {
            Some(pem) => Trust::Named {
                roots: certificates("CA", pem)?,
                checks_name: true,
            },
            None => Trust::PublicRoots,
        };
        let blame = |error: rustls::Error| Error::invalid("CA", error.to_string());
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(blame)?;
        let config = config
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier::new(trust).map_err(blame)?));
        let Some(pem) = &webhook.client_pem else {
            return Ok(Self(Arc::new(config.with_no_client_auth())));
        };
        let chain = certificates("client certificate", &pem.0)?;
        let key = PrivateKeyDer::from_pem_slice(pem.0.as_bytes()).ok();
        let config = key.and_then(|key| config.with_client_auth_cert(chain, key).ok());
        let unusable = || {
            Error::invalid(
                "client certificate",
                "its PEM holds no private key that fits it",
            )
        };
        config.map(|it| Self(Arc::new(it))).ok_or_else(unusable)
    }
}

fn certificates(what: &'static str, pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let found =
        Vec::from_iter(CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok));
    (!found.is_empty())
        .then_some(found)
        .ok_or_else(|| Error::invalid(what, "its PEM holds no certificate"))
}

impl<Plain: Transport> Connector<Plain> for Tls {
    type Out = Either<Plain, Encrypted>;

    fn connect(
        &self,
        details: &ConnectionDetails<'_>,
        plain: Option<Plain>,
    ) -> Result<Option<Self::Out>, ureq::Error> {
        let plain = match plain {
            Some(plain) if details.needs_tls() => plain,
            plain => return Ok(plain.map(Either::A)),
        };
        let host = details
            .uri
            .host()
            .unwrap_or_default()
            .trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let session = ClientConnection::new(Arc::clone(&self.0), name).map_err(io::Error::other)?;
        // The handshake happens with the first write, under the request's timeout.
        let socket = TransportAdapter::new(plain.boxed(), details.current_time.clone());
        let buffers = LazyBuffers::new(
            details.config.input_buffer_size(),
            details.config.output_buffer_size(),
        );
        Ok(Some(Either::B(Encrypted {
            stream: Wire(StreamOwned::new(session, socket)),
            buffers,
        })))
    }
}

impl Wire {
    fn within(&mut self, timeout: NextTimeout) -> &mut (impl Read + Write) {
        self.0.sock.set_timeout(timeout);
        &mut self.0
    }
}

impl std::fmt::Debug for Wire {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("TLS")
    }
}

impl Transport for Encrypted {
    fn buffers(&mut self) -> &mut dyn Buffers {
        &mut self.buffers
    }

    fn transmit_output(&mut self, length: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        let stream = self.stream.within(timeout);
        Ok(stream
            .write_all(&self.buffers.output()[..length])
            .and_then(|()| stream.flush())?)
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        let length = self
            .stream
            .within(timeout)
            .read(self.buffers.input_append_buf())?;
        self.buffers.input_appended(length);
        Ok(length > 0)
    }

    fn is_open(&mut self) -> bool {
        self.stream.0.sock.get_mut().is_open()
    }

    fn is_tls(&self) -> bool {
        true
    }
}
