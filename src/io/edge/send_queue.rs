//! Learns from the kernel when a socket's packets leave the interface's queue (SO_TIMESTAMPING).
//! That costs a call for each packet, so it is done only while packets are seen to wait.

use std::collections::VecDeque;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant, SystemTime};

use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, TimestampingFlag, recvmsg, setsockopt, sockopt,
};
use tokio::net::UdpSocket;

use crate::edge::departures::Departure;
use crate::io::sys;

/// Timing goes on for this long after a packet was last seen waiting.
const LINGER: Duration = Duration::from_secs(3);
const MAX_UNDER_WAY: usize = 4096;

#[derive(Default)]
pub(super) struct SendQueue {
    timing_until: Option<Instant>,
    /// Packets sent and not yet seen to leave. The kernel numbers them from 0 when timing starts.
    under_way: VecDeque<(Instant, usize)>,
    first_number: u32,
}

impl SendQueue {
    pub fn is_timing(&self) -> bool {
        self.timing_until.is_some()
    }

    /// Notes datagrams of these lengths, or a failed send, which may or may not have taken a number.
    pub fn count(&mut self, socket: &UdpSocket, lengths: Option<&[usize]>) {
        match lengths {
            _ if !self.is_timing() => {}
            Some(lengths) if self.under_way.len() < MAX_UNDER_WAY => {
                self.under_way.extend(lengths.iter().map(|&len| (Instant::now(), len)))
            }
            _ => self.set_timing(socket, self.timing_until),
        }
    }

    /// Hands over the packets that have left, with their times counted from `start`.
    pub fn collect(&mut self, socket: &UdpSocket, start: Instant, mut each: impl FnMut(Departure)) {
        let now = Instant::now();
        // The kernel's stamps are by the wall clock.
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        while let Some((number, stamp)) = self.is_timing().then(|| next_stamp(socket)).flatten() {
            let at = number.wrapping_sub(self.first_number) as usize;
            let Some(&(queued, len)) = self.under_way.get(at) else { continue };
            // The queue has dropped those before it.
            self.under_way.drain(..=at);
            self.first_number = number.wrapping_add(1);
            each(Departure {
                queued: (queued - start).into(),
                left: (now - start).saturating_sub(wall.saturating_sub(stamp)).into(),
                len,
            });
        }
        match (sys::unsent_bytes(socket.as_fd()).is_ok_and(|bytes| bytes > 0), self.timing_until) {
            (true, None) => self.set_timing(socket, Some(now + LINGER)),
            (true, Some(_)) => self.timing_until = Some(now + LINGER),
            (false, Some(until)) if now > until => self.set_timing(socket, None),
            (false, _) => {}
        }
    }

    fn set_timing(&mut self, socket: &UdpSocket, until: Option<Instant>) {
        use TimestampingFlag as Flag;
        let flags = Flag::SOF_TIMESTAMPING_TX_SOFTWARE
            | Flag::SOF_TIMESTAMPING_SOFTWARE
            | Flag::SOF_TIMESTAMPING_OPT_ID
            | Flag::SOF_TIMESTAMPING_OPT_TSONLY;
        let _ = setsockopt(socket, sockopt::Timestamping, &Flag::empty());
        while next_stamp(socket).is_some() {}
        *self = Self {
            timing_until: until
                .filter(|_| setsockopt(socket, sockopt::Timestamping, &flags).is_ok()),
            ..Self::default()
        };
    }
}

fn next_stamp(socket: &UdpSocket) -> Option<(u32, Duration)> {
    let mut control = [0; 256];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::MSG_ERRQUEUE)
            .ok()?;
    let (mut number, mut stamp) = (u32::MAX, Duration::ZERO);
    for part in message.cmsgs().ok()? {
        match part {
            ControlMessageOwned::ScmTimestampsns(stamps) => stamp = stamps.system.into(),
            ControlMessageOwned::Ipv4RecvErr(error, _)
            | ControlMessageOwned::Ipv6RecvErr(error, _) => number = error.ee_data,
            _ => {}
        }
    }
    Some((number, stamp))
}
