//! A video's blocks in one file, each at its place in the row.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{FallocateFlags, fallocate};

use crate::io::stop::Stop;
use crate::media::manifest::Manifest;
use crate::media::video::Block;
use crate::swarm::peer::Store;

/// A live stream's blocks go round in so many bytes, since a file system limits a file's length.
/// What a peer keeps is far less than half of it.
const RING: u64 = 2 << 30;

#[derive(Clone)]
pub(crate) struct BlockFile {
    file: Arc<File>,
    name: Arc<str>,
    is_ring: bool,
    failure: Arc<Mutex<Option<io::Error>>>,
}

impl BlockFile {
    fn new(file: File, name: String) -> Self {
        Self { file: file.into(), name: name.into(), is_ring: false, failure: Arc::default() }
    }

    /// An empty one that has no name, so it goes with the process.
    pub fn temporary() -> Result<Self> {
        let name = format!("a file in {}", std::env::temp_dir().display());
        let file = tempfile::tempfile().with_context(|| {
            format!("cannot make {name}; set TMPDIR to a folder with room for the video")
        })?;
        Ok(Self::new(file, name))
    }

    /// The same for a live stream, whose old blocks have to give their room back.
    pub fn sliding() -> Result<Self> {
        let blocks = Self { is_ring: true, ..Self::temporary()? };
        let advice = || {
            format!(
                "cannot free parts of {}; set TMPDIR to a folder on ext4, XFS, Btrfs or tmpfs",
                blocks.name
            )
        };
        blocks.free(0..1).with_context(advice)?;
        Ok(blocks)
    }

    fn free(&self, bytes: Range<u64>) -> io::Result<()> {
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        Ok(fallocate(&*self.file, hole, bytes.start as _, (bytes.end - bytes.start) as _)?)
    }

    /// That of a packed video in `folder`, once every block has been checked.
    pub fn open(folder: &Path, manifest: &Manifest, stop: &Stop) -> Result<Self> {
        let (path, video) = (folder.join(&manifest.data), &manifest.video);
        let name = path.display().to_string();
        let cannot_open = || format!("cannot open {name}, which the manifest names");
        let real = path.canonicalize().with_context(cannot_open)?;
        ensure!(
            real.starts_with(folder.join(".").canonicalize()?) && real.is_file(),
            "{name} is no plain file, or leads out of the manifest's folder: put the blocks there"
        );
        let file = File::open(real).with_context(cannot_open)?;
        let (has, needs) = (file.metadata()?.len(), video.row().end);
        ensure!(
            has >= needs,
            "{name} has {has} of its {needs} bytes: copy or pack the video again"
        );
        let blocks = Self::new(file, name);
        let mut bytes = Vec::new();
        for (index, block) in (0..).zip(video.blocks.items()) {
            stop.check()?;
            bytes.clear();
            blocks.read_whole(block, &mut bytes)?;
            if !video.is_genuine(index, &bytes) {
                let (name, at) = (&blocks.name, block.at);
                bail!("{name} is damaged in the block at byte {at}: copy or pack the video again");
            }
        }
        Ok(blocks)
    }

    /// A block that begins at the end of the ring lies beyond that, in one piece.
    fn place(&self, block: &Block) -> u64 {
        if self.is_ring { block.at % RING } else { block.at }
    }

    fn append(&self, block: &Block, range: Range<u32>, out: &mut Vec<u8>) -> io::Result<()> {
        let start = out.len();
        out.resize(start + range.len(), 0);
        self.file.read_exact_at(&mut out[start..], self.place(block) + u64::from(range.start))
    }

    pub fn read_whole(&self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        self.check()?;
        self.append(block, 0..block.len, out).with_context(|| format!("cannot read {}", self.name))
    }

    fn note(&self, result: io::Result<()>) {
        if let (Err(error), Ok(mut failure)) = (result, self.failure.lock()) {
            failure.get_or_insert(error);
        }
    }

    /// Fails if a peer's reading or writing has.
    pub fn check(&self) -> Result<()> {
        match self.failure.lock().as_deref() {
            Ok(Some(error)) => bail!("cannot use {} for the video's blocks: {error}", self.name),
            _ => Ok(()),
        }
    }
}

impl Store for BlockFile {
    fn read(&mut self, block: &Block, range: Range<u32>, out: &mut Vec<u8>) {
        self.note(self.append(block, range, out));
    }

    fn write(&mut self, block: &Block, bytes: &[u8]) {
        self.note(self.file.write_all_at(bytes, self.place(block)));
    }

    fn forget(&mut self, before: u64) {
        let (end, half) = (before % RING, RING / 2);
        if end > 0 {
            self.note(self.free(end.saturating_sub(half)..end));
        }
        if end < half {
            self.note(self.free(end + half..RING + half));
        }
    }
}

#[test]
fn a_live_stream_goes_on_past_16_tib_and_keeps_only_its_window() {
    use std::os::unix::fs::MetadataExt;

    let mut file = BlockFile::sliding().unwrap();
    let first = (16 << 40) - 1_000_000;
    let block = |n: u8| Block {
        piece: 0,
        rung: 0,
        layer: Default::default(),
        part: 0,
        len: 65_536,
        at: first + 65_536 * u64::from(n),
    };
    for n in 0..100 {
        file.write(&block(n), &[n; 65_536]);
        let (oldest, mut bytes) = (n.saturating_sub(4), Vec::new());
        file.forget(block(oldest).at);
        file.read_whole(&block(oldest), &mut bytes).unwrap();
        assert!(bytes == [oldest; 65_536]);
    }
    let metadata = file.file.metadata().unwrap();
    assert!(metadata.blocks() * 512 < 6 * 65_536 && metadata.len() <= RING + 65_536);
}
