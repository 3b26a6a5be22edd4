//! A program that writes to a log, so that it never waits for a reader however much it says.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Child;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::lab::Namespace;
use crate::support::program::wait_for;

/// It is killed when this is dropped.
pub struct Process {
    pub name: &'static str,
    child: Child,
    log: PathBuf,
}

pub struct Usage {
    /// KiB of memory that no file backs, descriptors, and threads.
    pub held: [u64; 3],
    pub busy: Duration,
}

impl Process {
    /// Runs `layergate ARGUMENTS` in `folder`, where it writes NAME.out and NAME.log.
    pub fn start(name: &'static str, host: &Namespace, folder: &Path, arguments: &str) -> Self {
        let [out, log] = ["out", "log"].map(|kind| folder.join(format!("{name}.{kind}")));
        let [stdout, stderr] = [&out, &log].map(|path| File::create(path).unwrap());
        let mut command = host.command(&format!("layergate {arguments}"));
        command.current_dir(folder).stdout(stdout).stderr(stderr);
        Self { name, child: command.spawn().unwrap(), log }
    }

    fn said(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    fn last_words(&self) -> String {
        let said = self.said();
        let lines = Vec::from_iter(said.lines());
        lines[lines.len().saturating_sub(10)..].join("\n")
    }

    fn times_said(&self, start: &str) -> usize {
        self.said().lines().filter(|line| line.starts_with(start)).count()
    }

    fn wait_for_more(&mut self, start: &str, than: usize) {
        wait_for(&format!("the {} to say {start:?}", self.name), 20, || {
            self.assert_runs();
            (self.times_said(start) > than).then_some(())
        });
    }

    /// Waits for a line that begins with `start`.
    pub fn once(mut self, start: &str) -> Self {
        self.wait_for_more(start, 0);
        self
    }

    pub fn reload(&mut self, answer: &str) {
        let before = self.times_said(answer);
        self.signal(Signal::SIGHUP);
        self.wait_for_more(answer, before);
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn assert_runs(&mut self) {
        if let Some(status) = self.child.try_wait().unwrap() {
            panic!("the {} has ended with {status}:\n{}", self.name, self.last_words());
        }
    }

    /// A panic in one task or thread does not end a program.
    pub fn assert_has_not_panicked(&self) {
        if let Some((_, rest)) = self.said().split_once("panicked") {
            panic!("the {} panicked{rest:.500}", self.name);
        }
    }

    pub fn kill(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }

    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status =
            wait_for(&format!("the {} to stop", self.name), 10, || self.child.try_wait().unwrap());
        assert!(
            status.success(),
            "the {} stopped with {status}:\n{}",
            self.name,
            self.last_words()
        );
    }

    pub fn usage(&self) -> Usage {
        let folder = PathBuf::from(format!("/proc/{}", self.child.id()));
        let read = |name: &str| fs::read_to_string(folder.join(name)).unwrap();
        let count = |name: &str| fs::read_dir(folder.join(name)).unwrap().count() as u64;
        let number =
            |text: &str, nth| text.split_whitespace().nth(nth).unwrap().parse::<u64>().unwrap();
        // Unlike those in `status`, these are exact.
        let (memory, stat) = (read("smaps_rollup"), read("stat"));
        let kibibytes = |key| number(memory.split_once(key).unwrap().1, 0);
        // utime and stime, in hundredths of a second.
        let ticks = number(&stat, 13) + number(&stat, 14);
        Usage {
            held: [kibibytes("Anonymous:") + kibibytes("Swap:"), count("fd"), count("task")],
            busy: Duration::from_millis(10 * ticks),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
