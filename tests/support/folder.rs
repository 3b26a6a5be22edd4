//! Runs `layergate` among files of its own.

use std::process::Command;

use super::program::{Running, command, stdout};

/// A temporary folder in which commands run.
pub struct Folder(pub tempfile::TempDir);

impl Folder {
    pub fn with(files: &[(&str, &[u8])]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, bytes)| std::fs::write(folder.path(name), bytes).unwrap());
        folder
    }

    pub fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn names(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    pub fn layergate(&self, arguments: &str) -> Command {
        let mut command = command(&format!("layergate {arguments}"));
        command.current_dir(self.0.path());
        command
    }

    /// Sends a file to a receiver on loopback that writes `out.264`, and gives the receiver's report.
    pub fn relay(&self, file: &str, flags: &str) -> serde_json::Value {
        let mut receiver = Running::start(
            &mut self.layergate("receive --listen 127.0.0.1:0 --output out.264 --json"),
        );
        let address = receiver.line_after("listening on");
        stdout(&mut self.layergate(&format!("send {file} --to {address} {flags}")));
        receiver.json()
    }
}
