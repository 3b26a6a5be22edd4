//! Once its tables have grown to the load, the core allocates nothing.

#[allow(dead_code)]
mod support {
    pub mod allocations;
    pub mod frames;
    pub mod steady_load;
}

use support::allocations::{self, Counting};
use support::steady_load::Load;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn packets_and_blocks_come_and_go_without_an_allocation() {
    for (name, policy, mut load) in Load::all(1000) {
        let mut run = load.start(policy);
        run.push(400_000);
        let before = allocations::count();
        run.push(100_000);
        assert_eq!(allocations::count() - before, 0, "{name}");
        let is_media = run.router.stats().media().sent().packets > 200_000;
        assert!(before > 0 && is_media == name.contains("blocks"), "{name}");
    }
}
