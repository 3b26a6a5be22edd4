//! Connects to a host by name. A look-up holds one of the runtime's few helper threads and cannot be
//! cancelled, so a name server that hangs must not get them all.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use tokio::net::TcpStream;
use tokio::sync::Semaphore;

pub(super) const MAX_LOOKUPS: usize = 8;
static LOOKUPS: Semaphore = Semaphore::const_new(MAX_LOOKUPS);

/// `host` has its port.
pub(super) async fn connect(host: &str) -> io::Result<TcpStream> {
    if let Ok(address) = host.parse::<SocketAddr>() {
        return TcpStream::connect(address).await;
    }
    let (host, permit) = (host.to_owned(), LOOKUPS.acquire().await.map_err(io::Error::other)?);
    let look_up = move || {
        let _held = permit;
        host.to_socket_addrs()
    };
    let addresses = tokio::task::spawn_blocking(look_up).await??;
    TcpStream::connect(addresses.as_slice()).await
}
