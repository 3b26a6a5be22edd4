//! A binary min-heap whose members can change their key or leave at any time.

use super::Id;

const ABSENT: u32 = u32::MAX;

/// Where each item stands. Heaps that never hold the same item may share one.
#[derive(Default)]
pub struct Positions(Vec<u32>);

impl Positions {
    #[inline]
    fn get<T>(&self, id: Id<T>) -> Option<usize> {
        self.0.get(id.index()).filter(|&&at| at != ABSENT).map(|&at| at as usize)
    }

    #[inline]
    pub fn holds<T>(&self, id: Id<T>) -> bool {
        self.get(id).is_some()
    }
}

pub struct Heap<K, T> {
    entries: Vec<(K, Id<T>)>,
}

impl<K, T> Default for Heap<K, T> {
    fn default() -> Self {
        Self { entries: Vec::new() }
    }
}

impl<K: Ord + Copy, T> Heap<K, T> {
    /// The member with the least key.
    #[inline]
    pub fn first(&self) -> Option<(K, Id<T>)> {
        self.entries.first().copied()
    }

    /// Enters `id`, or gives it a new key.
    #[inline]
    pub fn set(&mut self, positions: &mut Positions, id: Id<T>, key: K) {
        match positions.get(id) {
            Some(at) if self.entries[at].0 == key => {}
            Some(at) => self.settle(positions, at, (key, id)),
            None => {
                if positions.0.len() <= id.index() {
                    positions.0.resize(id.index() + 1, ABSENT);
                }
                self.entries.push((key, id));
                self.settle(positions, self.entries.len() - 1, (key, id));
            }
        }
    }

    /// Takes `id` out, if it is in.
    #[inline]
    pub fn remove(&mut self, positions: &mut Positions, id: Id<T>) {
        let Some(at) = positions.get(id) else { return };
        debug_assert!(self.entries[at].1 == id);
        positions.0[id.index()] = ABSENT;
        if let Some(last) = self.entries.pop().filter(|_| at < self.entries.len()) {
            self.settle(positions, at, last);
        }
    }

    /// Gives back memory once it is far more than `members` could need.
    pub fn trim(&mut self, members: usize) {
        if self.entries.capacity() > 4 * members + 4 {
            self.entries.shrink_to(2 * members);
        }
    }

    /// Moves the hole at `at` up or down until `entry` fits in it.
    fn settle(&mut self, positions: &mut Positions, mut at: usize, entry: (K, Id<T>)) {
        let (entries, positions) = (&mut self.entries[..], &mut positions.0[..]);
        let mut put = |entries: &mut [(K, Id<T>)], at: usize, entry: (K, Id<T>)| {
            entries[at] = entry;
            positions[entry.1.index()] = at as u32;
        };
        let start = at;
        while at > 0 && entry.0 < entries[(at - 1) / 2].0 {
            put(entries, at, entries[(at - 1) / 2]);
            at = (at - 1) / 2;
        }
        if at == start {
            loop {
                let left = 2 * at + 1;
                let child = match entries.get(left..) {
                    Some([left_entry, right, ..]) => left + usize::from(right.0 < left_entry.0),
                    Some([_]) => left,
                    _ => break,
                };
                if entries[child].0 >= entry.0 {
                    break;
                }
                put(entries, at, entries[child]);
                at = child;
            }
        }
        put(entries, at, entry);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_member_is_the_one_that_a_search_finds() {
        let (mut heap, mut positions) = (Heap::<u32, ()>::default(), Positions::default());
        let mut keys = [None; 50];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let index = random.usize(..50);
            keys[index] = random.bool().then(|| random.u32(..100));
            match keys[index] {
                Some(key) => heap.set(&mut positions, Id::new(index), key),
                None => heap.remove(&mut positions, Id::new(index)),
            }
            let first = heap.first().and_then(|(_, id)| keys[id.index()]);
            assert_eq!(first, keys.iter().flatten().min().copied());
        }
    }
}
