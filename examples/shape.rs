//! Sends two layers of live video through a link that has room for one, in virtual time.
//!
//! Run it with `cargo run --example shape`.

use std::error::Error;
use std::time::Duration;

use layergate::{BlockHeader, Config, Layer, Router};

const PAYLOAD: usize = 1000;

fn main() -> Result<(), Box<dyn Error>> {
    let mut router = Router::new(Config::new("500kbit".parse()?));

    // Ten times a second, a base block of 4 kB and a quality block of 8 kB: about 1 Mbit/s.
    for index in 0..100 {
        let now = Duration::from_millis(100) * index;
        for (layer, length, priority) in
            [(Layer::BASE, 4000, u16::MAX), (Layer::new(0, 0, 1), 8000, 0)]
        {
            let mut header = BlockHeader::new(1, index, layer, length);
            header.expires = true;
            header.due_ms = 500;
            header.quality_priority = priority;
            for offset in (0..length).step_by(PAYLOAD) {
                header.offset = offset;
                router.enqueue(now, udp_frame(&header));
            }
        }
        // A real program would wait until each of these times, and put the frame on the wire.
        while let Some(wake) =
            router.next_wake().filter(|&wake| wake < now + Duration::from_millis(100))
        {
            let _frame = router.dequeue(wake);
        }
    }

    for (layer, traffic) in router.stats().layers() {
        println!(
            "{layer}: {} of {} packets sent",
            traffic.sent().packets,
            traffic.received().packets
        );
    }
    Ok(())
}

/// Ethernet, IPv4 and UDP, with only the fields that the router reads.
fn udp_frame(header: &BlockHeader) -> Vec<u8> {
    let udp_len = (8 + BlockHeader::LEN + PAYLOAD) as u16;
    let mut frame = vec![0; 14 + 20 + usize::from(udp_len)];
    frame[12..15].copy_from_slice(&[0x08, 0x00, 0x45]);
    frame[16..18].copy_from_slice(&(20 + udp_len).to_be_bytes());
    frame[23] = 17;
    frame[38..40].copy_from_slice(&udp_len.to_be_bytes());
    frame[42..42 + BlockHeader::LEN].copy_from_slice(&header.to_bytes());
    frame
}
