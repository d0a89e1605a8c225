//! What is kept of a password: the digest HA1 values of RFC 7616, and never the password itself.

use std::fmt;

use mcptt_net::config::Secret;
use mcptt_proto::{Domain, UserId};
use md5::{Digest, Md5};
use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The hashes of `id:domain:password`, in lower-case hexadecimal, with the ID in ASCII lower case.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Credentials {
    #[schema(pattern = "^[0-9a-f]{32}$")]
    pub(crate) md5: String,
    #[schema(pattern = "^[0-9a-f]{64}$")]
    pub(crate) sha256: String,
}

impl Credentials {
    pub(crate) fn new(user: &UserId, domain: &Domain, password: &Secret) -> Self {
        let a1 = format!("{}:{domain}:{}", user.as_str().to_ascii_lowercase(), password.expose());
        Self { md5: hex(&Md5::digest(&a1)), sha256: hex(digest(&SHA256, a1.as_bytes()).as_ref()) }
    }

    pub(super) fn is_well_formed(&self) -> bool {
        [(&self.md5, 32), (&self.sha256, 64)].into_iter().all(|(hash, digits)| {
            hash.len() == digits
                && hash.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        })
    }
}

/// Whoever has these can log in as the user, so they stay out of logs.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_are_those_that_a_client_works_out_whatever_the_case_of_the_id() {
        let (user, domain) = ("Alice".parse().unwrap(), Domain::default());
        let credentials = Credentials::new(&user, &domain, &Secret::new("secret"));
        assert_eq!(credentials.md5, "543e1aec5d3614f03141652d6ada51b2");
        assert_eq!(
            credentials.sha256,
            "d1659fff7a501be15962adc35514ca6a5868905695f2dd1093741f931e000a1f"
        );
    }
}
