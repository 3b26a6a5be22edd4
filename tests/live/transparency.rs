//! Frames cross unchanged, whatever the hosts leave to their network cards.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt::UdpGsoSegment};
use pnet::datalink::{self, Channel};

use crate::support::frames::{self, Header};
use crate::support::lab::{BACK_ENDS, Lab, Namespace, OUTSIDE, OUTSIDE_V6};
use crate::support::program::wait_for;

const PATIENCE: Option<Duration> = Some(Duration::from_secs(5));

/// Sends 3 MB to `address` and back.
fn echo(lab: &Lab, address: &str) {
    let mut data = vec![0; 3_000_000];
    fastrand::Rng::with_seed(5).fill(&mut data);
    let listener = lab.outside.enter(|| TcpListener::bind((address, 0))).unwrap();
    let near = lab
        .inside
        .enter(|| TcpStream::connect_timeout(&listener.local_addr()?, PATIENCE.unwrap()))
        .unwrap();
    let far = listener.accept().unwrap().0;
    for (mut from, mut to) in [(&near, &far), (&far, &near)] {
        from.set_write_timeout(PATIENCE).unwrap();
        to.set_read_timeout(PATIENCE).unwrap();
        let mut received = vec![0; data.len()];
        std::thread::scope(|scope| {
            scope.spawn(|| from.write_all(&data).unwrap());
            to.read_exact(&mut received).unwrap();
        });
        assert!(received == data);
    }
    for host in [&lab.inside, &lab.outside] {
        assert_eq!(host.counter("Tcp:", "InCsumErrors") + host.counter("Udp:", "InCsumErrors"), 0);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn tcp_crosses_with_default_offloads_also_inside_vxlan() {
    // At the low rate super-packets are cut up, and at the high one they stay whole.
    for (io, rate) in [("xdp", "200mbit"), ("packet", "200mbit"), ("packet", "10gbit")] {
        let lab = Lab::new();
        let _router = lab.route(&format!("--io {io} --rate {rate}"));
        for (host, n, other) in [(&lab.inside, 1, OUTSIDE), (&lab.outside, 2, "198.18.0.1")] {
            host.run(&format!(
                "ip link add tunnel type vxlan id 7 remote {other} dstport 4789 udpcsum dev eth0; \
                 ip address add 198.19.0.{n}/24 dev tunnel; ip link set tunnel up"
            ));
        }
        for address in [OUTSIDE, OUTSIDE_V6, "198.19.0.2"] {
            echo(&lab, address);
        }
        assert_eq!(lab.metric("port_lost_packets_total", &["refused"]), 0.0);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn udp_super_packets_and_fragments_are_read_as_blocks() {
    for io in BACK_ENDS {
        let lab = Lab::new();
        let _router = lab.route(&format!("--io {io} --rate 1gbit"));
        for (address, any) in [(OUTSIDE, "0.0.0.0"), (OUTSIDE_V6, "::")] {
            let receiver = lab.outside.enter(|| UdpSocket::bind((address, 0))).unwrap();
            receiver.set_read_timeout(PATIENCE).unwrap();
            let sender = lab.inside.enter(|| UdpSocket::bind((any, 0))).unwrap();
            sender.connect(receiver.local_addr().unwrap()).unwrap();
            let fragmented = Header { length: 5000, ..Header::default() }.with_payload(5000);
            sender.send(&fragmented).unwrap();
            let segments: Vec<_> =
                Header { index: 1, length: 11_000, ..Header::default() }.datagrams().collect();
            setsockopt(&sender, UdpGsoSegment, &1232).unwrap();
            sender.send(&segments.concat()).unwrap();
            for expected in [fragmented].iter().chain(&segments) {
                let mut buffer = [0; 8000];
                let len = receiver.recv(&mut buffer).unwrap();
                assert!(buffer[..len] == expected[..]);
            }
        }
        // Twice 4 fragments and 10 datagrams.
        wait_for("the metrics", 5, || {
            (lab.metric("sent_packets_total", &["media"]) == 28.0).then_some(())
        });
    }
}

fn channel(
    host: &Namespace,
    name: &str,
) -> (Box<dyn datalink::DataLinkSender>, Box<dyn datalink::DataLinkReceiver>) {
    host.enter(|| {
        let interface =
            datalink::interfaces().into_iter().find(|interface| interface.name == name).unwrap();
        match datalink::channel(
            &interface,
            datalink::Config { read_timeout: PATIENCE, ..Default::default() },
        ) {
            Ok(Channel::Ethernet(sender, receiver)) => (sender, receiver),
            _ => panic!("no raw socket on {name}"),
        }
    })
}

#[test]
#[ignore = "needs root, iproute2 and tcpdump"]
fn tagged_and_unknown_frames_cross_byte_for_byte() {
    let plain = frames::udp(1, 1, &Header { length: 100, ..Header::default() }.with_payload(100));
    let (macs, typed) = plain.split_at(12);
    let sent = [
        [macs, &[0x81, 0, 0xa0, 5], typed].concat(),
        [macs, &[0x81, 0, 0, 0], typed].concat(),
        [macs, &[0x88, 0xa8, 0, 9, 0x81, 0, 0, 6], typed].concat(),
        [macs, &[0x88, 0x64, 0x11, 0, 0, 9, 0, 162, 0, 0x21], &typed[2..]].concat(),
        [macs, &[0x88, 0xb5], &[7; 1500]].concat(),
        [macs, &[0x81, 0, 0, 5, 0x88, 0xb5], &[7; 1500]].concat(),
        [macs, &[0x08, 0x00, 0x4f], &[0xff; 45]].concat(),
    ];
    for io in BACK_ENDS {
        let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
        let _router = lab.route(&format!("--io {io} --rate 1gbit"));
        // A bridge passes the outer tag on beside the frame, as a VLAN interface does.
        lab.inside.run(
            "ip link add tap type veth peer name port; ip link add switch type bridge; \
             ip link set port master switch up; ip link set eth0 master switch; ip link set switch up; ip link set tap up",
        );
        // Where the kernel has the bridge's firewall, that would drop the broken IPv4 header.
        let _ = lab
            .inside
            .enter(|| std::fs::write("/proc/sys/net/bridge/bridge-nf-call-iptables", "0"));
        let file = folder.path().join("seen.pcap");
        let mut tcpdump = lab.outside.start(&format!(
            "tcpdump -Z root -i eth0 -c 14 -w {} ether src 02:00:00:00:00:01",
            file.display()
        ));
        tcpdump.line_after("tcpdump: listening");
        wait_for("the bridge", 5, || {
            lab.inside.run("bridge link").matches("forwarding").count().eq(&2).then_some(())
        });
        for interface in ["eth0", "tap"] {
            let (mut sender, _) = channel(&lab.inside, interface);
            sent.iter().for_each(|frame| sender.send_to(frame, None).unwrap().unwrap());
        }
        assert!(tcpdump.finish().status.success());
        let capture = pcap_file::pcap::PcapReader::new(std::fs::File::open(file).unwrap()).unwrap();
        let seen: Vec<Vec<u8>> =
            capture.into_iter().map(|packet| packet.unwrap().data().to_vec()).collect();
        assert_eq!(seen, [sent.clone(), sent.clone()].concat(), "{io}");
        assert_eq!(lab.metric("sent_packets_total", &["media"]), 8.0);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn af_xdp_reads_every_queue() {
    let lab = Lab::with_queues(4);
    let _router = lab.route("--io xdp --rate 1gbit");
    let receiver = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, 9000))).unwrap();
    receiver.set_read_timeout(PATIENCE).unwrap();
    for n in 0..64u8 {
        lab.inside.enter(|| UdpSocket::bind("0.0.0.0:0")?.send_to(&[n], (OUTSIDE, 9000))).unwrap();
        let mut byte = [0];
        receiver.recv(&mut byte).unwrap();
        assert_eq!(byte, [n]);
    }
}

#[test]
#[ignore = "needs root, iproute2 and ethtool"]
fn generic_af_xdp_works_once_super_packets_are_off_and_says_so() {
    let lab = Lab::new();
    for host in [&lab.inside, &lab.outside] {
        host.run("ethtool -K eth0 tso off gso off");
    }
    let router = lab.route("--io xdp-generic --rate 200mbit");
    assert!(
        router.said.contains("drops super-packets") && router.said.contains("on generic AF_XDP")
    );
    echo(&lab, OUTSIDE);
}
