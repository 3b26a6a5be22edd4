//! Finds a table's items by key.
//!
//! The standard map takes two cache misses for that, and neither can be begun ahead of time. This
//! takes one: keys lie beside their ids, in the first free place from their own (linear probing).

use prefetch_index::prefetch_index;

use super::{Id, Key};

const LEAST_PLACES: usize = 16;

/// In halves, so that a place takes 12 bytes and not 16.
type Halves = [u32; 2];

pub struct Index<T> {
    /// A power of two, of which at most half are taken.
    places: Vec<Option<(Halves, Id<T>)>>,
    len: usize,
}

impl<T> Default for Index<T> {
    fn default() -> Self {
        Self { places: vec![None; LEAST_PLACES], len: 0 }
    }
}

#[inline]
fn halves(key: Key) -> Halves {
    [key.0 as u32, (key.0 >> 32) as u32]
}

impl<T> Index<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn wrap(&self, at: usize) -> usize {
        at & (self.places.len() - 1)
    }

    /// The place that has the key, or else the free one that it would get.
    #[inline]
    fn search(&self, key: Halves) -> (usize, Option<Id<T>>) {
        let mut at = self.wrap(key[0] as usize);
        loop {
            match self.places[at] {
                Some((other, _)) if other != key => at = self.wrap(at + 1),
                place => return (at, place.map(|(_, id)| id)),
            }
        }
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<Id<T>> {
        self.search(halves(key)).1
    }

    #[inline]
    pub fn prefetch(&self, key: Key) {
        prefetch_index(&self.places, self.wrap(halves(key)[0] as usize));
    }

    /// Enters a key, or gives it another id.
    pub fn insert(&mut self, key: Key, id: Id<T>) {
        if 2 * self.len >= self.places.len() {
            self.grow();
        }
        let (at, earlier) = self.search(halves(key));
        self.places[at] = Some((halves(key), id));
        self.len += usize::from(earlier.is_none());
    }

    /// Later keys move back into the hole, so that no search ends short of them.
    pub fn remove(&mut self, key: Key) -> Option<Id<T>> {
        let (mut hole, found) = self.search(halves(key));
        let (id, mut at) = (found?, self.wrap(hole + 1));
        while let Some((other, _)) = self.places[at] {
            let from_own = self.wrap(at.wrapping_sub(other[0] as usize));
            if from_own >= self.wrap(at.wrapping_sub(hole)) {
                self.places[hole] = self.places[at];
                hole = at;
            }
            at = self.wrap(at + 1);
        }
        self.places[hole] = None;
        self.len -= 1;
        Some(id)
    }

    #[cold]
    fn grow(&mut self) {
        let larger = vec![None; 2 * self.places.len()];
        for (key, id) in std::mem::replace(&mut self.places, larger).into_iter().flatten() {
            let (at, _) = self.search(key);
            self.places[at] = Some((key, id));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn it_holds_what_the_standard_map_holds_when_keys_crowd_round_its_end() {
        let (mut index, mut map) = (Index::<()>::default(), HashMap::new());
        let mut random = fastrand::Rng::with_seed(1);
        for n in 0..20_000 {
            let key = Key(random.u64(..4) << 32 | u64::from(random.i32(-10..10) as u32));
            if random.bool() {
                index.insert(key, Id::new(n));
                map.insert(key, n);
            } else {
                assert_eq!(index.remove(key).map(Id::index), map.remove(&key));
            }
            assert_eq!(index.len(), map.len());
            assert!(map.iter().all(|(&key, &n)| index.get(key).map(Id::index) == Some(n)));
        }
    }
}
