//! `layergate swarm seed`

use std::path::PathBuf;

use anyhow::Result;

use super::{Membership, TrackerNews};
use crate::cli::print;
use crate::io::stop::Stop;
use crate::io::swarm::block_file::BlockFile;
use crate::swarm::settings::{Count, Settings};

#[derive(clap::Args)]
pub(in crate::cli) struct Arguments {
    /// The folder that `swarm pack` wrote, or the manifest in it
    video: PathBuf,
    #[command(flatten)]
    membership: Membership,
    /// How many peers to upload to [default: 64]
    #[arg(long, value_name = "N")]
    receivers: Option<Count>,
    /// Print one JSON document at the end
    #[arg(long)]
    json: bool,
}

pub(super) fn run(Arguments { video, membership, receivers, json }: &Arguments) -> Result<()> {
    let (stop, (folder, manifest)) = (Stop::for_service()?, super::read_manifest(video)?);
    let blocks = BlockFile::open(&folder, &manifest, &stop)?;
    let mut sockets = membership.sockets()?;
    let receivers = receivers.unwrap_or(Settings::SERVER_SLOTS);
    let mut peer = membership.serve("seeding", &sockets, (manifest.video, &blocks), receivers);
    let mut news = TrackerNews::default();
    while !stop.is_asked() {
        sockets.turn(&mut peer)?;
        blocks.check()?;
        news.follow(sockets.now(), peer.has_tracker(), membership.tracker);
    }
    let bytes = peer.counts().bytes_sent;
    print::result(*json, &serde_json::json!({ "bytes_sent": bytes }), || {
        format!("sent {bytes} bytes")
    })
}
