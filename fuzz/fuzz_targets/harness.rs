//! Runs the target that `FUZZ_TARGET` names, after writing its seeds to the folder `FUZZ_SEEDS`.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use layergate::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        let names = Vec::from_iter(TARGETS.iter().map(|target| target.name));
        eprintln!("there is no target {name:?}: give one of {}", names.join(", "));
        process::exit(2)
    })
});

fn write_seeds() {
    let (seeds, Some(folder)) = (TARGET.seeds(), env::var_os("FUZZ_SEEDS")) else { return };
    fs::create_dir_all(&folder).expect("the folder for the seeds cannot be made");
    for (name, bytes) in seeds {
        fs::write(Path::new(&folder).join(name), bytes).expect("a seed cannot be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| TARGET.run(input));
