//! What peers and the tracker say to each other. docs/swarm-protocol.md is its specification.
//!
//! A message is in postcard's format, which goes by the order of variants and fields: add variants
//! only at the end, and change none.

use std::net::SocketAddr;
use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// The SHA-256 of a video's description.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct VideoId(pub Digest);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Digest(pub [u8; 32]);

/// Times are in milliseconds and rates in bits a second.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Message {
    // To the tracker, and from it.
    Report(Report),
    Query { avoid: Vec<SocketAddr>, has_server: bool },
    Bias(f32),
    Peers(Vec<Contact>),
    // From a receiver to its sender.
    Hello { video: VideoId, lead: u32 },
    Request(Request),
    Cancel { block: u32 },
    Standing { lead: u32, votes: Vec<(u32, f32)> },
    Describe { video: VideoId },
    // From a sender to its receiver.
    Welcome { upload: Option<u64>, map: Vec<u8> },
    Refusal,
    Have { blocks: Vec<u32> },
    Decline { block: u32 },
    Description { length: u32, part: Vec<u8> },
    // To a sender, and from it.
    Introduce { port: u16, upload: Option<u64> },
    Recall { from: u32 },
    Seals { seals: Vec<Signed>, has_more: bool },
    Choke(bool),
    // To the tracker, and from it.
    Prefer(Matching),
    Credit { taken: Vec<(SocketAddr, u32)>, asked: Vec<SocketAddr> },
    Scores(Vec<(SocketAddr, i32)>),
}

/// A piece of a live stream, as its source has described it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Signed {
    pub seal: Vec<u8>,
    pub signature: Vec<u8>,
}

/// Which peers the tracker should name first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Matching {
    /// Those who are further on, at the asker's layer or above.
    #[default]
    Progress,
    Random,
    /// Those who take as many layers and views as this.
    Cluster(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Report {
    pub video: VideoId,
    /// Where the peer takes connections, or 0 if it takes none.
    pub port: u16,
    pub role: Role,
    pub upload: Option<u64>,
    /// The rate of the best layer that it may play.
    pub rate: u64,
    pub layer: [u8; 3],
    pub position: u32,
    pub is_stalled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    Viewer,
    /// It has played the video to its end, and stays a while.
    Seeder,
    Server,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Contact {
    pub address: SocketAddr,
    pub role: Role,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Request {
    pub block: u32,
    pub due: u32,
    /// P_T and P_Q, for the block's header.
    pub priorities: (u16, u16),
    /// How far the receiver's buffer reaches.
    pub lead: u32,
    /// What it is worth, if it is prefetched. Without that it is urgent.
    pub score: Option<f32>,
}

impl Message {
    pub fn to_bytes(&self) -> Vec<u8> {
        postcard::to_allocvec(self).expect("every sequence here knows its length")
    }

    /// `None` for what is malformed, or of a later release.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(<sha2::Sha256 as sha2::Digest>::digest(bytes).into())
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

impl FromStr for Digest {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let byte = |&[high, low]: &[u8; 2]| {
            Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
        };
        let (pairs, odd) = text.trim().as_bytes().as_chunks();
        let bytes: Option<Vec<u8>> = pairs.iter().map(byte).collect();
        let bytes = bytes.filter(|_| odd.is_empty()).and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or("a SHA-256 is 64 hexadecimal digits")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_as_documented() {
        let (video, id) = (VideoId(Digest([9; 32])), &[9; 32][..]);
        let address = "192.0.2.7:300".parse().unwrap();
        let report = Report {
            video,
            port: 300,
            role: Role::Seeder,
            upload: Some(5),
            rate: 6,
            layer: [1, 2, 3],
            position: 7,
            is_stalled: true,
        };
        let request = Request { block: 300, due: 1, priorities: (2, 3), lead: 4, score: None };
        let cases: [(Message, &[&[u8]]); 21] = [
            (Message::Report(report), &[&[0], id, &[0xac, 2, 1, 1, 5, 6, 1, 2, 3, 7, 1]]),
            (Message::Query { avoid: vec![], has_server: true }, &[&[1, 0, 1]]),
            (Message::Bias(1.0), &[&[2, 0, 0, 0x80, 0x3f]]),
            (
                Message::Peers(vec![Contact { address, role: Role::Server }]),
                &[&[3, 1, 0, 192, 0, 2, 7, 0xac, 2, 2]],
            ),
            (Message::Hello { video, lead: 1 }, &[&[4], id, &[1]]),
            (Message::Request(request), &[&[5, 0xac, 2, 1, 2, 3, 4, 0]]),
            (Message::Cancel { block: 1 }, &[&[6, 1]]),
            (Message::Standing { lead: 1, votes: vec![(2, 2.0)] }, &[&[7, 1, 1, 2, 0, 0, 0, 0x40]]),
            (Message::Describe { video }, &[&[8], id]),
            (Message::Welcome { upload: None, map: vec![0x81] }, &[&[9, 0, 1, 0x81]]),
            (Message::Refusal, &[&[10]]),
            (Message::Have { blocks: vec![1, 2] }, &[&[11, 2, 1, 2]]),
            (Message::Decline { block: 1 }, &[&[12, 1]]),
            (Message::Description { length: 2, part: vec![3] }, &[&[13, 2, 1, 3]]),
            (Message::Introduce { port: 300, upload: Some(5) }, &[&[14, 0xac, 2, 1, 5]]),
            (Message::Recall { from: 1 }, &[&[15, 1]]),
            (
                Message::Seals {
                    seals: vec![Signed { seal: vec![7], signature: vec![8] }],
                    has_more: true,
                },
                &[&[16, 1, 1, 7, 1, 8, 1]],
            ),
            (Message::Choke(true), &[&[17, 1]]),
            (Message::Prefer(Matching::Cluster(3)), &[&[18, 2, 3]]),
            (
                Message::Credit { taken: vec![(address, 5)], asked: vec![] },
                &[&[19, 1, 0, 192, 0, 2, 7, 0xac, 2, 5, 0]],
            ),
            (Message::Scores(vec![(address, -2)]), &[&[20, 1, 0, 192, 0, 2, 7, 0xac, 2, 3]]),
        ];
        for (message, parts) in cases {
            let bytes = parts.concat();
            assert_eq!(message.to_bytes(), bytes);
            assert!((0..bytes.len()).all(|len| Message::parse(&bytes[..len]).is_none()));
            assert_eq!(Message::parse(&bytes), Some(message));
        }
    }

    #[test]
    fn the_digest_of_abc_is_that_of_fips_180() {
        let text = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(Digest::of(b"abc").to_string(), text);
        assert_eq!(text.to_uppercase().parse(), Ok(Digest::of(b"abc")));
        assert!(text[1..].parse::<Digest>().is_err() && "é".repeat(32).parse::<Digest>().is_err());
    }
}
