//! What the RTSP and HTTP servers have in common: who may connect, and who may play.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::{TcpSocket, TcpStream};

use super::Proxy;

/// A connection has this long to begin a session.
pub(super) const GREETING: Duration = Duration::from_secs(10);
/// Players' ids start here. The lowest free one is taken, which bounds the labels in the metrics.
pub(super) const FIRST_ID: u64 = 1 << 32;

type Waiting = Rc<RefCell<BTreeMap<IpAddr, usize>>>;

/// A place among the connections that have no session yet.
pub(super) struct Place(Waiting, IpAddr);

impl Drop for Place {
    fn drop(&mut self) {
        let mut waiting = self.0.borrow_mut();
        waiting.entry(self.1).and_modify(|count| *count -= 1);
        waiting.retain(|_, count| *count > 0);
    }
}

/// `scheme` is that of the players' URLs. `most` connections may be without a session, from one
/// address and in all.
pub(super) fn listen<F: Future<Output = ()> + 'static>(
    proxy: &Rc<Proxy>,
    (scheme, address, most): (&str, SocketAddr, [usize; 2]),
    serve: impl Fn(Rc<Proxy>, TcpStream, SocketAddr, Place) -> F + 'static,
) -> Result<()> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(most[1] as u32)
    };
    let listener = bind().with_context(|| {
        let name = scheme.to_uppercase();
        format!("cannot serve {name} on {address}; give {scheme}-listen an address of this machine and a free port")
    })?;
    for stream in proxy.config.borrow().streams() {
        (proxy.note)(format!(
            "players can open {scheme}://{}/{}",
            listener.local_addr()?,
            stream.name
        ));
    }
    let (proxy, waiting) = (proxy.clone(), Waiting::default());
    tokio::task::spawn_local(async move {
        loop {
            let Ok((stream, peer)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let has_room = |counts: &BTreeMap<IpAddr, usize>| {
                counts.get(&peer.ip()).is_none_or(|&own| own < most[0])
                    && counts.values().sum::<usize>() < most[1]
            };
            if has_room(&waiting.borrow()) {
                *waiting.borrow_mut().entry(peer.ip()).or_default() += 1;
                let place = Place(waiting.clone(), peer.ip());
                tokio::task::spawn_local(serve(proxy.clone(), stream, peer, place));
            }
        }
    });
    Ok(())
}

/// One of the `max-players` sessions.
pub(super) struct Seat {
    proxy: Rc<Proxy>,
    pub id: u64,
}

impl Seat {
    pub fn take(proxy: &Rc<Proxy>) -> Option<Self> {
        let hub = &mut *proxy.hub.borrow_mut();
        if hub.players >= proxy.config.borrow().max_players() {
            return None;
        }
        let id = (FIRST_ID..).find(|id| !hub.labels.contains_key(id))?;
        hub.labels.insert(id, format!("player {}", id - FIRST_ID + 1));
        hub.players += 1;
        Some(Self { proxy: proxy.clone(), id })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let hub = &mut *self.proxy.hub.borrow_mut();
        hub.edge.remove_receiver(self.id);
        hub.outlets.close(self.id);
        hub.labels.remove(&self.id);
        hub.players -= 1;
    }
}
