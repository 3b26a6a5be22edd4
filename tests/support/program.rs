//! Runs `layergate` and other programs.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub const LAYERGATE: &str = env!("CARGO_BIN_EXE_layergate");

/// A command from words, of which the first is the program. `layergate` is the one under test.
pub fn command(line: &str) -> Command {
    let mut words =
        line.split_whitespace().map(|word| if word == "layergate" { LAYERGATE } else { word });
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdin(Stdio::null());
    command
}

/// The standard output of a command that must succeed.
#[track_caller]
pub fn stdout(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn json(command: &mut Command) -> serde_json::Value {
    serde_json::from_str(&stdout(command)).unwrap()
}

/// Checks that a command fails with `code`, no result and one line that has all of `words`.
#[track_caller]
pub fn assert_fails(command: &mut Command, code: i32, words: &[&str]) {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{message}");
    assert!(output.stdout.is_empty() && message.matches("error:").count() == 1, "{message}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

/// A program in the background. It is killed when this is dropped.
pub struct Running {
    child: Child,
    stderr: BufReader<ChildStderr>,
    /// What it has said on its standard error so far.
    pub said: String,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { stderr: BufReader::new(child.stderr.take().unwrap()), child, said: String::new() }
    }

    /// Reads on until a line that starts with `start`, and gives the rest of that.
    #[track_caller]
    pub fn line_after(&mut self, start: &str) -> String {
        loop {
            let mut line = String::new();
            assert!(
                self.stderr.read_line(&mut line).unwrap() > 0,
                "no {start:?} in: {}",
                self.said
            );
            self.said += &line;
            if let Some(rest) = line.strip_prefix(start) {
                return rest.trim().to_owned();
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
    }

    /// Waits for its end, 45 s at most.
    #[track_caller]
    pub fn finish(mut self) -> Output {
        let mut pipe = self.child.stdout.take().unwrap();
        let reader = std::thread::spawn(move || {
            let mut bytes = Vec::new();
            pipe.read_to_end(&mut bytes).map(|_| bytes)
        });
        let status = wait_for("the program to end", 45, || self.child.try_wait().unwrap());
        self.stderr.read_to_string(&mut self.said).unwrap();
        Output { status, stdout: reader.join().unwrap().unwrap(), stderr: self.said.clone().into() }
    }

    /// The JSON result of a program that must succeed.
    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        let output = self.finish();
        assert!(output.status.success(), "{output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, seconds: u64, mut ready: impl FnMut() -> Option<T>) -> T {
    let limit = Instant::now() + Duration::from_secs(seconds);
    loop {
        if let Some(value) = ready() {
            return value;
        }
        assert!(Instant::now() < limit, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}
