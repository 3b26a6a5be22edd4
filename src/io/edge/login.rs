//! Checks a player's password by Digest (RFC 2617), so that it never crosses the network.

use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};

use super::Proxy;
use crate::edge::config::Secret;
use crate::wire::http::Request;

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

/// The login of the HTTP server, whose clients come back on another connection with their answer.
/// So a challenge holds for one address, and for a minute or two.
#[derive(Clone, Copy)]
pub(super) struct Gate([u64; 2]);

impl Gate {
    pub fn new() -> Self {
        Self([crate::io::random(), crate::io::random()])
    }

    fn challenge(self, proxy: &Proxy, peer: IpAddr, age: u64) -> Challenge {
        let minute = (proxy.start.elapsed().as_secs() / 60).wrapping_sub(age);
        Challenge(hash(&[&format!("{minute}:{peer}:{:?}", self.0)]))
    }

    pub fn header(self, proxy: &Proxy, peer: IpAddr) -> String {
        self.challenge(proxy, peer, 0).header()
    }

    /// Basic is never asked for. But a client that sends it unasked, as curl does, has shown the
    /// password already, and refusing it would protect nothing.
    pub fn lets_in(self, proxy: &Proxy, peer: IpAddr, request: &Request) -> bool {
        let config = proxy.config.borrow();
        let Some(login @ (user, Secret(password))) = config.login() else { return true };
        match request.authorization.split_once(' ') {
            Some((scheme, given)) if scheme.eq_ignore_ascii_case("Basic") => {
                hash(&[given.trim()])
                    == hash(&[&BASE64_STANDARD.encode(format!("{user}:{password}"))])
            }
            _ => (0..2).any(|age| {
                self.challenge(proxy, peer, age).accepts(
                    &request.authorization,
                    &request.method,
                    login,
                )
            }),
        }
    }
}
