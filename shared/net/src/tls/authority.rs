//! A certificate authority of a cluster's own.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use serde::{Deserialize, Serialize};

use super::Error;

/// Both parts are PEM.
#[derive(Clone, Serialize, Deserialize)]
pub struct Authority {
    certificate: String,
    key: String,
}

impl std::fmt::Debug for Authority {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Authority").finish_non_exhaustive()
    }
}

fn own_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "bmsc cluster authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params
}

impl Authority {
    pub fn generate() -> Result<Self, Error> {
        let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
        Ok(Self { certificate: own_params().self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// The new certificate, followed by this authority's.
    pub(super) fn sign(&self, params: &CertificateParams, pair: &KeyPair) -> Result<String, Error> {
        let issuer = Issuer::new(own_params(), KeyPair::from_pem(&self.key)?);
        Ok(params.signed_by(pair, &issuer)?.pem() + &self.certificate)
    }

    pub(super) fn is_in(&self, chain: &Path) -> bool {
        std::fs::read_to_string(chain).is_ok_and(|chain| chain.contains(&self.certificate))
    }
}
