//! The command line. Each command has a file that parses, calls and prints.

mod allocate;
mod bypass;
mod check;
mod demo;
mod edge;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod input;
mod inspect;
mod manual;
mod payloads;
mod print;
mod receive;
mod replay;
mod route;
mod send;
mod settings;
mod suggest;
mod swarm;
mod testbed;
mod top;

use std::process::ExitCode;

use clap::Parser;

/// A traffic shaper that sheds the upper layers of video under congestion, so that it plays on.
#[derive(Parser)]
#[command(name = "layergate", version, after_help = "New here? Run `layergate demo`.")]
enum Command {
    /// Send layered video through a congested link under three policies, and compare them
    Demo(demo::Arguments),
    /// Shape the traffic on the WAN of a gateway, or between two interfaces
    Route(Box<route::Arguments>),
    /// Join the router's two interfaces by a kernel bridge, until the router starts again
    Bypass(bypass::Arguments),
    /// Send each receiver the layers that give the best total picture for the airtime
    Edge(edge::Arguments),
    /// Watch a running router or proxy
    Top(top::Arguments),
    /// Run the router on a capture, in the capture's time
    Replay(replay::Arguments),
    /// Show the layers, rates and priorities in a bitstream or capture
    Inspect(inspect::Arguments),
    /// Send an H.264 or H.264 SVC file as marked blocks, at the speed at which it plays
    Send(send::Arguments),
    /// Receive blocks from `send` or from the proxy, and write what can be decoded
    Receive(receive::Arguments),
    /// Pack, track, seed and watch layered video from peer to peer
    #[command(subcommand)]
    Swarm(swarm::Command),
    /// Share the airtime of a radio among video receivers once, for planning
    Allocate(allocate::Arguments),
    /// Suggest the chunk size, connections and pause with which the proxy fetches from a web server
    Suggest(suggest::Arguments),
    /// Run an experiment, live or in virtual time, and compare its variants
    #[command(subcommand)]
    Testbed(testbed::Command),
    /// Validate a policy, a configuration, a scenario, or the input of `allocate`
    Check(check::Arguments),
    /// Write the man pages
    Manual(manual::Pages),
    /// Print a script with which a shell completes commands and flags
    Completions(manual::Completions),
}

/// A wrong command line or configuration. It exits with 2, and any other failure with 1.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

fn usage(message: impl std::fmt::Display) -> anyhow::Error {
    Usage(message.to_string()).into()
}

#[allow(missing_docs)]
pub fn run_program() -> ExitCode {
    let result = match Command::parse() {
        Command::Demo(arguments) => demo::run(&arguments),
        Command::Route(arguments) => route::run(*arguments),
        Command::Bypass(arguments) => bypass::run(arguments),
        Command::Edge(arguments) => edge::run(&arguments),
        Command::Top(arguments) => top::run(&arguments),
        Command::Replay(arguments) => replay::run(&arguments),
        Command::Inspect(arguments) => inspect::run(&arguments),
        Command::Send(arguments) => send::run(&arguments),
        Command::Receive(arguments) => receive::run(&arguments),
        Command::Swarm(command) => swarm::run(command),
        Command::Allocate(arguments) => allocate::run(&arguments),
        Command::Suggest(arguments) => suggest::run(&arguments),
        Command::Testbed(command) => testbed::run(&command),
        Command::Check(arguments) => check::run(&arguments),
        Command::Manual(arguments) => manual::write_pages(&arguments),
        Command::Completions(arguments) => manual::print_completions(&arguments),
    };
    let Err(error) = result else { return ExitCode::SUCCESS };
    print::note(format_args!("error: {error:#}"));
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
