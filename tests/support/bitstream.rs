//! A byte stream that has the structure of H.264 SVC, and no pictures to decode.

/// Two temporal and two quality layers. Each picture has `bytes` in its base and its quality layer.
pub fn svc(pictures: u32, key_every: u32, bytes: [usize; 2]) -> Vec<u8> {
    let mut stream = Vec::new();
    for n in 0..pictures {
        let (flags, temporal, slice) = match n % key_every {
            0 => (0xc0, 3, 0x65),
            _ => (0x80, (n as u8 % 2) << 5 | 3, 0x41),
        };
        let base = [0, 0, 0, 1, 0x6e, flags, 0x80, temporal, 0, 0, 0, 1, slice, 0x88];
        let quality = [0, 0, 0, 1, 0x74, flags, 1, temporal, 0x88];
        for (headers, len) in [&base[..], &quality].into_iter().zip(bytes) {
            stream.extend(headers);
            stream.extend(vec![(n % 250) as u8 + 5; len - headers.len()]);
        }
    }
    stream
}
