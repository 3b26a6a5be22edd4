//! Groups of table items, in which each member leads to all the others.

use super::Id;

struct Link<T> {
    previous: Id<T>,
    next: Id<T>,
}

/// The links are kept apart from the items, so a walk need not wait for one item to find the next.
pub struct Rings<T>(Vec<Link<T>>);

impl<T> Default for Rings<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Rings<T> {
    /// Puts an item that is in no ring behind `member`, or else in a ring of its own.
    pub fn join(&mut self, id: Id<T>, member: Option<Id<T>>) {
        if self.0.len() <= id.index() {
            self.0.resize_with(id.index() + 1, || Link { previous: id, next: id });
        }
        self.link(id, member.map_or(id, |member| self.next(member)));
        self.link(member.unwrap_or(id), id);
    }

    /// Takes an item out of its ring, and gives the one after it unless it was alone.
    pub fn leave(&mut self, id: Id<T>) -> Option<Id<T>> {
        let Link { previous, next } = self.0[id.index()];
        self.link(previous, next);
        (next != id).then_some(next)
    }

    #[inline]
    pub fn next(&self, id: Id<T>) -> Id<T> {
        self.0[id.index()].next
    }

    /// The other members of the item's ring.
    #[inline]
    pub fn others(&self, id: Id<T>) -> impl Iterator<Item = Id<T>> {
        let mut at = id;
        std::iter::from_fn(move || {
            at = Some(self.next(at)).filter(|&next| next != id)?;
            Some(at)
        })
    }

    fn link(&mut self, previous: Id<T>, next: Id<T>) {
        self.0[previous.index()].next = next;
        self.0[next.index()].previous = previous;
    }
}
