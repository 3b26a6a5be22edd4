//! The `layergate` program.

fn main() -> std::process::ExitCode {
    layergate::run_program()
}
