//! A stream that is sent to the proxy as RTP over UDP.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use super::outlets::Upstream;
use super::udp::{self, Pair};
use super::{Proxy, Task};
use crate::edge::Track;
use crate::io::sys;

/// Room for a key frame that comes all at once.
const SOCKET_BUFFER: libc::c_int = 4 << 20;

/// Feeds the proxy from both sockets, with what comes from `only` if that is given.
pub(super) fn attach(
    proxy: &Rc<Proxy>,
    (stream, track): (usize, Track),
    pair: Pair,
    only: Option<IpAddr>,
) -> Vec<Task> {
    if let Ok(Some(note)) = sys::set_receive_buffer(&*pair[0], SOCKET_BUFFER) {
        static ONCE: std::sync::Once = std::sync::Once::new();
        ONCE.call_once(|| (proxy.note)(format!("note: {note}")));
    }
    let reader = |(n, socket)| {
        let proxy = proxy.clone();
        udp::read(socket, 65_536, move |from: SocketAddr, bytes| {
            if only.is_none_or(|only| only == from.ip())
                && proxy.take_from_source((stream, track), from, bytes)
                && track == Track::Video
                && let Some(Upstream::Udp(_, known)) =
                    proxy.hub.borrow_mut().outlets.sources.get_mut(&stream)
            {
                *known = Some((from, n == 0));
            }
        })
    };
    let tasks = pair
        .iter()
        .take(if Rc::ptr_eq(&pair[0], &pair[1]) { 1 } else { 2 })
        .enumerate()
        .map(reader)
        .collect();
    if track == Track::Video {
        proxy.hub.borrow_mut().outlets.sources.insert(stream, Upstream::Udp(pair, None));
    }
    tasks
}
