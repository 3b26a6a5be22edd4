//! A row of things that keep their numbers while the oldest go.

use std::ops::{Index, IndexMut, Range};

#[derive(Clone, Debug)]
pub(crate) struct Window<T> {
    first: usize,
    items: Vec<T>,
}

impl<T> Default for Window<T> {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl<T> From<Vec<T>> for Window<T> {
    fn from(items: Vec<T>) -> Self {
        Self { first: 0, items }
    }
}

impl<T> Window<T> {
    /// The numbers that it holds.
    pub fn range(&self) -> Range<usize> {
        self.first..self.end()
    }

    pub fn end(&self) -> usize {
        self.first + self.items.len()
    }

    pub fn items(&self) -> &[T] {
        &self.items
    }

    pub fn get(&self, number: usize) -> Option<&T> {
        self.items.get(number.checked_sub(self.first)?)
    }

    pub fn push(&mut self, item: T) {
        self.items.push(item);
    }

    /// `first` may lie beyond the end, and is then the number of the next thing.
    pub fn drop_before(&mut self, first: usize) {
        self.items.drain(..first.saturating_sub(self.first).min(self.items.len()));
        self.first = self.first.max(first);
    }

    /// Moves on to these numbers, with `fill` for the new ones.
    pub fn slide(&mut self, to: Range<usize>, fill: T)
    where
        T: Clone,
    {
        self.drop_before(to.start);
        self.items.resize(to.end.saturating_sub(self.first), fill);
    }
}

impl<T> Index<usize> for Window<T> {
    type Output = T;

    fn index(&self, number: usize) -> &T {
        &self.items[number - self.first]
    }
}

impl<T> IndexMut<usize> for Window<T> {
    fn index_mut(&mut self, number: usize) -> &mut T {
        &mut self.items[number - self.first]
    }
}
