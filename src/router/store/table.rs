//! Items that are found by key once and by index from then on.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, Hasher};
use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::ops;

use prefetch_index::prefetch_index;

use super::Index;

/// The place of a `T` in its table.
pub struct Id<T>(NonZeroU32, PhantomData<fn() -> T>);

impl<T> Id<T> {
    #[inline]
    pub(super) fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32), PhantomData)
    }

    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

// Derives would ask the same of `T`.
impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

/// The identity of a flow, host, stream or block: a seeded 64-bit hash of what names it.
///
/// In a full table, one new name in 10^14 meets another's key. The two then share a queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key(pub u64);

impl Key {
    /// The key of something named by `name` within this. It takes one folded multiply.
    #[inline]
    pub fn and(self, name: impl Into<u128>) -> Self {
        // Foldhash seeds only the low half, so one high half would give 0 whatever the seed.
        let name = name.into() ^ u128::from(self.0.rotate_left(23)) << 64;
        Self(foldhash::fast::FixedState::with_seed(self.0).hash_one(name))
    }

    /// The same for a name in parts.
    #[inline]
    pub fn and_all(self, [a, b, c]: [u32; 3]) -> Self {
        self.and(u128::from(a) | u128::from(b) << 32 | u128::from(c) << 64)
    }
}

/// Passes a key through: it is a hash already.
#[derive(Default)]
pub struct Unhashed(u64);

impl Hasher for Unhashed {
    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash.rotate_left(8) ^ u64::from(byte));
    }

    #[inline]
    fn write_u64(&mut self, key: u64) {
        self.0 = key;
    }
}

pub type KeyMap<V> = HashMap<Key, V, BuildHasherDefault<Unhashed>>;

/// Begins to fetch the first two cache lines of a value.
#[inline(always)]
pub fn prefetch_value<T>(value: &T) {
    // The crate takes any index into any slice. One of bytes can so name any address.
    let start: &[u8] = &[];
    let offset = std::ptr::from_ref(value).addr().wrapping_sub(start.as_ptr().addr());
    prefetch_index(start, offset);
    prefetch_index(start, offset.wrapping_add(64.min(size_of::<T>() - 1)));
}

pub struct Table<T> {
    slots: Vec<T>,
    /// Apart from the items, which so keep their alignment without padding.
    keys: Vec<Key>,
    free: Vec<Id<T>>,
    ids: Index<T>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { slots: Vec::new(), keys: Vec::new(), free: Vec::new(), ids: Index::default() }
    }
}

impl<T> Table<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    #[inline]
    pub fn find(&self, key: Key) -> Option<Id<T>> {
        self.ids.get(key)
    }

    /// Begins to fetch what `find` will read, and as the next `link` the item.
    #[inline(always)]
    pub fn prefetch(&self, link: u8, key: Key) {
        match link {
            0 => self.ids.prefetch(key),
            1 => self.find(key).into_iter().for_each(|id| self.prefetch_item(id)),
            _ => {}
        }
    }

    #[inline(always)]
    pub fn prefetch_item(&self, id: Id<T>) {
        prefetch_value(&self[id]);
    }

    pub fn key(&self, id: Id<T>) -> Key {
        self.keys[id.index()]
    }

    /// Enters an item under a key that is not in use.
    pub fn insert(&mut self, key: Key, item: T) -> Id<T> {
        let id = self.free.pop().unwrap_or(Id::new(self.slots.len()));
        match self.slots.get_mut(id.index()) {
            Some(slot) => (*slot, self.keys[id.index()]) = (item, key),
            None => {
                self.slots.push(item);
                self.keys.push(key);
            }
        }
        self.ids.insert(key, id);
        id
    }

    /// Frees the item's key and slot. Nothing may hold on to `id`.
    pub fn remove(&mut self, id: Id<T>) {
        let removed = self.ids.remove(self.key(id));
        debug_assert!(removed == Some(id));
        self.free.push(id);
    }
}

impl<T> ops::Index<Id<T>> for Table<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id<T>) -> &T {
        &self.slots[id.index()]
    }
}

impl<T> ops::IndexMut<Id<T>> for Table<T> {
    #[inline]
    fn index_mut(&mut self, id: Id<T>) -> &mut T {
        &mut self.slots[id.index()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_cancels_the_hash_constant_still_gets_a_seeded_key() {
        let name = 0xc0ac_29b7_c97c_50dd_u128 << 64;
        let unseeded = |seed| foldhash::fast::FixedState::with_seed(seed).hash_one(name);
        assert_eq!(unseeded(1), unseeded(2));
        assert_ne!(Key(1).and(name), Key(2).and(name));
    }
}
