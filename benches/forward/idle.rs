//! The one-way delay of a link that is otherwise idle, and what a rival costs with no traffic.

use std::io::IoSliceMut;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::contest::{Against, Contest, median};
use crate::processor;
use crate::rival::{Path, Rival};
use crate::support::lab::{Lab, OUTSIDE};

/// Long enough for the forwarder and its core to fall asleep.
const GAP: Duration = Duration::from_millis(10);

pub fn run(contest: &Contest) {
    let columns = [("median µs", 0), ("95% µs", 0), ("idle % of a core", 2)];
    let title = "One way across an idle link of 100 Mbit/s";
    contest.hold(title, &Rival::WITH_ONE_WORKER, columns, Against::Difference, |rival| {
        let Path { process, lab } = &rival.start("100mbit", 1);
        let mut delays = delays(lab, contest.time());
        delays.sort_by(f64::total_cmp);
        let idle = |process| processor::usage(contest.time(), Some(process), || 0).process;
        let idle = process.as_ref().map_or(0.0, idle);
        [median(delays.clone()), delays[delays.len() * 95 / 100], idle * 100.0]
    });
}

/// In microseconds, from before the call that sends to the kernel's stamp at the outside host.
fn delays(lab: &Lab, time: Duration) -> Vec<f64> {
    let receiver = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, 0))).unwrap();
    setsockopt(&receiver, sockopt::ReceiveTimestampns, &true).unwrap();
    receiver.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let sender = lab.inside.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    let (start, mut control) = (Instant::now(), nix::cmsg_space!(TimeSpec));
    let delay = |_| {
        std::thread::sleep(GAP);
        let (sent, mut bytes) = (SystemTime::UNIX_EPOCH.elapsed().unwrap(), [0; 128]);
        sender.send(&bytes).unwrap();
        let (fd, mut room) = (receiver.as_raw_fd(), [IoSliceMut::new(&mut bytes)]);
        let message = recvmsg::<()>(fd, &mut room, Some(&mut control), MsgFlags::empty()).unwrap();
        let Some(ControlMessageOwned::ScmTimestampns(stamp)) = message.cmsgs().unwrap().next()
        else {
            panic!("a datagram has no stamp")
        };
        Duration::from(stamp).saturating_sub(sent).as_secs_f64() * 1e6
    };
    (0..).take_while(|_| start.elapsed() < time).map(delay).collect()
}
