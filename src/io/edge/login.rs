//! Checks a player's password by Digest (RFC 2617), so that it never crosses the network.

use md5::{Digest, Md5};

use crate::edge::config::Secret;

const REALM: &str = "layergate";

/// The challenge of one connection. An answer to it is of no use on another.
pub(super) struct Challenge(String);

fn hash(parts: &[&str]) -> String {
    Md5::digest(parts.join(":")).iter().map(|byte| format!("{byte:02x}")).collect()
}

impl Challenge {
    pub fn new() -> Self {
        Self(format!("{:016x}{:016x}", crate::io::random(), crate::io::random()))
    }

    pub fn header(&self) -> String {
        format!("Digest realm=\"{REALM}\", nonce=\"{}\"", self.0)
    }

    pub fn accepts(
        &self,
        authorization: &str,
        method: &str,
        (user, Secret(password)): (&str, &Secret),
    ) -> bool {
        // An answer has the form of a challenge.
        let answers = http_auth::parse_challenges(authorization).unwrap_or_default();
        let Some(answer) =
            answers.iter().find(|answer| answer.scheme.eq_ignore_ascii_case("Digest"))
        else {
            return false;
        };
        let value = |name: &str| {
            let found = answer.params.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
            found.map(|(_, value)| value.to_unescaped()).unwrap_or_default()
        };
        let expected =
            hash(&[&hash(&[user, REALM, password]), &self.0, &hash(&[method, &value("uri")])]);
        // Comparing hashes of the two tells nothing of where they differ.
        hash(&[&value("response").to_lowercase()]) == hash(&[&expected])
    }
}
