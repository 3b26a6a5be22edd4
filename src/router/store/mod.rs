//! The router's containers. They refer to their items by index and reuse freed slots, so once they
//! have grown to the load they allocate nothing.

mod heap;
mod index;
mod list;
mod packets;
mod rings;
mod table;

pub(super) use heap::{Heap, Positions};
pub(super) use index::Index;
pub(super) use list::{Links, List};
pub(super) use packets::{Packets, Queue, Slot, Ticket};
pub(super) use rings::Rings;
pub(super) use table::{Id, Key, KeyMap, Table, prefetch_value};
