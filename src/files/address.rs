//! A socket address as users write it.

use std::net::{Ipv4Addr, SocketAddr};

use ipnet::IpNet;

/// Reads `ADDRESS:PORT`, or a port alone for loopback.
pub(crate) fn socket_address(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text);
    let on_loopback = port.parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback.or(text.parse()).map_err(|_| {
        format!("{text:?} is not an address: write a port, or an address like 127.0.0.1:9464 or [::1]:9464")
    })
}

/// A network like 10.0.0.0/24, or one address.
pub(crate) fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<std::net::IpAddr>().ok().map(IpNet::from))
}

/// A URL with a host. One with an @ after that is refused, since part of a password may have been
/// taken for the host, which messages name.
pub(crate) fn url(text: &str) -> Option<url::Url> {
    let url = url::Url::parse(text.trim()).ok()?;
    (url.has_host() && !url[url::Position::BeforePath..].contains('@')).then_some(url)
}
