//! Writes captures, by the format's description and not by the code under test.

pub const EPOCH: f64 = 1_700_000_000.0;
pub type Packets = [(f64, Vec<u8>)];

pub fn words(big_endian: bool, words: &[u32]) -> Vec<u8> {
    words
        .iter()
        .flat_map(|word| if big_endian { word.to_be_bytes() } else { word.to_le_bytes() })
        .collect()
}

/// Two 16-bit fields as one word.
pub fn halves(big_endian: bool, first: u32, second: u32) -> u32 {
    if big_endian { first << 16 | second } else { second << 16 | first }
}

/// Keeps at most `snap` bytes of each packet.
pub fn pcap(big: bool, link_type: u32, snap: usize, packets: &Packets) -> Vec<u8> {
    let mut file = words(big, &[0xa1b2_c3d4, halves(big, 2, 4), 0, 0, 65_535, link_type]);
    for (time, packet) in packets {
        let (micros, kept) = (((EPOCH + time) * 1e6) as u64, &packet[..packet.len().min(snap)]);
        file.extend(words(
            big,
            &[
                (micros / 1_000_000) as u32,
                (micros % 1_000_000) as u32,
                kept.len() as u32,
                packet.len() as u32,
            ],
        ));
        file.extend(kept);
    }
    file
}
