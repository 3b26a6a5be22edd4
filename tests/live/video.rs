//! Layered video across a congested link.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use crate::support::bitstream::svc;
use crate::support::corpus::{assert_nothing_lacks_what_it_needs, data, pictures};
use crate::support::lab::{BACK_ENDS, Lab, OUTSIDE, with_retries};
use crate::support::ladder::{Ladder, Score, Wire};

pub fn play(lab: &Lab, ladder: &Ladder, kbit: u32) -> Score {
    let datagrams = ladder.datagrams();
    let receiver = lab.outside.enter(|| UdpSocket::bind((OUTSIDE, 9000))).unwrap();
    socket2::SockRef::from(&receiver).set_recv_buffer_size(4 << 20).unwrap();
    receiver.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let bind =
        |stream| UdpSocket::bind(format!("198.18.0.{}:0", 1 + stream % ladder.hosts)).unwrap();
    let senders: Vec<UdpSocket> = lab.inside.enter(|| (0..ladder.streams).map(bind).collect());
    let (start, end) = (Instant::now(), datagrams.last().unwrap().time + 1.1);
    let mut arrivals = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for datagram in &datagrams {
                std::thread::sleep(
                    Duration::from_secs_f64(datagram.time).saturating_sub(start.elapsed()),
                );
                senders[datagram.stream as usize]
                    .send_to(&datagram.payload, (OUTSIDE, 9000))
                    .unwrap();
            }
        });
        let mut buffer = [0; 2048];
        while start.elapsed().as_secs_f64() < end {
            if let Ok(len) = receiver.recv(&mut buffer) {
                arrivals.push((start.elapsed().as_secs_f64(), buffer[..len].to_vec()));
            }
        }
    });
    ladder.judge(
        f64::from(kbit) * 1000.0,
        arrivals.iter().map(|(time, payload)| (*time, &payload[..])),
    )
}

#[test]
#[ignore = "needs root and iproute2"]
fn live_streams_keep_their_base_layers_and_fill_the_link_with_what_can_be_played() {
    let six = Ladder { stretches: 20, ..Ladder::SIX };
    let cases = [
        (six, 3000),
        (Ladder { p_t: 0.0, hosts: 6, staggered: true, ..six }, 3000),
        (Ladder { streams: 2, wire: Wire::Turns, ..six }, 400),
        (Ladder { streams: 12, hosts: 12, wire: Wire::Shuffled, staggered: true, ..six }, 9000),
    ];
    for io in BACK_ENDS {
        for (ladder, kbit) in cases {
            with_retries(|| {
                let lab = Lab::new();
                let _router = lab.route(&format!("--io {io} --rate {kbit}kbit"));
                let Score { base, useful, .. } = play(&lab, &ladder, kbit);
                println!("{io}, {kbit} kbit/s, {ladder:?}: base {base:.3}, useful {useful:.3}");
                assert!(base >= 0.99 && useful >= 0.9);
            });
        }
    }
}

#[test]
#[ignore = "needs root, iproute2, FFmpeg and LAYERGATE_DATA"]
fn two_svc_files_through_half_their_rate_keep_every_picture() {
    let names = ["ICE52", "CREW52"];
    let originals = names.map(|name| data(&format!("svc/{name}.264")));
    // Each is 240 pictures, 8 s.
    let bits: u64 = originals.iter().map(|file| file.metadata().unwrap().len() * 8).sum();
    let expected = originals.each_ref().map(|file| pictures(file));
    for (io, transport) in [("xdp", ""), ("packet", ""), ("packet", "--tcp")] {
        with_retries(|| {
            let (lab, folder) = (Lab::new(), tempfile::tempdir().unwrap());
            let _router = lab.route(&format!("--io {io} --rate {}bit", bits / 8 / 2));
            let outputs = names.map(|name| folder.path().join(name));
            let receivers = [0, 1].map(|n| {
                let mut receiver = lab.outside.start(&format!(
                    "layergate receive --listen {OUTSIDE}:500{n} --output {} --json",
                    outputs[n].display()
                ));
                receiver.line_after("listening");
                receiver
            });
            let senders = [0, 1].map(|n| {
                lab.inside.start(&format!(
                "layergate send {} --to {OUTSIDE}:500{n} --weights frame-rate --json {transport}",
                originals[n].display()
            ))
            });
            senders.into_iter().chain(receivers).for_each(|program| drop(program.json()));
            let mut enhancement = 0;
            for n in [0, 1] {
                let written = std::fs::read(&outputs[n]).unwrap();
                enhancement += assert_nothing_lacks_what_it_needs(names[n], &written);
                let decoded = pictures(&outputs[n]);
                println!(
                    "{io} {transport} {}: {} bytes, {} pictures",
                    names[n],
                    written.len(),
                    decoded.len()
                );
                if transport.is_empty() {
                    assert!(decoded.len() == 240 && decoded == expected[n]);
                } else {
                    // On TCP a starved top layer can hold up the next stretch, which then loses pictures.
                    assert!(
                        decoded.len() >= 120
                            && decoded.iter().all(|picture| expected[n].contains(picture))
                    );
                }
            }
            // The link had room for some of the 3.3 MB of quality layers, and not for all.
            assert!((500_000..2_000_000).contains(&enhancement), "{enhancement}");
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_sender_goes_on_when_its_link_is_back() {
    let (lab, folder, video) = (Lab::new(), tempfile::tempdir().unwrap(), svc(90, 10, [100; 2]));
    let _router = lab.route("--io packet --rate 1mbit");
    let [input, output] = ["in", "out"].map(|name| folder.path().join(name));
    std::fs::write(&input, &video).unwrap();
    let mut receiver = lab.outside.start(&format!(
        "layergate receive --listen {OUTSIDE}:5000 -o {} --json",
        output.display()
    ));
    receiver.line_after("listening");
    let mut sender =
        lab.inside.start(&format!("layergate send {} --to {OUTSIDE}:5000", input.display()));
    sender.line_after("sending");
    lab.inside.run("ip link set eth0 down; sleep 0.5; ip link set eth0 up");
    assert!(sender.line_after("warning:").contains("no route"));
    assert!(sender.finish().status.success());
    receiver.json();
    // The last of three seconds.
    assert!(std::fs::read(output).unwrap().ends_with(&video[60 * 200..]));
}
