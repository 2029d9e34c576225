//! A private certificate authority.

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::new([]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, "test authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate and its key, in one PEM text.
    pub fn issue(&self, name: &str) -> String {
        let (params, key) = (
            CertificateParams::new([name.to_owned()]).unwrap(),
            KeyPair::generate().unwrap(),
        );
        params.signed_by(&key, &self.0).unwrap().pem() + &key.serialize_pem()
    }
}

/// What plain `openssl req -x509 -subj /CN=NAME` makes: marked as an authority, with no other name.
/// It gives the certificate and its key, in one PEM text.
pub fn self_signed(name: &str, last_year: i32) -> String {
    let (mut params, key) = (
        CertificateParams::new([]).unwrap(),
        KeyPair::generate().unwrap(),
    );
    (params.is_ca, params.not_after) = (
        IsCa::Ca(BasicConstraints::Unconstrained),
        rcgen::date_time_ymd(last_year, 1, 1),
    );
    params
        .distinguished_name
        .push(rcgen::DnType::CommonName, name);
    params.self_signed(&key).unwrap().pem() + &key.serialize_pem()
}
