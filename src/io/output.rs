//! A command's output file. It appears whole or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempPath;

pub(crate) struct Output {
    file: BufWriter<File>,
    /// The file being written and the one that it becomes. A pipe or device is written directly.
    pending: Option<(TempPath, PathBuf)>,
    name: String,
}

/// Whether two paths lead to one file, through whatever links.
pub(crate) fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

pub(crate) fn is_stdout(path: &Path) -> bool {
    path == Path::new("-") || path == Path::new("/dev/stdout")
}

impl Output {
    /// `-` is the standard output.
    pub fn create(path: &Path) -> Result<Self> {
        let name = path.display().to_string();
        let (file, pending) = Self::open(path).with_context(|| {
            format!("cannot write {name}; give a file in a folder that you may write to")
        })?;
        Ok(Self { file: BufWriter::with_capacity(1 << 16, file), pending, name })
    }

    /// The same, but a file grows under its own name, so that a player can follow it.
    pub fn growing(path: &Path) -> Result<Self> {
        let mut output = Self::create(path)?;
        if let Some((draft, target)) = output.pending.take() {
            draft.persist(target).with_context(|| format!("cannot write {}", output.name))?;
        }
        Ok(output)
    }

    fn open(path: &Path) -> io::Result<(File, Option<(TempPath, PathBuf)>)> {
        if is_stdout(path) {
            return Ok((io::stdout().as_fd().try_clone_to_owned()?.into(), None));
        }
        let earlier = fs::metadata(path).ok();
        if earlier.as_ref().is_some_and(|earlier| !earlier.is_file()) {
            return Ok((File::options().write(true).open(path)?, None));
        }
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let folder = target.parent().unwrap_or(Path::new("/"));
        let permissions =
            earlier.map_or(Permissions::from_mode(0o666), |earlier| earlier.permissions());
        let draft = tempfile::Builder::new()
            .prefix(".layergate-")
            .permissions(permissions)
            .tempfile_in(folder);
        // The draft's name in the error would only confuse.
        let (file, draft) = draft.map_err(|error| io::Error::from(error.kind()))?.into_parts();
        Ok((file, Some((draft, target))))
    }

    pub fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).with_context(|| format!("cannot write {}", self.name))
    }

    /// Lets a reader at the other end of a pipe have what there is.
    pub fn flush(&mut self) -> Result<()> {
        self.file.flush().with_context(|| format!("cannot write {}", self.name))
    }

    /// Does all that a full disk could make fail.
    pub fn save(&mut self) -> Result<()> {
        self.flush()?;
        let saved = if self.pending.is_some() { self.file.get_ref().sync_all() } else { Ok(()) };
        saved.with_context(|| format!("cannot write {}", self.name))
    }

    pub fn finish(mut self) -> Result<()> {
        self.save()?;
        let Some((draft, target)) = self.pending else { return Ok(()) };
        let saved = draft.persist(target).map_err(|failure| failure.error);
        saved.with_context(|| format!("cannot write {}", self.name))
    }
}
